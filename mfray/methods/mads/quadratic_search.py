"""Quadratic models propose points, and cheap fidelities refine them before they are verified."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mfray.interruption.controller import Controller
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.local_data import LocalData
from mfray.methods.mads.proposals import Proposal
from mfray.methods.mads.quadratic_proposals import QuadraticRequest
from mfray.methods.mads.search import Search
from mfray.methods.mads.starts import first_mesh
from mfray.methods.mads.trust_radius import Merit, TrustRadius, gain
from mfray.methods.mads.tuning import MADS, QUADRATIC
from mfray.numerics.sampling import training_size
from mfray.records import Point


@dataclass(eq=False)
class _CheapDescent:
    """A trust-region descent on corrected cheap outputs. Only its end is verified."""

    start: Point
    reach: float  # from the start
    centre: Point
    trust: TrustRadius
    screenings_left: int
    may_explore: bool = True
    step: Point | None = None  # the point that is being screened, unless it only explores


@dataclass(eq=False)
class QuadraticSearch(Search):
    """A trust-region search on quadratic models of the objective and the constraints."""

    trust: TrustRadius = field(init=False)
    _has_missed: bool = False
    _is_cautious: bool = False  # it has missed while infeasible: the objective can wait
    _uses_estimates: bool = True
    _cheap: _CheapDescent | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.trust = TrustRadius(MADS.first_radius * self._data.mesh.size)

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

    def _start(self, incumbent: Point) -> None:
        self._is_cautious = not incumbent.feasible and (self._is_cautious or self._has_missed)
        if self._uses_estimates and (budget := self._screenings):
            start = self.trust.repair or incumbent
            boldness = 1 if self._has_missed else QUADRATIC.boldness
            reach = self.trust.radius / 2**self.trust.repairs * boldness
            self._cheap = _CheapDescent(start, reach, start, TrustRadius(reach), budget)
            return self._fit_cheaply(incumbent, self._cheap)
        self._fit_around(
            incumbent,
            self.trust,
            lambda points, _: self._finish(points),
            self._wanted,
            exact_only=not self._uses_estimates,
        )

    def _fit_around(
        self,
        centre: Point,
        trust: TrustRadius,
        go_on: Callable[[list[Point], bool], None],
        count: int = 1,
        explore: int = 0,
        **options: Any,
    ) -> None:
        """`go_on` gets the fit's new points, and whether they only explore."""
        origin, centre, repairing = centre, trust.repair or centre, trust.repair is not None
        radii = [trust.radius * factor for factor in QUADRATIC.radii[: 1 if repairing else count]]
        dimension = self._data.dimension
        # A yes/no answer says little, so its boundary needs more points than a quadratic does.
        size = max(training_size(dimension), QUADRATIC.boundary_points(dimension))
        around = self._data.around(centre, size, **options)
        if repairing:  # taking back a single discrete step would give up what it is there to save
            around = around.holding_single_steps(self._data.steps(origin, [centre])[0])
        restores_only = repairing or self._is_cautious

        def adopt(proposal: Proposal) -> None:
            is_free = centre.feasible and not repairing
            shortest = QUADRATIC.shortest * self._data.mesh.size if is_free else 0.0
            steps = self._data.adopt(centre, proposal)
            go_on(self._new_points(centre, steps, shortest), proposal.models is None)

        self._run_fit(QuadraticRequest(around, radii, restores_only, explore), adopt)

    def _fit_cheaply(self, incumbent: Point, cheap: _CheapDescent) -> None:
        if cheap.screenings_left <= 0 or cheap.trust.failures >= QUADRATIC.screening_failures:
            return self._end_cheaply(incumbent, cheap)
        may_explore = cheap.may_explore and not cheap.trust.repair
        spare = max(cheap.screenings_left - QUADRATIC.reserve, 0) if may_explore else 0
        go_on, outer = partial(self._screen_cheaply, incumbent, cheap), (cheap.start, cheap.reach)
        self._fit_around(cheap.centre, cheap.trust, go_on, explore=spare, outer_region=outer)

    def _screen_cheaply(
        self, incumbent: Point, cheap: _CheapDescent, points: list[Point], explores: bool
    ) -> None:
        cheap.may_explore = False
        cheap.screenings_left -= max(len(points), 1)
        if points:
            cheap.step = None if explores else points[0]
            return self._screen(points)
        if not explores:
            if not cheap.trust.repair:
                return self._end_cheaply(incumbent, cheap)
            cheap.trust.fail()
        self._fit_cheaply(incumbent, cheap)

    def _on_screened(self, incumbent: Point) -> None:
        cheap = self._cheap
        assert cheap
        if point := cheap.step:
            first, before, after = self._data.merits([cheap.start, cheap.centre, point])
            if cheap.trust.update(point, self._data.distance(cheap.centre, point), before, after):
                cheap.centre = point
                negligible = QUADRATIC.negligible * abs(first[1] - after[1])
                if before[0] == 0 and before[1] - after[1] < negligible:
                    return self._end_cheaply(incumbent, cheap)
            cheap.may_explore = cheap.trust.failures > 0
        self._fit_cheaply(incumbent, cheap)

    def _end_cheaply(self, incumbent: Point, cheap: _CheapDescent) -> None:
        end = cheap.centre
        is_hopeful = gain(*self._data.merits([incumbent, end]))
        self._finish([end] if is_hopeful and not (end.verified or end.failed) else [])


def head_start(controller: Controller) -> None:
    """Improve the history's best point, until quadratic models stop finding better ones.

    It is for methods whose own models cannot take a warm start's rows.
    """
    if not controller.prior.rows:
        return
    local_data = LocalData(controller, first_mesh(controller.space), Faces.on_record(controller))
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
