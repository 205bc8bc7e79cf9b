"""The design to name while none is confirmed and no model stands: the best by its own runs."""

import statistics
from typing import Any

import numpy as np

from mfray.engine.history import History
from mfray.methods.search.noisy.crashes import has_failed
from mfray.methods.search.noisy.replications import by_design
from mfray.methods.search.noisy.tuning import NOISE
from mfray.problem.outputs import Outputs
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Point, Value


def best_guess(history: History) -> dict[str, Any] | None:
    """A design as the result reads it, with no intervals. None if nothing has run."""
    problem = history.problem
    rows = [[point for point in points if point.readings] for points in by_design(history).values()]
    if answering := [row for row in rows if any(point.verified for point in row)]:
        return _unconfirmed(problem, _best(problem, answering))
    if rows := [row for row in rows if row]:
        return _unconfirmed(problem, min(rows, key=lambda row: sum(map(has_failed, row))))
    if ran := [point for point in history.points if point.evaluations]:
        return {"x": _within_bounds(problem, ran[-1].x), "means": {}, "intervals": None}
    return None


def _best(problem: Problem, rows: list[list[Point]]) -> list[Point]:
    """By the share of failed runs, the violation and the objective, each a little worse than seen.

    Else the design with the fewest runs would mostly win by luck.
    """
    outputs = Outputs(problem)
    tables = [np.array([outputs.exact(p) for p in row if p.verified]) for row in rows]
    counts = np.array([len(table) for table in tables])
    means = np.array([table.mean(axis=0) for table in tables])
    squares = sum(table.var(axis=0) * len(table) for table in tables)
    errors = NOISE.significant * np.sqrt(squares / max((counts - 1).sum(), 1) / counts[:, None])
    violations = np.maximum(outputs.excess(means) + errors, 0).sum(axis=1)
    failing = [sum(map(has_failed, row)) / len(row) for row in rows]
    return rows[int(np.lexsort(((means + errors)[:, 0], violations, failing))[0])]


def _unconfirmed(problem: Problem, points: list[Point]) -> dict[str, Any]:
    counted = [point for point in points if point.verified] or points
    means = {}
    for name in (*problem.outputs, *problem.expressions):
        if values := [v for point in counted if (v := point.values.get(name)) is not None]:
            means[name] = statistics.mean(values)
    return {
        "x": {name: points[0].x[name] for name in problem.variables},
        "means": means,
        "intervals": None,
        "runs": sum(point.settled for point in points),
        "failures": sum(map(has_failed, points)),
    }


def _within_bounds(problem: Problem, x: dict[str, Value]) -> dict[str, Value]:
    """The nearest design that steering allows. A choice that is gone gives way to the start's."""
    space = Space(problem)
    place = space.snap(space.middle) if space.start is None else space.start
    for at, (name, axis) in enumerate(zip(space.names, space.axes, strict=True)):
        if problem.variables[name].allows(value := x[name]):
            place[at] = axis.coordinate_of(value)
        elif not space.unordered[at]:
            lowest, highest = space.sample_lower[at], space.sample_upper[at]
            ends = float(axis.value_at(lowest)), float(axis.value_at(highest))
            place[at] = axis.coordinate_of(float(np.clip(float(value), *ends)))
    return space.decode(space.snap(place))
