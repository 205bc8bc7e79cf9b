"""Where a front is sparse, and what each new point has added to it."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from mfray.engine.front import Front
from mfray.engine.history import History
from mfray.interruption.controller import Controller
from mfray.methods.search.front.tuning import FRONT
from mfray.numerics import Array, hypervolume
from mfray.records import Point


def presumed_front(history: History) -> Front:
    """The front as the search sees it: with the points that have yet to pass the dormant cases."""
    if not history.presumed:
        return history.front
    front = Front(history.problem)
    for point in (*history.front.points, *sorted(history.presumed, key=lambda each: each.number)):
        if point.feasible:
            front.add(point)
    return front


def frame_of(front: Front) -> hypervolume.Frame:
    """Units in which a front runs from 0 to 1."""
    least = 1e-9 * np.abs(front.values).max(axis=0) + 1e-300
    return hypervolume.Frame.around(front.values, least, FRONT.margin, front.reference)


@dataclass(eq=False)
class Gaps:
    """A view of the search's front, in units of its own range."""

    _controller: Controller
    _seen: Array = field(init=False)  # the front's values, as far as events have brought them

    def __post_init__(self) -> None:
        self._history = self._controller.history
        self._seen = self.front.values

    @property
    def front(self) -> Front:
        return presumed_front(self._history)

    def widths(self) -> dict[Point, float]:
        """Of the gap beside each point of interest. An end of the front counts as the widest."""
        front = self.front
        points = front.of_interest or list(filter(None, [self._history.best]))
        if len(points) < 3:
            return dict.fromkeys(points, 1.0)
        values: Array = frame_of(front)(np.array([*map(front.values_of, points)]))
        neighbours = min(values.shape[1] + 1, len(points))
        widths = KDTree(values).query(values, neighbours)[0].mean(axis=1) + 1e-12
        widths[values.argmin(axis=0)] = widths.max()
        return dict(zip(points, widths.tolist(), strict=True))

    def draw(self, rng: np.random.Generator) -> Point | None:
        """A point, the likelier the wider its gap. Until one is feasible, the least infeasible."""
        weights = np.square([*(widths := self.widths()).values()])
        return [*widths][rng.choice(len(widths), p=weights / weights.sum())] if widths else None

    def gain(self, point: Point) -> float:
        """The hypervolume that a point has added. Each new least infeasible one adds infinitely."""
        if point not in (front := self.front).points:
            return math.inf if point is self._history.best and not point.feasible else 0.0
        frame, own, seen = frame_of(front), front.values_of(point), self._seen
        self._seen = np.vstack([seen[~(own <= seen).all(axis=1)], own])
        return hypervolume.improvement(frame(seen), frame.reference, frame(own))
