"""Local quadratic models from any number of points.

A model is a Bayesian Taylor expansion: a flat prior on the value and gradient, a Gaussian prior
on the Hessian, and an error that grows with the cube of the distance. With few points that is
minimum-Frobenius-norm interpolation, and with many it is a regression weighted toward the centre.
"""

import numpy as np
from scipy import linalg, special

from mfray.numerics import Array
from mfray.numerics.models.boundary import ProbitBoundary, is_yes_or_no
from mfray.numerics.models.quadratics import Quadratics
from mfray.numerics.models.training import known_groups
from mfray.numerics.sampling import training_size
from mfray.numerics.tuning import QUADRATIC, Prior


class _Posterior:
    """One prior, conditioned on one set of places of shape (p, n)."""

    def __init__(self, places: Array, prior: Prior) -> None:
        self.places, self.prior = places, prior
        covariance = self.kernel(places)
        covariance[np.diag_indices_from(covariance)] += self.noise(places)
        self._scaling = 1 / np.sqrt(np.diag(covariance))
        covariance *= np.outer(self._scaling, self._scaling)
        covariance[np.diag_indices_from(covariance)] += 1e-13
        self._factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        self.log_determinant = 2 * np.log(np.diag(self._factor) / self._scaling).sum()

    def kernel(self, places: Array) -> Array:
        products = places @ self.places.T
        return np.asarray(QUADRATIC.flat + products + self.prior[0] * products**2)

    def noise(self, places: Array) -> Array:
        return np.asarray(self.prior[1] * (places**2).sum(axis=1) ** 3 + self.prior[2])

    def solve(self, values: Array) -> Array:
        scaling = self._scaling[:, None]
        solved = linalg.cho_solve((self._factor, True), scaling * values, check_finite=False)
        return np.asarray(scaling * solved)

    def variance(self, place: Array) -> float:
        """Of the change from the centre to this place."""
        both = self.kernel(np.array([place, 0 * place]))
        cross, length = both[0] - both[1], place @ place
        explained = cross @ self.solve(cross[:, None])[:, 0]
        prior = length + self.prior[0] * length**2
        return float(max(prior - explained, 0.0) + self.noise(place[None])[0])


class QuadraticFit:
    """Models of every column of `values` (p, m) at `steps` (p, n) from the centre.

    NaN is an unknown value. Each output uses the nearest points at which it is known. `limits`
    (2, m) lets a constraint that is flat wherever it holds be modelled as if it went on falling.
    """

    def __init__(self, steps: Array, values: Array, limits: Array) -> None:
        outputs, dimension = values.shape[1], steps.shape[1]
        gradients = np.zeros((outputs, dimension))
        hessians = np.zeros((outputs, dimension, dimension))
        self.models = Quadratics(np.full(outputs, np.nan), gradients, hessians)
        self._errors: dict[int, tuple[_Posterior | ProbitBoundary, float, float]] = {}
        order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")
        steps, values = steps[order], values[order]
        for output in range(1, outputs):
            if self._fit_yes_or_no(steps, values[:, output], output, limits[:, output]):
                values[:, output] = np.nan
        values[np.cumsum(np.isfinite(values), axis=0) > training_size(dimension)] = np.nan
        for group in known_groups(values):
            rows = np.isfinite(values[:, group[0]])
            self._fit_group(steps[rows], values[rows][:, group], group, limits[:, group])

    def error(self, step: Array) -> Array:
        """Each model's standard error at a step, shape (m,)."""
        errors, variances = np.zeros(len(self.models.values)), {}
        for output, (posterior, radius, amplitude) in self._errors.items():
            if posterior not in variances:
                variances[posterior] = posterior.variance(step / radius)
            errors[output] = amplitude * np.sqrt(variances[posterior])
        return errors

    def _fit_yes_or_no(self, steps: Array, values: Array, output: int, limits: Array) -> bool:
        steps, values = steps[np.isfinite(values)], values[np.isfinite(values)]
        holds = (limits[0] <= values) & (values <= limits[1])
        if not is_yes_or_no(values, holds) or np.isinf(limits).sum() != 1:
            return False
        distances = np.linalg.norm(steps, axis=1)
        radius = distances[min(len(steps) - 1, 2 * steps.shape[1] + 2)] or distances[-1] or 1.0
        near = distances <= QUADRATIC.probit_distance * radius
        if not is_yes_or_no(values[near], holds[near]):
            return False
        boundary = ProbitBoundary.likeliest(steps[near] / radius, holds[near])
        limit = limits[np.isfinite(limits)][0]
        unit = values[~holds][0] - limit
        value, gradient, hessian = boundary.taylor
        value = min(value, 0) if holds[0] and distances[0] == 0 else value
        self.models.values[output] = limit + unit * value
        self.models.gradients[output] = unit * gradient / radius
        self.models.hessians[output] = unit * hessian / radius**2
        self._errors[output] = (boundary, radius, abs(unit))
        return True

    def _fit_group(self, steps: Array, values: Array, outputs: list[int], limits: Array) -> None:
        distances = np.linalg.norm(steps, axis=1)
        self.models.values[outputs] = values[0]
        radius = distances[min(len(steps) - 1, steps.shape[1] + 1)]
        if radius == 0:
            return
        near = distances <= QUADRATIC.largest_distance * radius
        places, values = steps[near] / radius, values[near]
        changes = _without_outliers(values - values[0], distances[near] / radius)
        spreads = np.abs(changes).max(axis=0)
        changes = changes / np.where(spreads > 0, spreads, 1.0)
        posteriors = [_Posterior(places, prior) for prior in QUADRATIC.priors]
        weights = np.array([posterior.solve(changes) for posterior in posteriors])
        energies = np.maximum((weights * changes).sum(axis=1), 1e-300) / max(len(places) - 1, 1)
        determinants = np.array([[posterior.log_determinant] for posterior in posteriors])
        likeliest = ((len(places) - 1) * np.log(energies) + determinants).argmin(axis=0)
        for column, output in enumerate(outputs):
            if spreads[column] == 0:
                continue
            best = likeliest[column]
            posterior, weight = posteriors[best], weights[best, :, column] * spreads[column]
            amplitude, base = np.sqrt(energies[best, column]) * spreads[column], values[0, column]
            censored = _fit_censored(places, values[:, column], limits[:, column])
            if censored is not None:
                posterior, weight, amplitude, base = censored
            if censored is not None or distances[0] > 0:
                self.models.values[output] = base + QUADRATIC.flat * weight.sum()
            self.models.gradients[output] = weight @ places / radius
            hessian = 2 * posterior.prior[0] * (places.T * weight) @ places
            self.models.hessians[output] = hessian / radius**2
            self._errors[output] = (posterior, radius, amplitude)


def _without_outliers(changes: Array, distances: Array) -> Array:
    """Cap changes far beyond what the typical slope explains, such as a penalty of 1e15."""
    reach = np.maximum(distances, 1.0)[:, None] ** 2
    typical = np.quantile(np.abs(changes) / reach, QUADRATIC.typical, axis=0)
    cap = np.where(typical > 0, QUADRATIC.outlier * typical, np.inf) * reach
    return np.asarray(np.clip(changes, -cap, cap))


def _fit_censored(
    places: Array, values: Array, limits: Array
) -> tuple[_Posterior, Array, float, float] | None:
    """For a constraint that has one value wherever it holds, and so hides its margin.

    The hidden values are filled in by expectation-maximisation, as in a Tobit model.
    """
    sign, limit = (1.0, limits[1]) if np.isinf(limits[0]) else (-1.0, limits[0])
    if np.isinf(limits).sum() != 1:
        return None
    excess = sign * (values - limit)
    holds = excess <= 0
    if holds.sum() < 2 or holds.all() or np.ptp(values[holds]) > 0:
        return None
    scale = np.median(excess[~holds])
    latent = np.where(holds, -0.5, np.log1p(np.maximum(excess, 0) / scale))
    posterior = _Posterior(places, QUADRATIC.censored_prior)
    precision = posterior.solve(np.eye(len(places)))
    diagonal = np.diag(precision)
    amplitude = np.sqrt(latent @ precision @ latent / len(places))
    spread = amplitude / np.sqrt(diagonal)
    for _ in range(QUADRATIC.censored_sweeps):
        mean = latent - precision @ latent / diagonal
        z = -mean / spread
        mills = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        latent = np.where(holds, (latent + mean - spread * mills) / 2, latent)
    return posterior, sign * scale * (precision @ latent), scale * amplitude, limit
