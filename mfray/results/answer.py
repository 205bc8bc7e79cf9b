"""The design that a run stands by: its best point, or under uncertainty its method's choice."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from mfray.engine.front import Front
from mfray.engine.history import History
from mfray.methods.search.noisy import verdict
from mfray.problem.problem import Problem
from mfray.records import Point, Value
from mfray.results.printing import digits_for, limited

# A live run is summarised after every reading.
_first_runs: WeakKeyDictionary[History, dict[tuple[Any, ...], int]] = WeakKeyDictionary()
_DIGITS_OF_A_LIMIT = 15  # more would show 0.1 as 0.10000000000000001


@dataclass(frozen=True)
class Answer:
    """A design with its values, or only a shortfall if there is none."""

    shortfall: str  # why it is no success; empty if it is one
    x: dict[str, Value] | None = None
    objective: float | None = None
    values: dict[str, float | None] = field(default_factory=dict)
    verified: bool = False
    reliability: dict[str, Any] | None = None
    intervals: dict[str, dict[str, float]] | None = None
    front: list[dict[str, Any]] | None = None  # of designs under noise

    @property
    def success(self) -> bool:
        return not self.shortfall


def answer_of(history: History, conclusions: dict[str, Any], *, is_sweep: bool) -> Answer:
    """The answer that a run's records and its method's conclusions give."""
    problem, point = history.problem, history.front.balanced or history.least_infeasible
    if is_sweep and (problem.is_sampled or not problem.objectives):  # there is no design to name
        return Answer("" if history.best else "No point has been verified.")
    if problem.is_noisy:
        return _under_noise(history, conclusions)
    # Where hard limits have barred every sample, there is no design, but there is a nearest miss.
    is_barred = point is not None and not point.verified and "design" not in conclusions
    if problem.uncertain and not is_barred:
        return _under_uncertainty(problem, conclusions.get("design"))
    if point is None and history.lacking_places:
        return Answer("No design has run since measurements were added. Give it more budget.")
    if point is None:
        needed = (name for names in problem.required.values() for name in names)
        absent = [name for name in needed if name not in history.computed] if history.lead else []
        alone = f": {' and '.join(absent)} alone never had a value" if absent else ""
        return Answer(f"No point has been verified{alone}.")
    objective = (
        point.values[problem.objective] if point.verified and not problem.has_front else None
    )
    entries = constraint_entries(problem, point.values)
    violations = ", ".join(
        f"{entry.get('governing', name)} ({limited(entry)}, wanted {entry['limit']})"
        for name, entry in violated_first(entries, problem).items()
        if (entry["margin"] or 0) < 0
    )
    shortfall = f"No feasible point was found. The least infeasible one violates {violations}."
    x = {name: point.x[name] for name in problem.variables}
    return Answer("" if point.feasible else shortfall, x, objective, point.values, point.verified)


def constraint_entries(
    problem: Problem, values: Mapping[str, float | None]
) -> dict[str, dict[str, Any]]:
    """Each declared constraint with its margin. Of several entries or cases, the worst governs."""
    entries = {}
    for name, members in problem.layout.families.items():
        constraint = problem.layout.declared["constraints"][name]
        known = [member for member in members if values.get(member) is not None]
        worst = max(known, key=lambda each: constraint.excess(values[each]), default=None)
        value = None if worst is None else values[worst]
        margin = None if value is None else 0.0 - constraint.excess(value)
        limit = constraint.describe(min(digits_for(value, margin), _DIGITS_OF_A_LIMIT))
        entries[name] = {"value": value, "limit": limit, "margin": margin}
        if members != (name,):
            case = worst.rpartition("@")[2] if worst and "@" in worst else None
            entries[name] |= {"governing": worst, "case": case}
    return entries


def violated_first(
    entries: Mapping[str, dict[str, Any]], problem: Problem
) -> dict[str, dict[str, Any]]:
    """The violated constraints by their excess over the limit's size, and then the others."""

    def excess(name: str) -> float:
        value, margin = entries[name]["value"], entries[name]["margin"]
        if (margin or 0) >= 0:
            return 0.0
        constraint = problem.layout.declared["constraints"][name]
        limits = (e for e in (constraint.min, constraint.max, constraint.equals) if e is not None)
        return float(-margin / (abs(min(limits, key=lambda limit: abs(limit - value))) or 1.0))

    return {name: entries[name] for name in sorted(entries, key=excess, reverse=True)}


def point_number(history: History, x: Mapping[str, Value]) -> int | None:
    """That of a design's first run. Under noise, a design has a point for each seed."""
    names, known = history.problem.variables, _first_runs.setdefault(history, {})
    if (design := tuple(map(x.get, names))) not in known:
        runs = (point for point in history.points if tuple(map(point.x.get, names)) == design)
        if first := next(runs, None):
            known[design] = first.number
    return known.get(design)


def front_of(history: History, conclusions: dict[str, Any]) -> Front:
    """The history's, or under noise that of the confirmed designs, as points with their means."""
    if not history.problem.is_noisy:
        return history.front
    front = _front_among(history.problem, _noisy_designs(history, conclusions))
    for point in front.points:
        point.number = point_number(history, point.x) or point.number
    return front


def _front_among(problem: Problem, designs: list[dict[str, Any]]) -> Front:
    front = Front(problem)
    for at, design in enumerate(designs):
        if not verdict.shortfall(problem, design):
            front.add(Point(at + 1, design["x"], design["means"]))
    return front


def _noisy_designs(history: History, conclusions: dict[str, Any]) -> list[dict[str, Any]]:
    """The method's. Before it has any, as after steering, those that the records give."""
    if designs := conclusions.get("designs"):
        return list(designs)
    # These load much of SciPy.
    from mfray.methods.search.noisy.best_guess import best_guess
    from mfray.methods.search.noisy.confirmation import confirmed_answers

    return confirmed_answers(history) or list(filter(None, [best_guess(history)]))


def _under_noise(history: History, conclusions: dict[str, Any]) -> Answer:
    if not (designs := _noisy_designs(history, conclusions)):
        return Answer("No design has been run. Up to here, the budget was too small to tell.")
    problem = history.problem
    front = _front_among(problem, designs)
    design = designs[front.balanced.number - 1 if front.balanced else 0]
    x, means, intervals = design["x"], design["means"], design["intervals"]
    objective = None if problem.has_front else means.get(problem.objective)
    passed = [designs[point.number - 1] for point in front.of_interest]
    # Means that leave failed runs out are not those of the design.
    verified = bool(intervals) and not design.get("failures")
    shortfall = verdict.shortfall(problem, design)
    return Answer(shortfall, x, objective, means, verified, None, intervals, passed)


def _under_uncertainty(problem: Problem, design: dict[str, Any] | None) -> Answer:
    if design is None:
        return Answer("Too few evaluations have answered to recommend a design.")
    reliability, means, shortfall = design["reliability"], design["means"], ""
    if reliability["estimate"] < problem.required_reliability:
        weakest = design["weakest"]
        shortfall = (
            f"The reliability of {problem.required_reliability:g} was not reached: the most "
            f"reliable design has {reliability['estimate']:.3g}, and most often "
            f"{f'violates {weakest}' if weakest else 'fails to compute'}."
        )
    values = means | problem.expression_values(design["x"])
    verified = reliability["source"] == "simulator"
    return Answer(shortfall, design["x"], means[problem.objective], values, verified, reliability)
