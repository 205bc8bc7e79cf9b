"""How much the measurements of a group scatter, and what each is worth under its loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfray.numerics import Array
from mfray.numerics.robust import soft_scale
from mfray.problem.fit import Group
from mfray.problem.measurements import Loss

_MEDIAN_SIZE = 0.6745  # of a standard normal number
# Each loss's slope over that of the square, at a residual in sigmas.
_WEIGHTS: dict[Loss, Callable[[Array], Array]] = {
    "squares": np.ones_like,
    "soft_l1": lambda z: 1 / np.hypot(1, z),
    "absolute": lambda z: 0.5 / np.maximum(np.abs(z), 1e-4),
    "huber": lambda z: 1 / np.maximum(np.abs(z), 1),
    "cauchy": lambda z: 1 / (1 + z**2),
    "arctan": lambda z: 1 / (1 + z**4),
}


@dataclass(frozen=True)
class Scatter:
    """In units of the group's scales. The fit is as precise as plain squares with `effective`."""

    sigma: float  # as given, or else as estimated
    effective: float


def weights_of(group: Group, residuals: Array, sigma: float) -> Array:
    """With which a weighted sum of these residuals' squares has the misfit's own slope."""
    weights = _WEIGHTS[group.loss](residuals / sigma) / sigma**2
    if group.is_known:
        return weights
    return np.asarray(weights / max(float(np.mean(weights * residuals**2)), 0.1))


def is_exact(group: Group, residuals: Array) -> bool:
    """Whether they are so far below the measurements' size that rounding may be all they are."""
    is_within_sigma = not group.is_known or np.abs(residuals).max() < 1e-3
    return bool(np.abs(residuals).max() < group.least_sigma / 100 and is_within_sigma)


def typical_size(residuals: Array, absorbed: float) -> float:
    """Their deviation by the median, without the so many smallest that the parameters absorb."""
    sizes = np.sort(np.abs(residuals))[min(round(absorbed), len(residuals) - 1) :]
    return float(np.median(sizes)) / _MEDIAN_SIZE


def scatter_of(group: Group, residuals: Array, absorbed: float, least: float) -> Scatter:
    """`absorbed` is the group's share of the parameters. No estimate is below `least`."""
    left = max(len(residuals) - absorbed, 1e-9)
    if group.loss == "squares":
        sigma = 1.0 if group.is_known else max(float(residuals @ residuals / left) ** 0.5, least)
        return Scatter(sigma, sigma)
    if group.loss == "absolute":  # a median has pi / 2 times the variance of a mean
        size = max(typical_size(residuals, absorbed), least)
        sigma = 1.0 if group.is_known else size
        return Scatter(sigma, max(size, sigma) * (np.pi / 2) ** 0.5)
    sigma = 1.0 if group.is_known else max(soft_scale(residuals), least)

    def pull(z: Array) -> Array:
        return z * _WEIGHTS[group.loss](z)

    # Huber's variance of an M-estimate (Robust Statistics, section 7.6).
    z = residuals / sigma
    stiffness = max(float(np.mean(pull(z + 1e-4) - pull(z - 1e-4))) / 2e-4, 1e-3)
    effective = sigma * float(pull(z) @ pull(z) / left) ** 0.5 / stiffness
    return Scatter(sigma, max(effective, sigma if group.is_known else least))
