"""Along a kink, such as the worst of several load cases makes: a proximal bundle method.

A smooth model rounds a kink off, and a poll seldom hits the thin wedge that leads down. Each step
lowers the largest of the objective's rise and the constraints, so a feasible centre stays so.
"""

from collections import abc, deque

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.scheduler import Generator
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.tangents import given_slopes
from mfray.methods.search.search import ModelSearch
from mfray.methods.search.tuning import KINKS
from mfray.numerics import Array
from mfray.numerics.subproblems.bundle import Bundle, proximal_step
from mfray.records import Computed, Point


class KinkSearch(Generator):
    """Begins where the models have stalled, unless differences show noise or rounding."""

    patience = KINKS.patience

    def __init__(self, controller: Controller, features: Features, models: ModelSearch) -> None:
        self._controller, self._features, self._models = controller, features, models
        self._outputs, self._axes = controller.policy.outputs, np.flatnonzero(~features.is_held)
        self._sides, self._columns = np.nonzero(np.isfinite(self._outputs.limits))
        self._attempt: abc.Generator[list[Point], None, None] | None = None
        self._waiting: deque[Point] = deque()
        self._open: set[Point] = set()
        count = len(self._axes)
        is_affordable = controller.affordable_points(KINKS.budget_share, count + 1) > count
        self._is_able = count > 1 and is_affordable and not self._outputs.equalities.any()
        self._is_able &= not controller.evaluator.is_external  # an attempt cannot be stored
        self._ended_at: Point | None = None
        self._attempts, self._is_tangent = 0, False
        self._has_gradients = all(each.gradients for each in controller.problem.simulators.values())

    @property
    def is_busy(self) -> bool:
        return False

    def owns(self, point: Point) -> bool:
        return point in self._open

    def propose(self, idle: int) -> bool:
        incumbent = self._models.region.incumbent
        if self._attempt is None and self._is_able and self._models.has_stalled and incumbent:
            is_new = incumbent is not self._ended_at and self._attempts < KINKS.attempts
            self._attempt = self._descend(incumbent) if incumbent.feasible and is_new else None
        while self._attempt is not None and not (self._waiting or self._open):
            if (points := next(self._attempt, None)) is None:
                self._attempt, self._ended_at, self._attempts = None, incumbent, self._attempts + 1
            self._waiting.extend(
                each for each in points or () if not (each.verified or each.failed)
            )
        self._models.is_paused = self._attempt is not None
        if not self._waiting:
            return False
        self._open.add(point := self._waiting.popleft())
        purpose = "gradient" if self._is_tangent else "search"
        self._controller.submit(point, Intent.VERIFY, purpose)
        return True

    def observe(self, event: Point | Computed) -> float:
        if isinstance(event, Point):
            self._open.discard(event)
        return 0.0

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

    def _tangent(
        self, place: Array, rng: np.random.Generator, *, tests: bool = False
    ) -> abc.Generator[list[Point], None, tuple[Array, Array, Array]]:
        """Beside the place, since steps end on kinks, where differences would mix the sides."""
        features, axes, step = self._features, self._axes, KINKS.difference
        base, room = place.copy(), KINKS.aside * step
        ends = features.lower[axes] + room, features.upper[axes] - room
        base[axes] = np.clip(base[axes] + room * rng.standard_normal(len(axes)), *ends)
        moves = np.vstack([np.zeros(len(base)), step * np.eye(len(base))[axes]])
        self._is_tangent = not self._has_gradients
        if tests:  # one more point, which a plane through the others must pass through
            yield (points := [self._point(base + share * moves.sum(axis=0)) for share in (0, 1, 2)])
            first, second, third = map(self._values, points)
            is_straight = abs(first - 2 * second + third) <= KINKS.noise * abs(third - first)
            self._is_able = bool(is_straight[0] and first[0] != third[0])
            gains = np.ptp([objective for _, objective in self._controller.history.progress] or 0)
            if abs(first - 2 * second + third)[0] > KINKS.jitter * (gains or abs(first[0])):
                text = (
                    f"{self._outputs.names[0]} jitters between close points, so its best "
                    "value may be a lucky one. If the simulator is random, give it noisy = true."
                )
                self._controller.evaluator.metadata.note("noise", text)
            if not self._is_able:
                return base[axes], first * np.nan, moves
        if self._has_gradients:
            yield [point := self._point(base)]
            if np.isfinite(slopes := self._given_slopes(point)).all():
                return base[axes], self._values(point), slopes
        self._is_tangent = True
        yield (points := [self._point(base + move) for move in moves])
        self._is_tangent = False
        values = np.array([self._values(point) for point in points])
        return base[axes], values[0], (values[1:] - values[0]).T / step

    def _descend(self, centre: Point) -> abc.Generator[list[Point], None, None]:
        controller, features, axes = self._controller, self._features, self._axes
        rng = np.random.default_rng(centre.number)
        here = features.encode(controller.locations.of(centre))
        place, values, slopes = yield from self._tangent(here, rng, tests=True)
        if not np.isfinite(values).all() or not np.isfinite(slopes).all():
            return
        norms = np.linalg.norm(slopes, axis=1)
        scales = np.append(1, [KINKS.limit_weight] * (len(norms) - 1)) / np.where(norms, norms, 1)
        bundle, reach, misses = Bundle(KINKS.planes(len(axes))), KINKS.first_reach, 0
        for _ in range(KINKS.steps(len(axes))):
            if np.isfinite(values).all() and np.isfinite(slopes).all():
                bundle.add(place, scales * values, scales[:, None] * slopes)
            incumbent = self._models.region.incumbent
            if (
                incumbent
                and incumbent.objective < centre.objective - self._models.region.least_gain
            ):
                moved = features.encode(controller.locations.of(incumbent))
                if features.is_discrete(moved - here):
                    return
                if not incumbent.is_finite_difference:
                    centre, here = incumbent, moved
            zeros = np.append(scales[0] * centre.objective, 0 * scales[1:])
            heights, planes = bundle.planes(here[axes], scales * self._values(centre))
            room = np.array([features.lower[axes], features.upper[axes]]) - here[axes]
            step, height = proximal_step(heights - zeros, planes, reach, np.clip(room, -1, 1))
            if -height <= self._models.region.least_gain * scales[0] or misses > KINKS.misses(
                len(axes)
            ):
                return
            trial = here.copy()
            trial[axes] += step
            yield [point := self._point(trial)]
            ratio, values = (scales * self._values(point) - zeros).max() / height, values * np.nan
            centre, here, misses = (
                (point, trial, 0) if ratio > KINKS.success else (centre, here, misses + 1)
            )
            # A miss by a little keeps the reach, since its tangent mends the model.
            reach *= next(
                (factor for least, factor in KINKS.growth if ratio > least), KINKS.shrinkage
            )
            if ratio > KINKS.growth[-1][0]:
                place, values, slopes = yield from self._tangent(trial, rng)
