"""The chance that a run crashes, from counts of runs and crashes at some places."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mfray.numerics import Array

_STEEPNESSES = (1.0, 3.0, 10.0, 30.0, 100.0)  # deviations of the prior on the slopes
_BACKGROUNDS = (0.0, 0.03, 0.1)
_BENDING = 0.3  # of the steepness, for the squares' weights
_USUAL_LOG_ODDS, _LEVEL_DEVIATION = -2.0, 3.0
_STEPS, _HALVINGS, _TOLERANCE = 50, 20, 1e-4


@dataclass(frozen=True)
class CrashRisk:
    """chance(z) = background + (1 - background) * logistic(w0 + w1 . z + w2 . z^2).

    The background is the share of seeds that crash whatever the design.
    """

    weights: Array
    covariance: Array  # of the weights
    background: float
    evidence: float  # the log of the marginal likelihood, by Laplace's approximation

    @property
    def depends_on_place(self) -> bool:
        return bool(self.weights[1:].any())

    def log_odds(self, places: Array) -> Array:
        """Of a crash beyond the background, at places (p, n)."""
        return np.asarray(_terms(places) @ self.weights)

    def errors(self, places: Array) -> Array:
        """The standard errors of those log odds."""
        terms = _terms(places)
        return np.asarray(np.sqrt(((terms @ self.covariance) * terms).sum(axis=1)))

    def chances(self, places: Array) -> Array:
        """Of any crash, at places (p, n)."""
        own = special.expit(self.log_odds(places))
        return np.asarray(self.background + (1 - self.background) * own)


def fit_crash_risk(places: Array, runs: Array, crashes: Array, least_evidence: float) -> CrashRisk:
    """The likeliest model for places (p, n) of unit spread.

    It is the same everywhere, unless one that is not has `least_evidence` more.
    """
    terms = _terms(places)

    def likeliest(steepnesses: tuple[float, ...]) -> CrashRisk:
        fits = (_fitted(terms, runs, crashes, s, b) for s in steepnesses for b in _BACKGROUNDS)
        return max(fits, key=lambda each: each.evidence)

    even, best = likeliest((0.0,)), likeliest(_STEEPNESSES)
    return best if best.evidence > even.evidence + least_evidence else even


def _terms(places: Array) -> Array:
    return np.column_stack([np.ones(len(places)), places, places**2])


def _fitted(
    terms: Array, runs: Array, crashes: Array, steepness: float, background: float
) -> CrashRisk:
    """The posterior's mode, by Fisher scoring on weights whose prior is a unit normal."""
    slopes = np.full(terms.shape[1] // 2, steepness)
    scales = np.concatenate([[np.hypot(_LEVEL_DEVIATION, steepness)], slopes, _BENDING * slopes])
    scaled = terms * scales

    def at(weights: Array) -> tuple[float, Array, Array]:
        """The log posterior, its gradient and its information matrix."""
        own = special.expit(np.clip(_USUAL_LOG_ODDS + scaled @ weights, -30, 30))
        chance = background + (1 - background) * own
        value = crashes @ np.log(chance) + (runs - crashes) @ np.log1p(-chance)
        gradient = scaled.T @ ((crashes - runs * chance) * own / chance)
        information = scaled.T * (runs * own**2 * (1 - chance) / chance) @ scaled
        return value - weights @ weights / 2, gradient - weights, information + np.eye(len(weights))

    weights = np.zeros(len(scales))
    value, gradient, information = at(weights)
    for _ in range(_STEPS):
        step = np.linalg.solve(information, gradient)
        if step @ gradient < _TOLERANCE:
            break
        for _ in range(_HALVINGS):
            if (found := at(weights + step))[0] > value:
                break
            step /= 2
        else:
            break
        weights, (value, gradient, information) = weights + step, found
    weights = weights * scales
    weights[0] += _USUAL_LOG_ODDS
    covariance = np.linalg.inv(information) * np.outer(scales, scales)
    return CrashRisk(weights, covariance, background, value - np.linalg.slogdet(information)[1] / 2)
