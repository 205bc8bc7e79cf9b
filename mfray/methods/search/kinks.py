"""Along a kink, such as the worst of several load cases makes: a proximal bundle method.

A smooth model rounds a kink off, and a poll seldom hits the thin wedge that leads down. Each step
lowers the largest of the objective's rise and the constraints, so a feasible centre stays so.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.scheduler import Generator
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.tangents import given_slopes
from mfray.methods.search.penalty import Penalty
from mfray.methods.search.tuning import KINKS
from mfray.numerics import Array
from mfray.numerics.subproblems.bundle import Bundle, proximal_step
from mfray.records import Computed, Point


class _Awaiting(Enum):
    LINE = auto()  # three points in a row, which show whether differences can be trusted
    GRADIENT = auto()  # one point, whose simulators give their slopes
    DIFFERENCES = auto()
    STEP = auto()


@dataclass(eq=False)
class _Attempt:
    """One descent of the bundle method. Places are features."""

    centre: Point
    here: Array  # the centre's place
    rng: np.random.Generator
    bundle: Bundle
    steps_left: int
    target: Array  # the place of the tangent or the step that is awaited
    awaiting: _Awaiting = _Awaiting.LINE
    points: list[Point] = field(default_factory=list)  # that are awaited
    scales: Array | None = None  # of the functions, from the first tangent
    height: float = 0.0  # of the highest plane after the step: its predicted change
    reach: float = KINKS.first_reach
    misses: int = 0  # in a row


@dataclass(eq=False)
class KinkSearch(Generator):
    """Begins where the models have stalled, unless differences show noise or rounding."""

    _controller: Controller
    _dataset: Dataset
    _goal: Penalty
    _attempt: _Attempt | None = None
    _waiting: deque[Point] = field(default_factory=deque)
    _open: set[Point] = field(default_factory=set)
    _attempts: int = 0  # that have ended
    _ended_at: Point | None = None  # the incumbent after the last
    _is_smooth: bool = True  # at the scale of its differences

    def __post_init__(self) -> None:
        controller, self._features = self._controller, self._dataset.features
        self._outputs, self._region = controller.policy.outputs, self._goal.region
        self._axes = np.flatnonzero(~self._features.is_held)
        self._sides, self._columns = np.nonzero(np.isfinite(self._outputs.limits))
        count = len(self._axes)
        is_affordable = controller.affordable_points(KINKS.budget_share, count + 1) > count
        self._is_able = count > 1 and is_affordable and not self._outputs.equalities.any()
        self._has_gradients = all(each.gradients for each in controller.problem.simulators.values())

    @property
    def patience(self) -> float:
        return KINKS.patience

    @property
    def is_busy(self) -> bool:
        return False

    def owns(self, point: Point) -> bool:
        return point in self._open

    def propose(self, idle: int) -> bool:
        incumbent = self._region.incumbent
        if self._attempt is None and incumbent and self._is_due(incumbent):
            self._begin(incumbent)
        while self._attempt and not (self._waiting or self._open):
            if not self._advance(self._attempt):
                self._attempt, self._ended_at = None, incumbent
                self._attempts += 1
        self._goal.set_paused(self._attempt is not None)
        if not (self._attempt and self._waiting):
            return False
        awaiting = self._attempt.awaiting
        is_test = awaiting is _Awaiting.LINE and not self._has_gradients
        purpose = "gradient" if is_test or awaiting is _Awaiting.DIFFERENCES else "search"
        self._open.add(point := self._waiting.popleft())
        self._controller.submit(point, Intent.VERIFY, purpose)
        return True

    def observe(self, event: Point | Computed) -> float:
        if isinstance(event, Point):
            self._open.discard(event)
        return 0.0

    def _is_due(self, incumbent: Point) -> bool:
        is_new = incumbent is not self._ended_at and self._attempts < KINKS.attempts
        is_able = self._is_able and self._is_smooth and incumbent.feasible
        return is_able and is_new and self._goal.has_stalled

    def _point(self, place: Array) -> Point:
        space = self._controller.space
        return self._controller.point_at(space.snap(self._features.decode(place)))

    def _values(self, point: Point) -> Array:
        """The objective, and each side of each constraint as something to keep below zero."""
        values, limits = self._outputs.exact(point), self._outputs.limits
        excess = (2 * self._sides - 1) * (
            values[self._columns] - limits[self._sides, self._columns]
        )
        excess[self._controller.dormant_columns[self._columns]] = -1.0
        return np.append(values[0], excess) if point.verified else np.full(len(excess) + 1, np.nan)

    def _given_slopes(self, point: Point) -> Array:
        """The slopes of `_values` that the simulators gave, NaN for unknown."""
        controller, shape = self._controller, (len(self._axes), len(self._outputs.names))
        slopes = np.full(shape, np.nan)
        for stage in point.readings.keys() & controller.problem.last_stages:
            slopes = np.fmax(slopes, given_slopes(controller, self._features, point, stage))
        slopes[:, controller.dormant_columns] = 0.0
        return np.vstack([slopes[:, 0], ((2 * self._sides - 1) * slopes[:, self._columns]).T])

    def _await(self, attempt: _Attempt, awaiting: _Awaiting, places: Iterable[Array]) -> None:
        attempt.awaiting, attempt.points = awaiting, [self._point(place) for place in places]
        self._waiting.extend(each for each in attempt.points if not (each.verified or each.failed))

    def _begin(self, centre: Point) -> None:
        here, count = self._features.encode(self._controller.locations.of(centre)), len(self._axes)
        rng, bundle = np.random.default_rng(centre.number), Bundle(KINKS.planes(count))
        base = self._beside(here, rng)
        self._attempt = _Attempt(centre, here, rng, bundle, KINKS.steps(count), base)
        diagonal = self._differences().sum(axis=0)
        self._await(self._attempt, _Awaiting.LINE, (base + share * diagonal for share in range(3)))

    def _beside(self, place: Array, rng: np.random.Generator) -> Array:
        """Where to take a tangent. Steps end on kinks, where differences would mix the sides."""
        features, axes = self._features, self._axes
        base, room = place.copy(), KINKS.aside * KINKS.difference
        ends = features.lower[axes] + room, features.upper[axes] - room
        base[axes] = np.clip(base[axes] + room * rng.standard_normal(len(axes)), *ends)
        return base

    def _differences(self) -> Array:
        """No move, and then one along each axis."""
        axes = np.eye(self._features.dimension)[self._axes]
        return np.vstack([np.zeros(self._features.dimension), KINKS.difference * axes])

    def _await_tangent(self, attempt: _Attempt, *, is_given: bool) -> None:
        if is_given:
            self._await(attempt, _Awaiting.GRADIENT, [attempt.target])
        else:
            self._await(attempt, _Awaiting.DIFFERENCES, attempt.target + self._differences())

    def _advance(self, attempt: _Attempt) -> bool:
        """Take in the awaited points, and ask for the next. Says whether the attempt goes on."""
        values = np.array([self._values(point) for point in attempt.points])
        match attempt.awaiting:
            case _Awaiting.LINE:
                self._test_line(values[:, 0])
                if self._is_smooth:
                    self._await_tangent(attempt, is_given=self._has_gradients)
                return self._is_smooth
            case _Awaiting.GRADIENT:
                if np.isfinite(slopes := self._given_slopes(attempt.points[0])).all():
                    return self._add_tangent(attempt, values[0], slopes)
                self._await_tangent(attempt, is_given=False)
                return True
            case _Awaiting.DIFFERENCES:
                slopes = (values[1:] - values[0]).T / KINKS.difference
                return self._add_tangent(attempt, values[0], slopes)
            case _Awaiting.STEP:
                return self._judge_step(attempt, values[0])

    def _test_line(self, objectives: Array) -> None:
        first, second, third = objectives
        bend = abs(first - 2 * second + third)
        self._is_smooth = bool(bend <= KINKS.noise * abs(third - first) and first != third)
        gains = np.ptp([objective for _, objective in self._controller.history.progress] or 0)
        if bend > KINKS.jitter * (gains or abs(first)):
            text = (
                f"{self._outputs.names[0]} jitters between close points, so its best "
                "value may be a lucky one. If the simulator is random, give it noisy = true."
            )
            self._controller.evaluator.metadata.note("noise", text)

    def _add_tangent(self, attempt: _Attempt, values: Array, slopes: Array) -> bool:
        if np.isfinite(values).all() and np.isfinite(slopes).all():
            if attempt.scales is None:
                norms = np.linalg.norm(slopes, axis=1)
                weights = np.append(1, [KINKS.limit_weight] * (len(norms) - 1))
                attempt.scales = weights / np.where(norms, norms, 1)
            scales = attempt.scales
            attempt.bundle.add(
                attempt.target[self._axes], scales * values, scales[:, None] * slopes
            )
        return self._step(attempt)

    def _follow_incumbent(self, attempt: _Attempt) -> bool:
        """Move to a better point of another generator, unless a discrete variable differs there."""
        incumbent, least_gain = self._region.incumbent, self._region.least_gain
        if incumbent and incumbent.objective < attempt.centre.objective - least_gain:
            moved = self._features.encode(self._controller.locations.of(incumbent))
            moved = attempt.here + self._features.steps(attempt.here, moved)
            if self._features.is_discrete(moved - attempt.here):
                return False
            if not incumbent.is_finite_difference:
                attempt.centre, attempt.here = incumbent, moved
        return True

    def _step(self, attempt: _Attempt) -> bool:
        features, axes, scales = self._features, self._axes, attempt.scales
        if scales is None or attempt.steps_left <= 0 or not self._follow_incumbent(attempt):
            return False
        attempt.steps_left -= 1
        here = attempt.here[axes]
        heights, planes = attempt.bundle.planes(here, scales * self._values(attempt.centre))
        heights[:, 0] -= scales[0] * attempt.centre.objective
        room = np.clip(np.array([features.lower[axes], features.upper[axes]]) - here, -1, 1)
        step, attempt.height = proximal_step(heights, planes, attempt.reach, room)
        is_negligible = -attempt.height <= self._region.least_gain * scales[0]
        if is_negligible or attempt.misses > KINKS.misses(len(axes)):
            return False
        attempt.target = attempt.here.copy()
        attempt.target[axes] += step
        self._await(attempt, _Awaiting.STEP, [attempt.target])
        return True

    def _judge_step(self, attempt: _Attempt, values: Array) -> bool:
        assert attempt.scales is not None
        heights = attempt.scales * values
        heights[0] -= attempt.scales[0] * attempt.centre.objective
        ratio = heights.max() / attempt.height
        if ratio > KINKS.success:
            attempt.centre, attempt.here, attempt.misses = attempt.points[0], attempt.target, 0
        else:
            attempt.misses += 1
        # A miss by a little keeps the reach, since its tangent mends the model.
        factors = [factor for least, factor in KINKS.growth if ratio > least]
        attempt.reach *= factors[0] if factors else KINKS.shrinkage
        if not factors:
            return self._step(attempt)
        attempt.target = self._beside(attempt.target, attempt.rng)
        self._await_tangent(attempt, is_given=self._has_gradients)
        return True
