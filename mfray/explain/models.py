"""Models of a run's outputs over the whole box, and around its best design."""

import numpy as np
from scipy.spatial import distance

from mfray.engine.history import History
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.sweep.regions import is_active, places_of
from mfray.numerics import Array
from mfray.numerics.models.local_process import Readings
from mfray.problem.outputs import Outputs
from mfray.problem.space import Space
from mfray.records import Point

_MOST_POINTS, _MOST_CANDIDATES = 250, 4000
_MOST_NEIGHBOURS = 400  # unless the slopes need more, since a fit's time is cubic in them
_LEAST_GAP = 0.02  # of the ranges: nearer points would flatter the cross-validation


class Models:
    """The points with true values, as features."""

    def __init__(self, history: History) -> None:
        self.space = Space(history.problem)
        self.features = Features(history.problem, self.space)
        points = [point for point in history.points if point.verified]
        self._history, self._points = history, _thinned(points)
        self._places = self._places_of(self._points)
        self.middle = self.features.encode(self.space.snap(self.space.middle))
        self.spread_out = self._spread_out() if self._points else []

    def _places_of(self, points: list[Point]) -> Array:
        coordinates = [self.space.encode(point.x) for point in points]
        shape = len(coordinates), self.space.dimension  # either may be 0
        return self.features.encode(np.reshape(coordinates, shape))

    def _spread_out(self) -> list[int]:
        """Each in turn the farthest from those before it."""
        rows, gaps = [0], np.full(len(self._points), np.inf)
        while len(rows) < _MOST_POINTS:
            gaps = np.minimum(gaps, distance.cdist(self._places[rows[-1:]], self._places)[0])
            if gaps.max() < _LEAST_GAP:
                break
            rows.append(int(gaps.argmax()))
        return rows

    def steps_at(self, unit: Array) -> Array:
        """From rows of the unit box to features, measured from the middle."""
        problem, space = self.features.problem, self.space
        places = places_of(space, range(space.dimension), unit.T)
        by_name = dict(zip(space.names, places, strict=True))
        for name, axis, row in zip(space.names, space.axes, places, strict=True):
            if name in problem.conditions.stand_ins:
                stand_in = axis.coordinate_of(problem.conditions.stand_ins[name])
                row[:] = np.where(is_active(problem, name, by_name), row, stand_in)
        return np.asarray(self.features.encode(places.T) - self.middle)

    def values(self, name: str, rows: list[int]) -> Array:
        """An output at these points, with NaN where it is missing."""
        return np.array([self._points[row].values.get(name) for row in rows], dtype=float)

    def whole(self, name: str) -> tuple[Array, Readings]:
        """The well-separated places, from the middle of the box, and an output's values there."""
        values = self.values(name, self.spread_out)
        return self._places[self.spread_out] - self.middle, self._readings(name, values)

    def around(self, centre: Point, outputs: Outputs) -> Sample:
        """The nearest true values of each output but the expressions.

        Few points near the answer have run in the cases that do not govern, so a point counts here
        if any of its simulators has answered at the last fidelity.
        """
        last = self._history.problem.last_stages
        points = _thinned(
            [
                point
                for point in self._history.points
                if not point.failed and any(stage in point.readings for stage in last)
            ]
        )
        places, origin = self._places_of(points), self._places_of([centre])[0]
        distances = np.linalg.norm(places - origin, axis=1)
        dimension = self.features.dimension
        count = min(8 * dimension + 24, max(_MOST_NEIGHBOURS, 2 * dimension))
        rows = np.argsort(distances, kind="stable")[:count]
        unit = max(float(np.quantile(distances[rows], 0.6)), 1e-9)
        values = np.array([outputs.exact(points[row]) for row in rows])
        readings = {
            column: self._readings(name, values[:, column])
            for column, name in enumerate(outputs.names)
            if not outputs.expressions[column]
        }
        return Sample(origin, unit, (places[rows] - origin) / unit, readings)

    def _readings(self, name: str, values: Array) -> Readings:
        rows, foreign = np.flatnonzero(np.isfinite(values)), self.features.foreign_to(name)
        return Readings(rows, 0 * rows, values[rows], np.zeros(len(rows)), 1, foreign=foreign)


def _thinned(points: list[Point]) -> list[Point]:
    some = points[:: len(points) // _MOST_CANDIDATES + 1]
    return some + points[-_MOST_POINTS:] if len(some) < len(points) else some
