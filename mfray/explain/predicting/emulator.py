"""A Gaussian process over the whole box, with a band that cross-validation has calibrated.

A process's own standard error s is too small where its kernel is wrong, as at a kink. So each
design is predicted from the others, which gives misses z in units of s. The half-width of the band
at a place x is then the root of the summed squares of

    max(1.96, the 95 % quantile of |z|, 2.5 rms of z near x) (1 + 2 (d + 4) / n) s(x)
    1.96 * the typical slope * the distance to the data, faded out where designs were so far apart
    the t quantile * the scatter of one run, where repeated runs show it

The first is a conformal quantile (Lei et al., 2018). All three are in warped units.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from mfray.explain.hyperparameters import tuned
from mfray.explain.predicting.evidence import DesignValues
from mfray.explain.predicting.spacing import Spacing, farthest_first
from mfray.explain.predicting.tuning import PREDICTION
from mfray.numerics import Array, Indices, Mask
from mfray.numerics.models.local_process import LocalProcess, Readings

COVERAGE = 0.95
NORMAL_QUANTILE = float(special.ndtri((1 + COVERAGE) / 2))
_LEAST_FREEDOM = 3  # of repeated runs, from which their scatter is used


@dataclass(frozen=True)
class Forecast:
    """At q places: the centres and standard errors (q, k) in warped units, and which are far."""

    centres: Array
    errors: Array
    is_far: Mask


class Emulator:
    """The model of those `columns` of a simulator's outputs that share a kernel."""

    def __init__(self, evidence: DesignValues, columns: Indices) -> None:
        self._evidence, self._columns = evidence, columns
        self._means = evidence.means[..., columns]
        self._known = np.flatnonzero(np.isfinite(self._means[-1, :, 0]))
        self.needed = max(evidence.variables + 2, 4) if len(evidence.columns) else 1

    @cached_property
    def _spacing(self) -> Spacing:
        return Spacing(self._evidence.places[self._known], self._evidence.variables)

    @cached_property
    def _rows(self) -> Indices:
        """The designs with true values that the model is given."""
        has_spacing = len(self._known) and len(self._evidence.columns)
        return self._known[self._spacing.rows] if has_spacing else self._known

    @property
    def designs(self) -> int:
        """How many distinct designs have true values."""
        return len(self._rows)

    @property
    def is_constant(self) -> bool:
        """Whether the true values have been the same everywhere."""
        return not np.ptp(self._means[-1, self._known], axis=0).any()

    @property
    def numbers(self) -> Indices:
        """The points at which the `misses` are."""
        return self._evidence.numbers[self._rows]

    @cached_property
    def _scatter(self) -> tuple[Array, float] | None:
        """The variances (n, k) of one run, and their degrees of freedom, if there are repeats."""
        counts = self._evidence.counts[:, self._columns]
        squares, freedom = self._evidence.squares[:, self._columns], np.maximum(counts - 1, 0)
        if freedom[:, 0].sum() < _LEAST_FREEDOM or not squares.any():
            return None
        prior, pooled = PREDICTION.noise_prior, squares.sum(axis=0) / freedom.sum(axis=0)
        return (squares + prior * pooled) / (freedom + prior), float(freedom[:, 0].sum())

    @cached_property
    def _places(self) -> Array:
        return self._spacing.scaled(self._evidence.places)

    def _cheap_rows(self) -> dict[int, Indices]:
        """By level, the designs whose cheap readings may help."""
        known = [np.flatnonzero(np.isfinite(each[:, 0])) for each in self._means[:-1]]
        useful = [level for level, rows in enumerate(known) if len(rows) >= self.needed]
        levels = sorted(useful, key=lambda level: -len(known[level]))[: PREDICTION.cheap_levels]
        most, gap = PREDICTION.most_cheap, PREDICTION.least_gap
        return {n: known[n][farthest_first(self._places[known[n]], most, gap)[0]] for n in levels}

    def _readings(self, true: Indices, cheap: dict[int, Indices]) -> Readings:
        parts = {-1: true} | cheap
        rows = np.concatenate([*parts.values()])
        sources = np.repeat(np.arange(len(parts)), [*map(len, parts.values())])
        y = np.concatenate([self._means[level, own] for level, own in parts.items()])
        if len(self._columns) > 1:
            return Readings(rows, sources, y, np.zeros(len(rows)), len(parts))
        readings = Readings(rows, sources, y[:, 0], np.zeros(len(rows)), len(parts))
        if self._scatter is None:
            return readings
        of_means = self._scatter[0][true, 0] / self._evidence.counts[true, self._columns[0]]
        return replace(readings, noise=np.diag(np.pad(of_means, (0, len(rows) - len(true)))))

    def _fitted(self, cheap: dict[int, Indices]) -> "_Fit":
        few = self._readings(self._rows[: PREDICTION.most_tuned], cheap)
        found = tuned(self._places, few, score=lambda process: _Fit(process).score)
        return _Fit(LocalProcess(self._places, self._readings(self._rows, cheap), found))

    @cached_property
    def _fit(self) -> "_Fit":
        """With the cheap fidelities only if they make it predict the true values better."""
        fits = [self._fitted({})]
        if len(self._rows) < PREDICTION.most_tuned and (cheap := self._cheap_rows()):
            fits.append(self._fitted(cheap))
        return max(fits, key=lambda fit: fit.score)

    @property
    def misses(self) -> Array:
        """Of each design by the others, in standard errors, shape (designs, k)."""
        return (
            np.zeros((self.designs, len(self._columns))) if self.is_constant else self._fit.misses
        )

    @property
    def r_squared(self) -> Array:
        """Of predicting each design from the others, in the outputs' own units, shape (k,)."""
        fit, known = self._fit, self._means[-1, self._rows]
        left_out = self.natural(fit.process.warp(known) - fit.misses * fit.spreads[:, None])
        return np.asarray(1 - np.mean((left_out - known) ** 2, axis=0) / known.var(axis=0))

    def means(self, places: Array) -> Array:
        """Of outputs that are not constant, in their own units, at places (q, D). Shape (q, k)."""
        scaled = self._spacing.scaled(places[:, self._evidence.columns])
        return self.natural(self._fit.process.means(scaled).reshape(len(places), -1))

    def natural(self, warped: Array) -> Array:
        """Values (..., k) in the outputs' own units.

        Well past the known values a logarithmic warp goes on by its tangent. Else it would turn a
        wide band into one of many decades.
        """
        if self.is_constant:
            return warped
        warp, known = self._fit.process.warp, self._means[-1, self._rows]
        reach = PREDICTION.warp_reach * np.ptp(known, axis=0)
        inside = np.clip(warped, warp(known.min(axis=0) - reach), warp(known.max(axis=0) + reach))
        values = warp.inverse(inside)
        return np.asarray(values + (warped - inside) / warp.slope(values))

    def at(self, places: Array) -> Forecast:
        """The forecast at places (q, D), in all the problem's coordinates."""
        own = places[:, self._evidence.columns]
        centres = np.tile(self._means[-1, self._rows[0]], (len(own), 1))
        if not own.shape[1]:
            return Forecast(centres, 0 * centres, np.zeros(len(own), dtype=bool))
        scaled = self._spacing.scaled(own)
        gaps, nearest = self._spacing.neighbours(scaled)
        is_far = self._spacing.is_far(gaps) | self._is_beyond(own)
        if self.is_constant:
            return Forecast(centres, 0 * centres, is_far)
        centres = self._fit.process.means(scaled).reshape(len(own), -1)
        parts = [self._calibrated(scaled, nearest), self._untested(gaps)]
        if self._scatter is not None:
            parts.append(self._of_one_run(self._rows[nearest[:, 0]], centres))
        return Forecast(centres, np.sqrt(sum(part**2 for part in parts)), is_far)

    def _is_beyond(self, own: Array) -> Mask:
        """Whether a variable is well past its evaluated values, or has a choice that none had."""
        known = self._evidence.places[self._known]
        past = np.maximum(known.min(axis=0) - own, own - known.max(axis=0))
        return np.asarray((past > np.where(self._evidence.is_choice, 0, PREDICTION.beyond)).any(1))

    def _calibrated(self, scaled: Array, nearest: Indices) -> Array:
        fit, count = self._fit, len(self._rows)
        spreads = fit.process.spreads(scaled)
        if self._evidence.is_noisy[self._columns[0]] and self._scatter is None:
            spreads = np.maximum(spreads, np.median(fit.spreads))  # few runs may fit too well
        quantile = np.quantile(np.abs(fit.misses), min(COVERAGE * (1 + 1 / count), 1), axis=0)
        local = PREDICTION.local * np.sqrt(np.mean(fit.misses[nearest] ** 2, axis=1))
        factor = np.maximum(np.maximum(quantile, local) / NORMAL_QUANTILE, 1)
        overfit = 1 + PREDICTION.overfit * (self._evidence.variables + 4) / count
        return np.asarray(overfit * factor * spreads[:, None])

    def _untested(self, gaps: Array) -> Array:
        return np.outer(gaps / (1 + self._spacing.support(gaps) ** 4), self._typical_slopes)

    @cached_property
    def _typical_slopes(self) -> Array:
        """Between the designs that lie farthest apart, shape (k,)."""
        rows = self._rows[: min(3 * self.needed, 40)]
        first, second = np.triu_indices(len(rows), 1)
        values = self._fit.process.warp(self._means[-1, rows])
        slopes = (values[first] - values[second]) / pdist(self._places[rows])[:, None]
        return np.asarray(np.sqrt(np.mean(slopes**2, axis=0)))

    def _of_one_run(self, nearest: Indices, centres: Array) -> Array:
        """Designs share their seeds, so a mean's error is common to its neighbours too."""
        assert self._scatter is not None
        variances, freedom = self._scatter
        counts = self._evidence.counts[nearest][:, self._columns]
        widening = special.stdtrit(freedom, (1 + COVERAGE) / 2) / NORMAL_QUANTILE
        warp = self._fit.process.warp
        scatter = np.sqrt(variances[nearest] * (1 + 1 / counts))
        return np.asarray(widening * scatter * warp.slope(warp.inverse(centres)))


class _Fit:
    """A process, and how it predicts each true value without any reading of that design."""

    def __init__(self, process: LocalProcess) -> None:
        self.process, readings, precision = process, process.readings, process.precision()
        true = np.flatnonzero(readings.sources == 0)
        weights = process.alpha.reshape(len(readings.rows), -1)
        errors, self.spreads = np.zeros((len(true), weights.shape[1])), np.zeros(len(true))
        for at in true:  # Rasmussen and Williams, 5.12, for a block. True values come first.
            block = np.flatnonzero(readings.rows == readings.rows[at])
            covariance = np.linalg.pinv(precision[np.ix_(block, block)], hermitian=True)
            errors[at], self.spreads[at] = covariance[0] @ weights[block], covariance[0, 0] ** 0.5
        self.misses = np.nan_to_num(errors / self.spreads[:, None])
        widths = self.spreads[:, None] / process.warp.slope(readings.y[true]).reshape(len(true), -1)
        log_density = -np.mean(self.misses**2 / 2 + np.log(widths))
        self.score = float(np.nan_to_num(log_density, nan=-np.inf))
