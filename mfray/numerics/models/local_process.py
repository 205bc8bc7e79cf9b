"""A Gaussian process of one output around a centre, from exact and censored values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special
from scipy.linalg import lapack, solve_triangular

from mfray.numerics import Array, Indices
from mfray.numerics.models.local_kernel import (
    NOISE,
    TERMS,
    Kernel,
    Observations,
    cholesky,
    inverse_of,
    matern,
    prior,
)
from mfray.numerics.models.warping import KINDS, Warp

_SWEEPS, _DAMPING = 6, 0.7  # of expectation propagation
_MISFIT = 1e-4  # a variance of the noise, from which the inert variables may matter after all
_FOREIGN_LENGTH = [[20.0], [1.0], [20.0], [20.0]]  # as a column of the prior
_FRESH_NOISE = -6.0  # its logarithm, where a search starts afresh
_ROWS_AT_ONCE = 2000
_WARP_PRICE = 3.0  # in log probability: a warp must earn its place


@dataclass(frozen=True)
class Readings:
    """One output's values at some `rows` of the places, the nearest true value first.

    A `side` of -1 says that the value is at most `y`, and 1 at least. Source 0 is the truth.
    """

    rows: Indices
    sources: Indices
    y: Array
    sides: Array
    source_count: int
    inert: Sequence[int] = ()  # the columns of the places that it has been seen to ignore
    aliases: dict[int, int | None] = field(default_factory=dict)  # 0 if exact, and None if mute
    foreign: Sequence[int] = ()  # the columns that it is known not to depend on
    noise: Array | None = None  # the covariance (p, p) of their errors, where that is known


@dataclass(frozen=True)
class Hyperparameters:
    """What tuning finds: the kernel's parameters, and one of the warps' kinds."""

    parameters: Array
    warp: int = 0


class LocalProcess:
    """The posterior, in warped units. `places` (p, n) are measured from the centre."""

    def __init__(self, places: Array, readings: Readings, given: Hyperparameters | None) -> None:
        self._places, self.readings = places, readings
        self._table = prior(
            places.shape[1], readings.source_count, readings.inert, bool(readings.sides.any())
        )
        self._table[:, list(readings.foreign)] = _FOREIGN_LENGTH
        self.hyperparameters = given or Hyperparameters(self._table[0])
        self.kernel = Kernel(self.hyperparameters.parameters, places.shape[1])
        self.warp = Warp.of(self.hyperparameters.warp, readings.y)
        self._x, self._sources = places[readings.rows], readings.sources
        covariance = self.kernel.between(self._x, self._sources, self._x, self._sources)
        noise, y = self.kernel.noise(self._x, self._sources), self.warp(readings.y)
        if not np.ptp(readings.y):
            self.warp = replace(self.warp, unit=self.warp.unit if readings.sides.all() else 1e-30)
        if readings.sides.all():
            self.warp = replace(self.warp, unit=1.0)
        errors: Array | float = 0.0
        if readings.noise is not None:
            unit = max(self.warp.unit, float(np.median(np.diag(readings.noise))) ** 0.5)
            self.warp = replace(self.warp, unit=unit)
            y, errors = self.warp(readings.y), readings.noise / unit**2
        y, variances = uncensored(covariance, noise, y, readings.sides)
        self._data = Observations(self._x, self._sources, y, variances, errors)
        self._factor = cholesky(covariance + errors, noise + variances)
        self.alpha = lapack.dpotrs(self._factor, y, lower=True)[0]

    def tuned(self, calls: int, *, thoroughly: bool) -> Hyperparameters:
        """Better hyperparameters. A thorough search also starts afresh, with another warp."""
        readings, table, own = self.readings, self._table, self.hyperparameters
        starts = [own]
        if thoroughly:
            is_exact, fresh = not readings.sides.any() and readings.noise is None, table[0].copy()
            # From the prior's little noise, the likelihood has no slope toward more.
            fresh[self._x.shape[1] + NOISE] = _FRESH_NOISE
            if self.kernel.noise(self._x, self._sources).mean() > _MISFIT:
                fresh[[at for at in readings.inert if at not in readings.foreign]] = 0
            plain = LocalProcess(self._places, readings, None) if is_exact else None
            starts.append(
                Hyperparameters(fresh, plain._likeliest_warp(None) if plain else own.warp)
            )
            starts += [replace(own, warp=self._likeliest_warp(but=own.warp))] if is_exact else []
        found = []
        for start in starts:
            data, price = self._warped(start.warp)
            parameters, value = data.tuned(
                start.parameters, table, calls * (1 + (start is not own))
            )
            found.append((value + price, Hyperparameters(parameters, start.warp)))
        return min(found, key=lambda pair: pair[0])[1]

    def _warped(self, kind: int) -> tuple[Observations, float]:
        """The data under a warp, and what its Jacobian adds to the negative log posterior."""
        if self.readings.sides.any() or self.readings.noise is not None:
            return self._data, 0.0
        warp = Warp.of(kind, self.readings.y)
        price = _WARP_PRICE * bool(kind) - np.log(warp.slope(self.readings.y)).sum()
        return replace(self._data, y=warp(self.readings.y)), float(price)

    def _likeliest_warp(self, but: int | None) -> int:
        def misfit(kind: int) -> float:
            data, price = self._warped(kind)
            whitened = solve_triangular(self._factor, data.y, lower=True, check_finite=False)
            return float(len(whitened) / 2 * np.log(whitened @ whitened + 1e-300) + price)

        return min((kind for kind in range(len(KINDS)) if kind != but), key=misfit)

    def _whitened(self, cross: Array) -> Array:
        return np.asarray(solve_triangular(self._factor, cross, lower=True, check_finite=False))

    def means(self, x: Array) -> Array:
        """The posterior means at q places."""
        parts = np.array_split(x, len(x) // _ROWS_AT_ONCE + 1)
        crosses = (
            self.kernel.between(part, np.zeros(len(part), dtype=int), self._x, self._sources)
            for part in parts
        )
        return np.concatenate([cross @ self.alpha for cross in crosses])

    def left_out(self) -> Array:
        """What the other readings predict of each, unwarped (Rasmussen and Williams, 5.12)."""
        return self.warp.inverse(self._data.y - self.alpha / np.diag(inverse_of(self._factor)))

    def covariance(self, x: Array, sources: Indices) -> Array:
        """Between new readings at q places and sources, without their noise, shape (q, q)."""
        explained = self._whitened(self.kernel.between(self._x, self._sources, x, sources))
        return self.kernel.between(x, sources, x, sources) - explained.T @ explained

    def spread(self, x: Array) -> float:
        """The standard deviation of a new true value at one place."""
        truth = np.zeros(1, dtype=int)
        left = max(self.covariance(x[None], truth)[0, 0], 0)
        return float(np.sqrt(left + self.kernel.noise(x[None], truth)[0]))

    def spreads(self, x: Array, *, with_noise: bool = True) -> Array:
        """The same at q places, or without the noise that of the mean."""
        truth = np.zeros(len(x), dtype=int)
        explained = self._whitened(self.kernel.between(self._x, self._sources, x, truth))
        left = np.maximum(self.kernel.variances(x) - (explained**2).sum(axis=0), 0)
        return np.asarray(np.sqrt(left + with_noise * self.kernel.noise(x, truth)))

    def share_told(self, x: Array, source: int) -> float:
        """The share of the true value's variance at one place that this source would remove."""
        both, sources = np.array([x, x]), np.array([0, source])
        joint = self.covariance(both, sources)
        variances = np.maximum(np.diag(joint), 0) + self.kernel.noise(both, sources)
        return float(min(joint[0, 1] ** 2 / variances.prod(), 1.0))

    def slope_covariance(self, x: Array, steps: Array) -> Array:
        """Of the changes from one place over each of q steps, shape (q, q)."""
        joint = self.covariance(np.vstack([x, x + steps]), np.zeros(len(steps) + 1, dtype=int))
        return np.asarray(joint[1:, 1:] - joint[:1, 1:] - joint[1:, :1] + joint[0, 0])


def uncensored(covariance: Array, noise: Array, y: Array, sides: Array) -> tuple[Array, Array]:
    """Normal observations that stand in for the censored ones: their values and variances.

    This is expectation propagation (Rasmussen and Williams, section 3.6) with parallel updates.
    """
    values, variances, at = y.copy(), np.zeros(len(y)), np.flatnonzero(sides)
    if not len(at):
        return values, variances
    sign, prior_variance = sides[at], np.diag(covariance)[at] + noise[at]
    variances[at] = 10 * prior_variance
    for sweep in range(_SWEEPS):
        precision = inverse_of(cholesky(covariance, noise + variances))
        own = np.diag(precision)[at]
        cavity = np.maximum(1 / own - variances[at], 1e-10 * variances[at] + noise[at])
        mean = values[at] - (precision @ values)[at] / own
        z = np.clip(sign * (mean - y[at]) / np.sqrt(cavity), -30, 4)
        ratio = np.exp(-z * z / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        removed = np.clip(ratio * (ratio + z), 1e-4, 0.999)
        site = removed / (cavity * (1 - removed))
        shifted = site * (mean + sign * np.sqrt(cavity) * ratio / removed)
        share = _DAMPING if sweep else 1.0
        mixed = share * site + (1 - share) / variances[at]
        values[at] = (share * shifted + (1 - share) * values[at] / variances[at]) / mixed
        variances[at] = 1 / mixed
    return values, variances


class Means:
    """The posterior means of m processes on the same places, evaluated together."""

    def __init__(self, places: Array, processes: Sequence[LocalProcess]) -> None:
        self._x, self._x2, self._x3 = places, places**2, places**3
        self._inverse = np.array([each.kernel.lengths**-2 for each in processes])
        self._squares = self._inverse @ self._x2.T
        self._roughness = np.array([[each.kernel.roughness] for each in processes])
        alpha = np.zeros((len(processes), len(places)))
        for row, each in zip(alpha, processes, strict=True):
            np.add.at(row, each.readings.rows, each.alpha * each.kernel.rho[each.readings.sources])
        weights = np.reshape([each.kernel.weights for each in processes], (-1, TERMS)).T[..., None]
        self._constant = (weights[0] * alpha).sum(axis=1)
        self._linear = weights[1] * (alpha @ self._x) * self._inverse
        self._quadratic, self._radial = weights[2] * alpha, weights[5] * alpha
        self._second = weights[3] * (alpha @ self._x2) * self._inverse**2
        self._third = weights[4] * (alpha @ self._x3) * self._inverse**3

    def at(self, x: Array) -> tuple[Array, Array]:
        """At one place: the means (m,) and their gradients (m, n)."""
        scaled = self._inverse * x
        products = scaled @ self._x.T
        squares = (scaled @ x)[:, None] + self._squares - 2 * products
        correlation, slope = matern(self._roughness * squares)
        quadratic, radial = self._quadratic * products, 2 * self._radial * slope * self._roughness
        means = self._constant + (self._linear + (self._second + self._third * x) * x) @ x
        means += (quadratic * products + self._radial * correlation).sum(axis=1)
        gradients = self._linear + (2 * self._second + 3 * self._third * x) * x
        gradients += self._inverse * ((2 * quadratic - radial) @ self._x)
        return means, gradients + radial.sum(axis=1)[:, None] * scaled
