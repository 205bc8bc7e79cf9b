"""What an evaluation is expected to cost, and what it is charged."""

from collections.abc import Container

from mfray.engine.history import History
from mfray.records import Evaluation, Stage
from mfray.simulators.jobs import Outcome


def declared_cost(history: History, stage: Stage) -> float:
    """What starting this stage commits the budget to: nothing where costs are measured."""
    simulator = history.problem.simulators[stage.simulator]
    if simulator.costs is None:
        return 0.0
    return simulator.costs[simulator.levels_of_call(stage.level)[-1]]


def expected_cost(history: History, stage: Stage) -> float:
    """The cost of a call that gets as far as this level. Zero until one has been measured.

    While restarts run in the place of a last fidelity, it is theirs.
    """
    return own_cost(history, history.restarts.runs_as(stage))


def own_cost(history: History, stage: Stage) -> float:
    """The same for this very stage."""
    simulator = history.problem.simulators[stage.simulator]
    if _is_timed(history, stage):
        return _timed_cost(history, stage, expected_seconds(history, stage))
    if simulator.costs is not None:
        return simulator.costs[stage.level]
    return expected_seconds(history, stage) * simulator.resources_at(stage.level).total_cpus


def _is_timed(history: History, stage: Stage) -> bool:
    """Whether it is a restart, for which no cost is declared beside those of the fidelities."""
    own = history.problem.simulators[stage.simulator]
    return stage.level == own.restart_level and bool(
        own.costs and own.restart_files and not own.restart_cost
    )


def _timed_cost(history: History, stage: Stage, seconds: float) -> float:
    """The declared cost of a run from scratch, by the share of its time."""
    last = history.problem.restart_stages[stage]
    whole = expected_seconds(history, last)
    return own_cost(history, last) * (min(seconds / whole, 1.0) if whole else 1.0)


def expected_seconds(history: History, stage: Stage) -> float:
    """The time of a call that gets as far as this level."""
    levels = range(history.problem.start_of(stage).level, stage.level + 1)
    return sum(history.usage[Stage(stage.simulator, at)].mean_seconds or 0 for at in levels)


def cost_to_reach(history: History, stage: Stage, known: Container[Stage] = ()) -> float:
    """The expected cost of a stage, with those that it needs and that are not known."""
    chain = (each for each in history.problem.chain_of[stage] if each not in known)
    return sum(expected_cost(history, each) for each in (stage, *chain))


def price(history: History, stage: Stage) -> float:
    """What a stage weighs in the choice of fidelity: its cost, and under a time budget its wait.

    A second in a queue weighs as much as a second of verifying a point.
    """
    cost = expected_cost(history, stage)
    if not (history.counts_waits and history.problem.resources_of(stage).queue):
        return cost
    wait = history.usage[history.problem.start_of(stage)].mean_wait
    seconds = sum(expected_seconds(history, history.restarts.runs_as(s)) for s in history.awake)
    full = sum(expected_cost(history, each) for each in history.awake)
    return cost + wait * full / seconds if seconds else cost


def price_to_reach(history: History, stage: Stage, known: Container[Stage] = ()) -> float:
    """The price of a stage, with those that it needs and that are not known."""
    chain = (each for each in history.problem.chain_of[stage] if each not in known)
    return sum(price(history, each) for each in (stage, *chain))


def full_price(history: History) -> float:
    """The price of verifying a new point."""
    return sum(price(history, stage) for stage in history.awake)


def charge(history: History, evaluation: Evaluation, outcome: Outcome) -> float:
    """The cost that one outcome adds."""
    simulator = history.problem.simulators[evaluation.stage.simulator]
    if outcome.status == "lost":
        return 0.0
    if _is_timed(history, evaluation.stage):
        return _timed_cost(history, evaluation.stage, outcome.seconds)
    if simulator.costs is None:
        return outcome.seconds * simulator.resources_at(outcome.level).total_cpus
    has_reported = outcome.level > evaluation.stage.level
    paid = simulator.costs[outcome.level - 1] if has_reported else 0.0
    if outcome.status == "ok":
        return simulator.costs[outcome.level] - paid
    if outcome.status != "cancelled":
        return declared_cost(history, evaluation.stage) - paid
    if has_reported or outcome.seconds == 0:
        return 0.0
    return simulator.costs[outcome.level] * _share_used(history, evaluation.stage, outcome.seconds)


def _share_used(history: History, stage: Stage, seconds: float) -> float:
    expected = history.usage[stage].mean_seconds
    if expected is None and history.cost > 0:
        # Never seen to the end: go by the seconds that a unit of cost has taken so far.
        seconds_so_far = sum(usage.answer_seconds for usage in history.usage.values())
        expected = own_cost(history, stage) * seconds_so_far / history.cost
    # With nothing timed yet, the timeout is the only yardstick.
    expected = expected or history.problem.simulators[stage.simulator].timeout_at(stage.level)
    return min(seconds / expected, 1.0) if expected else 0.0
