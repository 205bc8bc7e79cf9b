"""Whether a run that has stopped gaining has converged, or has only been defeated."""

from dataclasses import dataclass

import numpy as np

from mfray.errors import RunEnded
from mfray.methods.trust_region.context import Context
from mfray.methods.trust_region.oracle import NoGradient
from mfray.numerics import Array, Mask
from mfray.numerics.differences import noise_in
from mfray.numerics.subproblems.standard_form import StandardForm
from mfray.numerics.tuning import TRUST
from mfray.records import Point

_SOFTLY = "Converged: further steps gain next to nothing."
_USE_MADS = 'Use method.name = "mads", which needs no gradients.'


@dataclass
class ConvergenceTest:
    """The tests of stationarity at a centre, and the reasons for ending a run."""

    context: Context
    sides: StandardForm
    scales: Array
    first_objective: float
    tolerance: float

    def __post_init__(self) -> None:
        self._equality_multipliers: Array = np.zeros(len(self.sides.targets))

    def _size(self, objective: float) -> float:
        """What changes of the objective are measured against, whatever its offset."""
        drop = abs(self.first_objective - objective)
        return max(min(abs(objective), drop), 1e-8 * drop)

    def least_gain(self, objective: float) -> float:
        """The change of the objective that counts as negligible."""
        return self.tolerance * self._size(objective)

    def _fit(self, place: Array, jacobian: Array, *, hard: bool = False) -> tuple[Array, float]:
        near = TRUST.on_a_limit if hard else TRUST.near_a_limit
        values, slack = self.context.truth.at(place), self.context.scaling.bound_slack(place)
        multipliers, residual = self.sides.multipliers(values, jacobian, slack, near)
        return multipliers, residual * self.scales[0]

    def multipliers(self, place: Array, jacobian: Array) -> Array:
        """The least-squares multipliers. It keeps the equalities' for `is_negligible`."""
        multipliers = self._fit(place, jacobian)[0]
        self._equality_multipliers = multipliers * self.sides.equal
        return multipliers

    def _free_gradient(self, place: Array, jacobian: Array) -> Array:
        """The gradient without the variables on a bound, whose slopes could dwarf the others'."""
        is_free = self.context.scaling.bound_slack(place).min(axis=0) > TRUST.on_a_limit
        return np.where(is_free, jacobian[0], 0)

    def _free_slope(self, place: Array, jacobian: Array) -> float:
        return float(np.linalg.norm(self._free_gradient(place, jacobian)))

    def is_stationary(self, centre: Point, jacobian: Array, radius: float) -> bool:
        """Whether the centre is feasible and its projected gradient zero: hard convergence."""
        place = self.context.scaling.place(centre)
        size = max(self._free_slope(place, jacobian), self._size(centre.objective) / max(radius, 1))
        return centre.feasible and self._fit(place, jacobian, hard=True)[1] <= TRUST.hard * size

    def is_nearly_stationary(self, centre: Point) -> bool:
        """Whether a centre from which steps have stopped gaining has converged softly."""
        place = self.context.scaling.place(centre)
        jacobian = self.context.truth.jacobian(place)
        residual = self._fit(place, jacobian)[1]
        size = max(self._free_slope(place, jacobian), self._size(centre.objective))
        return centre.feasible and residual <= TRUST.soft * size

    def is_blind(self, centre: Point) -> bool:
        """Whether differences are too short to move a violated output that is rounded."""
        truth, place = self.context.truth, self.context.scaling.place(centre)
        violated = self.context.scaling.outputs.excess(truth.read(centre)) > 0
        is_stuck = (violated & truth.differenced(centre) & ~truth.jacobian(place).any(axis=1)).any()
        return bool(is_stuck) and self.context.spacing.step < TRUST.widest_step

    def has_run_away(self, centre: Point) -> bool:
        """Whether the centre is so far out that the objective seems unbounded."""
        scaling = self.context.scaling
        return bool(np.abs(scaling.place(centre) - scaling.middle).max() > TRUST.farthest)

    def is_negligible(self, centre: Point, values: Array) -> bool:
        """Whether a step to these values counts toward soft convergence."""
        before, after = map(self.sides.violation, (self.context.truth.read(centre), values))
        if not centre.feasible and abs(before - after) > TRUST.least_repair * before:
            return False
        # A move within an equality's tolerance changes the objective too, but is no gain.
        weights = self.sides.weights(self._equality_multipliers * centre.feasible) * self.scales[0]
        change = abs(weights @ (self.context.truth.read(centre) - values))
        return bool(change <= self.least_gain(centre.objective))

    def termination_reason(self, centre: Point, radius: float, *, crashing: bool) -> str | None:
        """The closing message, or None if it is worth going on with better differences."""
        context, spacing = self.context, self.context.spacing
        place = context.scaling.place(centre)
        jacobian = context.truth.jacobian(place)
        multipliers = self._fit(place, jacobian)[0]
        differenced = context.truth.differenced(centre)
        if differenced.any():
            noisy, share = self._noise(place, jacobian, differenced, multipliers)
            if share > TRUST.noise_allowed:
                if spacing.step >= TRUST.widest_step:
                    raise RunEnded(
                        "exhausted",
                        f"Noise in {noisy} defeats finite differences, even with steps of "
                        f"{spacing.step:.0%} of each range, so this may be no optimum. {_USE_MADS}",
                    )
                growth = float(np.clip(10 * share / TRUST.noise_allowed, *TRUST.widening))
                spacing.step, spacing.central = min(growth * spacing.step, TRUST.widest_step), True
                return None
        if self.is_stationary(centre, jacobian, radius):
            return "Converged: the projected gradient of the Lagrangian is zero."
        if self.is_nearly_stationary(centre):
            return _SOFTLY
        if differenced.any() and not spacing.central and not crashing:
            spacing.central = True
            return None
        if self.is_at_smooth_minimum(centre):
            return _SOFTLY
        if not centre.feasible and not crashing:
            raise RunEnded("exhausted", "No step from here reduces the violation.")
        cause = "the outputs may have kinks or noise, or the surrogate or gradients may mislead"
        cause = "the simulator fails beside this point" if crashing else cause
        text = f"The trust region has collapsed where the gradient is not zero: {cause}."
        raise RunEnded("exhausted", f"{text} {_USE_MADS}")

    def is_at_smooth_minimum(self, centre: Point) -> bool:
        """Whether the slope nearby is far steeper than the gradient, as it is not at a kink."""
        truth, place = self.context.truth, self.context.scaling.place(centre)
        jacobian = truth.jacobian(place)
        gradient = self._free_gradient(place, jacobian)
        nearby = place - TRUST.bowl_step * gradient / (np.linalg.norm(gradient) or 1.0)
        if not (centre.feasible and self.context.scaling.allows(nearby)):
            return False
        slope = (truth.at(nearby)[0] - centre.objective) / TRUST.bowl_step
        return bool(self._fit(place, jacobian)[1] <= TRUST.soft * slope)

    def _is_quantised(self, place: Array, jacobian: Array, mask: Mask) -> bool:
        """Whether a variable that moves none of these outputs does so over a long step."""
        truth, scaling = self.context.truth, self.context.scaling
        steps = TRUST.widest_step * np.eye(len(place))[~jacobian[mask].any(axis=0)]
        sides = (list(filter(scaling.allows, (place + each, place - each))) for each in steps)
        ends = np.array([each[0] for each in sides if each])
        return bool(len(ends) and (abs(truth.at_all(ends) - truth.at(place))[:, mask] > 0).any())

    def _noise(
        self, place: Array, jacobian: Array, mask: Mask, multipliers: Array
    ) -> tuple[str, float]:
        """The output whose noise matters most, and the share of the gradient that it makes up."""
        truth, step = self.context.truth, self.context.spacing.step
        rows = truth.differences(mask).along_a_line(place, truth.at(place)[mask])
        if rows is None:
            raise NoGradient
        slopes = np.maximum(np.linalg.norm(jacobian, axis=1), TRUST.noise_floor * self.scales)[mask]
        shares = noise_in(rows) / step / slopes
        # An output that is rounded for printing does not move at all over short steps.
        is_stuck = (np.ptp(rows, axis=0) == 0) & (step < TRUST.widest_step)
        violated = self.sides.excess(truth.at(place)) != 0
        matters = (self.sides.weights(np.abs(multipliers) + violated) != 0)[mask]
        telling = mask.copy()
        telling[mask] = matters
        may_widen = step < TRUST.widest_step and matters.any()
        if may_widen and self._is_quantised(place, jacobian, telling):
            is_stuck = matters
        shares = np.where(is_stuck, 1.0, shares) * matters
        names = np.array(self.context.scaling.outputs.names)[mask]
        return str(names[shares.argmax()]), float(shares.max())
