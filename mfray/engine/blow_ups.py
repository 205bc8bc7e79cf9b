"""Telling a simulation that has blown up from one whose numbers are simply large."""

from collections.abc import Sequence
from dataclasses import replace

from mfray.problem.problem import Problem
from mfray.records import Point, Reading, Stage

HUGE = 1e20
_RATIO = 1e10  # to the largest value that the output has had, and to its limits


class BlowUps:
    """A value that dwarfs all others would leave the models nothing else to see.

    So the search takes it for not computed, but only where that cannot lose an answer: at a
    cheap fidelity, or where it rules its point out anyway.
    """

    def __init__(self, problem: Problem, points: Sequence[Point]) -> None:
        self._problem, self._points = problem, points
        self._largest: dict[str, float] = {}

    def removed_from(self, reading: Reading, best: Point | None) -> Reading:
        """The reading as the search is to have it."""
        huge = [(name, v) for name, v in reading.outputs.items() if v and abs(v) >= HUGE]
        is_cheap = reading.level < self._problem.simulators[reading.stage.simulator].last
        names = [
            name
            for name, value in huge
            if (is_cheap or self._rules_out(name, value, best)) and self._dwarfs_others(name, value)
        ]
        return (
            replace(reading, outputs=reading.outputs | dict.fromkeys(names)) if names else reading
        )

    def remove_cheap_ones(self, point: Point, last: Stage, best: Point | None) -> None:
        """Judge a point's earlier fidelities again, now that they can be compared with the last."""
        for stage in (Stage(last.simulator, level) for level in range(last.level)):
            if stage in point.readings:
                point.readings[stage] = self.removed_from(point.readings[stage], best)

    def _rules_out(self, name: str, value: float, best: Point | None) -> bool:
        problem = self._problem
        if name in problem.constraints and problem.constraints[name].excess(value) > 0:
            return True
        is_objective = name in problem.layout.parts.get(problem.objective, [problem.objective])
        has_rival = best is not None and best.feasible and not problem.has_front
        return is_objective and has_rival and problem.sign * value > 0

    def _dwarfs_others(self, name: str, value: float) -> bool:
        if abs(value) <= _RATIO * self._largest.get(name, 0.0):
            return False
        limit = self._problem.constraints.get(name)
        sizes = [limit.min, limit.max, limit.equals] if limit else []
        verified = [point for point in self._points if point.verified]
        sizes += [point.values.get(name) for point in verified or self._points]
        largest = max((abs(each) for each in sizes if each), default=0.0)
        if verified:  # cheap values may be blow-ups themselves
            self._largest[name] = largest
        return abs(value) > _RATIO * largest > 0
