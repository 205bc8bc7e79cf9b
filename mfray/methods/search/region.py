"""The trust region of the model-based search: its centre, its radius and its merit function."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfray.methods.search.metric import Metric
from mfray.methods.search.plans import Step
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.problem.outputs import Outputs
from mfray.records import Point


@dataclass(eq=False)
class Region:
    """The centre is the best point by an exact penalty, so it may be slightly infeasible."""

    _outputs: Outputs
    _variables: int
    is_bounded: bool
    centre: Point | None = None
    incumbent: Point | None = None  # the descent's: feasible, if any point is
    _radius: float = field(init=False)
    follow: float = field(init=False)  # the radius after a discrete move
    metric: Metric = field(default_factory=Metric)
    trust: float = math.inf  # the next step explores if its doubt is more than so many gains
    room: Array = field(init=False)  # (2, k): each variable's share of the radius, down and up
    backoff: Array = field(init=False)  # for each output, in standard errors
    _weights: Array = field(init=False)  # of each output's violation, in the merit
    _strictness: float = 1.0  # a factor on all of those
    _jump_misses: Array = field(init=False)
    _first_objective: float = math.nan
    _trouble: float = 0.0  # rises with each miss, and falls with each good step
    _floor: float = field(init=False)  # of the radius
    _misses: float = 0.0  # in a row, since the floor last fell

    def __post_init__(self) -> None:
        outputs, self._floor = self._outputs, SEARCH.floor
        self._radius = self.follow = SEARCH.first_radius
        self._largest = SEARCH.largest_radius if self.is_bounded else 1e12
        self._least_backoff = np.where(outputs.unrelaxable, SEARCH.hard_backoff, SEARCH.backoff)
        self.backoff = self._least_backoff.copy()
        self.room = np.ones((2, self._variables))
        self._weights = np.full(len(outputs.names), np.inf)
        self._jump_misses = np.zeros((2, self._variables))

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
        if point.feasible or not point.verified:
            return point.objective
        return point.objective + self.penalty(self._outputs.exact(point))

    def penalty(self, values: Array) -> float:
        """What these outputs' violations add to the merit. Unknown ones add nothing."""
        excess = self._outputs.excess(values)
        return self._strictness * float(self._weights[excess > 0] @ excess[excess > 0])

    def offer(self, point: Point, *, is_incumbent: bool = False) -> float:
        """Move the centre to a verified point if it is better, and return the gain."""
        if self.centre is None:
            self.centre, self._first_objective = point, point.objective
        self.incumbent = point if is_incumbent else self.incumbent
        before, after = self.merit(self.centre), self.merit(point)
        if after < before or (is_incumbent and after == before):
            self.centre = point
        return before - after if after < before < math.inf else 0.0

    @property
    def least_gain(self) -> float:
        """Below which a gain is negligible, whatever the objective's offset."""
        objective = self.centre.objective if self.centre else 0.0
        drop = abs(self._first_objective - objective)
        return SEARCH.tolerance * max(min(abs(objective), drop), SEARCH.of_drop * drop)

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
        self.room[int(is_up), axis] = max(SEARCH.restriction * self.room[int(is_up), axis], 1e-3)

    def lift_restrictions(self) -> None:
        """Give each variable the whole radius again."""
        self.room = np.ones_like(self.room)

    def bar_jumps(self, jumps: Array) -> None:
        """Rest these discrete moves after a miss, for longer each time. Zero is no move."""
        at = (jumps > 0).astype(int)[jumps != 0], np.flatnonzero(jumps)
        self._jump_misses[at] += 1
        self.room[at] = SEARCH.restriction ** np.minimum(self._jump_misses[at], SEARCH.longest_rest)

    def learn(self, step: Step, point: Point, ratio: float, pace: float) -> None:
        """Resize after a step that made this share of its predicted gain.

        `pace` is below 1 if the step has cost little, or is one of many under way.
        """
        self.room = np.minimum(self.room * SEARCH.recovery**point.verified, 1)
        is_rough = (
            point.verified
            and ratio <= SEARCH.good_ratio
            and 1 - ratio < SEARCH.rough * step.roughness
        )
        if is_rough and step.length > 0.7 * self.radius and step.roughness > SEARCH.drowned:
            self.resize(self.radius * SEARCH.widening**pace)
        pace *= SEARCH.rough_pace if is_rough else 1
        self._move_floor(ratio, pace * (SEARCH.exploring_miss if step.explores else 1))
        is_cliff = point.failed or (point.verified and self.merit(point) == math.inf)
        if not step.explores:
            miss = 0 if is_cliff else pace
            self._trouble = max(self._trouble + (miss if ratio <= SEARCH.good_ratio else -0.5), 0)
            violated = self._outputs.excess(self._outputs.vector(point.values)) > 0
            others = SEARCH.backoff_shrinkage if point.feasible else 1.0
            self.backoff *= np.where(violated, SEARCH.backoff_growth, others) ** pace
            self.backoff = np.clip(self.backoff, self._least_backoff, SEARCH.most_backoff)
        if ratio > SEARCH.good_ratio and point.feasible:
            self._strictness = max(self._strictness / SEARCH.strictness, 1.0)
        elif ratio <= 0 and not (step.explores or self.centre is None or self.centre.feasible):
            # Misses outside the limits raise the penalty, until a feasible point is the centre.
            self._strictness = min(self._strictness * SEARCH.strictness ** math.sqrt(pace), 1e3)
        # The models learn from a miss too, and with many variables that takes several.
        severity = SEARCH.cliff if is_cliff else 1 + min(max(-ratio, 0), SEARCH.severity)
        share = min(severity / (1 + self._variables / SEARCH.shrink_variables), 1)
        shrinkage = SEARCH.shrinkage ** (pace * share)
        if step.is_discrete and not step.explores:
            factor = SEARCH.growth if ratio > SEARCH.good_ratio else shrinkage
            self.follow = min(factor * self.follow, self._largest)
        if ratio > SEARCH.good_ratio:
            radius = max(SEARCH.growth * step.length, SEARCH.short_shrinkage**pace * self.radius)
            self.trust = math.inf if step.explores else SEARCH.great_doubt
        elif step.explores:
            radius = self.radius * (1 if step.is_discrete else math.sqrt(shrinkage))
            self.trust = math.inf
        else:
            unused = (
                1
                if step.is_discrete
                else min(max(2 * step.length / self.radius, SEARCH.least_unused), 1)
            )
            radius = self.radius * (shrinkage * unused**pace)
            self.trust = SEARCH.doubt if point.verified or point.failed else math.inf
        self.resize(max(radius, self._floor))

    def _move_floor(self, ratio: float, pace: float) -> None:
        """Misses also come of unknown slopes and of roughness, which no shorter step would mend.

        So the radius falls below its floor only after many in a row, like Powell's rho.
        """
        self._misses = 0.0 if ratio > 0 else self._misses + pace
        if self._misses >= SEARCH.floor_misses * self._variables:
            self._floor, self._misses = self._floor * SEARCH.shrinkage, 0.0
        self._floor = min(
            max(self._floor, self.radius / SEARCH.floor_depth), self.radius, SEARCH.floor
        )
