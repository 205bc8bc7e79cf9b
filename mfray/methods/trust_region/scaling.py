"""The coordinates that the method works in, in which each variable's range is 1."""

import numpy as np

from mfray.interruption.controller import Controller
from mfray.numerics import Array
from mfray.numerics.models.smooth import with_differences
from mfray.numerics.subproblems.standard_form import StandardForm
from mfray.numerics.subproblems.trust_region import nearest_within
from mfray.records import Point, Value


class UnitScaling:
    """The map between points and places, in which each variable has a range of 1."""

    def __init__(self, controller: Controller) -> None:
        self.controller, space = controller, controller.space
        self.outputs = controller.policy.outputs
        self.names, self.width = space.names, space.sample_upper - space.sample_lower
        self._ends = space.lower, space.upper
        self.lower, self.upper = (end / self.width for end in self._ends)
        self.middle = (space.sample_lower + space.sample_upper) / 2 / self.width
        self.bounds = np.array([self.lower, self.upper])
        self._points: dict[bytes, Point] = {}  # scaling there and back need not give the same x
        self.expressions = with_differences(self._expressions, self.lower, self.upper, 1e-6)

    def x(self, place: Array) -> dict[str, Value]:
        """The variables' values at a place, by name."""
        return self.controller.space.decode(self._coordinates(place))

    def slopes(self, point: Point) -> Array:
        """The derivative of each variable by its place."""
        return np.asarray(
            self.width * self.controller.space.slopes(self.controller.locations.of(point))
        )

    def _coordinates(self, place: Array) -> Array:
        lower, upper = self._ends
        inside = np.where(place >= self.upper - 1e-13, upper, place * self.width)
        return np.asarray(np.where(place <= self.lower + 1e-13, lower, inside))

    def point(self, place: Array) -> Point:
        """The point at a place, which is created if it is new."""
        return self._points.get(place.tobytes()) or self.controller.evaluator.point(self.x(place))

    def place(self, point: Point) -> Array:
        """The place of a point."""
        place: Array = self.controller.locations.of(point) / self.width
        self._points[place.tobytes()] = point
        return place

    def allows(self, place: Array) -> bool:
        """Whether a place is within the bounds, and no expression excludes it."""
        is_inside = ((self.lower <= place) & (place <= self.upper)).all()
        return bool(is_inside) and not self.controller.problem.excludes(self.x(place))

    def inside(self, place: Array) -> Array:
        """The nearest place that the expressions allow, or the same one if none is found."""
        if self.allows(place) or not np.isfinite(self.expressions.at(place)).all():
            return place
        outputs, slopes = self.outputs, np.linalg.norm(self.expressions.jacobian(place), axis=1)
        hard = outputs.expressions & outputs.unrelaxable
        limits = np.where(hard, outputs.limits, [[-np.inf], [np.inf]])
        scales = np.where(slopes > 0, slopes, 1)
        sides = StandardForm.of(limits, outputs.equalities, np.zeros_like(hard), scales)
        found = nearest_within(self.expressions, sides, place, self.bounds)
        return found if self.allows(found) else place

    def box(self, centre: Array, radius: float) -> Array:
        """The corners (2, n) of a trust region, within the bounds."""
        lower = np.maximum(self.lower, centre - radius)
        return np.array([lower, np.minimum(self.upper, centre + radius)])

    def bound_slack(self, place: Array) -> Array:
        """The distances (2, n) to the lower and upper bounds."""
        return np.array([place - self.lower, self.upper - place])

    def _expressions(self, place: Array) -> Array:
        """In their columns, with zero in the others."""
        x = self.controller.space.values_at(self._coordinates(place))
        values = self.outputs.vector(self.controller.problem.expression_values(x))
        return np.where(self.outputs.expressions, values, 0.0)
