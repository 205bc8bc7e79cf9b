"""The answer in plain words."""

from collections.abc import Iterator

from mfray.problem.space import Space
from mfray.records import Point
from mfray.report import design, fit, optima
from mfray.report.blocks import Block, Listing, Section, Text, counted, percent, shortened
from mfray.report.snapshot import Snapshot
from mfray.results.answer import violated_first
from mfray.results.from_records import why_unverified
from mfray.results.printing import limited, listed, number

_AT_RISK = 0.999  # a constraint that holds less often shapes a design under uncertainty
_LEAST_SHARE = 1e-4  # a smaller gain is given as a difference
_LONGEST_MESSAGE = 4000


def section(run: Snapshot) -> Section:
    """The opening section: the design, how the run ended, and its warnings."""
    result = run.result
    blocks: list[Block] = [Text(_headline(run), "lead")]
    if result.x is not None:
        blocks += [Text(" ".join(words)) for words in _paragraphs(run) if words]
    blocks += _ending(run)
    remarks = (result.calibration or {}).get("remarks", [])  # a live run's notes lack them
    blocks += [Text(note, "warning") for note in dict.fromkeys([*result.notes, *remarks])]
    blocks += design.tables(run) if result.x is not None else []
    return Section("The answer", blocks + optima.blocks(run))


def _headline(run: Snapshot) -> str:
    result, objective = run.result, run.problem.objective
    so_far = " so far" if result.status == "running" else ""
    value = number(result.objective)
    if result.x is None and result.success:
        return f"The sweep has evaluated {counted(result.points, 'point')}{so_far}."
    if result.x is None:
        if not run.readings:
            return f"There is no answer{so_far}: no evaluation has ended."
        if run.problem.uncertain:
            return f"There is no answer{so_far}: too few evaluations have answered."
        return f"There is no answer{so_far}: no point has been verified."
    if result.reliability:
        chance = percent(result.reliability["estimate"])
        if not result.success:
            return f"No design found{so_far} is reliable enough. The most reliable has {chance}."
        has = f"has a mean {objective} of {value} and an estimated reliability of {chance}"
        return f"The recommended design{so_far} {has}."
    if result.calibration and result.success:
        return fit.headline(result, run.problem)
    if result.confidence and not result.front:
        source = "fresh runs" if result.verified else "the models"
        return f"The recommended design{so_far} has a mean {objective} of {value}, by {source}."
    if not result.success:
        return f"No feasible design was found{so_far}."
    if result.front:
        values = listed([f"{name} = {number(run.outputs[name])}" for name in result.objectives])
        count = counted(len(result.front), "design")
        return f"The front{so_far} has {count}. The balanced one has {values}."
    return f"The best design{so_far} has {objective} = {value}{_gain(run)}."


def _baseline(run: Snapshot) -> Point:
    if run.start and run.start.verified:
        return run.start
    return next(each.point for each in run.verified if each.point.feasible)


def _gain(run: Snapshot) -> str:
    baseline = _baseline(run)
    name = "the start" if baseline is run.start else "the first feasible point"
    if run.is_answer(baseline):
        return f". Nothing better than {name} was found"
    return f", {_against(baseline, name, run)}"


def _against(point: Point, name: str, run: Snapshot) -> str:
    before, best = point.values[run.problem.objective], run.result.objective
    assert before is not None and best is not None
    if best == before:
        return f"the same as {name}"
    change = abs(best - before)
    # A share of zero, or across it, says nothing.
    has_share = before != 0 and best != 0 and (best > 0) == (before > 0)
    has_share = has_share and change >= _LEAST_SHARE * abs(before)
    amount = percent(change / abs(before)) if has_share else number(change, 4)
    return f"{amount} {'above' if best > before else 'below'} {name} ({number(before)})"


def _warm_start(run: Snapshot) -> Iterator[str]:
    points = (each.point for each in run.verified if each.point.feasible)
    if rows := [point for point in points if tuple(point.x.values()) in run.prior]:
        if any(map(run.is_answer, rows)):
            yield "It is a row of the warm start, which this run evaluated again."
        else:
            best = min(rows, key=lambda point: point.objective)
            name = "the best row of the warm start that this run verified"
            yield f"Its {run.problem.objective} is {_against(best, name, run)}."


def _paragraphs(run: Snapshot) -> list[list[str]]:
    opening, bounds = _values(run, "It has"), [*_bounds(run)]
    if run.result.reliability:
        return [[opening, *_reliability(run), *_start(run)], [*_at_risk(run), *bounds]]
    if run.result.confidence:
        return [[opening, *_intervals(run)], bounds]
    if not run.result.success:
        return [[_values(run, "The least infeasible point has"), *_shortfall(run)], bounds]
    if run.result.calibration:  # the table has the values, and the remarks name the bounds
        return [[_proof(run), *_start(run), *_warm_start(run), *_active(run)]]
    if run.result.front:
        return [[opening, _proof(run)], [*_active(run), *bounds]]
    return [[opening, _proof(run), *_start(run), *_warm_start(run)], [*_active(run), *bounds]]


def _values(run: Snapshot, opening: str) -> str:
    x, variables = run.x, run.problem.variables
    free = [name for name in x if variables[name].fixed is None] or list(x)
    return f"{opening} {listed([f'{name} = {number(x[name])}' for name in free])}."


def _proof(run: Snapshot) -> str:
    problem = run.problem
    meets = " and meets every constraint" if problem.constraints else ""
    if not any(simulator.last for simulator in problem.simulators.values()):
        return f"It was verified by the simulator{'s' * (len(problem.simulators) > 1)}{meets}."
    stages = listed([run.name_of(stage) for stage in problem.last_stages])
    return f"It was verified at the last fidelity ({stages}){meets}."


def _start(run: Snapshot) -> Iterator[str]:
    start, problem = run.start, run.problem
    if Space(problem).start is None:
        return
    if problem.uncertain:
        yield "The method estimates no mean at the start, so the gain over it is not known."
    elif start is None or not start.readings:
        yield "The start has no values, so the gain over it is not known."
    elif start.failed:
        yield "The start could not be computed."
    elif not start.verified:
        yield "The start was not verified, so the gain over it is not known."
    elif not start.feasible:
        yield f"The start violated {listed(problem.violated(start.values, problem.constraints))}."


def _shortfall(run: Snapshot) -> Iterator[str]:
    entries = violated_first(run.result.constraints, run.problem).items()
    broken = [(name, entry) for name, entry in entries if design.state_of(name, run) == "violated"]
    violated = [f"{name} ({limited(e)}, wanted {e['limit']})" for name, e in broken]
    if violated:
        yield f"It violates {listed(violated)}."
    if not run.result.verified:
        reason = why_unverified(run.history)
        yield reason or "It is not verified: it was given up before the last fidelity."


def _active(run: Snapshot) -> Iterator[str]:
    active = [name for name in run.constraints if design.state_of(name, run) == "active"]
    near = percent(design.NEAR_LIMIT)
    if len(active) == 1:
        yield f"One constraint is active, within {near} of its limit: {active[0]}."
    elif active:
        yield f"The active constraints, within {near} of their limits, are {listed(active)}."
    elif run.constraints:
        nearest = min(run.constraints, key=lambda name: design.slack_of(name, run))
        entry = run.result.constraints[nearest]
        yield f"No constraint is active (within {near} of its limit)."
        yield f"The nearest is {nearest}, at {number(entry['value'], 4)} (wanted {entry['limit']})."


def _bounds(run: Snapshot) -> Iterator[str]:
    x, variables = run.x, run.problem.variables
    sides = {name: design.bound_reached(variables[name], x[name]) for name in x}
    for side in ("lower", "upper"):
        names = [name for name in sides if sides[name] == side]
        if len(names) == 1:
            yield f"The variable {names[0]} is at its {side} bound."
        elif names:
            yield f"The variables {listed(names)} are at their {side} bounds."
    if any(sides.values()):
        better = "better" if run.result.success else "feasible"
        yield f"Wider bounds may allow a {better} design."
    else:
        yield "No variable is at a bound."


def _intervals(run: Snapshot) -> Iterator[str]:
    result = run.result
    for name in result.objectives:
        if each := (result.intervals or {}).get(name):
            span, sure = (
                f"{number(each['low'])} and {number(each['high'])}",
                percent(run.problem.confidence),
            )
            yield f"The mean {name} lies between {span} ({sure} interval, {each['samples']} runs)."
    if result.success and result.constraints:
        yield "Every constraint's mean holds at that confidence."
    elif not result.success:
        yield result.message.removeprefix(run.ending).strip()


def _reliability(run: Snapshot) -> Iterator[str]:
    reliability = run.result.reliability or {}
    required = run.problem.reliability
    source = "the model alone: no fresh samples have confirmed it"
    if count := reliability.get("samples"):
        source = f"{count:,} fresh samples of the simulators"
    low, high = percent(reliability["low"]), percent(reliability["high"])
    yield f"The reliability lies between {low} and {high} (95% interval), by {source}."
    if required:
        is_open = reliability["low"] < required <= reliability["estimate"]
        caveat = ", which the estimate meets, but not the whole interval" if is_open else ""
        yield f"The study asks for {percent(required)}{caveat}."


def _at_risk(run: Snapshot) -> Iterator[str]:
    chances = (run.result.reliability or {})["constraints"]
    at_risk = [name for name in sorted(chances, key=chances.get) if chances[name] < _AT_RISK]
    risks = [f"{name} (holds in {percent(chances[name])} of cases)" for name in at_risk]
    others = [name for name, each in run.constraints.items() if each.expression]
    risks += [f"{name} (at its limit)" for name in others if design.state_of(name, run) == "active"]
    if risks:
        are = "constraints are" if len(risks) > 1 else "constraint is"
        yield f"The active {are} {listed(risks)}."
    # A few fresh samples may all pass, where the model knows what would fail first.
    modelled = [entry for entry in run.method_log if entry["source"] == "model"]
    weakest = modelled[-1]["weakest"] if modelled and modelled[-1]["estimate"] < _AT_RISK else None
    if chances.get(weakest, 0) >= _AT_RISK:
        yield f"By the model, {weakest} is the likeliest to be violated."


def _ending(run: Snapshot) -> Iterator[Block]:
    result = run.result
    if result.status == "running":
        yield Text("The run is going on. This page shows one moment of it.")
        return
    message, _, rest = shortened(run.ending, _LONGEST_MESSAGE).partition("\n")
    if result.status == "error":
        yield Text(f"The run broke off. {message}", "warning")
        if rest:
            yield Listing("The rest of the message", rest)
        return
    if result.outlook:
        message += f" {result.outlook}"
    if run.result.choice:
        message += f" The method was {run.result.choice}"
    yield Text(message)
