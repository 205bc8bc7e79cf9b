"""The covariance of fitted parameters, from the residuals' Jacobian and its own error."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize

from mfray.methods.calibration.scatter import Scatter, is_exact, scatter_of, weights_of
from mfray.methods.calibration.surroundings import Surroundings, Surveyor, null_space
from mfray.numerics import Array, Mask
from mfray.numerics.models.slopes import Slopes, slopes_from
from mfray.records import Outputs, Value

GOOD_ENOUGH = 0.02  # the Jacobian's relative error, in the direction in which that is largest
ROUGH = 0.1  # the same, from which the standard errors are called rough
_CLOSE = 0.01  # of the ranges
_SIGNIFICANT = 5.0  # times its own error: a smaller singular value may be 0
_ROUNDING = 1e-8  # of a slope, and of the measurements' size
_ALONG = 0.999  # of a feature's square within the axes that are not fixed: it is one of them
_ON_BOUND = 1e-6  # of the range
_PRESSURE = 4.0  # what chi squared gains over a range, from which the data prefer one end
_WALL = 3  # failures just ahead of the fit


class Residuals:
    """The simulated values less the measured ones, over their scales, as one vector."""

    def __init__(self, surveyor: Surveyor) -> None:
        self.groups = groups = surveyor.problem.layout.fit_groups
        self.entries = [entry for group in groups for entry in group.entries]
        self._measured = np.concatenate([group.values for group in groups])
        self.scales = np.concatenate([group.scales for group in groups])
        self._ends = np.cumsum([len(group.entries) for group in groups])[:-1]

    def of(self, values: Outputs) -> Array:
        """NaN where an output has no value."""
        simulated = np.array([*map(values.get, self.entries)], dtype=float)
        return np.asarray((simulated - self._measured) / self.scales)

    def split(self, values: Array) -> list[Array]:
        """The part of each group."""
        return np.split(values, self._ends)

    def scatters(self, residuals: Array, leverages: Array) -> list[Scatter]:
        """Of each group."""
        share = 1.0 if len(self.groups) > 1 else _ROUNDING  # as in the misfit, or next to nothing
        parts = zip(self.groups, self.split(residuals), self.split(leverages), strict=True)
        return [scatter_of(g, own, shares.sum(), share * g.least_sigma) for g, own, shares in parts]

    def weights(self, residuals: Array, scatters: list[Scatter]) -> Array:
        """As `weights_of`, for all groups."""
        groups = zip(self.groups, self.split(residuals), scatters, strict=True)
        return np.concatenate([weights_of(g, own, each.sigma) for g, own, each in groups])

    def units(self, scatters: list[Scatter]) -> Array:
        """The effective deviation of each residual."""
        sizes = [len(group.entries) for group in self.groups]
        return np.repeat([each.effective for each in scatters], sizes)


class Precision:
    """In the k free features. `jacobian` (m, k) is of the residuals over their deviations.

    `axes` (k, q) are conjugate axes, each one standard error long, of the directions that keep
    the equalities. Where the data do not fix an axis, it has the length from which they might.
    """

    def __init__(
        self,
        surveyor: Surveyor,
        around: Surroundings,
        values: Outputs,
        slopes: Slopes,
        units: Array,
    ) -> None:
        """`slopes` are of the residuals in these `units`, and then of the constraints."""
        self.surveyor, self.around, self.slopes, self._values = surveyor, around, slopes, values
        self.layout, count = Residuals(surveyor), len(units)
        known = self.layout.of(values)
        self.residuals = np.where(np.isnan(known), slopes.values[:count] * units, known)
        pairs = zip(surveyor.problem.constraints, slopes.jacobian[count:], strict=True)
        normals = [around.normals.get(name, regressed) for name, regressed in pairs]
        self._normals = np.reshape(normals, (-1, len(around.free)))
        is_equality = [each.equals is not None for each in surveyor.problem.constraints.values()]
        self._along = null_space(self._normals[np.array(is_equality, dtype=bool)])
        self.jacobian = slopes.jacobian[:count]
        self._decompose()
        self.leverages = ((self.jacobian @ self.axes[:, self.is_fixed]) ** 2).sum(axis=1)
        self.scatters = self.layout.scatters(self.residuals, self.leverages)
        self._units = self.layout.units(self.scatters)
        ratios = units / self._units
        self.jacobian, self.rescaling = self.jacobian * ratios[:, None], float(np.median(ratios))
        self._decompose(self.rescaling)

    @classmethod
    def at(cls, surveyor: Surveyor, x: Mapping[str, Value], values: Outputs) -> Self | None:
        """None if too few points lie around this design."""
        around, layout = surveyor.around(x), Residuals(surveyor)
        if not (around.along.size and around.points):
            return None
        residuals = np.array([layout.of(point.values) for point in around.points])
        if not np.isfinite(residuals).all():
            return None
        nearest = residuals[np.linalg.norm(around.steps, axis=1).argmin()]
        shares = np.full(len(nearest), min(len(around.free) / len(nearest), 0.9))
        units = layout.units(layout.scatters(nearest, shares))
        names = surveyor.problem.constraints
        limited = np.array([[*map(p.values.get, names)] for p in around.points], dtype=float)
        y = np.hstack([residuals / units, np.nan_to_num(limited)])
        with np.errstate(all="ignore"):
            slopes = slopes_from(around.steps @ around.along, y, len(units))
        if slopes is None or not np.isfinite(slopes.covariance).all():
            return None
        covariance = around.along @ slopes.covariance @ around.along.T
        slopes = replace(slopes, jacobian=slopes.jacobian @ around.along.T, covariance=covariance)
        return cls(surveyor, around, values, slopes, units)

    def _decompose(self, rescaling: float = 1.0) -> None:
        """Into the directions with the most and the least slope for its error."""
        jacobian = self.jacobian @ self._along
        errors = rescaling**2 * self._along.T @ self.slopes.covariance @ self._along
        errors += np.diag((_ROUNDING * np.linalg.norm(jacobian, axis=0)) ** 2 + 1e-200)
        sizes = np.sqrt(np.abs(np.diag(errors)))
        variances, turned = np.linalg.eigh(errors / sizes / sizes[:, None])
        unit_error = turned / np.sqrt(np.maximum(variances, 1e-15)) / sizes[:, None]
        _, ratios, directions = np.linalg.svd(np.linalg.qr(jacobian @ unit_error, mode="r"))
        self._ratios = np.pad(ratios, (0, len(directions) - len(ratios)))
        self._unit_error = self._along @ unit_error @ directions.T
        self.is_fixed: Mask = self._ratios > _SIGNIFICANT
        if (is_loose := ~self.is_fixed).any():
            # Their ratios are all chance, so a short, uncertain axis could hide among long ones.
            mixed = self._unit_error[:, is_loose]
            self._unit_error[:, is_loose] = apart = mixed @ np.linalg.svd(mixed)[2].T
            self._ratios[is_loose] = np.linalg.norm(self.jacobian @ apart, axis=0)
        self.axes = self._unit_error / np.maximum(self._ratios, _SIGNIFICANT)
        loose = np.linalg.qr(self.axes[:, ~self.is_fixed])[0]
        self.axes[:, self.is_fixed] -= loose @ (loose.T @ self.axes[:, self.is_fixed])

    @cached_property
    def slope_errors(self) -> tuple[Array, Array]:
        """The Jacobian's relative errors (q,) along steps (k, q) of about a standard error."""
        # Beyond a variable's range, it does not matter how far an axis reaches.
        reaches = np.maximum(self._ratios, np.linalg.norm(self._unit_error, axis=0))
        order = np.argsort(-reaches)
        return 1 / reaches[order], (self._unit_error / reaches)[:, order]

    @property
    def error(self) -> float:
        """The largest of those."""
        return float(self.slope_errors[0].max(initial=0))

    @property
    def is_crowded(self) -> bool:
        """Whether the search has closed in: a point for each parameter lies close to the centre.

        Along axes that the data do not fix, it wanders for ever.
        """
        is_loose = ~self.is_fixed & (self._ratios.max(initial=0) > 1 / ROUGH)
        across = null_space(self.axes[:, is_loose].T)
        distances = np.linalg.norm(self.around.steps @ across, axis=1)
        return bool((distances < _CLOSE).sum() > len(self.around.free))

    @property
    def is_telling(self) -> bool:
        """Else it is for lack of points nearby, and not of data, that some axes are not fixed."""
        is_noisy = self.surveyor.problem.is_noisy  # then a crowd shows least of all
        return bool(self.is_fixed.all()) or self.error < ROUGH or (self.is_crowded and not is_noisy)

    @cached_property
    def covariance(self) -> Array:
        """It holds for the features that are not undetermined."""
        loose = self.loose_axes
        return np.asarray(
            self.axes[:, self.is_fixed] @ self.axes[:, self.is_fixed].T + loose @ loose.T
        )

    @cached_property
    def names(self) -> list[str]:
        """The variable of each free feature."""
        features = self.surveyor.features
        return [features.space.names[at] for at in features.variable_of[self.around.free]]

    @cached_property
    def _variables(self) -> tuple[Array, Array]:
        """Their values (k,) at the fit, and their derivatives by the features."""
        values, derivatives = self.surveyor.features.numbers(self.around.centre)
        rows = [[*self.surveyor.problem.variables].index(name) for name in self.names]
        return values[rows], derivatives[rows, self.around.free]

    @property
    def values(self) -> Array:
        """Those of the variables (k,) at the fit."""
        return self._variables[0]

    @property
    def standard_errors(self) -> Array:
        """In the variables' own units, shape (k,)."""
        return np.asarray(np.sqrt(np.diag(self.covariance)) * np.abs(self._variables[1]))

    @property
    def correlation(self) -> Array:
        """Of the variables, shape (k, k)."""
        deviations = np.sqrt(np.diag(self.covariance))
        signed = np.where(deviations > 0, deviations, np.inf) * np.where(
            self._variables[1] < 0, -1, 1
        )
        correlation = np.clip(self.covariance / np.outer(signed, signed), -1, 1)
        np.fill_diagonal(correlation, 1)
        return np.asarray(correlation)

    def change_to(self, values: Outputs) -> Array:
        """Of the residuals (m,) from the fit to these outputs, over their deviations."""
        return np.asarray((self.layout.of(values) - self.residuals) / self._units)

    @property
    def loose_axes(self) -> Array:
        """Those that the data do not fix, no longer than a range."""
        loose = self.axes[:, ~self.is_fixed]
        return np.asarray(loose / np.maximum(np.linalg.norm(loose, axis=0), 1))

    @cached_property
    def is_undetermined(self) -> Mask:
        """Which features are mostly moved by those, or fit alike all over their range."""
        variances, ranges = np.diag(self.covariance), np.ptp(self.around.to_bounds, axis=0)
        is_moved = 2 * (self.loose_axes**2).sum(axis=1) > variances
        return np.asarray(is_moved | ((variances > ranges**2) & ~self.is_pressed))

    @property
    def has_effect(self) -> Mask:
        """Which features the data would fix if all others were known."""
        loose = np.linalg.qr(self.axes[:, ~self.is_fixed])[0]
        is_across = (loose**2).sum(axis=1) < _ALONG
        return np.asarray(is_across & (np.linalg.norm(self.jacobian, axis=0) > 1))

    @property
    def is_on_bound(self) -> Mask:
        return np.asarray(np.abs(self.around.to_bounds).min(axis=0) < _ON_BOUND)

    @cached_property
    def is_pressed(self) -> Mask:
        """Which features the data press against a bound, however narrow their range."""
        weighted = self.layout.weights(self.residuals, self.scatters) * self.residuals
        inward = np.clip(self.around.to_bounds, -1, 1).sum(axis=0)  # an open side counts as a range
        gains = 2 * (weighted * self._units) @ self.jacobian * inward
        errors = self.rescaling * np.sqrt(np.abs(np.diag(self.slopes.covariance)))
        has_slope = np.linalg.norm(self.jacobian, axis=0) > _SIGNIFICANT * errors
        return np.asarray(self.is_on_bound & has_slope & (gains > _PRESSURE))

    @cached_property
    def is_active(self) -> Mask:
        """Which constraints are within a tenth of a standard error of a limit, or beyond it."""
        constraints = self.surveyor.problem.constraints.items()
        excess = np.array([each.excess(self._values.get(name)) for name, each in constraints])
        spreads = np.linalg.norm(self._normals @ self.axes[:, self.is_fixed], axis=1)
        return np.asarray((excess > -0.1 * spreads) & (spreads > 0))

    @cached_property
    def last_step(self) -> Array:
        """To the least misfit if the residuals were linear, along the active limits."""
        stiff = self._normals[self.is_active]
        spreads = np.linalg.norm(stiff @ self.axes, axis=1)[:, None]
        damping = np.linalg.pinv(self.axes)[~self.is_fixed]
        held = np.vstack([1e3 * stiff / spreads, damping, 1e6 * null_space(self._along.T).T])
        lengths = np.maximum(np.linalg.norm(self.axes, axis=1), 1e-150)
        box = np.array(
            [
                np.minimum(self.around.to_bounds[0], -1e-12),
                np.maximum(self.around.to_bounds[1], 1e-12),
            ]
        )
        step, is_robust = 0 * lengths, any(each.loss != "squares" for each in self.layout.groups)
        for _ in range(10 if is_robust else 1):  # iteratively reweighted
            residuals = self.residuals + self.jacobian @ step * self._units
            roots = np.sqrt(self.layout.weights(residuals, self.scatters))
            matrix = np.vstack([self.jacobian * (self._units * roots)[:, None], held]) * lengths
            wanted = np.append(-self.residuals * roots, np.zeros(len(held)))
            basis, upper = np.linalg.qr(matrix)
            step = optimize.lsq_linear(upper, basis.T @ wanted, box / lengths, "bvls").x * lengths
        return np.asarray(step)

    @property
    def distance(self) -> float:
        """That step's length, in standard errors. Its square is about what chi squared loses."""
        if all(map(is_exact, self.layout.groups, self.layout.split(self.residuals))):
            return 0.0
        return float(np.linalg.norm(self.jacobian @ self.last_step))

    @property
    def is_blocked(self) -> bool:
        """Whether that step's first tenth has failed several times, and has never worked."""
        ahead = self.jacobian @ self.last_step
        if not (square := float(ahead @ ahead)):
            return False

        def shares(steps: Array) -> Array:
            """Of the way, for those that stray less than it is long."""
            moves = steps @ self.jacobian.T
            return np.asarray(moves[(moves**2).sum(axis=1) < square] @ ahead / square)

        failed = shares(self.around.failed)
        is_passed = (shares(self.around.steps) > 0.1).any()
        return bool(((failed > 0) & (failed < 0.1)).sum() >= _WALL and not is_passed)
