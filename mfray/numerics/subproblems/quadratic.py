"""Minimising quadratic models in a box. Column 0 is the objective, and the others constraints."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mfray.numerics import Array, Mask
from mfray.numerics.models.quadratic import QuadraticFit
from mfray.numerics.models.quadratics import Quadratics
from mfray.numerics.ranking import merit_of
from mfray.numerics.tuning import QUADRATIC


@dataclass(frozen=True)
class Region:
    """A box (n,) for a step, and the grid of its discrete variables (0 for the continuous)."""

    lower: Array
    upper: Array
    grid: Array


@dataclass(frozen=True)
class QuadraticSubproblem:
    """The models' problem within `limits` (2, m). `scales` (m,) weighs the violations."""

    fit: QuadraticFit
    limits: Array
    scales: Array
    restores_only: bool = False

    def solve(self, region: Region) -> Array | None:
        """A step (n,) that the models expect to be an improvement, or None."""
        step = self._solve_with_margin(region)
        discrete = region.grid > 0
        if step is not None and (discrete & (region.lower < region.upper)).any():
            grid = np.where(discrete, region.grid, 1.0)
            fixed = np.round(step / grid) * grid
            lower, upper = (np.where(discrete, fixed, end) for end in (region.lower, region.upper))
            step = self._solve_with_margin(Region(lower, upper, region.grid))
        return step

    def _solve_with_margin(self, region: Region) -> Array | None:
        """A step that ends on a modelled limit crosses the true one half the time: stay inside."""
        models, centre = self.fit.models, np.zeros(len(region.lower))
        step = self._minimise(region, self.limits, centre)
        now, then = (merit_of(models.at(each), self.limits, self.scales) for each in (centre, step))
        infeasible = now[0] > 0
        gain = now[0] - then[0] if infeasible else now[1] - then[1]
        if not gain > 0:
            return None
        with np.errstate(invalid="ignore"):
            width = np.nan_to_num(self.limits[1] - self.limits[0], nan=np.inf, posinf=np.inf)
        rounding = 1e-9 * np.abs(models.gradients) @ np.abs(step) + 1e-14 * np.abs(models.values)
        errors = self.fit.error(step)
        for factor in (*QUADRATIC.margins, 0.0):
            widest = QUADRATIC.widest_margin * width
            margin = np.minimum(np.nan_to_num(factor * errors + rounding), widest)
            inside = self.limits + np.array([margin, -margin])
            if merit_of(models.at(step), inside, self.scales)[0] == 0:
                return step
            safer = self._minimise(region, inside, step)
            then = merit_of(models.at(safer), self.limits, self.scales)
            kept = now[0] - then[0] if infeasible else now[1] - then[1]
            if kept >= QUADRATIC.gain_kept * gain and (infeasible or then[0] == 0):
                return safer
        return step

    def _minimise(self, region: Region, limits: Array, start: Array) -> Array:
        """First the least violation, then the least objective that adds nothing to it."""
        free = region.lower < region.upper
        start = np.clip(start, region.lower, region.upper)
        if not free.any():
            return start
        reach = float((region.upper - region.lower).max())
        scaled = _restricted(self.fit.models, start, free, reach)
        box = optimize.Bounds(*(np.array([region.lower, region.upper]) - start)[:, free] / reach)
        sides = _sides(scaled, limits, self.scales)
        point = np.zeros(free.sum())
        if (sides.values > 0).any():
            point = _least_violation(sides, box, gently=self.restores_only)
        if np.isfinite(scaled.values[0]) and not self.restores_only:
            point = _least_objective(scaled, sides, box, point)
        step = start.copy()
        step[free] += reach * point
        return np.asarray(np.clip(step, region.lower, region.upper))


def _restricted(models: Quadratics, origin: Array, free: Mask, reach: float) -> Quadratics:
    gradients, hessians = models.jacobian(origin)[:, free], models.hessians[:, free][:, :, free]
    return Quadratics(models.at(origin), reach * gradients, reach**2 * hessians)


def _sizes(models: Quadratics) -> Array:
    """A bound on how much each model changes within the box."""
    linear = np.abs(models.gradients).sum(axis=1)
    return np.asarray(linear + np.abs(models.hessians).sum(axis=(1, 2)) / 2)


def _sides(models: Quadratics, limits: Array, scales: Array) -> Quadratics:
    """One scaled model per limit that a step can reach, each wanted at or below zero."""
    sides, outputs = np.nonzero(np.isfinite(limits))
    factors = (2.0 * sides - 1) / scales[outputs]
    values = factors * (models.values[outputs] - limits[sides, outputs])
    sizes = _sizes(models)[outputs] / scales[outputs]
    kept = (sizes > 0) & (values + sizes > 0)
    factors, outputs = factors[kept], outputs[kept]
    gradients, hessians = models.gradients[outputs], models.hessians[outputs]
    return Quadratics(values[kept], factors[:, None] * gradients, factors[:, None, None] * hessians)


def _least_violation(sides: Quadratics, box: optimize.Bounds, *, gently: bool) -> Array:
    """`gently` keeps a step that cannot reach the limits in proportion to the gradient.

    Else it would go to a corner of the box, on the word of slopes that may be noise.
    """
    unit = sides.values.max()
    slope = np.maximum(sides.values, 0) @ sides.gradients / unit**2
    room = np.where(slope > 0, -box.lb, box.ub)
    is_out_of_reach = np.abs(slope) @ room < 1
    stiffness = np.abs(slope).max() if gently and is_out_of_reach else 0.0

    def violation(point: Array) -> tuple[float, Array]:
        excess = np.maximum(sides.at(point), 0) / unit
        gradient = excess @ sides.jacobian(point) / unit + stiffness * point
        return float(excess @ excess + stiffness * point @ point), 2 * gradient

    start = np.zeros(sides.gradients.shape[1])
    options = {"maxiter": 60, "ftol": 1e-10, "gtol": 1e-12}
    result = optimize.minimize(
        violation, start, jac=True, bounds=box, method="L-BFGS-B", options=options
    )
    return np.asarray(result.x)


def _least_objective(
    models: Quadratics, sides: Quadratics, box: optimize.Bounds, start: Array
) -> Array:
    gradient, hessian = models.gradients[0], models.hessians[0]
    size = np.linalg.norm(gradient) + np.linalg.norm(hessian) / 10
    if size == 0:
        return start
    gradient, hessian = gradient / size, hessian / size
    sizes = _sizes(sides)
    left = np.maximum(sides.at(start), 0)
    # What is left after a converged first stage is its rounding, and no licence to violate.
    allowed = left if left.max(initial=0) > 1e-3 * sides.values.max(initial=0) else 0 * left
    slack = {
        "type": "ineq",
        "fun": lambda point: (allowed - sides.at(point)) / sizes,
        "jac": lambda point: -sides.jacobian(point) / sizes[:, None],
    }
    result = optimize.minimize(
        lambda point: (point @ (gradient + hessian @ point / 2), gradient + hessian @ point),
        start,
        jac=True,
        bounds=box,
        constraints=[slack] if len(sizes) else [],
        method="SLSQP",
        options={"maxiter": 40, "ftol": 1e-11},
    )
    if not np.isfinite(result.x).all():
        return start
    holds = ((sides.at(result.x) - left) / sizes).max(initial=0) < 1e-6
    return np.asarray(result.x) if holds else start
