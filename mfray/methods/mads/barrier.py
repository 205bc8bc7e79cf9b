"""Which points a descent centres on: the extreme and the progressive barrier."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.policy import Cutoff
from mfray.methods.mads.tuning import MADS
from mfray.numerics import Array, Indices, Mask
from mfray.problem.outputs import Outputs
from mfray.records import Point

# Lower is better. Until a point is verified, the one that got furthest stands in for it.
_VERIFIED, _SATURATED, _PARTLY_COMPUTED, _FAILS_A_PRIORI, _FAILS_EXPRESSION, _NONE = range(6)
Rank = tuple[int, float, float]  # one of the above, the violation, the objective if feasible


@dataclass(eq=False)
class SaturationLevels:
    """The worst value of each constraint, where it has recurred exactly.

    Such a violation is saturated, as in "100 % of the demand unmet". It hides how far away the
    feasible region is and shows no way there, so any other violation is a better place to be.
    """

    _outputs: Outputs
    _worst: Array = field(init=False)
    _first_seen_at: Indices = field(init=False)  # the numbers of points
    _recurs: Mask = field(init=False)

    def __post_init__(self) -> None:
        count = len(self._outputs.names)
        self._worst = np.zeros(count)
        self._first_seen_at = np.zeros(count, dtype=int)
        self._recurs = np.zeros(count, dtype=bool)

    def see(self, point: Point, excess: Array) -> None:
        """Take in the constraints' excesses at a verified point."""
        worse = excess > self._worst
        again = (excess == self._worst) & (excess > 0) & (self._first_seen_at != point.number)
        self._recurs = (self._recurs | again) & ~worse
        self._worst[worse], self._first_seen_at[worse] = excess[worse], point.number

    def saturates(self, excess: Array) -> bool:
        """Whether any of these excesses is at a recurring worst value."""
        return bool((self._recurs & (excess == self._worst)).any())


@dataclass(eq=False)
class Barrier:
    """The centres of a descent. `incumbent` is the best feasible or least infeasible point.

    The progressive barrier also keeps the undominated infeasible points. The one with the best
    objective is the `secondary` centre.
    """

    _outputs: Outputs
    _saturation: SaturationLevels
    progressive: bool
    follows_leads: bool = False
    scales: Array = field(init=False)
    incumbent: Point | None = None
    _undominated: list[tuple[float, float, Point]] = field(default_factory=list)
    _h_max: float = math.inf
    _failures_in_a_row: int = 0

    def __post_init__(self) -> None:
        self.scales = np.ones(len(self._outputs.names))

    def _rank(self, point: Point | None) -> Rank:
        """A point with estimates only cannot be a centre."""
        outputs = self._outputs
        if point is None:
            return _NONE, math.inf, math.inf
        if point.feasible:
            return _VERIFIED, 0.0, point.objective
        excess = outputs.excess(outputs.exact(point))
        scaled = np.nan_to_num(np.maximum(excess, 0)) / self.scales
        hard, expressions = outputs.unrelaxable, outputs.expressions
        for tier, columns in [(_FAILS_EXPRESSION, hard & expressions), (_FAILS_A_PRIORI, hard)]:
            if (violation := math.hypot(*scaled[columns])) > 0:
                return tier, violation, math.inf
        violation = math.hypot(*scaled)
        if point.verified:
            tier = _SATURATED if self._saturation.saturates(excess) else _VERIFIED
            return tier, violation, math.inf
        if self.follows_leads and point.is_incomplete and not violation:
            objective = outputs.exact(point)[0]
            return _PARTLY_COMPUTED, 0.0, math.inf if math.isnan(objective) else objective
        return _PARTLY_COMPUTED if violation > 0 else _NONE, violation, math.inf

    def offer(self, point: Point) -> bool:
        """Take a settled point in, and say whether it is the new incumbent."""
        self._failures_in_a_row = 0 if point.verified else self._failures_in_a_row + point.failed
        if point.verified:
            self._saturation.see(point, self._outputs.excess(self._outputs.exact(point)))
        tier, violation, _ = rank = self._rank(point)
        improves = tier != _NONE and rank < self._rank(self.incumbent)
        if improves:
            self.incumbent = point
        if self.progressive and tier == _VERIFIED and 0 < violation < self._h_max:
            front, objective = self._undominated, point.objective
            if not any(h <= violation and f <= objective for h, f, _ in front):
                front[:] = [(h, f, p) for h, f, p in front if h < violation or f < objective]
                front.append((violation, objective, point))
                front.sort(key=lambda entry: entry[0])
        return improves

    @property
    def is_stranded(self) -> bool:
        """Whether the incumbent is saturated, or among failures with no verified point left."""
        tier = self._rank(self.incumbent)[0]
        keeps_failing = self._failures_in_a_row >= MADS.stranding_failures
        return tier == _SATURATED or (_VERIFIED < tier < _NONE and keeps_failing)

    @property
    def secondary(self) -> Point | None:
        if self._undominated and self.incumbent is not None:
            _, objective, point = self._undominated[-1]
            return point if objective < self.incumbent.objective else None
        return None

    def tighten(self) -> None:
        """Lower h_max past the worse half of the undominated points."""
        front = self._undominated
        if len(front) > 1:
            self._h_max = front[len(front) // 2][0]
            del front[len(front) // 2 :]

    @property
    def cutoff(self) -> Cutoff:
        tier, violation, objective = self._rank(self.incumbent)
        if tier != _VERIFIED:
            return Cutoff(scales=self.scales)
        return Cutoff(objective, violation, self.scales)

    def rescale(self, scales: Array) -> None:
        """Measure violations by these scales, and rebuild the undominated points."""
        members = [point for _, _, point in self._undominated]
        self.scales, self._undominated, self._h_max = scales, [], math.inf
        incumbent = self.incumbent
        for point in members:
            self.offer(point)
        self.incumbent = incumbent  # it changes only through an offer that the descent makes


def typical_excess(outputs: Outputs, points: list[Point]) -> Array:
    """Per output, how far values usually lie from the limit. Makes violations free of units."""
    distances = np.abs(outputs.excess(np.array([outputs.exact(point) for point in points])))
    usable = [column[np.isfinite(column) & (column > 0)] for column in distances.T]
    return np.array([np.median(column) if len(column) else 1.0 for column in usable])
