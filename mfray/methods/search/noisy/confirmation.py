"""The answer under noise: means and intervals from runs that played no part in choosing it."""

from collections.abc import Collection
from itertools import takewhile
from typing import Any

import numpy as np

from mfray.engine.evaluator import Evaluator
from mfray.engine.history import History
from mfray.methods.search.data.features import Features
from mfray.methods.search.noisy.crashes import crashes_around, has_failed
from mfray.methods.search.noisy.replications import by_design, confirmations
from mfray.methods.search.noisy.verdict import answers_among
from mfray.methods.search.options import Auto
from mfray.numerics import Array
from mfray.numerics.replications import interval
from mfray.records import Point


def confirmed_answers(history: History) -> list[dict[str, Any]]:
    """The answer, or a front's designs, among all that have fresh runs on record.

    Those are judged by today's limits, whichever they were chosen for.
    """
    designs = by_design(history)
    found = (
        _confirmed(history, fresh, designs[design], designs.values())
        for series in confirmations(history)
        for design, fresh in series.items()
    )
    return answers_among(history.problem, [design for design in found if design])


def publish_confirmed(evaluator: Evaluator, *, only_if_latest: bool = False) -> None:
    """Make those the run's answer. With `only_if_latest`, not if the search has run since."""
    if only_if_latest and not confirmations(evaluator.history)[-1]:
        return
    if answers := confirmed_answers(evaluator.history):
        evaluator.metadata.conclude("designs", answers)


def _confirmed(
    history: History, fresh: list[Point], points: list[Point], designs: Collection[list[Point]]
) -> dict[str, Any] | None:
    """A design as the result reads it. None if its fresh runs say nothing yet."""
    # Those that ended first may be the quick ones, so only an unbroken series counts.
    answers = [point for point in takewhile(lambda each: each.settled, fresh) if point.verified]
    unretried = _awaiting_retry(history, fresh)
    failures = sum(map(has_failed, points)) + unretried
    if len(answers) < 2 and not failures:
        return None
    problem, means, intervals = history.problem, {}, {}
    for name in (*problem.outputs, *problem.expressions):
        values = np.array([v for point in answers if (v := point.values.get(name)) is not None])
        if len(values):
            means[name] = float(values.mean() if np.ptp(values) else values[0])
        if len(values) > 1:
            low, high = interval(values, problem.confidence, _levels(designs, name))
            intervals[name] = {"low": low, "high": high, "samples": len(values)}
    return {
        "x": {name: points[0].x[name] for name in problem.variables},
        "means": means,
        "intervals": intervals or None,
        "runs": sum(point.settled for point in points) + unretried,
        "failures": failures,
        "crash_chance": _crash_chance(history, points[0]),
    }


def _awaiting_retry(history: History, points: list[Point]) -> int:
    """A crash that the budget left no retry for has not been shown to be the machine's."""
    latest = (history.usage[stage].latest_failure for stage in history.problem.last_stages)
    crashed = {reading.evaluation.point for reading in latest if reading}
    return sum(point.number in crashed and not point.settled for point in points)


def _crash_chance(history: History, point: Point) -> float:
    """A few fresh runs may all answer by luck, so the designs around it have a say."""
    if not any(each.failed for each in history.points):
        return 0.0
    space = Auto().space(history.problem)
    if not space.dimension:
        return 0.0
    features = Features(history.problem, space)
    crashes = crashes_around(history, features, space.encode(point.x), partial_only=True)
    return crashes.chance() if crashes else 0.0


def _levels(designs: Collection[list[Point]], name: str) -> Array:
    """The two values of an output that is a yes or no by chance, and else none."""
    seen = [
        {value for p in points if p.verified and (value := p.values.get(name)) is not None}
        for points in designs
    ]
    levels = sorted(set().union(*seen))
    return np.array(levels if len(levels) == 2 and any(len(each) > 1 for each in seen) else [])
