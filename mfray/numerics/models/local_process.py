"""A Gaussian process of one output around a centre, from exact and censored values.

The entries of a vector share one kernel, and so one factorisation. Their errors are those of a
single output, times `error_modes`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import lapack, qr, solve_triangular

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
    with_smooth_truth,
)
from mfray.numerics.models.warping import KINDS, KNEES, AnyWarp, VectorWarp, Warp

_SWEEPS, _DAMPING = 6, 0.7  # of expectation propagation
_MISFIT = 1e-4  # a variance of the noise, from which the inert variables may matter after all
_FOREIGN_LENGTH = [[20.0], [1.0], [20.0], [20.0]]  # as a column of the prior
_FRESH_NOISE = -6.0  # its logarithm, where a search starts afresh
_ROWS_AT_ONCE = 2000
_ERROR_MODES = 40  # the largest ones, of a vector
_PRICE = 3.0  # in log probability: a warp or a frame must earn its place


@dataclass(frozen=True)
class Readings:
    """One output's values at some `rows` of the places, the nearest true value first.

    A `side` of -1 says that the value is at most `y`, and 1 at least. Source 0 is the truth.
    A vector has a column of `y` for each entry, and neither sides nor known noise.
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
    is_turned: bool = False  # whether the lengths are along the axes of a frame


class LocalProcess:
    """The posterior, in warped units. `places` (p, n) are measured from the centre."""

    def __init__(
        self,
        places: Array,
        readings: Readings,
        given: Hyperparameters | None,
        frame: Array | None = None,
    ) -> None:
        """A `frame` (n, n) offers other coordinates, places @ frame, which tuning may choose."""
        self._places, self.readings = places, readings
        self._frame = None if readings.foreign or readings.inert else frame
        self.is_turned = bool(given and given.is_turned and self._frame is not None)
        self._table = prior(
            places.shape[1], readings.source_count, readings.inert, bool(readings.sides.any())
        )
        self._table[:, list(readings.foreign)] = _FOREIGN_LENGTH
        self.hyperparameters = given or Hyperparameters(self._table[0])
        self.kernel = Kernel(self.hyperparameters.parameters, places.shape[1])
        self._x, self._sources = self._turned(places[readings.rows]), readings.sources
        covariance = self.kernel.between(self._x, self._sources, self._x, self._sources)
        noise = self.kernel.noise(self._x, self._sources)
        self.warp = _warp(self.hyperparameters.warp, readings)
        errors = 0.0 if readings.noise is None else readings.noise / self.warp.unit**2
        y, variances = uncensored(covariance, noise, self.warp(readings.y), readings.sides)
        self._data = Observations(self._x, self._sources, y, variances, errors)
        self._factor = cholesky(covariance + errors, noise + variances)
        self.alpha = lapack.dpotrs(self._factor, y, lower=True)[0]

    def _turned(self, x: Array) -> Array:
        return x @ self._frame if self.is_turned and self._frame is not None else x

    def tuned(self, calls: int, *, thoroughly: bool) -> Hyperparameters:
        """Better hyperparameters. A thorough search also starts afresh, and with other choices."""
        own, found = replace(self.hyperparameters, is_turned=self.is_turned), []
        starts = [own, *(self._other_starts(own) if thoroughly else ())]
        if self._is_truth_roughest:
            starts.append(
                replace(own, parameters=with_smooth_truth(own.parameters, self._x.shape[1]))
            )
        for start in starts:
            (data, price), x = self._warped(start.warp), self._places[self.readings.rows]
            if start.is_turned and self._frame is not None:
                x, price = x @ self._frame, price + _PRICE
            most = calls if start is own else 2 * calls
            parameters, value = replace(data, x=x).tuned(start.parameters, self._table, most)
            found.append((value + price, replace(start, parameters=parameters)))
        return min(found, key=lambda pair: pair[0])[1]

    @property
    def _is_truth_roughest(self) -> bool:
        """Then the model may have taken a cheap source for the truth, and true values for noise."""
        noises = self.kernel.noises
        return bool(noises[0] > max(_MISFIT, noises[self._sources].min()))

    def _other_starts(self, own: Hyperparameters) -> Iterator[Hyperparameters]:
        readings, dimension, fresh = self.readings, self._x.shape[1], self._table[0].copy()
        # From the prior's little noise, the likelihood has no slope toward more.
        fresh[dimension + NOISE] = _FRESH_NOISE
        if self.kernel.noise(self._x, self._sources).mean() > _MISFIT:
            fresh[[at for at in readings.inert if at not in readings.foreign]] = 0
        plain = LocalProcess(self._places, readings, None) if self._may_warp else None
        yield replace(
            own, parameters=fresh, warp=plain._likeliest_warp(None) if plain else own.warp
        )
        if self._frame is not None:
            equal_lengths = np.append(np.zeros(dimension), own.parameters[dimension:])
            yield replace(own, parameters=equal_lengths, is_turned=not own.is_turned)
        if self._may_warp:
            yield replace(own, warp=self._likeliest_warp(but=own.warp))

    @property
    def _may_warp(self) -> bool:
        readings = self.readings
        return not readings.sides.any() and readings.noise is None

    def _warped(self, kind: int) -> tuple[Observations, float]:
        """The data under a warp, and what its Jacobian adds to the negative log posterior."""
        if not self._may_warp:
            return self._data, 0.0
        y, warp = self.readings.y, _warp(kind, self.readings)
        is_varying = np.ptp(y, axis=0) > 0
        weight = self._draws / max(is_varying.sum(), 1)
        price = _PRICE * bool(kind) - weight * (np.log(warp.slope(y)) * is_varying).sum()
        y = warp(y).reshape(len(y), -1) * np.sqrt(weight)
        if y.shape[1] > len(y):  # the same scatter, in fewer columns
            y = qr(y.T, mode="r")[0][: len(y)].T
        return replace(self._data, y=y, draws=self._draws), float(price)

    @cached_property
    def _draws(self) -> float:
        """A vector's entries count as so many as it has principal components of weight."""
        if self._data.y.ndim == 1:
            return 1.0
        variances = np.maximum(np.linalg.eigvalsh(self._data.y @ self._data.y.T), 1e-200)
        return float(np.exp(special.entr(variances / variances.sum()).sum()))

    def _likeliest_warp(self, but: int | None) -> int:
        def misfit(kind: int) -> float:
            data, price = self._warped(kind)
            squares = (self._whitened(data.y) ** 2).sum()
            return float(data.draws * len(data.y) / 2 * np.log(squares + 1e-300) + price)

        kinds = range(len(KINDS if self.readings.y.ndim == 1 else KNEES))
        return min((kind for kind in kinds if kind != but), key=misfit)

    def _whitened(self, cross: Array) -> Array:
        return np.asarray(solve_triangular(self._factor, cross, lower=True, check_finite=False))

    def means(self, x: Array) -> Array:
        """The posterior means at q places."""
        parts = np.array_split(self._turned(x), len(x) // _ROWS_AT_ONCE + 1)
        crosses = (
            self.kernel.between(part, np.zeros(len(part), dtype=int), self._x, self._sources)
            for part in parts
        )
        return np.concatenate([cross @ self.alpha for cross in crosses])

    def precision(self) -> Array:
        """The inverse (p, p) of the readings' covariance."""
        return inverse_of(self._factor)

    def left_out(self) -> Array:
        """What the other readings predict of each, unwarped (Rasmussen and Williams, 5.12)."""
        misses = (self.alpha.T / np.diag(self.precision())).T
        return self.warp.inverse(self._data.y - misses)

    def at(self, x: Array) -> tuple[Array, Array]:
        """At one place: the means (k,) of the entries, and their gradients (k, n)."""
        row, slopes = self.kernel.row(self._turned(x), self._x)
        slopes = slopes @ self._turned(np.eye(len(x))).T if self.is_turned else slopes
        both = np.column_stack([row, slopes]) * self.kernel.rho[self._sources, None]
        both = self.alpha.reshape(len(row), -1).T @ both
        return both[:, 0], both[:, 1:]

    @cached_property
    def error_modes(self) -> Array:
        """A square root (k, q) of the covariance between the entries' errors."""
        if self.readings.y.ndim == 1:
            return np.ones((1, 1))
        whitened = self._whitened(self._data.y)
        count = min(whitened.shape)
        directions = np.linalg.eigh(whitened @ whitened.T)[1][:, -min(count, _ERROR_MODES) :]
        return np.asarray(whitened.T @ directions / np.sqrt(len(whitened)))

    def covariance(self, x: Array, sources: Indices) -> Array:
        """Between new readings at q places and sources, without their noise, shape (q, q)."""
        x = self._turned(x)
        explained = self._whitened(self.kernel.between(self._x, self._sources, x, sources))
        return self.kernel.between(x, sources, x, sources) - explained.T @ explained

    def spread(self, x: Array) -> float:
        """The standard deviation of a new true value at one place."""
        truth = np.zeros(1, dtype=int)
        left = max(self.covariance(x[None], truth)[0, 0], 0)
        return float(np.sqrt(left + self.kernel.noise(self._turned(x[None]), truth)[0]))

    def spreads(self, x: Array, *, with_noise: bool = True) -> Array:
        """The same at q places, or without the noise that of the mean."""
        x, truth = self._turned(x), np.zeros(len(x), dtype=int)
        explained = self._whitened(self.kernel.between(self._x, self._sources, x, truth))
        left = np.maximum(self.kernel.variances(x) - (explained**2).sum(axis=0), 0)
        return np.asarray(np.sqrt(left + with_noise * self.kernel.noise(x, truth)))

    def share_explained(self, x: Array, source: int) -> float:
        """The share of the true value's variance at one place that this source would remove."""
        both, sources = np.array([x, x]), np.array([0, source])
        joint = self.covariance(both, sources)
        variances = np.maximum(np.diag(joint), 0) + self.kernel.noise(self._turned(both), sources)
        return float(min(joint[0, 1] ** 2 / variances.prod(), 1.0))

    def slope_covariance(self, x: Array, steps: Array) -> Array:
        """Of the changes from one place over each of q steps, shape (q, q)."""
        joint = self.covariance(np.vstack([x, x + steps]), np.zeros(len(steps) + 1, dtype=int))
        return np.asarray(joint[1:, 1:] - joint[:1, 1:] - joint[1:, :1] + joint[0, 0])


def _warp(kind: int, readings: Readings) -> AnyWarp:
    if readings.y.ndim > 1:
        return VectorWarp.of(kind, readings.y)
    warp = Warp.of(kind, readings.y)
    if readings.sides.all():
        warp = replace(warp, unit=1.0)
    elif not np.ptp(readings.y):
        warp = replace(warp, unit=1e-30)
    if readings.noise is not None:
        warp = replace(warp, unit=max(warp.unit, float(np.median(np.diag(readings.noise))) ** 0.5))
    return warp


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
        shape = len(processes), places.shape[1]
        self._inverse = np.reshape([each.kernel.lengths**-2 for each in processes], shape)
        self._squares = self._inverse @ self._x2.T
        self._roughness = np.array([each.kernel.roughness for each in processes])[:, None]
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
