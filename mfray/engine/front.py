"""The verified, feasible points that no other dominates."""

import numpy as np

from mfray.numerics import Array, Indices
from mfray.problem.problem import Problem
from mfray.records import Point


class Front:
    """`values` (k, m) are the minimised objectives of its `points`, oldest first."""

    def __init__(self, problem: Problem) -> None:
        self._signs = problem.signs
        self.points: list[Point] = []
        self.values = np.zeros((0, len(self._signs)))
        self.changes = 0
        limits = {n: self._signs[n] * value for n, value in problem.reference.items()}
        self.reference = np.array([limits.get(name, np.inf) for name in self._signs])

    def values_of(self, point: Point) -> Array:
        """A verified point's minimised objectives."""
        return np.array([sign * (point.values[name] or 0.0) for name, sign in self._signs.items()])

    def add(self, point: Point) -> None:
        """Take in a feasible point, unless one is as good in every objective."""
        own = self.values_of(point)
        if not (self.values <= own).all(axis=1).any():
            stays = np.asarray(~(own <= self.values).all(axis=1))
            self.points = [*(p for p, kept in zip(self.points, stays, strict=True) if kept), point]
            self.values = np.vstack([self.values[stays], own])
            self.changes += 1

    @property
    def of_interest(self) -> list[Point]:
        """Those within the reference, or all if none is, by their first objective."""
        return [self.points[at] for at in self._rows_of_interest.tolist()]

    @property
    def _rows_of_interest(self) -> Indices:
        order = np.lexsort(self.values.T[::-1]) if self.points else np.zeros(0, dtype=int)
        is_within = (self.values[order] <= self.reference).all(axis=1)
        return np.asarray(order[is_within] if is_within.any() else order)

    @property
    def balanced(self) -> Point | None:
        """The nearest to the ideal point, with each objective as a share of its range."""
        if not self.points:
            return None
        values = self.values[rows := self._rows_of_interest]
        shares = (values - values.min(axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)
        return self.points[int(rows[np.linalg.norm(shares, axis=1).argmin()])]
