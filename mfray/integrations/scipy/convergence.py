"""SciPy's derivatives at a fit, and its three tests of whether that has converged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from mfray.engine.history import History
from mfray.integrations.scipy.fit import ScipyFit
from mfray.methods.calibration.precision import GOOD_ENOUGH, Precision
from mfray.methods.calibration.surroundings import Surveyor
from mfray.numerics import Array

GTOL, FTOL, XTOL = 1, 2, 3  # SciPy's statuses
_ON_BOUND = 1e-8  # of the variable's size
_LEFT_AFTER_STEP = 0.01  # of the gain of SciPy's last step, which is what its ftol limits
_FINEST_SLOPES = 1e-5  # the least relative error that the tests ask of the Jacobian


@dataclass(frozen=True)
class Tolerances:
    """0 switches a test off."""

    ftol: float
    xtol: float
    gtol: float


class Linearised:
    """The fit around one point, with the Jacobian that the run's evaluations give."""

    def __init__(self, fit: ScipyFit, history: History, point: dict[str, Any], residuals: Array):
        self._fit, self._history, self._point = fit, history, point
        self._x, self._cost = fit.scaling.x_of(point), fit.cost(residuals)
        self._step_bounds = np.array([fit.scaling.lower, fit.scaling.upper]) - self._x
        self._residuals, self._jacobian = residuals, fit.jacobian(history, point)
        _, self._weights, curvature = fit.loss.at(residuals)
        self._stiffness = self._weights + 2 * curvature * (residuals / fit.loss.scale) ** 2
        self._gradient = self._jacobian.T @ (self._weights * residuals)
        ahead = np.abs(np.where(self._gradient > 0, *self._step_bounds))  # downhill
        self._optimality = float(np.abs(self._gradient * np.where(np.isinf(ahead), 1, ahead)).max())

    @property
    def fields(self) -> dict[str, Any]:
        """Those of SciPy's result. `jac` is weighted, so that J^T J is a robust cost's Hessian."""
        size = np.minimum(self._fit.scaling.sizes, np.ptp(self._step_bounds, axis=0))
        is_on = np.abs(self._step_bounds) <= _ON_BOUND * np.maximum(np.abs(self._x), size)
        roots = np.sqrt(np.maximum(self._stiffness, np.finfo(float).eps))
        return {
            "jac": self._jacobian * roots[:, None],
            "grad": self._gradient,
            "optimality": self._optimality,
            "active_mask": is_on[1].astype(int) - is_on[0],
        }

    def status(self, tolerances: Tolerances) -> int | None:
        """The first test that holds.

        SciPy judges the step that it has just taken. The search's steps also explore, so these
        tests judge the Gauss-Newton step that is left.
        """
        if not np.isfinite(self._jacobian).all():
            return None
        roots = np.sqrt(np.maximum(self._weights, 0))
        matrix, wanted = self._jacobian * roots[:, None], -self._residuals * roots
        # In these units, neither the residuals' size nor the variables' matters to the solver.
        size, norms = np.linalg.norm(wanted) or 1.0, np.linalg.norm(matrix, axis=0)
        units = size / np.where(norms > 0, norms, size)
        step = (
            units
            * lsq_linear(matrix * units / size, wanted / size, self._step_bounds / units, "bvls").x
        )
        gain = -self._gradient @ step - 0.5 * np.sum((matrix @ step) ** 2)
        # The cosine between the residuals and the Jacobian's span, so that units do not matter.
        if np.linalg.norm(matrix @ step) < tolerances.gtol * size:
            return GTOL
        if abs(gain) < _LEFT_AFTER_STEP * tolerances.ftol * abs(self._cost):
            return FTOL
        reach = tolerances.xtol * (tolerances.xtol * self._fit.scaling.sizes + np.abs(self._x))
        return XTOL if (np.abs(step) < reach).all() else None

    def is_accurate(self, tolerances: Tolerances) -> bool:
        """Whether the Jacobian can be believed: a gain is uncertain by the square of its error."""
        best, loosest = self._history.best, max(vars(tolerances).values())
        precision = best and Precision.at(Surveyor(self._history), self._point, best.values)
        wanted = min(max(loosest**0.5, _FINEST_SLOPES), GOOD_ENOUGH)
        return bool(precision and precision.error <= wanted)
