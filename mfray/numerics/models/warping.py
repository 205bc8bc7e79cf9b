"""Monotone transforms that make an output more like a Gaussian process (Snelson et al., 2004)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mfray.numerics import Array

# A sign for the side with the long tail, and how near the other end the logarithm's pole is.
KINDS = ((0, 1.0), (1, 1.0), (1, 0.03), (-1, 1.0), (-1, 0.03))
# For a vector: the change, in typical ones, from which its entries are taken in logarithms.
KNEES = (1e100, 2.0, 0.1)


@dataclass(frozen=True)
class Warp:
    """The identity, or a logarithm that is continued by its tangent beyond the known values.

    The first value becomes 0, and the others spread by about 1.
    """

    sign: int
    end: float  # of the known values, on the side away from the tail
    gap: float  # from there to the pole
    origin: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, kind: int, values: Array) -> Self:
        """The warp of one of the `KINDS` for these values."""
        sign, nearness = KINDS[kind]
        end = values.min() if sign > 0 else values.max()
        gap = nearness * _typical(values - end, values)
        warped = cls(sign, end, gap)(values)
        return cls(sign, end, gap, warped[0], _typical(warped - warped[0], warped))

    def __call__(self, values: Array) -> Array:
        """The warped values. Infinite ones stay so."""
        if self.sign:
            depth = self.sign * (values - self.end) / self.gap
            values = self.sign * (np.log1p(np.maximum(depth, 0)) + np.minimum(depth, 0))
        return np.asarray((values - self.origin) / self.unit)

    def inverse(self, warped: Array) -> Array:
        """The values that have these warped ones."""
        values = warped * self.unit + self.origin
        if self.sign:
            depth = self.sign * values
            depth = np.expm1(np.clip(depth, 0, 200)) + np.minimum(depth, 0)
            values = self.end + self.sign * self.gap * depth
        return np.asarray(values)

    def slope(self, values: Array) -> Array:
        """The derivative at these unwarped values."""
        beyond = np.maximum(self.sign * (values - self.end), 0)
        return np.asarray((1 / (self.gap + beyond) if self.sign else 1 + beyond) / self.unit)


@dataclass(frozen=True)
class VectorWarp:
    """For each entry, asinh of its change from the first value. That tames blow-ups either way."""

    origin: Array
    knee: Array
    unit: Array

    @classmethod
    def of(cls, kind: int, values: Array) -> Self:
        """The warp of one of the `KNEES` for these values (p, k)."""
        changes = np.abs(values - values[0])
        least = 1e-12 * np.abs(values[0]) + 1e-30
        knee = KNEES[kind] * _typical_of_each(changes, 0.4, least)
        return cls(values[0], knee, _typical_of_each(np.arcsinh(changes / knee), 0.6, least / knee))

    def of_entry(self, at: int) -> Self:
        """The part that belongs to one entry."""
        return type(self)(self.origin[at], self.knee[at], self.unit[at])

    def __call__(self, values: Array) -> Array:
        """The warped values. Infinite ones stay so."""
        return np.asarray(np.arcsinh((values - self.origin) / self.knee) / self.unit)

    def inverse(self, warped: Array) -> Array:
        """The values that have these warped ones."""
        return np.asarray(self.origin + self.knee * np.sinh(np.clip(warped * self.unit, -200, 200)))

    def slope(self, values: Array) -> Array:
        """The derivative at these unwarped values."""
        return np.asarray(1 / (self.unit * np.hypot(self.knee, values - self.origin)))


AnyWarp = Warp | VectorWarp


def _typical_of_each(sizes: Array, share: float, least: Array) -> Array:
    """In each column, this quantile of the sizes that are not zero."""
    zeros = (sizes == 0).sum(axis=0)
    rows = np.minimum(zeros + (share * (len(sizes) - zeros)).astype(int), len(sizes) - 1)
    return np.asarray(np.maximum(np.sort(sizes, axis=0)[rows, np.arange(len(least))], least))


def _typical(differences: Array, values: Array) -> float:
    """The size of the differences that are not zero, or for a constant a small part of it."""
    sizes = np.abs(differences[differences != 0])
    least = 1e-12 * abs(values[0])
    return max(float(np.quantile(sizes, 0.6)), least) if len(sizes) else 1e6 * least or 1e-30
