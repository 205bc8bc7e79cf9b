"""Statistics of repeated runs."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from mfray.numerics import Array

_POOLED_FREEDOM = 4  # that the pooled variance has in each design's own
_TOO_LOW = 0.15  # the chance that a bound on a deviation is


def covariance_of_means(table: Array, usual: float | None = None) -> Array:
    """Of the rows' means, from designs (k) by common seeds (s), with NaN for missing values.

    A value is the design's mean, plus an effect of the seed, plus noise whose size may differ by
    design. The seeds' effects are shared, and so cancel where designs are compared. Their
    variance is drawn toward the `usual` one, since a few seeds may agree by chance.
    """
    known = np.isfinite(table)
    counts = known.sum(axis=1)
    centred = np.where(known, table - np.nanmean(table, axis=1, keepdims=True), 0.0)
    by_seed = np.maximum(known.sum(axis=0), 1)
    effects = centred.sum(axis=0) / by_seed * (len(table) > 1)
    squares = (np.where(known, centred - effects, 0.0) ** 2).sum(axis=1)
    freedoms = (counts - 1) * (1 - (len(table) > 1) / len(table))
    pooled = squares.sum() / max(freedoms.sum(), 1e-9)
    own = (squares + _POOLED_FREEDOM * pooled) / (freedoms + _POOLED_FREEDOM)
    shared = max(effects @ effects / max(len(effects) - 1, 1) - pooled / by_seed.mean(), 0)
    if usual is not None:
        shared += (usual - shared) * _POOLED_FREEDOM / (len(effects) - 1 + _POOLED_FREEDOM)
    weights = known / counts[:, None]
    return np.asarray(shared * weights @ weights.T + np.diag(own / counts))


def tamed(tables: Sequence[Array], kept: Array, fence: float) -> list[Array]:
    """The tables, with the rows whose means lie far from the others drawn in logarithmically.

    One design that blows up would else set a model's scale, and the noise of its whole round.
    Far is `fence` times the spread of the nearer three quarters, and beyond all `kept` values.
    """
    result = list(tables)
    for sign in (1, -1):
        means = [sign * np.nanmean(table, axis=1, keepdims=True) for table in result]
        every = np.concatenate(means)
        usual = np.quantile(every, 0.75, method="lower")
        if len(every) < 3 or not (spread := usual - every.min()):
            continue
        edge = np.max(sign * kept, initial=usual) + fence * spread
        for at, mean in enumerate(means):
            beyond = np.maximum(mean - edge, 0) / spread
            drawn = sign * (np.minimum(mean, edge) + spread * np.log1p(beyond))
            scatter = (result[at] - sign * mean) / (1 + beyond)
            result[at] = np.where(beyond > 0, drawn + scatter, result[at])
    return result


def variance_of_seeds(tables: Sequence[Array]) -> float | None:
    """The variance of the seeds' effects, pooled over the tables that can show it."""
    if not (tables := [each for each in tables if min(each.shape) > 1]):
        return None
    variances = [covariance_of_means(each)[0, 1] * each.shape[1] for each in tables]
    return float(np.average(variances, weights=[each.shape[1] - 1 for each in tables]))


def differ_clearly(table: Array, errors: float) -> bool:
    """Whether the rows' means spread over more than so many of their own standard errors."""
    if len(table := table[np.isfinite(table).any(axis=1)]) < 2:
        return True
    noise = covariance_of_means(table)
    error = np.sqrt(max(np.diag(noise).mean() - noise[0, 1], 0))
    return bool(np.nanmean(table, axis=1).std(ddof=1) > errors * error)


def deviation_of_verdicts(values: Array, limits: Array) -> float:
    """If all values are a yes or a no: that of one run, half way to the limit between. Else 0."""
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) != 2 or not len(inside := limits[(levels[0] < limits) & (limits < levels[1])]):
        return 0.0
    share = min(abs(levels - inside[0])) / np.ptp(levels) / 2
    return float(np.ptp(levels) * np.sqrt(share * (1 - share)))


def deviation(tables: Sequence[Array]) -> float:
    """An upper bound on that of one run, from tables whose first rows are designs near it."""
    rows = [[row[np.isfinite(row)] for row in table] for table in tables]
    every = [row for table in rows for row in table if len(row) > 1]
    if not every or not (pooled := np.mean([row.var(ddof=1) for row in every])) > 1e-24:
        return 0.0
    firsts = [table[0] for table in rows if table and len(table[0]) > 1]
    squares = sum(row.var() * len(row) for row in firsts) + _POOLED_FREEDOM * pooled
    freedom = sum(len(row) - 1 for row in firsts) + _POOLED_FREEDOM
    return float(np.sqrt(squares / stats.chi2.ppf(_TOO_LOW, freedom)))


def interval(values: Array, confidence: float, levels: Array) -> tuple[float, float]:
    """For the mean: Student's, or Clopper and Pearson's for an output with two levels."""
    if len(levels) == 2:
        ends = stats.binomtest(int((values == levels[1]).sum()), len(values)).proportion_ci(
            confidence
        )
        low, high = levels[0] + np.ptp(levels) * np.array(ends)
        return float(low), float(high)
    if not np.ptp(values):
        return float(values[0]), float(values[0])
    half = stats.t.isf((1 - confidence) / 2, len(values) - 1) * stats.sem(values)
    return float(values.mean() - half), float(values.mean() + half)
