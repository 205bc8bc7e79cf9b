"""Cutting planes for the largest of several functions, any of which may have kinks."""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from mfray.numerics import Array


@dataclass(eq=False)
class Bundle:
    """The tangents of k functions at the latest `size` places."""

    size: int
    _tangents: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self._tangents)

    def add(self, place: Array, values: Array, slopes: Array) -> None:
        """Add the tangents at a place (n,), from values (k,) and slopes (k, n)."""
        self._tangents = [*self._tangents, (place, values, slopes)][-self.size :]

    def planes(self, centre: Array, values: Array) -> tuple[Array, Array]:
        """Heights (p, k) at the centre, where the functions have `values`, and slopes (p, k, n).

        A plane that passes above its function there is mirrored below it: that one is not convex.
        """
        errors = [values - at - slopes @ (centre - place) for place, at, slopes in self._tangents]
        return values - np.abs(errors), np.array([slopes for _, _, slopes in self._tangents])


def proximal_step(heights: Array, slopes: Array, t: float, box: Array) -> tuple[Array, float]:
    """The step (n,) in the box (2, n) that minimises the highest plane plus |step|^2 / (2 t).

    Also gives the height of that plane. The arguments are as `Bundle.planes` gives them.
    """
    heights, slopes = heights.ravel(), slopes.reshape(heights.size, -1)
    # In units of t, with the height as a last variable.
    rows = np.column_stack([-slopes, np.ones(len(slopes))])
    found = optimize.minimize(
        lambda u: u[-1] + u[:-1] @ u[:-1] / 2,
        np.zeros(slopes.shape[1] + 1),
        jac=lambda u: np.append(u[:-1], 1.0),
        bounds=[*(box / t).T, (None, None)],
        constraints=optimize.LinearConstraint(rows, (heights - heights.max()) / t),
        method="SLSQP",
        options={"ftol": 1e-14},
    )
    step = np.clip(t * np.nan_to_num(found.x[:-1]), *box)
    return step, float((heights + slopes @ step).max())
