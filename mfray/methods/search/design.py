"""The first design around a centre: a step along each axis that no point nearby has covered."""

from collections import deque

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.memory import Remembering
from mfray.methods.search.data.dataset import Sample
from mfray.methods.search.data.features import Features
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point

_NEARBY = 4  # lengths of the design's steps
_ATTEMPTS = 6  # for one axis: either side, at three lengths


class AxisDesign(Remembering):
    """Steps along the axes show which variables matter, and where the simulator has cliffs."""

    remembered = "_waiting open _length"

    def __init__(self, controller: Controller, features: Features) -> None:
        self._controller, self._features, self._length = controller, features, 0.0
        self._waiting: deque[tuple[int, int]] = deque()  # an axis, and the attempt at it
        self.open: dict[Point, tuple[int, int]] = {}

    @property
    def has_begun(self) -> bool:
        return self._length > 0

    def begin(self, sample: Sample | None, length: float, sides: int) -> None:
        """Plan steps of this length to one side or both, given what is known nearby."""
        features, self._length = self._features, length
        steps = np.zeros((1, features.count))
        if sample is not None:
            steps = sample.unit * sample.places[sample.readings[0].rows, : features.count]
        near = steps[np.abs(steps).max(axis=1, initial=0) <= _NEARBY * length]
        missing = features.count - (np.linalg.matrix_rank(near) if near.size else 0)
        axes = np.argsort(np.abs(near).sum(axis=0), kind="stable")[:missing]
        self._waiting = deque((axis, side) for side in range(sides) for axis in axes.tolist())

    @property
    def is_nearly_done(self) -> bool:
        """Whether steps may begin, without its stragglers. A trial may never be told."""
        controller, count = self._controller, self._features.count
        due = len(controller.history.points) - controller.evaluator.workers
        awaited = [p for p in self.open if p.number > due or not controller.evaluator.is_external]
        return self.has_begun and not self._waiting and len(awaited) <= count * SEARCH.design_left

    def next_point(self, centre: Point) -> Point | None:
        """A new point that no expression excludes, or None once all axes have one."""
        controller, features, space = self._controller, self._features, self._controller.space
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
                self._waiting.extendleft([(axis, attempt + 1)] * (attempt + 1 < _ATTEMPTS))
                continue
            point = controller.point_at(place)
            if not (point.evaluations or point.settled or controller.is_open(point)):
                self.open[point] = (axis, attempt)
                return point
        return None

    def observe(self, point: Point) -> None:
        """Try the other side, and then a shorter step, for a point that has given no values."""
        axis, attempt = self.open.pop(point)
        has_failed = any(each.status != "ok" for each in point.readings.values()) or point.failed
        is_barred = point.interruption and point.interruption.cause in ("a_priori", "constraint")
        if (has_failed or is_barred) and attempt < 2:
            self._waiting.append((axis, attempt + 1))
