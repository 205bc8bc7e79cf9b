"""Limits in the standard form g <= 0 and h = 0, and their Lagrange multipliers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from mfray.numerics import Array, Mask
from mfray.numerics.tuning import TRUST

_RIDGE = 1e-5  # above the error of a finite difference


@dataclass(frozen=True)
class StandardForm:
    """k scaled functions of m outputs, the *sides*: one per equality and one per finite limit."""

    rows: Array  # (k, m)
    targets: Array
    slack: Array  # how far past zero each one still meets its limit
    equal: Mask
    hard: Mask  # never relaxed, whatever the formulation
    objective_scale: float

    @classmethod
    def of(cls, limits: Array, equalities: Mask, hard: Mask, scales: Array) -> Self:
        """The form of `limits` (2, m). The other arrays have shape (m,)."""
        ends, outputs = np.nonzero(np.isfinite(limits) & [~equalities, np.ones_like(equalities)])
        factors, equal = (2.0 * ends - 1) / scales[outputs], equalities[outputs]
        widths = (limits[1] - limits[0])[outputs] / scales[outputs]
        inside = np.where(equal, widths / 2, np.minimum(TRUST.inside, widths / 4))
        rows = factors[:, None] * np.eye(len(scales))[outputs]
        targets = factors * limits[ends, outputs] - inside
        return cls(rows, targets, inside, equal, hard[outputs], scales[0])

    def at(self, values: Array) -> Array:
        """The sides g and h (k,) of outputs (m,)."""
        return np.asarray(self.rows @ values - self.targets)

    def excess(self, values: Array) -> Array:
        """The violated part (k,) of the sides: g+ and h."""
        sides = self.at(values)
        return np.where(self.equal, sides, np.maximum(sides, 0))

    def violation(self, values: Array) -> float:
        """The norm of the excess."""
        return float(np.linalg.norm(self.excess(values)))

    def objective(self, values: Array) -> float:
        """The scaled objective."""
        return float(values[0] / self.objective_scale)

    def weights(self, multipliers: Array) -> Array:
        """The Lagrangian's factor (m,) on each output, from multipliers (k,)."""
        weights = multipliers @ self.rows
        weights[0] += 1 / self.objective_scale
        return np.asarray(weights)

    def multipliers(
        self, values: Array, jacobian: Array, room: Array, near: float
    ) -> tuple[Array, float]:
        """Least-squares multipliers (k,) of equation 16, and the projected gradient's norm.

        `room` (2, n) is the distance to each lower and upper bound. A limit or bound is active
        if it is `near`.
        """
        slopes, axes = self.rows @ jacobian, np.eye(jacobian.shape[1])
        norms = np.linalg.norm(slopes, axis=1)
        active = (self.equal | (self.at(values) >= -near * norms)) & (norms > 0)
        normals = slopes[active] / norms[active, None]
        columns = np.vstack([normals, -axes[room[0] <= near], axes[room[1] <= near]]).T
        gradient, multipliers = jacobian[0] / self.objective_scale, np.zeros(len(active))
        size = float(np.linalg.norm(gradient))
        if not (columns.size and size):
            return multipliers, size
        least = np.zeros(columns.shape[1])
        least[: active.sum()] = np.where(self.equal[active], -np.inf, 0)
        # Two normals that differ only by rounding would else cancel any gradient between them.
        ridged = np.vstack([columns, _RIDGE * np.eye(len(least))])
        target = np.pad(-gradient / size, (0, len(least)))
        found = optimize.lsq_linear(ridged, target, (least, np.inf), method="bvls")
        multipliers[active] = size * found.x[: active.sum()] / norms[active]
        return multipliers, size * float(np.linalg.norm(found.fun[: len(gradient)]))
