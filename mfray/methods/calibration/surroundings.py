"""From a run's records to the slopes of its residuals and constraints at one design."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfray.engine.history import History
from mfray.methods.search.data.features import Features
from mfray.methods.search.options import Auto
from mfray.numerics import Array, Indices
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


class Surveyor:
    """Finds the surroundings of designs in one history."""

    def __init__(self, history: History) -> None:
        self.history, self.problem = history, history.problem
        self.space = Auto().space(self.problem)
        self.features = Features(self.problem, self.space)
        self._locations = Locations(self.space, history.points)

    def around(self, x: Mapping[str, Value]) -> Surroundings:
        """With points at all distances, and no more than a regression can bear."""
        features, history, place = self.features, self.history, self.space.encode(x)
        centre, count = features.encode(place), features.count
        inactive = self.problem.conditions.inactive(x)
        is_active = ~np.isin(self.space.names, [*inactive])[features.variable_of[:count]]
        free = np.flatnonzero((features.grid_steps(place)[:count] < _FINE_GRID) & is_active)
        first = max((history.best.number if history.best else 0) - _MOST_SEARCHED // 2, 0)
        near_best = history.points[first : first + _MOST_SEARCHED]
        points = [*dict.fromkeys([*near_best, *history.points[-_MOST_SEARCHED:]])]
        points = [each for each in points if each.readings and each not in history.outside]
        moves = features.encode(self._locations.of_all(points)) - centre
        steps, is_alike = moves[:, free], ~np.delete(moves, free, axis=1).any(axis=1)
        is_own = np.array([*map(is_for_slopes, points)], dtype=bool) & is_alike
        usable = np.flatnonzero(is_alike & np.array([p.verified for p in points], dtype=bool))
        rows = usable[_spread(np.linalg.norm(steps[usable], axis=1), is_own[usable], len(free))]
        return Surroundings(centre, free, [points[at] for at in rows], steps[rows], steps[is_own])


def is_for_slopes(point: Point) -> bool:
    """Whether it has been run for the sake of the standard errors."""
    return any(each.evaluation.purpose == SENSITIVITY for each in point.readings.values())


def _spread(distances: Array, is_preferred: np.ndarray, dimension: int) -> Indices:
    """Some of each order of magnitude: a converged search crowds where jitter hides the slopes."""
    orders = np.floor(2 * np.log10(distances + 1e-12))
    turns = np.zeros(len(distances))
    for order in np.unique(orders):
        turns[orders == order] = np.arange((orders == order).sum())[::-1]  # the latest first
    is_far = distances > _FAR
    ranked = np.lexsort((distances, turns, ~is_preferred & (distances > 0), is_far))
    return ranked[: min(max((~is_far).sum(), 2 * dimension + 3), 6 * dimension + 40)]
