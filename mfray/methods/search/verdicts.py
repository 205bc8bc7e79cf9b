"""What cheap stages alone say of a step, where they need no model."""

import math
from dataclasses import dataclass

from mfray.interruption.controller import Controller
from mfray.methods.search.data.tables import Tables
from mfray.methods.search.plans import Trial
from mfray.methods.search.region import Region
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point


@dataclass(eq=False)
class Verdicts:
    """They rest on failures, unrelaxable constraints, and outputs that have so far been exact."""

    _controller: Controller
    _tables: Tables
    _region: Region
    _jumps: int = 0  # that have been suspect

    def is_barred(self, point: Point) -> bool:
        """Whether it violates an unrelaxable constraint."""
        return bool(self._controller.problem.unrelaxable_violations(point.values))

    def is_spoilt(self, point: Point, trial: Trial) -> bool:
        """Whether it would fail, is barred, or has violations that eat much of its gain."""
        if self._tables.is_doomed(point) or self.is_barred(point):
            return True
        return self._penalty(point) > self._penalty(trial.origin) + SEARCH.spoilt * abs(trial.gain)

    def is_hopeless(self, point: Point, trial: Trial) -> bool:
        """Whether it is spoilt, or its objective can beat neither its origin nor the incumbent.

        A step back inside the limits may well lose on the centre's merit.
        """
        incumbent, objective = self._region.incumbent, self._tables.exact_values(point)[0]
        to_beat = incumbent.objective if incumbent and incumbent.feasible else math.inf
        to_beat = max(to_beat, self._region.merit(trial.origin))
        return self.is_spoilt(point, trial) or bool(objective >= to_beat)

    def is_suspect(self, point: Point, trial: Trial) -> bool:
        """Whether to verify a jump in a cheap output, which may be a lie: ever fewer of them."""
        if self.is_barred(point) or self._penalty(point) <= SEARCH.jump * trial.gain:
            return False
        self._jumps += 1
        return math.log(self._jumps, SEARCH.jumps_apart).is_integer()

    def _penalty(self, point: Point) -> float:
        return self._region.penalty(self._tables.exact_values(point))
