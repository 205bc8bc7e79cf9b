"""The kernel of the local Gaussian process, and the posterior of its hyperparameters.

With z = x / lengths, measured from a centre, the kernel is a weighted sum of a constant, z.z',
(z.z')^2, the additive terms z^2.z'^2 and z^3.z'^3, and a Matern 5/2. So the model is a Taylor
polynomial where data are few and near, and a Gaussian process where they bear one. Its noise grows
as |z|^2 |x|^4, like a Taylor remainder, so far points need not be fitted well. With |z|^6, a short
length would let noise explain all that a variable does.

A cheaper source s gives rho_s * truth + a discrepancy of its own (Poloczek, Wang and Frazier,
2017). One that says nothing of the truth gets rho_s = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from mfray.numerics import Array, Indices

TERMS = 6
NOISE = TERMS + 1  # its place among the hyperparameters, after the lengths
# A row per hyperparameter: the mean and spread of its normal prior, and its bounds. All but rho are
# logarithms, of lengths or of variances, where x and y have been scaled to about 1.
_LENGTH = (0.0, 1.0, -4.0, 7.0)
_INERT_LENGTH = (4.5, 2.5, -4.0, 9.0)  # of a variable that the output has been seen to ignore
_OF_THE_TRUTH = [
    (-1.0, 2.0, -20.0, 8.0),  # constant
    (0.0, 2.0, -20.0, 10.0),  # linear
    (-2.0, 3.0, -30.0, 10.0),  # quadratic
    (-2.0, 3.0, -30.0, 10.0),  # additive squares
    (-4.0, 3.0, -30.0, 10.0),  # additive cubes
    (-3.0, 3.0, -30.0, 9.0),  # Matern
    (0.5, 1.0, -3.0, 3.0),  # its length, as a multiple of the others
    (-16.0, 6.0, -30.0, 3.0),  # noise
    (-10.0, 5.0, -32.0, 4.0),  # noise at a distance of 1
]
_OF_A_CHEAP_SOURCE = [
    (1.0, 0.4, -3.0, 3.0),  # rho
    (-1.0, 4.0, -30.0, 12.0),  # the discrepancy's constant
    (-4.0, 3.0, -30.0, 6.0),  # its linear term
    (-7.0, 3.0, -30.0, 6.0),  # its quadratic term
    (-7.0, 3.0, -30.0, 6.0),  # its additive squares
    (-5.0, 3.0, -30.0, 6.0),  # its Matern term
    (-16.0, 6.0, -30.0, 4.0),  # noise
]
_DISCREPANCY_TERMS = [0, 1, 2, 3, 5]
# The linear term weighs at least as much as the higher powers. Else they would take its place, as
# their variance falls faster with the length of a variable that does not matter.
_HIERARCHY = np.eye(TERMS)
_HIERARCHY[1, 2:5] = 1.0
_JITTER = 1e-14  # of the largest variance


def prior(
    dimension: int, sources: int, inert: Sequence[int] = (), is_censored: bool = False
) -> Array:
    """The means, spreads, lower and upper bounds of the hyperparameters, shape (4, h)."""
    table = np.array([_LENGTH] * dimension + _OF_THE_TRUTH + _OF_A_CHEAP_SOURCE * (sources - 1))
    table[list(inert)] = _INERT_LENGTH
    if is_censored:  # a failure may be down to chance, and a shortfall is a sum of kinks
        table[dimension + NOISE] = (-3.0, 3.0, -12.0, 4.0)
    return table.T


def wide_parameters(dimension: int) -> Array:
    """Where tuning starts for a region with several basins: with a short Matern term, and noise."""
    parameters = prior(dimension, 1)[0]
    parameters[dimension + TERMS - 1 : dimension + NOISE + 1] = 0.0, -0.5, -5.0
    return np.asarray(parameters)


def with_smooth_truth(parameters: Array, dimension: int) -> Array:
    """Where tuning starts to put a misfit down to the cheap sources, and not to the truth's noise.

    No slope of the likelihood leads from the one explanation to the other.
    """
    found, end = parameters.copy(), dimension + len(_OF_THE_TRUTH)
    found[dimension + NOISE] = _OF_THE_TRUTH[NOISE][0]
    cheap = found[end:].reshape(-1, len(_OF_A_CHEAP_SOURCE))
    cheap[:, 0], cheap[:, 1:-1] = 0.5, found[dimension:end][_DISCREPANCY_TERMS]
    return found


def matern(squares: Array) -> tuple[Array, Array]:
    """The Matern 5/2 correlation at these squared distances, and its derivative by them."""
    root = np.sqrt(5 * np.maximum(squares, 0))
    decay = np.exp(-root)
    slope = (1 + root) * decay
    return slope + root * root / 3 * decay, slope * (-5 / 6)


class Kernel:
    """A vector of hyperparameters, laid out as in `prior`. Source 0 is the truth."""

    def __init__(self, parameters: Array, dimension: int) -> None:
        end = dimension + len(_OF_THE_TRUTH)
        truth = np.exp(parameters[dimension:end])
        cheap = parameters[end:].reshape(-1, len(_OF_A_CHEAP_SOURCE))
        self.lengths, self.own_weights = np.exp(parameters[:dimension]), truth[:TERMS]
        self.weights = _HIERARCHY @ self.own_weights
        self.roughness, self.far_noise = truth[TERMS] ** -2, truth[-1]
        self.rho = np.append(1.0, cheap[:, 0])
        self.noises = np.append(truth[-2], np.exp(cheap[:, -1]))
        self.discrepancies = np.zeros((len(self.rho), TERMS))
        self.discrepancies[1:, _DISCREPANCY_TERMS] = np.exp(cheap[:, 1:-1])

    def terms(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Between (p, n) and (q, n): the terms (TERMS, p, q), and the Matern's derivative."""
        a, b = first / self.lengths, second / self.lengths
        terms = np.ones((TERMS, len(a), len(b)))
        a2, b2 = a * a, b * b
        terms[1] = a @ b.T
        terms[2], terms[3], terms[4] = terms[1] ** 2, a2 @ b2.T, (a2 * a) @ (b2 * b).T
        squares = a2.sum(axis=1)[:, None] + b2.sum(axis=1) - 2 * terms[1]
        terms[5], slope = matern(self.roughness * squares)
        return terms, slope

    def combined(self, terms: Array, first: Indices, second: Indices) -> Array:
        """The covariances (p, q) between places with these terms, read at these sources."""
        covariance = np.tensordot(self.weights, terms, 1)
        if len(self.rho) > 1:
            covariance *= np.outer(self.rho[first], self.rho[second])
            for term in _DISCREPANCY_TERMS:
                covariance += terms[term] * self.own_weight(term, first, second)
        return np.asarray(covariance)

    def own_weight(self, term: int, first: Indices, second: Indices) -> Array:
        """A term's weight in the discrepancy, shape (p, q): zero between different sources."""
        return np.asarray((first[:, None] == second) * self.discrepancies[first, term][:, None])

    def noise(self, x: Array, sources: Indices) -> Array:
        """The variance that no other place explains, shape (p,)."""
        squares = ((x / self.lengths) ** 2).sum(axis=1)
        return np.asarray(
            self.noises[sources] + self.far_noise * squares * (x * x).sum(axis=1) ** 2
        )

    def variances(self, x: Array) -> Array:
        """The truth's at places (p, n), without the noise."""
        squares, ones = (x / self.lengths) ** 2, np.ones(len(x))
        linear, additive = squares.sum(axis=1), [(squares**k).sum(axis=1) for k in (2, 3)]
        return np.asarray(self.weights @ [ones, linear, linear**2, *additive, ones])

    def row(self, x: Array, places: Array) -> tuple[Array, Array]:
        """The truth's covariances (p,) between one place and others, and their slopes (p, n)."""
        terms, slope = self.terms(x[None], places)
        a, b, weights = x / self.lengths, places / self.lengths, self.weights
        radial = 2 * weights[5] * self.roughness * slope.T
        slopes = b * (weights[1] + 2 * weights[2] * terms[1].T - radial) + radial * a
        slopes += a * b * b * (2 * weights[3] + 3 * weights[4] * a * b)
        return weights @ terms[:, 0], slopes / self.lengths

    def between(self, x: Array, sources: Indices, other: Array, others: Indices) -> Array:
        """The covariances (p, q) without the noise."""
        return self.combined(self.terms(x, other)[0], sources, others)


def cholesky(covariance: Array, noise: Array) -> Array:
    """The lower factor of the covariance plus the noise, with as much jitter as that takes."""
    diagonal, jitter = np.diag(covariance), _JITTER
    while True:
        matrix = covariance.copy()
        matrix.flat[:: len(matrix) + 1] += noise + jitter * (diagonal + np.median(diagonal))
        factor, info = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not info or jitter > 1:
            return np.asarray(factor)
        jitter *= 100


def inverse_of(factor: Array) -> Array:
    """The inverse of a matrix, from its lower Cholesky factor."""
    lower = lapack.dpotri(factor, lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


@dataclass(frozen=True)
class Observations:
    """p values `y` at `x` (p, n), each from a source, with known variances beside the noise.

    For a vector, `y` is (p, q), and y y' is the scatter of so many independent `draws`.
    """

    x: Array
    sources: Indices
    y: Array
    variances: Array
    errors: Array | float = 0.0  # a known covariance (p, p) beside those
    draws: float = 1.0

    def negative_log_posterior(self, parameters: Array, table: Array) -> tuple[float, Array]:
        """Rasmussen and Williams, equations 5.8 and 5.9, plus the prior in `table`."""
        x, sources, n = self.x, self.sources, self.x.shape[1]
        kernel = Kernel(parameters, n)
        terms, slope = kernel.terms(x, x)
        noise = kernel.noise(x, sources)
        covariance = kernel.combined(terms, sources, sources) + self.errors
        factor = cholesky(covariance, noise + self.variances)
        alpha = lapack.dpotrs(factor, y := self.y.reshape(len(x), -1), lower=True)[0]
        # Each derivative is the sum of this times the covariance's derivative.
        pull = (self.draws * inverse_of(factor) - alpha @ alpha.T) / 2
        own_pull, rho = np.diag(pull), kernel.rho[sources]
        shared = pull if len(kernel.rho) == 1 else pull * np.outer(rho, rho)
        pulls = [weight * shared for weight in kernel.weights]
        cheap = np.zeros((len(kernel.rho), len(_OF_A_CHEAP_SOURCE)))
        by_source = (sources == np.arange(len(kernel.rho))[:, None]).astype(float)
        if len(kernel.rho) > 1:
            cheap[:, 0] = 2 * by_source @ (pull * np.tensordot(kernel.weights, terms, 1) @ rho)
            for at, term in enumerate(_DISCREPANCY_TERMS, 1):
                part = pull * kernel.own_weight(term, sources, sources)
                cheap[:, at] = by_source @ (part * terms[term]).sum(axis=1)
                pulls[term] = pulls[term] + part
        cheap[:, -1] = by_source @ own_pull * kernel.noises
        z, radial = x / kernel.lengths, pulls[5] * slope * kernel.roughness
        z2, z3, squares = z * z, z * z * z, np.diag(terms[1])
        far = own_pull * kernel.far_noise * (x * x).sum(axis=1) ** 2
        products = (2 * pulls[1] + 4 * pulls[2] * terms[1] - 4 * radial) @ z
        by_length = z * products + 4 * z2 * (pulls[3] @ z2) + 6 * z3 * (pulls[4] @ z3)
        by_length = -by_length.sum(axis=0) - (4 * radial.sum(axis=1) + 2 * far) @ z2
        by_range = -4 * (radial.sum(axis=1) @ squares - np.vdot(radial, terms[1]))
        by_weight = kernel.own_weights * (terms.reshape(TERMS, -1) @ shared.ravel() @ _HIERARCHY)
        others = [by_range, cheap[0, -1], far @ squares]
        gradient = np.concatenate([by_length, by_weight, others, cheap[1:].ravel()])
        offsets = (parameters - table[0]) / table[1]
        value = (np.vdot(alpha, y) + offsets @ offsets) / 2
        value += self.draws * np.log(np.diag(factor)).sum()
        return float(value), gradient + offsets / table[1]

    def tuned(self, start: Array, table: Array, calls: int) -> tuple[Array, float]:
        """More probable hyperparameters than `start`, and their negative log posterior."""
        units = table[1] ** 0.5

        def function(scaled: Array) -> tuple[float, Array]:
            value, gradient = self.negative_log_posterior(scaled * units, table)
            return value, gradient * units

        bounds = optimize.Bounds(*table[2:] / units)
        options = {"maxfun": calls, "maxiter": calls, "ftol": 1e-4, "maxls": 6}
        found = optimize.minimize(
            function, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x * units, float(found.fun)
