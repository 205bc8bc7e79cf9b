"""Making a model agree with the truth at a centre (Eldred and Dunlavy, section II.B)."""

from collections.abc import Callable, Sequence

import numpy as np

from mfray.numerics import Array, Mask
from mfray.numerics.models.smooth import Function, SmoothModel, blend, product, taylor, total
from mfray.numerics.tuning import TRUST

# From the exact correction's Jacobian as a function, its Hessians (m, n, n) at the centre.
Curvature = Callable[[Function], Array]


def _expansion(exact: SmoothModel, centre: Array, order: int, curvature: Curvature) -> SmoothModel:
    gradients = exact.jacobian(centre) if order else None
    hessians = curvature(exact.jacobian) if order == 2 else None
    return taylor(centre, exact.at(centre), gradients, hessians)


def additive(
    truth: SmoothModel, low: SmoothModel, centre: Array, order: int, curvature: Curvature
) -> SmoothModel:
    """The low model plus a Taylor series of its difference from the truth (equation 27)."""
    difference = SmoothModel(
        lambda place: truth.at(place) - low.at(place),
        lambda place: truth.jacobian(place) - low.jacobian(place),
    )
    return total(low, _expansion(difference, centre, order, curvature))


def keeps_its_sign(truth: SmoothModel, low: SmoothModel, centre: Array, radius: float) -> Mask:
    """The outputs (m,) for which a ratio is safe throughout the region."""
    values, reach = low.at(centre), radius * np.abs(low.jacobian(centre)).sum(axis=1)
    return np.asarray((np.abs(values) > reach) & (np.sign(values) == np.sign(truth.at(centre))))


def multiplicative(
    truth: SmoothModel, low: SmoothModel, centre: Array, order: int, hessians: Curvature, safe: Mask
) -> SmoothModel:
    """The low model times a series of the ratio (equation 28) where `safe` (m,), else additive."""

    def divisor(place: Array) -> Array:
        values = low.at(place)
        return np.where(safe & (values != 0), values, np.inf)

    def ratio(place: Array) -> Array:
        return truth.at(place) / divisor(place)

    def jacobian(place: Array) -> Array:
        change = truth.jacobian(place) - ratio(place)[:, None] * low.jacobian(place)
        return change / divisor(place)[:, None]

    scaled = product(low, _expansion(SmoothModel(ratio, jacobian), centre, order, hessians))
    return blend(safe, scaled, additive(truth, low, centre, order, hessians))


def combined(added: SmoothModel, scaled: SmoothModel, place: Array, values: Array) -> SmoothModel:
    """The blend of equation 29, whose gamma also matches `values` (m,) at an earlier place."""
    first, second = added.at(place), scaled.at(place)
    differ = np.abs(first - second) > 1e-12 * np.abs(first)
    gamma = np.divide(values - second, first - second, out=np.ones(len(values)), where=differ)
    return blend(np.clip(gamma, *TRUST.gammas), added, scaled)


def space_mapped(
    truth: SmoothModel, low: SmoothModel, places: Sequence[Array], room: Array, outputs: Mask
) -> SmoothModel:
    """The low model at shifted variables, so that these outputs match the truth at these places.

    The shift lies within `room` (2, n). It is one damped Gauss-Newton step of parameter extraction.
    """
    slopes = low.jacobian(places[0])[outputs]
    norms = np.linalg.norm(slopes, axis=1)
    norms[norms == 0] = np.inf
    misses = np.mean([(truth.at(place) - low.at(place))[outputs] for place in places], axis=0)
    slopes, damping = slopes / norms[:, None], TRUST.mapping_damping * np.eye(slopes.shape[1])
    shift = np.linalg.solve(slopes.T @ slopes + damping, slopes.T @ np.nan_to_num(misses / norms))
    shift = np.clip(shift, *room)
    return SmoothModel(
        lambda place: low.at(place + shift), lambda place: low.jacobian(place + shift)
    )


def quasi_newton(places: Sequence[Array], jacobians: Sequence[Array]) -> Array:
    """Symmetric rank-one Hessians (m, n, n) from zero. Unlike BFGS, they may be indefinite."""
    outputs, dimension = jacobians[0].shape
    hessians = np.zeros((outputs, dimension, dimension))
    for step, change in zip(np.diff(places, axis=0), np.diff(jacobians, axis=0), strict=True):
        misses = change - hessians @ step
        along = misses @ step
        is_stable = np.abs(along) > 1e-5 * np.linalg.norm(misses, axis=1) * np.linalg.norm(step)
        for output in np.flatnonzero(is_stable):
            hessians[output] += np.outer(misses[output], misses[output]) / along[output]
    return hessians
