"""The fidelity by which a descent judges points: the truth, or a cheap one in its place."""

from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.numerics import Array, Indices
from mfray.records import Point, Stage


@dataclass(eq=False)
class Level:
    """The last fidelities."""

    @property
    def stages(self) -> tuple[Stage, ...]:
        """At which a point is read. With none, it is verified."""
        return ()

    def seen(self, point: Point) -> Point:
        """The point as it is judged here."""
        return point


@dataclass(eq=False)
class CheapLevel(Level):
    """One stage of each simulator, whose readings are taken for the truth."""

    _controller: Controller
    _stages: tuple[Stage, ...]

    def __post_init__(self) -> None:
        self._copies: dict[Point, tuple[int, Point]] = {}  # with the readings that each has had

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self._stages

    def seen(self, point: Point) -> Point:
        """A copy, which is in no history."""
        count, copy = self._copies.get(point, (-1, point))
        if count != len(point.readings):
            self._copies[point] = len(point.readings), (copy := self._judged(point))
        return copy

    def _judged(self, point: Point) -> Point:
        problem = self._controller.problem
        readings = {
            stage: point.readings[stage] for stage in self._stages if stage in point.readings
        }
        values = {name: point.values.get(name) for name in problem.expressions}
        for reading in readings.values():
            values |= reading.outputs
        is_whole = len(readings) == len(self._stages)
        if is_whole and len(problem.outputs) > len(problem.simulator_of):
            values |= problem.derived_values(None, point.x | values)
        copy = Point(point.number, point.x, values)
        if not problem.unrelaxable_violations(point.values):
            is_known = None not in map(values.get, [problem.objective, *problem.constraints])
            has_crashed = any(each.status != "ok" for each in readings.values())
            copy.verified, copy.failed = (
                is_whole and is_known,
                has_crashed or (is_whole and not is_known),
            )
        if copy.verified:
            copy.violation = problem.violation(values)
            copy.objective = problem.sign * (values[problem.objective] or 0.0)
        return copy

    def failures(self, rows: Indices) -> Array:
        """1 where the point at this position has failed here, -1 where not, and else NaN."""
        seen = (self.seen(self._controller.history.points[row]) for row in rows.tolist())
        return np.array(
            [1.0 if each.failed else -1.0 if each.verified else np.nan for each in seen]
        )


@dataclass(frozen=True)
class Vantage:
    """What a descent sees of the records.

    It leaves out the points from before its `first` that are nearer to another descent's end.
    Else its models would see that well, and lead it straight back there.
    """

    level: Level = field(default_factory=Level)
    first: int = 0
    ends: tuple[Point, ...] = ()
