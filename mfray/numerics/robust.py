"""The loss soft_l1 where the scale of the residuals is not known."""

import numpy as np

from mfray.numerics import Array

_NORMAL = 0.7896399592  # the mean of 1 / hypot(1, z) for a standard normal z


def soft_scale(residuals: Array) -> float:
    """The s that minimises sum(hypot(s, r)) - 0.79 n s: Huber's concomitant scale.

    For normal residuals it is their deviation. It bears up to a fifth of outliers.
    """
    squares, scale = residuals**2, float(np.median(np.abs(residuals))) / 2
    # The slope is concave in s and negative here, so Newton's method rises to its root.
    for _ in range(100 if scale > 0 else 0):
        lengths = np.sqrt(scale**2 + squares)
        step = (_NORMAL - np.mean(scale / lengths)) / np.mean(squares / lengths**3)
        scale += float(step)
        if not step > 1e-9 * scale:
            break
    return scale


def soft_norm(residuals: Array) -> tuple[float, Array]:
    """That least value, which is convex and proportional to the residuals, and its gradient."""
    scale = soft_scale(residuals)
    lengths = np.hypot(scale, residuals)
    value = lengths.sum() - _NORMAL * len(residuals) * scale
    return float(value), residuals / np.where(lengths > 0, lengths, 1.0)
