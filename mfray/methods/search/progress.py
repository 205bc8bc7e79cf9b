"""What a descent has lately gained, and what its models promise."""

import math
from collections import deque
from dataclasses import dataclass, field

from mfray.methods.search.plans import Plan
from mfray.methods.search.region import Region
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point


@dataclass(eq=False)
class Progress:
    """Both are in the merit function."""

    _region: Region
    _memory: int  # points
    promise: float = math.inf
    steps: int = 0  # that have been judged
    _centres: deque[Point] = field(default_factory=deque)  # after its latest points

    def note_point(self) -> None:
        """A point has been paid for."""
        if self._region.centre:
            self._centres.append(self._region.centre)
        while len(self._centres) > self._memory + 1:
            self._centres.popleft()

    def note_plan(self, plan: Plan) -> None:
        """Where the region holds a step back, the slope may go on across the box."""
        radius = self._region.radius
        is_held = any(not s.explores and s.length > SEARCH.edge * radius for s in plan.steps)
        reach = max(SEARCH.largest_radius / 2 / radius, 1) if is_held else 1
        before = self.promise if self.promise < math.inf else 0.0
        self.promise = max(reach * plan.gain + plan.uncertainty, before / 2)

    def gain(self, share: float = 1.0) -> float:
        """Over this share of the points that it remembers, or infinity until it has as many."""
        count = math.ceil(share * self._memory) + 1
        if len(self._centres) < count:
            return math.inf
        old, new = map(self._region.merit, (self._centres[-count], self._centres[-1]))
        return max(old - new, 0.0) if new < math.inf else 0.0
