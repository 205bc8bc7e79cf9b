"""One call of each simulator at each fidelity."""

import itertools
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from mfray.engine.evaluator import Evaluator
from mfray.errors import RunEnded, shown
from mfray.interruption.controller import Controller
from mfray.preflight import iterative
from mfray.problem.budget import UNLIMITED, Budget
from mfray.records import Point, Reading, Stage, Value
from mfray.results.printing import at_fidelity
from mfray.simulators.jobs import TRY_LATER
from mfray.study.study import Study

DONE = "The check is done."
POINTS_DRAWN = 2000  # to find some that the expressions allow
_POINTS_SCREENED = 20  # at the cheapest fidelity, to find one that the a-priori outputs allow
SEED_OFFSETS = (2**31, 1)  # a simulator gets the seed modulo the first


def for_checking(study: Study) -> Study:
    """The study with seeds to choose, no retries to hide a failure, and no early end."""
    simulators = {
        name: simulator.model_copy(update={"retries": 0, "noisy": True})
        for name, simulator in study.problem.layout.declared["simulators"].items()
    }
    problem = study.problem.replace(simulators=simulators)
    budget = Budget(evaluations=1) if study.budget == UNLIMITED else None  # a sweep needs none
    patience = _POINTS_SCREENED + 1
    return study.replace(
        problem=problem, budget=budget, max_initial_failures=patience, method="auto"
    )


def call_each_once(study: Study, controller: Controller) -> NoReturn:
    """The solver's task for a dry run. Like a run, it stops where an a-priori constraint fails."""
    problem, evaluator = study.problem, controller.evaluator
    evaluator.budget = Budget(evaluations=(_POINTS_SCREENED + 2) * len(problem.stages))
    _end_on_try_later(evaluator)
    allowed = (x for x in _candidates(controller) if not problem.excludes(x))
    point, stages = None, [stage for stage in problem.stages if stage not in problem.restart_stages]
    for x in itertools.islice(allowed, _POINTS_SCREENED):
        point = evaluator.point(x)
        controller.submit_stages(point, stages)
        controller.wait_for(point)
        if all(stage in point.readings for stage in problem.stages):
            _repeat(controller, point)
            iterative.restart_beside(controller, point)
            break
    sources = {key_of(r): r.sources for r in point.readings.values()} if point else {}
    evaluator.metadata.conclude("sources", sources)
    raise RunEnded("stopped", DONE)


def key_of(reading: Reading) -> str:
    """That of a reading's sources, among the run's conclusions."""
    return f"{reading.evaluation.number}.{reading.level}"


def _end_on_try_later(evaluator: Evaluator) -> None:
    """A run would wait for as long as it takes, but someone is waiting for the check."""
    see, tick, put_off = evaluator.on_reading, evaluator.on_tick, list[Reading]()

    def on_reading(reading: Reading) -> None:
        see(reading)
        if reading.status == "lost" and reading.error.startswith(TRY_LATER):
            put_off.append(reading)

    def on_tick() -> None:
        for reading in put_off:
            fidelity = at_fidelity(evaluator.problem.fidelity_of(reading.stage))
            said = f" Its output ends: {shown(reading.log.splitlines()[-1])}" if reading.log else ""
            raise RunEnded(
                "error",
                f"{reading.stage.simulator}{fidelity} gave no answer: {reading.error}, which is in "
                f"retry_exit_codes. A run would wait and try again. Check again later.{said}",
            )
        tick()

    evaluator.on_reading, evaluator.on_tick = on_reading, on_tick


def _repeat(controller: Controller, point: Point) -> None:
    """Each simulator's cheapest stage in its first case, with the same seed and with another."""
    problem = controller.problem
    simulators = reversed(problem.simulators.items())
    firsts = {
        problem.declared_name(name): Stage(name, each.first_repeatable) for name, each in simulators
    }
    stages = [stage for stage in firsts.values() if point.readings[stage].outputs]
    for offset in SEED_OFFSETS if stages else ():
        again = controller.evaluator.point(point.x | {"seed": int(point.x["seed"]) + offset})
        controller.submit_stages(again, stages)
        controller.wait_for(again)


def _candidates(controller: Controller) -> Iterator[dict[str, Value]]:
    """The start or the middle of the box, and then anywhere. Uncertain inputs at their medians."""
    space, uncertain = controller.space, controller.problem.uncertain
    medians = {name: float(each.quantiles(0.5)) for name, each in uncertain.items()}
    lower, upper, start = space.sample_lower, space.sample_upper, space.start
    yield space.decode(space.snap(space.middle) if start is None else start) | medians
    random = np.random.default_rng(controller.evaluator.seed)
    for _ in range(POINTS_DRAWN):
        yield space.decode(space.snap(random.uniform(lower, upper))) | medians
