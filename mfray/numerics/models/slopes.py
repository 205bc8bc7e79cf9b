"""The derivatives of many outputs at one place, with their errors, from values at any distance.

The values are a plane, a Taylor remainder and jitter: universal kriging with a linear trend and
the covariance a (jitter^2 + (s.s')^2 + (s.s')^3 / l^2 + [s = s'] |s|^8 / l^4). A local process
cannot stand in, since it has one scale, and steps here range from 1e-9 to 1. The answer is the
average over a grid of jitters and lengths l, by their restricted likelihoods.

Near points show little through jitter, and far ones follow no Taylor series. So this is done for
ever more of the nearest points, and the answer with the least error stands.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mfray.numerics import Array

_LENGTHS = (10.0, 1.0)  # times the longest step
_MOST_JITTERS = 8
_GROWTH = 1.5  # of the points beyond those that a plane takes, from one neighbourhood to the next


@dataclass(frozen=True)
class Slopes:
    """`covariance` (d, d) is that of the rows' errors, summed over the outputs that were judged.

    `jitter`, `second` and `third` are the lengths of those outputs' jitter, and of their terms of
    second and third order over a step of 1. The jitter is 0 unless the points show some.
    """

    values: Array  # (m,) at the place itself
    jacobian: Array  # (m, d)
    covariance: Array
    jitter: float
    second: float
    third: float

    @property
    def volume(self) -> float:
        """The logarithm of the errors' determinant, or more where rounding hides its size."""
        variances = np.linalg.eigvalsh(self.covariance)
        return float(np.log(np.maximum(variances, 1e-14 * variances[-1])).sum())


def slopes_from(steps: Array, y: Array, judged: int) -> Slopes | None:
    """From outputs `y` (p, m) after `steps` (p, d). The first `judged` show the errors' size.

    None unless the steps fix a plane, and there is one more to show its error.
    """
    order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")
    steps, y, least = steps[order], y[order], steps.shape[1] + 1
    # Steps below a simulator's rounding all give one answer, which is no proof of a zero slope.
    ties = np.cumsum((y[:, :judged] == y[0, :judged]).all(axis=1))
    spares = np.ceil(steps.shape[1] / 2 * _GROWTH ** np.arange(1, 12)).astype(int)
    counts = [n for n in (least + spares).tolist() if n < len(y) and 2 * ties[n - 1] <= n]
    found = [*filter(None, (_of_all(steps[:n], y[:n], judged) for n in [*counts, len(y)]))]
    if not found:
        return None
    best, nearest = min(found, key=lambda each: each.volume), found[0]
    # From afar, all that is narrow looks like jitter.
    return replace(best, jitter=nearest.jitter, second=(best if nearest.jitter else nearest).second)


def _of_all(steps: Array, y: Array, judged: int) -> Slopes | None:
    sizes = np.linalg.norm(steps, axis=1)
    if not (reach := sizes.max()):
        return None
    steps, sizes = steps / reach, sizes / reach
    trend = np.column_stack([np.ones(len(steps)), steps])
    spare, apart = len(y) - trend.shape[1], steps - steps[0]  # the place itself may have no value
    directions = apart / (np.linalg.norm(apart, axis=1, keepdims=True) + 1e-300)
    if spare < 1 or np.linalg.matrix_rank(directions) < steps.shape[1]:
        return None
    jitters = np.geomspace(max(sizes[sizes > 0].min() ** 2 / 100, 1e-15), 10, _MOST_JITTERS)
    fits = [
        _Fit(trend, steps @ steps.T, y - y[0], judged, spare, *each)
        for each in itertools.product(jitters, _LENGTHS)
    ]
    evidence = np.array([each.evidence for each in fits])
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    plane = np.tensordot(weights, [each.plane for each in fits], 1)
    covariance = np.zeros(2 * [len(plane)])
    for weight, each in zip(weights, fits, strict=True):
        apart = (each.plane - plane)[:, :judged]
        covariance += weight * (each.covariance * (1 + 2 / spare) + apart @ apart.T)
    terms = np.exp(weights @ np.log([each.terms for each in fits])) / reach ** np.array([0, 2, 3])
    terms[0] *= weights[: len(_LENGTHS)].sum() < 1e-3
    return Slopes(y[0] + plane[0], plane[1:].T / reach, covariance[1:, 1:] / reach**2, *terms)


class _Fit:
    """Generalised least squares, with the amplitude a at its likeliest value."""

    def __init__(
        self,
        trend: Array,
        products: Array,
        y: Array,
        judged: int,
        spare: int,
        jitter: float,
        length: float,
    ) -> None:
        own = jitter**2 + np.diag(products) ** 4 / length**4
        covariance = products * products * (1 + products / length**2) + np.diag(own)
        deviations = np.sqrt(np.diag(covariance))[:, None]
        correlation = covariance / deviations / deviations.T + 1e-10 * np.eye(len(y))
        factor = linalg.cholesky(correlation, lower=True, check_finite=False)
        count = trend.shape[1]
        both = np.hstack([trend, y]) / deviations
        both = linalg.solve_triangular(factor, both, lower=True, check_finite=False)
        (basis, upper), whitened = np.linalg.qr(both[:, :count]), both[:, count:]
        along, inverse = basis.T @ whitened, linalg.solve_triangular(upper, np.eye(count))
        misses = whitened[:, :judged] - basis @ along[:, :judged]
        amplitude = max(float((misses**2).sum()) / spare, 1e-300)
        self.plane, self.covariance = inverse @ along, amplitude * inverse @ inverse.T
        self.terms = np.sqrt(amplitude) * np.array([jitter, 1, 1 / length])
        diagonals = np.diag(factor), deviations[:, 0], np.abs(np.diag(upper))
        self.evidence = -spare / 2 * np.log(amplitude) - np.log(np.concatenate(diagonals)).sum()
