"""The first design around a centre: a step along each axis that no point nearby has covered."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.penalty import Penalty
from mfray.methods.search.screening import Screening
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point

_NEARBY = 4  # lengths of the design's steps
_ATTEMPTS = 6  # for one axis: either side, at three lengths


@dataclass(eq=False)
class AxisDesign:
    """Steps along the axes show which variables matter, and where the simulator has cliffs."""

    _controller: Controller
    _dataset: Dataset
    _goal: Penalty
    _screening: Screening
    _length: float = 0.0  # of its steps, once it has begun
    _known: int = 0  # points that have come back with values, whoever's they are
    _waiting: deque[tuple[int, int]] = field(default_factory=deque)  # an axis, and the attempt
    _open: dict[Point, tuple[int, int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._features = self._dataset.features

    def owns(self, point: Point) -> bool:
        """Whether this open point is one of its steps."""
        return point in self._open

    def _begin(self) -> None:
        """Plan a step along each axis that needs one: to both sides, where that is nearly free."""
        features, centre = self._features, self._goal.region.centre
        self._length = length = self._goal.radius
        is_spare = self._controller.evaluator.idle_workers >= 2 * features.count
        sides = 2 if is_spare or self._screening.is_design_free else 1
        steps = np.zeros((1, features.count))
        if centre is not None:
            sample = self._dataset.sample(centre, length, vantage=self._goal.vantage)
            steps = sample.unit * sample.places[sample.covered_rows, : features.count]
        near = steps[np.abs(steps).max(axis=1, initial=0) <= _NEARBY * length]
        missing = features.count - (np.linalg.matrix_rank(near) if near.size else 0)
        axes = np.argsort(np.abs(near).sum(axis=0), kind="stable")[:missing]
        self._waiting = deque((axis, side) for side in range(sides) for axis in axes.tolist())

    @property
    def is_nearly_done(self) -> bool:
        """Whether steps may begin, without its stragglers. A trial may never be told."""
        controller, count = self._controller, self._features.count
        due = len(controller.history.points) - controller.evaluator.workers
        awaited = [p for p in self._open if p.number > due or not controller.evaluator.is_external]
        is_covered = self._known > count or len(awaited) <= count * SEARCH.design_left
        return self._length > 0 and not self._waiting and is_covered

    def next_point(self) -> Point | None:
        """A new point that no expression excludes, or None once all axes have one."""
        controller, features, space = self._controller, self._features, self._controller.space
        if (centre := self._goal.start) is None:
            return None
        if not self._length:
            self._begin()
        origin = controller.locations.of(centre)
        while self._waiting:
            axis, attempt = self._waiting.popleft()
            here, index = features.encode(origin), np.flatnonzero(features.ordered)[axis]
            has_room_above = features.upper[axis] - here[axis] >= here[axis] - features.lower[axis]
            sign = (1 if has_room_above else -1) * (-1) ** attempt
            here[axis] += sign * self._length / 4 ** (attempt // 2)
            place, length = origin.copy(), abs(features.decode(here)[index] - origin[index])
            place[index] += sign * max(length, space.discrete[index])
            place = space.snap(place)
            if (place == origin).all() or controller.problem.excludes(space.decode(place)):
                if attempt + 1 < _ATTEMPTS:
                    self._waiting.appendleft((axis, attempt + 1))
                continue
            point = controller.point_at(place)
            if not (point.evaluations or point.settled or controller.is_open(point)):
                self._open[point] = (axis, attempt)
                return point
        return None

    def observe(self, point: Point) -> None:
        """Try the other side, and then a shorter step, for a point that has given no values."""
        self._known += self._goal.vantage.level.seen(point).verified
        if point not in self._open:
            return
        axis, attempt = self._open.pop(point)
        has_failed = any(each.status != "ok" for each in point.readings.values())
        has_failed |= self._goal.vantage.level.seen(point).failed
        is_barred = point.interruption and point.interruption.cause in ("a_priori", "constraint")
        if (has_failed or is_barred) and attempt < 2:
            self._waiting.append((axis, attempt + 1))
