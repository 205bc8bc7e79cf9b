"""Minimising a smooth model in a box, with constraints that may be out of reach."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from mfray.numerics import Array, Mask

Model = Callable[[Array], tuple[Array, Array]]  # from x (n,) to values (m,) and gradients (m, n)


def solve_elastic(
    model: Model,
    limits: Array,
    equal: Mask,
    start: Array,
    box: Array,
    price: float,
    curvature: Array | None = None,
) -> tuple[Array, Array]:
    """The x in the box (2, n) with the least value 0 within the limits (2, m), by SLSQP.

    Equalities, and the limits that the start violates, may be missed at this price per unit: the
    elastic mode of Gill, Murray and Saunders (2005). The multipliers (m,) are returned too, which
    are positive at an upper limit and negative at a lower one.

    SLSQP takes every curvature over the box for 1 until it has learnt better. Where a known
    `curvature` (n, n) adds to that, it gets coordinates in which this is so.
    """
    start, free = np.clip(start, *box), np.flatnonzero(box[0] < box[1])
    if not (size := len(free)):
        return start, np.zeros(len(equal))
    units, equalities = np.abs(box[:, free]).max(axis=0), np.flatnonzero(equal)
    sides, columns = np.nonzero(np.isfinite(limits) & ~equal)
    sides, columns = np.append(np.ones_like(equalities), sides), np.append(equalities, columns)
    signs, targets = 2.0 * sides - 1, limits[sides, columns]
    basis, first = np.diag(units), start[free] / units
    if curvature is not None:
        sizes, axes = np.linalg.eigh(basis @ curvature[np.ix_(free, free)] @ basis)
        stretches = np.sqrt(1 + np.maximum(sizes, 0))
        basis, first = basis @ axes / stretches, first @ axes * stretches
    memory: dict[bytes, tuple[Array, Array, Array]] = {}

    def at(z: Array) -> tuple[Array, Array, Array]:
        if (key := z.tobytes()) not in memory:
            x = start.copy()
            x[free] = np.clip(basis @ z[:size], *box[:, free])
            memory.clear()
            memory[key] = x, *model(x)
        return memory[key]

    def excess(z: Array) -> Array:
        return np.asarray(signs * (at(z)[1][columns] - targets))

    def merit(z: Array) -> float:
        missed = np.where(equal[columns], np.abs(excess(z)), np.maximum(excess(z), 0))
        return float(at(z)[1][0] + price * np.maximum(missed - 1e-8, 0).sum())

    identity = np.eye(len(columns)) / price
    slack = np.hstack(
        [identity[:, (excess(first) > 0) | equal[columns]], -identity[:, equal[columns]]]
    )
    first = np.append(first, np.maximum(excess(first) @ slack, 0) * price**2)

    def objective(z: Array) -> tuple[float, Array]:
        _, values, slopes = at(z)
        return values[0] + z[size:].sum(), np.append(
            slopes[0, free] @ basis, np.ones(len(z) - size)
        )

    def room(z: Array, rows: slice) -> Array:
        return np.asarray((slack @ z[size:] - excess(z))[rows])

    def room_slopes(z: Array, rows: slice) -> Array:
        return np.hstack([-signs[:, None] * at(z)[2][columns][:, free] @ basis, slack])[rows]

    ends = np.hstack([box[:, free] / units, np.tile([[0], [np.inf]], slack.shape[1])])
    parts = {"eq": slice(len(equalities)), "ineq": slice(len(equalities), None)}
    constraints = [
        {"type": kind, "fun": room, "jac": room_slopes, "args": (rows,)}
        for kind, rows in parts.items()
        if len(columns[rows])
    ]
    tolerance = 1e-8
    if curvature is not None:  # the box is oblique in those coordinates
        ends[:, :size] = [[-np.inf], [np.inf]]
        walls = np.hstack([basis / units[:, None], np.zeros((size, slack.shape[1]))])
        walls, gaps = np.vstack([walls, -walls]), (box[:, free] / units * [[1], [-1]]).ravel()
        constraints += [{"type": "ineq", "fun": lambda z: walls @ z - gaps, "jac": lambda z: walls}]
        # Across a narrow valley, the whole gain may be below the usual tolerance.
        tolerance *= np.clip(1e4 * (objective(first)[1] ** 2).sum(), 1e-8, 1)
    found = optimize.minimize(
        objective,
        first,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*ends),
        constraints=constraints,
        options={"maxiter": 40, "ftol": tolerance},
    )
    multipliers = np.zeros(len(equal))
    prices = np.clip(np.nan_to_num(found.multipliers[: len(columns)]), -price, price)
    np.add.at(multipliers, columns, signs * prices)
    return at(min(first, np.nan_to_num(found.x), key=merit))[0], multipliers
