"""The derivatives of many outputs at one place, with their errors, from values at any distance.

The values are a plane, a Taylor remainder and jitter: universal kriging with a linear trend and
the covariance a (jitter^2 + (s.s')^2 + (s.s')^3 / l^2 + [s = s'] |s|^8 / l^4). A local process
cannot stand in, since it has one scale, and steps here range from 1e-9 to 1. The answer is the
average over a grid of jitters and lengths l, by their restricted likelihoods.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mfray.numerics import Array

_LENGTHS = (1.0, 0.1, 0.01)
_MOST_JITTERS = 12
_UNSEEN = 1e-7  # the inverse of a slope's deviation, in a direction that no step has taken


@dataclass(frozen=True)
class Slopes:
    """`covariance` (d, d) is that of the rows' errors, summed over the outputs that were judged.

    `jitter`, `second` and `third` are the lengths of those outputs' jitter, and of their terms of
    second and third order over a step of 1.
    """

    values: Array  # (m,) at the place itself
    jacobian: Array  # (m, d)
    covariance: Array
    jitter: float
    second: float
    third: float


def slopes_from(steps: Array, y: Array, judged: int) -> Slopes | None:
    """From outputs `y` (p, m) after `steps` (p, d). The first `judged` show the errors' size.

    None unless there is a point more than a plane takes, to show an error at all.
    """
    products, sizes = steps @ steps.T, np.linalg.norm(steps, axis=1)
    trend = np.column_stack([np.ones(len(steps)), steps])
    spare = len(steps) - np.linalg.matrix_rank(trend / np.where(sizes > 0, sizes, 1)[:, None])
    if spare < 1 or not sizes.any():
        return None
    origin = y[sizes.argmin()]
    least, most = max(sizes[sizes > 0].min() ** 2 / 100, 1e-15), 10 * sizes.max() ** 2
    jitters = np.geomspace(min(least, most), most, _MOST_JITTERS)
    fits = [
        _Fit(trend, products, y - origin, judged, spare, *each)
        for each in itertools.product(jitters, _LENGTHS)
    ]
    evidence = np.array([each.evidence for each in fits])
    weights = np.exp(evidence - evidence.max())
    likely = [(w, each) for w, each in zip(weights / weights.sum(), fits, strict=True) if w > 1e-4]
    total = sum(weight for weight, _ in likely)
    plane = np.sum([weight / total * each.plane for weight, each in likely], axis=0)
    covariance, terms = np.zeros(2 * [len(plane)]), np.zeros(3)
    for weight, each in likely:
        apart = (each.plane - plane)[:, :judged]
        covariance += weight / total * (each.covariance + apart @ apart.T)
        terms += weight / total * np.log(each.terms + 1e-300)
    return Slopes(origin + plane[0], plane[1:].T, covariance[1:, 1:], *np.exp(terms).tolist())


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
        basis, upper = np.linalg.qr(np.vstack([both[:, :count], _UNSEEN * np.eye(count)]))
        whitened = np.vstack([both[:, count:], np.zeros((count, y.shape[1]))])
        along, inverse = basis.T @ whitened, linalg.solve_triangular(upper, np.eye(count))
        misses = whitened[:, :judged] - basis @ along[:, :judged]
        amplitude = max(float((misses**2).sum()) / spare, 1e-300)
        self.plane, self.covariance = inverse @ along, amplitude * inverse @ inverse.T
        self.terms = np.sqrt(amplitude) * np.array([jitter, 1, 1 / length])
        diagonals = np.diag(factor), deviations[:, 0], np.abs(np.diag(upper))
        self.evidence = -spare / 2 * np.log(amplitude) - np.log(np.concatenate(diagonals)).sum()
