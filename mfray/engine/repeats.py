"""Running stages of a point again, to check on their simulators."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from mfray.problem.problem import Problem
from mfray.records import Point, Reading, Stage

Purpose = Literal["repeat", "noise"]  # with the same seed, or with another


class Repeat:
    """Stages that run again at a point, each on what those before it have left this time.

    The point keeps its own readings, and the new ones gather in `readings`.
    """

    def __init__(
        self, number: int, problem: Problem, point: Point, stages: Iterable[Stage], purpose: Purpose
    ) -> None:
        self.number, self._problem, self.point, self.purpose = number, problem, point, purpose
        # By the stage at which its call starts. A progressive simulator's passes all levels.
        self._wanted = {problem.start_of(stage): stage for stage in sorted(stages)}
        self._started: set[Stage] = set()
        self.readings: dict[Stage, Reading] = {}

    @property
    def stages(self) -> list[Stage]:
        return list(self._wanted.values())

    @property
    def calls_to_come(self) -> list[Stage]:
        """Those that wait for another of its calls."""
        return [start for start in self._wanted if start not in self._started]

    @property
    def has_failed(self) -> bool:
        return any(reading.status != "ok" for reading in self.readings.values())

    @property
    def is_done(self) -> bool:
        return self.has_failed or len(self.readings) == len(self._wanted)

    @property
    def point_as_repeated(self) -> Point:
        """A copy of the point, with the new readings in the place of its own."""
        return replace(self.point, readings=self.point.readings | self.readings)

    def next_calls(self) -> list[Stage]:
        """The calls that can start now. Each is given once, and again only if it is lost."""
        left = {stage for stage in self._wanted.values() if stage not in self.readings}
        calls = [
            start
            for start, stage in self._wanted.items()
            if start not in self._started and left.isdisjoint(self._problem.chain_of[stage])
        ]
        self._started.update(calls)
        return calls

    def take(self, reading: Reading) -> bool:
        """Take in a reading of one of its calls, and say whether that call has done its work."""
        stage = self._wanted[start := reading.evaluation.stage]
        if reading.status in ("lost", "cancelled"):
            self._started.discard(start)
        elif reading.status != "ok" or reading.stage == stage:
            self.readings[stage] = reading
        return stage in self.readings
