"""What is known around a centre, in the form that the models need."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.proposals import Models, Neighbourhood, Proposal
from mfray.methods.mads.trust_radius import Merit
from mfray.methods.mads.tuning import MADS
from mfray.numerics import Array
from mfray.numerics.mesh import Mesh
from mfray.numerics.models.quadratics import Quadratics
from mfray.numerics.ranking import merit_of
from mfray.records import Point


@dataclass(eq=False)
class LocalData:
    """The training data around a centre, and the models last fitted to it.

    Choices have no order, so a model covers only the points that share the centre's.
    Beside the outputs, models get one more constraint: 1 where the simulator fails, and else 0.
    """

    _controller: Controller
    mesh: Mesh  # the descent keeps it current
    faces: Faces
    _follows_leads: bool = False
    scales: Array = field(init=False)
    # Where a move of one variable made the simulator fail. Quadratic steps stay within.
    cliffs: Array = field(init=False)
    has_prior_data: bool = field(init=False)
    _quadratics: tuple[Array, Quadratics] | None = None  # `model`, unless it is an ensemble

    def __post_init__(self) -> None:
        controller, self._unit = self._controller, self.mesh.unit
        self._space, self._outputs = controller.space, controller.policy.outputs
        self._ordered = ~self._space.unordered
        self.dimension = int(self._ordered.sum())
        self._limits = np.column_stack([self._outputs.limits, (-math.inf, 0.0)])
        self.scales = np.ones(len(self._outputs.names))
        self.model: tuple[Array, Models] | None = self._quadratics  # the last fit and its centre
        self.has_prior_data = controller.prior.usable().sum() > self.dimension
        self.cliffs = np.array([self._space.lower, self._space.upper])

    def distance(self, first: Point, second: Point) -> float:
        """The distance in units, and in the maximum norm, like a frame."""
        step = self._space.steps(*self._controller.locations.of_all([second, first]))
        return float(np.abs(step / self._unit).max())

    def _values(self, points: list[Point], *, exact_only: bool = False) -> Array:
        outputs = self._outputs
        values, errors = self._controller.policy.estimate(points)
        if exact_only:
            values = np.where(errors == 0, values, np.nan)
        lower, upper = outputs.limits
        outward = np.where(values - lower < upper - values, -1.0, 1.0) * ~outputs.equalities
        outward[:, 0] = 0
        crashes = [
            1 if self._has_failed(p) else 0 if p.verified or p.failed else math.nan for p in points
        ]
        values = values + MADS.caution * outward * np.nan_to_num(errors, posinf=0.0)
        return np.column_stack([values, crashes])

    def _neighbours(self, centre: Point, count: int) -> list[Point]:
        """The nearest verified points, and as many of the nearest others."""
        locations, points = self._controller.locations, self._controller.history.points
        first = max(len(points) - MADS.recent_points, 0)
        offsets = self._space.steps(locations.of(centre), locations.all[first:]) / self._unit
        distances = np.einsum("ij,ij->i", offsets, offsets)
        comparable = np.flatnonzero(~offsets[:, ~self._ordered].any(axis=1))
        wanted, chosen = [count] * 2, [centre]
        for index in comparable[np.argsort(distances[comparable], kind="stable")].tolist():
            point = points[first + index]
            is_wanted = wanted[point.verified] and (point.readings or point.settled)
            if is_wanted and point is not centre and not point.is_finite_difference:
                wanted[point.verified] -= 1
                chosen.append(point)
                if not any(wanted):
                    break
        return chosen

    def steps(self, centre: Point, points: list[Point]) -> Array:
        """The points' offsets from the centre, in units, over the ordered variables."""
        locations = self._controller.locations
        return (self._space.steps(locations.of(centre), locations.of_all(points)) / self._unit)[
            :, self._ordered
        ]

    def around(
        self,
        centre: Point,
        count: int,
        outer_region: tuple[Point, float] | None = None,
        *,
        exact_only: bool = False,
        past_cliffs: bool = False,
    ) -> Neighbourhood:
        """The data for one fit. Proposals must also stay in `outer_region`, a point and radius."""
        space, locations = self._space, self._controller.locations
        lower, upper = (space.lower, space.upper) if past_cliffs else self.cliffs
        if outer_region is not None:
            middle, half_width = locations.of(outer_region[0]), outer_region[1] * self._unit
            lower = np.maximum(lower, middle - half_width)
            upper = np.minimum(upper, middle + half_width)
        ends = ((np.array([lower, upper]) - locations.of(centre)) / self._unit)[:, self._ordered]
        ends *= ~self.faces.pinned(centre)[self._ordered]
        points = self._neighbours(centre, count)
        steps, values = self.steps(centre, points), self._values(points, exact_only=exact_only)
        values[:, :-1][:, self.faces.counts | self._controller.dormant_columns] = np.nan
        values[:, self._outputs.parts] = np.nan
        if self.has_prior_data and not exact_only:
            # The run's own points push them out, so a wrong row misleads only for a while.
            lacking = count - sum(point.verified for point in points)
            steps, values = self._with_prior_data(centre, steps, values, max(lacking, 0))
        scales, grid = np.append(self.scales, 1.0), (space.discrete / self._unit)[self._ordered]
        lower, upper = np.minimum(ends[0], 0), np.maximum(ends[1], 0)
        return Neighbourhood(steps, values, self._limits, scales, lower, upper, grid)

    def _with_prior_data(
        self, centre: Point, steps: Array, values: Array, count: int
    ) -> tuple[Array, Array]:
        """The nearest rows of a warm start join the points, and all stay in order of distance."""
        if not count:
            return steps, values
        prior = self._controller.prior
        offsets = (
            self._space.steps(self._controller.locations.of(centre), prior.places) / self._unit
        )
        left = np.flatnonzero(prior.usable() & ~offsets[:, ~self._ordered].any(axis=1))
        left = left[np.argsort(np.linalg.norm(offsets[left], axis=1), kind="stable")]
        rows: list[int] = []
        taken = np.zeros(len(self._unit))
        # An earlier run ends in a tight cluster, which says little at this mesh's scale.
        while len(rows) < count:
            left = left[np.abs(offsets[left] - taken).max(axis=1) > MADS.prior_gap * self.mesh.size]
            left = left[: MADS.recent_points]
            if not len(left):
                break
            rows.append(left[0])
            taken = offsets[left[0]]
        trusted = prior.trusted[rows]
        crashes = np.where(np.isfinite(trusted).all(axis=1), 0.0, np.nan)
        steps = np.vstack([steps, offsets[rows][:, self._ordered]])
        values = np.vstack([values, np.column_stack([trusted, crashes])])
        order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")
        return steps[order], values[order]

    def adopt(self, centre: Point, proposal: Proposal) -> list[Array]:
        """Keep the proposal's models, and return its steps in the variables' own coordinates."""
        if (models := proposal.models) is not None:
            origin = self._controller.locations.of(centre).copy()
            self.model = origin, models
            self._quadratics = (origin, models) if isinstance(models, Quadratics) else None
        steps = np.zeros((len(proposal.steps), len(self._unit)))
        steps[:, self._ordered] = np.reshape(proposal.steps, (len(steps), self.dimension))
        return list(steps * self._unit)

    def _predict(self, places: Array) -> Array:
        assert self.model is not None
        origin, models = self.model
        return models.at(((places - origin) / self._unit)[:, self._ordered])

    def _merits(self, values: Array) -> list[Merit]:
        violations, objectives = merit_of(values, self._limits, np.append(self.scales, 1.0))
        objectives = np.nan_to_num(objectives, nan=math.inf)
        return list(zip(violations.tolist(), objectives.tolist(), strict=True))

    def predicted_merits(self, places: Array) -> list[Merit]:
        """The models' merits at these places; all equal until there is a model."""
        return self._merits(self._predict(places)) if self.model else [(0.0, 0.0)] * len(places)

    def merits(self, points: list[Point], *, modelled_constraints: bool = True) -> list[Merit]:
        """The merits from exact values and estimates, or from the models where neither is known."""
        values = self._values(points)
        unknown = np.isnan(values)
        if not modelled_constraints:
            relaxable = np.append(~self._outputs.unrelaxable[1:], True)
            values[:, 1:][:, unknown[:, 1:].any(axis=0) & relaxable] = np.nan
            unknown[:, 1:] = False
        if self.model is not None:
            predicted = self._predict(self._controller.locations.of_all(points))
            values = np.where(unknown, predicted, values)
        merits = zip(points, self._merits(values), strict=True)
        return [(math.inf, math.inf) if self._has_failed(p) else merit for p, merit in merits]

    def _has_failed(self, point: Point) -> bool:
        if self._follows_leads and point.is_incomplete:
            return False
        why = point.interruption
        return point.failed or (why is not None and why.cause == "failure")
