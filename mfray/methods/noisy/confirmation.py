"""The answer under noise: means and intervals from runs that played no part in choosing it."""

from typing import Any

import numpy as np

from mfray.engine.history import History
from mfray.numerics import Array
from mfray.numerics.replications import interval
from mfray.records import Point


def confirmed(history: History, points: list[Point]) -> dict[str, Any] | None:
    """A design as the result reads it. None if fewer than two of its runs have answered."""
    # Those that ended first may be the quick ones, so only an unbroken series counts.
    done = points[: [*(point.settled for point in points), False].index(False)]
    if len(answers := [point for point in done if point.verified]) < 2:
        return None
    problem, means, intervals = history.problem, {}, {}
    for name in (*problem.outputs, *problem.expressions):
        values = np.array([v for point in answers if (v := point.values.get(name)) is not None])
        if len(values) > 1:
            low, high = interval(values, problem.confidence, _levels(history, name))
            means[name] = float(values.mean() if np.ptp(values) else values[0])
            intervals[name] = {"low": low, "high": high, "samples": len(values)}
    x = {name: points[0].x[name] for name in problem.variables}
    return {"x": x, "means": means, "intervals": intervals, "failures": len(done) - len(answers)}


def _levels(history: History, name: str) -> Array:
    """The two values of an output that is a yes or no by chance, and else none."""
    seen: dict[tuple[object, ...], set[float]] = {}
    for point in history.points:
        if point.verified and (value := point.values.get(name)) is not None:
            seen.setdefault(tuple(point.x[n] for n in history.problem.variables), set()).add(value)
    levels = sorted(set().union(*seen.values()))
    return np.array(
        levels if len(levels) == 2 and any(len(each) > 1 for each in seen.values()) else []
    )
