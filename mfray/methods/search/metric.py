"""The shape of the trust region, which is learnt from the models' curvature."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mfray.numerics import Array, Indices

_MOST_CHANGE = 100.0  # of a squared length, that one update aims at
_MOST_STRETCH = 1e5
_OBLIQUE = 2.0  # the stretch from which kernels may follow the metric


@dataclass(frozen=True)
class Metric:
    """A symmetric matrix S, the `stretch`, gives a step the length |S step|. None is the identity.

    Its least eigenvalue is 1, so the region is a ball that is squeezed across a valley.
    Steps are rows, of shape (..., d).
    """

    stretch: Array | None = None

    def stretched(self, steps: Array) -> Array:
        """From steps to coordinates in which the region is round."""
        return steps if self.stretch is None else steps @ self.stretch

    def squeezed(self, coordinates: Array) -> Array:
        """The reverse."""
        return coordinates if self.stretch is None else coordinates @ self._squeeze

    def lengths(self, steps: Array) -> Array:
        """The Euclidean ones, in those coordinates."""
        return np.asarray(np.linalg.norm(self.stretched(steps), axis=-1))

    @cached_property
    def _squeeze(self) -> Array:
        assert self.stretch is not None
        return np.asarray(np.linalg.inv(self.stretch), dtype=float)

    @cached_property
    def frame(self) -> Array | None:
        """From steps to such coordinates along the principal axes, unless it is nearly round."""
        if self.stretch is None:
            return None
        sizes, axes = np.linalg.eigh(self.stretch)
        return np.asarray(axes * sizes) if sizes[-1] > _OBLIQUE else None

    def learnt(
        self, dimension: int, free: Indices, curvature: Array, tolerated: float, rate: float
    ) -> Self:
        """Moved by this rate toward one in whose region the curvature adds about `tolerated`.

        `curvature` (k, k) is the Hessian by the `free` features, in the coordinates in which the
        present region is the unit ball. The flattest direction keeps the whole radius.
        """
        whole = np.eye(dimension) if self.stretch is None else self.stretch.copy()
        stretch = whole[np.ix_(free, free)]
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        curvature = axes * np.abs(sizes) @ axes.T
        tolerated = max(np.linalg.eigvalsh(stretch @ curvature @ stretch)[0], tolerated)
        tolerated = max(tolerated, np.abs(sizes).max() / _MOST_STRETCH**2, 1e-300)
        squeeze = np.linalg.inv(stretch)
        sizes, axes = np.linalg.eigh(curvature / tolerated + squeeze @ squeeze)
        change = axes * np.clip(sizes, 1 / _MOST_CHANGE, _MOST_CHANGE) ** rate @ axes.T
        squares, axes = np.linalg.eigh(stretch @ change @ stretch)
        sizes = np.sqrt(np.maximum(squares, 1))
        whole[np.ix_(free, free)] = axes * np.minimum(sizes / sizes[0], _MOST_STRETCH) @ axes.T
        return type(self)(whole)
