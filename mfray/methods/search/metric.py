"""The shape of the trust region, which is learnt from the models' curvature.

A symmetric matrix, the *stretch* S, gives a step the length |S step|. Its eigenvalues are at
least 1, so the region is a ball that is squeezed across the valley in which the search finds
itself. While the models show little curvature, it stays the ball.
"""

import numpy as np

from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array


def _power(matrix: Array, exponent: float) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.abs(sizes) ** exponent @ axes.T)


def learnt(stretch: Array, curvature: Array, tolerated: float) -> Array:
    """The stretch, moved toward one in whose region the curvature adds at most `tolerated`.

    `curvature` (k, k) is the Hessian in the present region's coordinates, whose radius is 1.
    """
    squeeze, curvature = np.linalg.inv(stretch), _power(curvature, 1)
    flattest = max(np.linalg.eigvalsh(stretch @ curvature @ stretch)[0], tolerated)
    wanted = curvature / flattest + squeeze @ squeeze
    sizes, axes = np.linalg.eigh(wanted)
    factors = np.clip(sizes, 1 / SEARCH.metric_clip, SEARCH.metric_clip) ** SEARCH.metric_rate
    sizes, axes = np.linalg.eigh(stretch @ (axes * factors) @ axes.T @ stretch)
    sizes = np.sqrt(np.maximum(sizes, 1))
    return np.asarray(axes * np.minimum(sizes / sizes[0], SEARCH.most_stretch) @ axes.T)


def frame_of(stretch: Array) -> Array:
    """From steps, as rows, to coordinates along the region's principal axes."""
    sizes, axes = np.linalg.eigh(stretch)
    return np.asarray(axes * sizes)
