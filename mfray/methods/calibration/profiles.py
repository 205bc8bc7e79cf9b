"""Where a wide interval really ends, by one design on each side of the parameter's profile.

The root of chi squared's rise, with all other parameters refitted, is tau(t) = t at t standard
errors if the outputs are linear (Bates and Watts, 1988, section 6.1). A design at about t = 2
gives one true value. Through that goes tau = t / (1 + c t), which is exact if the outputs are
linear in the parameter's inverse, as they nearly are in a time constant or a resistance.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mfray.methods.calibration.precision import ROUGH, Precision
from mfray.numerics import Array

_WIDE = 0.1  # of the parameter's value or range: from this standard error on, it is profiled
_NARROW = 1e-4  # of the range: a smaller error is not wide, however near 0 the value is
_AIM = 2.0  # standard errors
_NEAREST, _FARTHEST = 0.3, 3.0  # the same, for a design that counts
_LONGEST = 0.45  # of the ranges: farther designs are not among a fit's surroundings
_ASTRAY = 1.2  # times t: so far from the fit a design may lie, in all parameters together


@dataclass(frozen=True)
class Side:
    """One way along the profile of a free feature, which raises or lowers its parameter.

    `direction` (k,) moves it by one standard error, and the other features to their best values.
    """

    precision: Precision
    feature: int
    direction: Array
    reach: float  # in standard errors, as far as the bounds allow

    def _nearest(self, steps: Array) -> int | None:
        """Of these steps (p, k), the one along this side that is nearest to the aim."""
        t = steps[:, self.feature] / self.direction[self.feature]
        lengths = np.linalg.norm(steps @ self.precision.jacobian.T, axis=1)
        is_along = (t >= 0.7 * self.reach) & (t <= _FARTHEST) & (lengths <= _ASTRAY * t)
        rows = np.flatnonzero(is_along)
        return int(rows[np.abs(t[rows] - _AIM).argmin()]) if len(rows) else None

    @property
    def is_tried(self) -> bool:
        """Whether a design has run there, with or without an answer."""
        around = self.precision.around
        return self._nearest(np.vstack([around.steps, around.tried])) is not None

    def end(self, value: float, error: float, quantile: float) -> float | None:
        """The parameter's value at which tau is this quantile. None if no design shows it."""
        precision = self.precision
        if (row := self._nearest(precision.around.steps)) is None:
            return None
        point = precision.around.points[row]
        change = precision.change_to(point.values)
        along = precision.jacobian @ self.direction
        refitted = change @ precision.jacobian @ precision.axes[:, precision.is_fixed]
        squared = change @ change - refitted @ refitted + (change @ along) ** 2 / (along @ along)
        move = float(point.x[precision.names[self.feature]]) - value
        bend = 1 / np.sqrt(max(squared, 1e-12)) - error / abs(move)
        t = quantile / (1 - bend * quantile) if bend * quantile < 1 else np.inf
        return value + float(np.sign(move) * t * error)


def sides_of(precision: Precision) -> Iterator[Side]:
    """Those of each parameter whose error is so large that the outputs may bend within it."""
    if precision.surveyor.problem.is_noisy or precision.error > ROUGH:
        return
    deviations = np.sqrt(np.diag(precision.covariance))
    is_vague = precision.standard_errors > _WIDE * np.abs(precision.values)
    is_wide = (deviations > _WIDE) | (is_vague & (deviations > _NARROW))
    for at in np.flatnonzero(is_wide & ~precision.is_undetermined).tolist():
        for direction in np.outer([-1, 1], precision.covariance[at] / deviations[at]):
            moves = direction != 0
            to_bounds = (
                np.where(direction < 0, *precision.around.to_bounds)[moves] / direction[moves]
            )
            reach = min(_AIM, 0.99 * to_bounds.min(), _LONGEST / float(np.linalg.norm(direction)))
            if reach >= _NEAREST:
                yield Side(precision, at, direction, reach)
