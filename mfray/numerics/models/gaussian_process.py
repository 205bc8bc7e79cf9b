"""Gaussian processes over design variables x and uncertain inputs u (Pelamatti et al.)."""

import copy
from dataclasses import astuple, replace
from typing import Any, Self

import numpy as np

from mfray.numerics import Array, Indices
from mfray.numerics.models.likelihood import Kernel, Observations, matern
from mfray.numerics.models.surrogates import inverse_factor


def standardised(data: Observations, outputs: int) -> tuple[Observations, Array, Array]:
    """The data with mean 0 and variance 1 per output, and the former means and deviations (l,)."""
    values, means, units = data.values.copy(), np.zeros(outputs), np.ones(outputs)
    for output in range(outputs):
        own = values[data.output == output]
        means[output] = own.mean() if np.ptp(own) else own[0]
        units[output] = own.std() if np.ptp(own) else 1e-6 * abs(own[0]) or 1e-100
        values[data.output == output] = (own - means[output]) / units[output]
    return replace(data, values=values), means, units


class GaussianProcess:
    """The posterior of l coupled outputs, in their own units, at M fixed `samples` of u."""

    def __init__(self, data: Observations, outputs: int, parameters: Array, samples: Array) -> None:
        data, self._means, self.units = standardised(data, outputs)
        self._kernel = Kernel.unpack(parameters, data, outputs)
        self._between, self._samples = self._kernel.between, samples
        self._condition(data)
        # The variance is estimated too, which widens it as in a Student t.
        self._variance = float(self._weights @ data.values) / max(len(data.values) - outputs - 2, 1)
        self._self_similarity: float | None = None

    def _condition(self, data: Observations) -> None:
        self._data = data
        self._whitener = inverse_factor(self._kernel.gram(data), 1e-13)
        self._weights = self._whitener.T @ (self._whitener @ data.values)
        self._over_u = matern(data.u, self._samples, self._kernel.u_lengths)  # (t, M)
        self._links = self._between[:, data.output]  # (l, t)

    def believing(self, x: Array, u: Array, outputs: Indices) -> Self:
        """The posterior if running evaluations return what it expects (the kriging believer)."""
        cross = self._over_x(x) * matern(u, self._data.u, self._kernel.u_lengths)
        new = (x, u, outputs, (cross * self._links[outputs]) @ self._weights)
        joined: Any = map(np.concatenate, zip(astuple(self._data), new, strict=True))
        process = copy.copy(self)
        process._condition(Observations(*joined))
        return process

    def _over_x(self, x: Array) -> Array:
        return matern(np.atleast_2d(x), self._data.x, self._kernel.x_lengths)

    def _spread(self, cross: Array, outputs: Indices | int) -> Array:
        """The spread (q,) of new evaluations, from their covariances (q, t) with the data."""
        explained = cross @ self._whitener.T
        prior = np.diag(self._between)[outputs]
        left = np.maximum(prior - np.einsum("qt,qt->q", explained, explained), 0)
        variance = self._variance * (left + self._kernel.nugget * prior)
        return np.asarray(self.units[outputs] * np.sqrt(variance))

    def means(self, x: Array) -> Array:
        """The means (l, q, M) at designs (q, n) and all samples."""
        scaled = (self._over_x(x) * (self._links * self._weights)[:, None]) @ self._over_u
        return np.asarray(self._means[:, None, None] + self.units[:, None, None] * scaled)

    def spreads_at(self, x: Array, samples: Indices, outputs: Indices) -> Array:
        """The spreads (q,) at q triples of a design, a sample's index and an output."""
        cross = self._over_x(x) * self._over_u[:, samples].T
        return self._spread(cross * self._links[outputs], outputs)

    def spreads(self, x: Array) -> Array:
        """The spreads (l, M) at one design and all samples."""
        cross = self._over_x(x) * self._over_u.T
        return np.array([self._spread(cross * link, at) for at, link in enumerate(self._links)])

    def correlations(self, x: Array, samples: Indices) -> Array:
        """The correlations (d, l, l) between the outputs, at one design and each of d samples."""
        cross = self._over_x(x) * self._over_u[:, samples].T
        explained = (self._links[:, None] * cross) @ self._whitener.T  # (l, d, t)
        left = (1 + self._kernel.nugget) * self._between - np.einsum(
            "idt,jdt->dij", explained, explained
        )
        spreads = np.sqrt(np.maximum(np.einsum("dii->di", left), 1e-300))
        return np.asarray(np.clip(left / spreads[:, None] / spreads[:, :, None], -1, 1))

    def share_explained(self, x: Array, u: Array, output: int) -> float:
        """The share of the variance at the first of two designs that the second would remove."""
        cross = (
            self._over_x(x) * matern(u, self._data.u, self._kernel.u_lengths) * self._links[output]
        )
        explained, own = cross @ self._whitener.T, self._between[output, output]
        left = own * (matern(x, x, self._kernel.x_lengths) + self._kernel.nugget * np.eye(2))
        left -= explained @ explained.T
        return float(left[0, 1] ** 2 / max(left[0, 0] * left[1, 1], 1e-300))

    def covariance(self, x: Array, samples: Indices) -> Array:
        """The covariance (l, d, l, d) at one design between d samples."""
        cross = self._over_x(x) * self._over_u[:, samples].T
        explained = (self._links[:, None] * cross).reshape(-1, cross.shape[1]) @ self._whitener.T
        u, outputs = self._samples[samples], len(self.units)
        prior = matern(u, u, self._kernel.u_lengths) + self._kernel.nugget * np.eye(len(u))
        units = np.repeat(self.units, len(u))
        left = np.kron(self._between, prior) - explained @ explained.T
        covariance = self._variance * np.outer(units, units) * left
        return np.asarray(covariance).reshape(outputs, len(u), outputs, len(u))

    def average(self, x: Array) -> tuple[Array, Array]:
        """The mean and spread (q,) of a lone output's mean over u (equations 11 and 12)."""
        if self._self_similarity is None:
            parts = np.array_split(self._samples, -(-len(self._samples) // 256))
            sums = (matern(part, self._samples, self._kernel.u_lengths).sum() for part in parts)
            self._self_similarity = sum(sums) / len(self._samples) ** 2
        cross = self._over_x(x) * self._over_u.mean(axis=1)
        left = self._self_similarity - ((cross @ self._whitener.T) ** 2).sum(axis=1)
        spread = np.sqrt(self._variance * np.maximum(left, 1e-15))
        return self._means[0] + self.units[0] * (cross @ self._weights), self.units[0] * spread

    def average_shifts(self, x: Array, samples: Indices) -> Array:
        """The spread (d,) of the change in `average` that an evaluation at each sample makes."""
        over_x = self._over_x(x)
        cross = over_x * self._over_u[:, samples].T
        whole = self._whitener @ (over_x[0] * self._over_u.mean(axis=1))
        prior = matern(self._samples[samples], self._samples, self._kernel.u_lengths).mean(axis=1)
        shared = self.units[0] ** 2 * self._variance * (prior - cross @ (self._whitener.T @ whole))
        return np.asarray(np.abs(shared) / np.maximum(self._spread(cross, 0), 1e-300))
