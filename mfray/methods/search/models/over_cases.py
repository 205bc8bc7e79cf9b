"""The model of an objective over cases, made of the models of its cases."""

import numpy as np
from scipy import special

from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.models.warping import Warp


class OverCases:
    """The mean of the parts, or their largest with its kinks rounded off a little."""

    def __init__(self, whole: Warp, parts: dict[int, Warp], is_worst: bool) -> None:
        self._whole, self._parts, self._is_worst = whole, parts, is_worst
        self._rounding = 0.0  # set at the first call, which is at the centre

    def at(self, warped: Array, slopes: Array, radius: float) -> tuple[float, Array]:
        """From all warped outputs (m,) and their slopes: its own, and its derivatives by those."""
        columns, warps = list(self._parts), self._parts.items()
        values = np.array([warp.inverse(warped[at]) for at, warp in warps])
        units = 1 / np.array(
            [w.slope(v) for w, v in zip(self._parts.values(), values, strict=True)]
        )
        value, shares = values.mean(), np.full(len(values), 1 / len(values))
        if self._is_worst:
            change = (
                radius * np.linalg.norm(slopes[columns[values.argmax()]]) * units[values.argmax()]
            )
            self._rounding = self._rounding or max(SEARCH.rounding * change, 1e-300)
            heights = (values - values.max()) / self._rounding
            value = values.max() + self._rounding * special.logsumexp(heights)
            shares = special.softmax(heights)
        derivatives = np.zeros(len(warped))
        derivatives[columns] = shares * units * self._whole.slope(value)
        return float(self._whole(value)), derivatives
