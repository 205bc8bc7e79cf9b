"""Values and gradients from the simulators at one set of fidelities, through the evaluator."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mfray.methods.trust_region.scaling import UnitScaling
from mfray.numerics import Array, Mask
from mfray.numerics.differences import Differences
from mfray.numerics.models.smooth import SmoothModel
from mfray.records import Point, Stage


@dataclass
class DifferenceStep:
    """How finite differences are taken. It widens when noise shows."""

    step: float
    central: bool = False


class NoGradient(Exception):
    """The error that every evaluation beside a point has failed."""


class Oracle:
    """The outputs of some stages as a function of the place.

    Vectors have the expressions too. Other simulators' outputs are 0, and unknown ones NaN.
    """

    def __init__(
        self, scaling: UnitScaling, stages: list[Stage], spacing: DifferenceStep, purpose: str
    ) -> None:
        self._controller, self._scaling, self._spacing = scaling.controller, scaling, spacing
        self._purpose = purpose
        self._outputs, self.stages = scaling.outputs, tuple(stages)
        self._jacobians: dict[tuple[int, float, bool], Array] = {}
        self._moves = [name in scaling.names for name in self._controller.problem.variables]

    @property
    def model(self) -> SmoothModel:
        """Itself, for the formulas that take a model."""
        return SmoothModel(self.at, self.jacobian)

    def columns(self, stages: Iterable[Stage]) -> Mask:
        """The outputs that these stages give."""
        mask = np.zeros(len(self._outputs.names), dtype=bool)
        for stage in stages:
            mask[self._outputs.columns_of[stage.simulator]] = True
        return mask

    def submit(self, points: Iterable[Point]) -> None:
        """Start the evaluations that these points lack."""
        for point in points:
            if any(stage not in point.readings for stage in self.stages):
                self._controller.submit_stages(point, self.stages, self._purpose)

    def read(self, point: Point) -> Array:
        """A point's values (m,). It waits for the point, if that is open."""
        self._controller.wait_for(point)
        values = np.where(self.columns(self.stages), np.nan, 0.0)
        always = self._outputs.expressions | (self._outputs.unrelaxable & np.isnan(values))
        values[always] = self._outputs.vector(point.values)[always]
        for stage in self.stages:
            if stage in point.readings:
                values[self._outputs.columns_of[stage.simulator]] = self._outputs.read(point, stage)
        return values

    def at_all(self, places: Array) -> Array:
        """The values (q, m) at places (q, n), evaluated side by side."""
        points = [self._scaling.point(place) for place in places]
        self.submit(points)
        return np.array([self.read(point) for point in points])

    def at(self, place: Array) -> Array:
        """The values (m,) at a place (n,)."""
        return np.asarray(self.at_all(place[None])[0])

    def given_jacobian(self, point: Point) -> Array:
        """What the simulators and expressions say themselves, with NaN for the rest."""
        outputs, scaling = self._outputs, self._scaling
        jacobian = np.zeros((len(outputs.names), len(scaling.width)))
        slopes = scaling.slopes(point)
        if outputs.expressions.any():
            jacobian = scaling.expressions.jacobian(scaling.place(point))
        for stage in self.stages:
            given = point.readings[stage].gradients if stage in point.readings else {}
            for column in outputs.columns_of[stage.simulator]:
                gradient = np.array(given.get(outputs.names[column], [np.nan] * len(self._moves)))
                jacobian[column] = outputs.signs[column] * gradient[self._moves] * slopes
        return jacobian

    def differenced(self, point: Point) -> Mask:
        """The outputs whose gradient there takes finite differences."""
        return np.asarray(np.isnan(self.given_jacobian(point)).any(axis=1))

    def jacobian(self, place: Array) -> Array:
        """The Jacobian (m, n), by finite differences where none is given. It is cached."""
        point, spacing = self._scaling.point(place), self._spacing
        key = (point.number, spacing.step, spacing.central)
        if key not in self._jacobians:
            self._jacobians[key] = self._jacobian(point)
        return self._jacobians[key]

    def _jacobian(self, point: Point) -> Array:
        place = self._scaling.place(point)
        here, jacobian = self.at(place), self.given_jacobian(point)
        missing = np.asarray(np.isnan(jacobian).any(axis=1))
        if missing.any():
            found = None
            if np.isfinite(here).all():
                differences = self.differences(missing)
                found = differences.jacobian(place, here[missing], central=self._spacing.central)
            if found is None:
                raise NoGradient
            jacobian[missing] = found
        return jacobian

    def differences(self, columns: Mask) -> Differences:
        """Finite differences of these outputs, for which only their simulators run."""
        stages = [stage for stage in self.stages if (self.columns([stage]) & columns).any()]
        source = Oracle(self._scaling, stages, self._spacing, "gradient")
        allows, step = self._scaling.allows, self._spacing.step
        return Differences(lambda places: source.at_all(places)[:, columns], allows, step)
