"""Quadratic models propose points, and cheap fidelities refine them before they are verified."""

from collections.abc import Generator
from typing import Any

from mfray.interruption.controller import Controller
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.local_data import LocalData
from mfray.methods.mads.quadratic_proposals import QuadraticRequest
from mfray.methods.mads.search import Attempt, Search
from mfray.methods.mads.starts import first_mesh
from mfray.methods.mads.trust_radius import Merit, TrustRadius, gain
from mfray.methods.mads.tuning import MADS, QUADRATIC
from mfray.numerics.sampling import training_size
from mfray.records import Point


class QuadraticSearch(Search):
    """A trust-region search on quadratic models of the objective and the constraints."""

    def __init__(self, controller: Controller, local_data: LocalData) -> None:
        super().__init__(controller, local_data)
        self.trust = TrustRadius(MADS.first_radius * local_data.mesh.size)
        self._has_missed = False
        self._is_cautious = False  # it has missed while infeasible: the objective can wait
        self._uses_estimates = True

    def is_hopeful(self) -> bool:
        dimension = self._data.dimension
        if self._controller.evaluator.workers > 1 and self.new_points > dimension:
            self.encourage(self._data.mesh.size * QUADRATIC.revived_radius)
        has_data = self._screenings or len(self._history.points) > dimension
        has_data = has_data or self._data.has_prior_data
        return bool(has_data) and self.trust.failures < QUADRATIC.failures_per_poll(dimension)

    def encourage(self, length: float) -> None:
        self.trust.stop_repairing()
        self.trust.failures = 0
        self.trust.radius = max(self.trust.radius, length)

    def _learn(self, origin: Point, point: Point, before: Merit, after: Merit) -> None:
        length = self._data.distance(origin, point)
        self._has_missed = not self.trust.update(point, length, before, after)
        if self._has_missed and not self.trust.repair:
            self._toggle_estimates()

    def _found_nothing(self) -> None:
        self.trust.fail()
        self._toggle_estimates()

    def _toggle_estimates(self) -> None:
        """Estimates or prior data may mislead, so after a failure exact values have a turn."""
        has_data = self._history.points_completed > self._data.dimension
        self._uses_estimates = not (self._uses_estimates and has_data)

    def _find(self, incumbent: Point, count: int) -> Attempt:
        self._is_cautious = not incumbent.feasible and (self._is_cautious or self._has_missed)
        if self._uses_estimates and (budget := self._screenings):
            return (yield from self._screen(incumbent, budget))
        exact_only = not self._uses_estimates
        points, _ = yield from self._fitted(incumbent, self.trust, count, exact_only=exact_only)
        return points

    def _fitted(
        self, centre: Point, trust: TrustRadius, count: int = 1, explore: int = 0, **options: Any
    ) -> Generator[QuadraticRequest, Any, tuple[list[Point], bool]]:
        """New points from one fit, and whether they only explore."""
        origin, centre, repairing = centre, trust.repair or centre, trust.repair is not None
        radii = [trust.radius * factor for factor in QUADRATIC.radii[: 1 if repairing else count]]
        dimension = self._data.dimension
        # A yes/no answer says little, so its boundary needs more points than a quadratic does.
        size = max(training_size(dimension), QUADRATIC.boundary_points(dimension))
        around = self._data.around(centre, size, **options)
        if repairing:  # taking back a single discrete step would give up what it is there to save
            around = around.holding_single_steps(self._data.steps(origin, [centre])[0])
        restores_only = repairing or self._is_cautious
        proposal = yield QuadraticRequest(around, radii, restores_only, explore)
        shortest = QUADRATIC.shortest * self._data.mesh.size * (centre.feasible and not repairing)
        steps = self._data.adopt(centre, proposal)
        return self._new_points(centre, steps, shortest), proposal.models is None

    def _screen(self, incumbent: Point, budget: int) -> Attempt:
        """A trust-region descent on corrected cheap outputs. Only its end is verified."""
        local_data, outer = self._data, self.trust
        start = centre = outer.repair or incumbent
        boldness = 1 if self._has_missed else QUADRATIC.boldness
        outer_region = (start, outer.radius / 2**outer.repairs * boldness)
        trust, may_explore = TrustRadius(outer_region[1]), True
        while budget > 0 and trust.failures < QUADRATIC.screening_failures:
            spare = max(budget - QUADRATIC.reserve, 0) * (may_explore and not trust.repair)
            fit = self._fitted(centre, trust, outer_region=outer_region, explore=spare)
            points, explores = yield from fit
            may_explore, budget = False, budget - max(len(points), 1)
            if points:
                yield points
            if explores:
                continue
            if not points:
                if not trust.repair:
                    break
                trust.fail()
                continue
            first, before, after = local_data.merits([start, centre, points[0]])
            if trust.update(points[0], local_data.distance(centre, points[0]), before, after):
                centre = points[0]
                negligible = QUADRATIC.negligible * abs(first[1] - after[1])
                if before[0] == 0 and before[1] - after[1] < negligible:
                    break
            may_explore = trust.failures > 0
        best, found = local_data.merits([incumbent, centre])
        return [centre] if gain(best, found) and not (centre.verified or centre.failed) else []


def head_start(controller: Controller) -> None:
    """Improve the history's best point, until quadratic models stop finding better ones.

    It is for methods whose own models cannot take a warm start's rows.
    """
    if not controller.prior.rows:
        return
    local_data = LocalData(controller, first_mesh(controller.space), Faces(controller))
    search = QuadraticSearch(controller, local_data)
    for _ in range(local_data.dimension and local_data.dimension + QUADRATIC.head_start_steps):
        best = controller.history.best
        if best is None or not local_data.has_prior_data or not search.is_hopeful():
            return
        search.begin(best, 1)
        while search.busy or search.open:
            if search.candidates:
                search.submit_next()
            for event in controller.wait():
                search.on_event(event)
