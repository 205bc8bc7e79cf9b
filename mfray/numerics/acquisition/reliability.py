"""The chance that all constraints hold, from their processes. Equations are the chance paper's."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from mfray.numerics import Array, Indices
from mfray.numerics.models.gaussian_process import GaussianProcess
from mfray.numerics.tuning import GP

_POINTS = 64


def chance_within(limits: Array, means: Array, spreads: Array) -> Array:
    """The probability (..., L) that normals of shape (..., L) lie within `limits` (2, L)."""
    spreads, chances = np.maximum(spreads, 1e-100), np.ones(means.shape)
    if np.isfinite(limits[1]).any():
        chances = special.ndtr((limits[1] - means) / spreads)
    if np.isfinite(limits[0]).any():
        chances = chances - special.ndtr((limits[0] - means) / spreads)
    return chances


def joint_chance(limits: Array, means: Array, spreads: Array, correlations: Array) -> Array:
    """The probability (d,) that correlated normals (d, l) all lie within `limits` (2, l).

    By Genz's (1992) separation of variables, at evenly spread points.
    """
    count, size = means.shape
    variances, axes = np.linalg.eigh(correlations)
    roots = np.linalg.cholesky(
        axes * np.maximum(variances, 1e-10)[:, None] @ axes.transpose(0, 2, 1)
    )
    ends = (limits[:, None] - means) / np.maximum(spreads, 1e-100)
    shares = qmc.Sobol(size, scramble=False).random(_POINTS) + 0.5 / _POINTS
    normals, chances = np.zeros((_POINTS, count, size)), np.ones((_POINTS, count))
    for at in range(size):
        shift = (normals * roots[:, at]).sum(axis=2)
        low, high = special.ndtr((ends[:, None, :, at] - shift) / roots[:, at, at])
        chances *= high - low
        normals[:, :, at] = np.clip(special.ndtri(low + shares[:, at, None] * (high - low)), -9, 9)
    return np.asarray(chances.mean(axis=0))


@dataclass(frozen=True)
class Constraints:
    """Independent processes, whose outputs in turn are the L columns of `limits` (2, L)."""

    processes: Sequence[GaussianProcess]
    limits: Array

    def quantile(self, x: Array, level: float) -> tuple[Array, Array]:
        """At designs (q, n), the `level` quantile over u of the worst mean excess, and its spread.

        It is at most zero where the means meet that reliability. It costs far less than
        trajectories, so it picks the designs that get them.
        """
        if not self.processes:
            return np.full(len(x), -1.0), np.zeros(len(x))
        units = np.concatenate([process.units for process in self.processes])
        means = np.concatenate([process.means(x) for process in self.processes])
        lower, upper = self.limits[..., None, None]
        excess = np.maximum(lower - means, means - upper) / units[:, None, None]
        worst, designs = excess.max(axis=0), np.arange(len(x))
        rank = min(math.ceil(level * worst.shape[1]), worst.shape[1]) - 1
        samples = np.argpartition(worst, rank, axis=1)[:, rank]
        columns, spreads, first = excess[:, designs, samples].argmax(axis=0), np.zeros(len(x)), 0
        for process in self.processes:
            own = (first <= columns) & (columns < first + len(process.units))
            spreads[own] = process.spreads_at(x[own], samples[own], columns[own] - first)
            first += len(process.units)
        return worst[designs, samples], spreads / units[columns]


class FeasibilityPosterior:
    """The posterior of the L constraints at one design (1, n), over all M samples.

    Only the samples whose outcome is in doubt are drawn jointly. If there are too many, a part
    stands for them all, by `weights`. The first `plain` samples are always among `samples`.
    """

    def __init__(self, constraints: Constraints, x: Array, count: int, plain: int = 0) -> None:
        processes, self._limits = constraints.processes, constraints.limits
        nothing = [np.zeros((0, count))]
        self.means = np.concatenate(nothing + [each.means(x)[:, 0] for each in processes]).T
        self._spreads = np.concatenate(nothing + [each.spreads(x) for each in processes]).T
        self.chances = chance_within(self._limits, self.means, self._spreads)  # (M, L)
        self._holds, first = np.ones(count), 0
        for process in processes:
            own = slice(first, first := first + len(process.units))
            holds = self.chances[:, own].prod(axis=1)
            is_doubtful = self.chances[:, own] * (1 - self.chances[:, own]) > GP.sure
            if len(rows := np.flatnonzero(is_doubtful.sum(axis=1) > 1)):
                normals = self.means[rows, own], self._spreads[rows, own]
                holds[rows] = joint_chance(
                    self._limits[:, own], *normals, process.correlations(x, rows)
                )
            self._holds *= holds
        weights = _thinned(self._holds * (1 - self._holds)) / count
        self.samples = np.flatnonzero((weights > 0) | (np.arange(count) < plain))
        self.weights = weights[self.samples]
        self._blocks = [each.covariance(x, self.samples) for each in processes if len(self.samples)]

    def trajectories(self, count: int, rng: np.random.Generator) -> Array:
        """The reliability (count,) along each joint trajectory, as in equation 31."""
        holds, first = np.ones((count, len(self.samples)), dtype=bool), 0
        for block in self._blocks:
            outputs, size = block.shape[:2]
            columns = slice(first, first := first + outputs)
            noise = rng.standard_normal((count, outputs * size))
            draws = noise @ _root(block.reshape(outputs * size, -1)).T
            values = draws.reshape(count, outputs, size).transpose(0, 2, 1)
            values = values + self.means[self.samples, columns]
            lower, upper = self._limits[:, columns]
            holds &= ((lower <= values) & (values <= upper)).all(axis=2)
        changes = (holds - self._holds[self.samples]) @ self.weights
        return np.asarray(np.clip(self._holds.mean() + changes, 0, 1))

    @property
    def variance(self) -> float:
        """The mean variance of the indicator of feasibility (equation 20)."""
        return float(self.weights @ (self._holds * (1 - self._holds))[self.samples])

    def nearness(self, columns: Sequence[int]) -> Array:
        """Minus the spreads between these outputs and their nearest limit, at each of `samples`."""
        gaps = np.abs(self._limits[:, None] - self.means[self.samples]).min(axis=0)
        gaps = gaps / np.maximum(self._spreads[self.samples], 1e-100)
        return np.asarray(-gaps[:, columns].min(axis=1))

    def variance_reduction(self, columns: Sequence[int], candidates: Indices) -> Array:
        """The expected fall (c,) of `variance` if these outputs are evaluated at each candidate.

        `candidates` index `samples`. The paper holds the mean fixed, which can see no gain where
        the variance is greatest. Here the mean moves with the answer, which is integrated out.
        """
        rows = np.flatnonzero(self.weights)
        if not (len(rows) and len(columns)):
            return np.zeros(len(candidates))
        moves = np.zeros((len(candidates), len(rows), self.means.shape[1], len(columns)))
        first = 0
        for block in self._blocks:
            own = [at for at, column in enumerate(columns) if 0 <= column - first < len(block)]
            seen = np.array(columns)[own] - first
            for index, candidate in enumerate(candidates if own else []):
                shared = block[:, :, :, candidate][:, :, seen]  # (l, d, k)
                whitened = shared[:, rows] @ np.linalg.inv(_root(shared[seen, candidate])).T
                moves[index][:, first : first + len(block), own] = whitened.transpose(1, 0, 2)
            first += len(block)
        at = self.samples[rows]
        left = np.sqrt(np.maximum(self._spreads[at] ** 2 - (moves**2).sum(axis=3), 0))
        varies = moves.any(axis=(0, 1, 3)) & (self.chances[at].min(axis=0) < 1 - 1e-6)
        shifts = np.einsum("cdlk,zk->zcdl", moves[:, :, varies], _answers(len(columns)))
        means = self.means[at][:, varies] + shifts
        after = chance_within(self._limits[:, varies], means, left[:, :, varies]).prod(axis=3)
        after *= self.chances[at][:, ~varies].prod(axis=1)
        return np.asarray(after.var(axis=0) @ self.weights[rows])


def _thinned(variances: Array) -> Array:
    """Weights of a systematic sample that favours the most doubtful, with 0 for the others."""
    sizes = np.sqrt(np.where(variances > GP.sure, variances, 0))
    if np.count_nonzero(sizes) <= GP.joint_size:
        return np.asarray(1.0 * (sizes > 0))
    shares = np.minimum(GP.joint_size * sizes / sizes.sum(), 1)
    chosen = np.diff(np.floor(np.cumsum(shares) + 0.5), prepend=0) > 0
    return np.asarray(np.divide(1, shares, out=np.zeros(len(shares)), where=chosen))


def _root(covariance: Array) -> Array:
    """A factor of a matrix that rounding may have left slightly indefinite."""
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
    scaled = np.clip(covariance / units / units[:, None], -1, 1)
    np.fill_diagonal(scaled, 1 + 1e-8)
    try:
        return np.asarray(units[:, None] * np.linalg.cholesky(scaled))
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(scaled)
        return np.asarray(units[:, None] * axes * np.sqrt(np.maximum(variances, 1e-8)))


@functools.cache
def _answers(dimension: int) -> Array:
    """Evenly spread standard normal vectors, with a variance of exactly 1."""
    count = 16 if dimension == 1 else 32
    normals = special.ndtri(qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count)
    return np.asarray(normals / normals.std(axis=0))
