"""A noisy run's records by design. Each point is one replication, whose `x` has its seed."""

from collections.abc import Mapping

from mfray.engine.history import History
from mfray.problem.problem import Problem
from mfray.records import Point, Value

CONFIRMATION = "confirmation"  # the purpose of runs that play no part in choosing their design
Design = tuple[Value, ...]  # the variables' values


def design_of(problem: Problem, x: Mapping[str, Value]) -> Design:
    """The values without the seed."""
    return tuple(x[name] for name in problem.variables)


def by_design(history: History) -> dict[Design, list[Point]]:
    """The replications of each design that is within the bounds."""
    found: dict[Design, list[Point]] = {}
    for point in history.points:
        if point not in history.outside:
            found.setdefault(design_of(history.problem, point.x), []).append(point)
    return found


def _purposes_of(problem: Problem, point: Point) -> set[str]:
    """Why its noisy simulators ran. The others' readings serve every replication of a design."""
    return {
        reading.evaluation.purpose
        for stage, reading in point.readings.items()
        if "seed" in problem.inputs_of(stage.simulator)
    }


def confirmations(history: History) -> list[dict[Design, list[Point]]]:
    """By design, the fresh runs after each search, with any that have yet to run. Oldest first.

    A later search learns from them, so they are not pooled with the runs that follow it. The
    last entry is empty if the search has run since.
    """
    found: list[dict[Design, list[Point]]] = [{}]
    for point in history.points:
        purposes, design = _purposes_of(history.problem, point), design_of(history.problem, point.x)
        if CONFIRMATION in purposes or (not purposes and design in found[-1]):
            found[-1].setdefault(design, []).append(point)
        elif purposes and found[-1]:
            found.append({})
    return found
