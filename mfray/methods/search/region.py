"""The trust region of the model-based search: its centre, its radius and its merit function."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfray.methods.search.data.level import Level
from mfray.methods.search.metric import Metric
from mfray.methods.search.plans import Step
from mfray.methods.search.rules import Rules
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.problem.outputs import Outputs
from mfray.records import Point


@dataclass(eq=False)
class Region:
    """The centre is the best point by an exact penalty, so it may be slightly infeasible."""

    _outputs: Outputs
    _rules: Rules
    _variables: int
    is_bounded: bool
    _level: Level = field(default_factory=Level)
    centre: Point | None = None
    incumbent: Point | None = None  # the descent's: feasible, if any point is
    _radius: float = field(init=False)
    follow: float = field(init=False)  # the radius after a discrete move
    metric: Metric = field(default_factory=Metric)
    trust: float = math.inf  # the next step explores if its uncertainty is more than so many gains
    extents: Array = field(init=False)  # (2, k): each variable's share of the radius, down and up
    _weights: Array = field(init=False)  # of each output's violation, in the merit
    _first_objective: float = math.nan
    _trouble: float = 0.0  # rises with each miss, and falls with each good step
    _floor: float = field(init=False)  # of the radius
    _misses: float = 0.0  # in a row, since the floor last fell

    def __post_init__(self) -> None:
        self._floor = SEARCH.floor if self._rules.floor else 0.0
        self._radius = self.follow = SEARCH.first_radius
        self._largest = SEARCH.largest_radius if self.is_bounded else 1e12
        self.extents = np.ones((2, self._variables))
        self._weights = np.full(len(self._outputs.names), np.inf)

    @property
    def radius(self) -> float:
        return self._radius

    def resize(self, radius: float) -> None:
        """The one place where the radius changes."""
        self._radius = min(radius, self._largest)

    def reshape(self, metric: Metric | None) -> None:
        """Take a plan's metric, if it has learnt one."""
        self.metric = metric or self.metric

    def merit(self, point: Point) -> float:
        """The objective plus the weighted violations, or infinity if it is not verified."""
        point = self._level.seen(point)
        if point.feasible or not point.verified:
            return point.objective
        return point.objective + self.penalty(self._outputs.exact(point))

    def penalty(self, values: Array) -> float:
        """What these outputs' violations add to the merit. Unknown ones add nothing."""
        excess = self._outputs.excess(values)
        return float(self._weights[excess > 0] @ excess[excess > 0])

    def offer(self, point: Point, *, is_incumbent: bool = False) -> float:
        """Move the centre to a verified point if it is better, and return the gain."""
        if self.centre is None:
            self.centre, self._first_objective = point, self._level.seen(point).objective
        self.incumbent = point if is_incumbent else self.incumbent
        before, after = self.merit(self.centre), self.merit(point)
        if after < before or (is_incumbent and after == before):
            self.centre = point
        return before - after if after < before < math.inf else 0.0

    @property
    def drop(self) -> float:
        """How far the objective has come since the start."""
        return (
            abs(self._first_objective - self._level.seen(self.centre).objective)
            if self.centre
            else 0.0
        )

    @property
    def size(self) -> float:
        """Of the objective, whatever its offset: what gains are measured against."""
        objective = self._level.seen(self.centre).objective if self.centre else 0.0
        return max(min(abs(objective), self.drop), SEARCH.least_size * self.drop)

    @property
    def least_gain(self) -> float:
        """Below which a gain is negligible."""
        return SEARCH.tolerance * self.size

    @property
    def has_stalled(self) -> bool:
        """Whether the radius has collapsed while most steps miss."""
        return self.radius < SEARCH.stall and self._trouble >= 3

    def reweigh(self, weights: Array) -> None:
        """Follow the multipliers up at once, and down slowly. The incumbent may then be best."""
        new, old = (np.nan_to_num(each, posinf=0) for each in (weights, self._weights))
        self._weights = np.fmax(weights, np.sqrt(new * old))
        if self.incumbent:
            self.offer(self.incumbent)

    def restrict(self, axis: int, *, is_up: bool) -> None:
        """Shorten one variable's moves in one direction, since they have spoilt a step."""
        self.extents[int(is_up), axis] = max(
            SEARCH.restriction * self.extents[int(is_up), axis], 1e-3
        )

    def lift_restrictions(self) -> None:
        """Give each variable the whole radius again."""
        self.extents = np.ones_like(self.extents)

    def learn(self, step: Step, point: Point, ratio: float, pace: float) -> None:
        """Resize after a step that made this share of its predicted gain.

        `pace` is below 1 if the step has cost little, or is one of many under way.
        """
        is_good, has_no_merit = ratio > SEARCH.good_ratio, self.merit(point) == math.inf
        point = self._level.seen(point)
        self.extents = np.minimum(self.extents * SEARCH.recovery**point.verified, 1)
        is_cliff = point.failed or (point.verified and has_no_merit)
        roughness = step.roughness if self._rules.roughness and point.verified else 0.0
        if not is_good and 1 - ratio < SEARCH.rough_miss * roughness:
            # A shorter step would miss by as much, and gain less.
            if step.length > SEARCH.edge * self.radius and roughness > SEARCH.drowned:
                self.resize(self.radius * SEARCH.widening**pace)
            pace *= SEARCH.rough_pace
        self._move_floor(ratio, pace * (SEARCH.exploring_miss if step.explores else 1))
        if not step.explores:
            change = -0.5 if is_good else 0 if is_cliff else pace
            self._trouble = max(self._trouble + change, 0)
        shrinkage = self._shrinkage**pace
        if step.is_discrete and not step.explores:
            self.follow = min(
                self.follow * (SEARCH.growth if is_good else shrinkage), self._largest
            )
        if is_good:
            radius = max(SEARCH.growth * step.length, SEARCH.short_shrinkage**pace * self.radius)
            self.trust = math.inf if step.explores else SEARCH.uncertainty_after_gain
        elif step.explores:
            radius = self.radius * (1 if step.is_discrete else math.sqrt(shrinkage))
            self.trust = math.inf
        else:
            radius = self.radius * shrinkage
            self.trust = (
                SEARCH.uncertainty_after_miss if point.verified or point.failed else math.inf
            )
        self.resize(max(radius, self._floor))

    @property
    def _shrinkage(self) -> float:
        """The models learn from a miss too, and with many variables that takes several."""
        return float(SEARCH.shrinkage ** (1 / (1 + self._variables / SEARCH.shrink_variables)))

    def _move_floor(self, ratio: float, pace: float) -> None:
        """Misses also come of unknown slopes, which no shorter step would mend.

        So the radius falls below its floor only after many in a row, like Powell's rho.
        """
        self._misses = 0.0 if ratio > 0 else self._misses + pace
        if self._misses >= SEARCH.floor_misses * self._variables:
            self._floor, self._misses = self._floor * SEARCH.shrinkage, 0.0
        self._floor = min(self._floor, self.radius)
