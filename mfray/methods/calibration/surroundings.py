"""From a run's records to the slopes of its residuals and constraints at one design."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mfray.engine.history import History
from mfray.methods.search.data.features import Features
from mfray.methods.search.options import Auto
from mfray.numerics import Array, Indices, Mask
from mfray.problem.space import Locations
from mfray.records import Point, Value

SENSITIVITY = "sensitivity"  # the purpose of evaluations that are made for these slopes
_FINE_GRID = 0.02  # of the range: a variable with coarser steps is held at its value
_FAR = 0.5  # of the ranges
_MOST_SEARCHED = 5000  # points, the latest ones and those that followed the best


@dataclass(frozen=True)
class Surroundings:
    """The points around a design that differ from it only in its `free` features."""

    centre: Array  # features
    free: Indices
    points: list[Point]  # with every measured output, from the last fidelities
    steps: Array  # (p, k) to those
    tried: Array  # (q, k) to the points that were run for the slopes, failed ones too
    failed: Array  # (f, k) to the points at which a simulator failed
    normals: dict[str, Array]  # the slopes (k,) of each constraint that is an expression
    along: Array  # (k, q): the directions that keep those which are equalities
    to_bounds: Array  # (2, k): from the centre to the lower and the upper bounds


class Surveyor:
    """Finds the surroundings of designs in one history."""

    def __init__(self, history: History) -> None:
        self.history, self.problem = history, history.problem
        self.space = Auto().space(self.problem)
        self.features = Features(self.problem, self.space)
        self._locations = Locations(self.space, history.points)

    def free(self, x: Mapping[str, Value]) -> Indices:
        """The features that have slopes at this design. The others are held at their values."""
        features, count = self.features, self.features.count
        inactive = self.problem.conditions.inactive(x)
        is_active = ~np.isin(self.space.names, [*inactive])[features.variable_of[:count]]
        is_fine = features.grid_steps(self.space.encode(x))[:count] < _FINE_GRID
        return np.flatnonzero(is_fine & is_active)

    def around(self, x: Mapping[str, Value]) -> Surroundings:
        """With points at all distances, and no more than a regression can bear."""
        features, history, place = self.features, self.history, self.space.encode(x)
        centre, free = features.encode(place), self.free(x)
        first = max((history.best.number if history.best else 0) - _MOST_SEARCHED // 2, 0)
        near_best = history.points[first : first + _MOST_SEARCHED]
        points = [*dict.fromkeys([*near_best, *history.points[-_MOST_SEARCHED:]])]
        points = [each for each in points if each.readings and each not in history.outside]
        moves = features.steps(centre, features.encode(self._locations.of_all(points)))
        steps, is_alike = moves[:, free], ~np.delete(moves, free, axis=1).any(axis=1)
        is_own = np.array([*map(is_for_slopes, points)], dtype=bool) & is_alike
        is_true = [p.verified and p not in history.restarts.stand_ins for p in points]
        usable = np.flatnonzero(is_alike & np.array(is_true, dtype=bool))
        distances = np.linalg.norm(steps[usable] / features.ranges(place)[free], axis=1)
        rows = usable[over_all_distances(distances, len(free), is_own[usable])]
        normals, limits = self._normals(centre, free), self.problem.constraints
        kept = [each for name, each in normals.items() if limits[name].equals is not None]
        along = null_space(np.reshape(kept, (len(kept), len(free))))
        to_bounds = np.array([features.lower[free], features.upper[free]]) - centre[free]
        near = [points[at] for at in rows]
        failed = steps[is_alike & np.array([p.failed for p in points], dtype=bool)]
        tried = steps[is_own]
        return Surroundings(
            centre, free, near, steps[rows], tried, failed, normals, along, to_bounds
        )

    def _normals(self, centre: Array, free: Indices) -> dict[str, Array]:
        """Points are kept on an equality, so only its formula shows its slope."""
        features, here = self.features, self.features.expression_values(centre)
        normals = {name: np.zeros(len(free)) for name in here}
        for column, axis in enumerate(free.tolist() if here else ()):
            move = 1e-7 if centre[axis] + 1e-7 < features.upper[axis] else -1e-7
            moved = centre + move * (np.arange(features.dimension) == axis)
            for name, value in features.expression_values(moved).items():
                normals[name][column] = ((value or 0.0) - (here[name] or 0.0)) / move
        return normals


def is_for_slopes(point: Point) -> bool:
    """Whether it has been run for the sake of the standard errors."""
    return any(each.evaluation.purpose == SENSITIVITY for each in point.readings.values())


def over_all_distances(
    distances: Array, dimension: int, is_preferred: Mask | None = None
) -> Indices:
    """Some of each order of magnitude: a converged search crowds where jitter hides the slopes."""
    orders = np.floor(2 * np.log10(distances + 1e-12))
    turns = np.zeros(len(distances))
    for order in np.unique(orders):
        turns[orders == order] = np.arange((orders == order).sum())[::-1]  # the latest first
    is_far = distances > _FAR
    is_other = np.ones_like(is_far) if is_preferred is None else ~is_preferred
    ranked = np.lexsort((distances, turns, is_other, is_far))
    return ranked[: min(max((~is_far).sum(), 2 * dimension + 3), 6 * dimension + 40)]


def null_space(normals: Array) -> Array:
    """An orthonormal basis (k, q) of the directions across none of these normals (c, k)."""
    normals = normals[normals.any(axis=1)]
    if not len(normals):
        return np.eye(normals.shape[1])
    return np.asarray(linalg.null_space(normals / np.linalg.norm(normals, axis=1)[:, None], 1e-6))
