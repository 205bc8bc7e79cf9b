"""The first points of a search for a front, which lie all over the box."""

from dataclasses import dataclass, field

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.interruption.sampling import draw
from mfray.methods.designs import StartDesigns
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.screening import Screening
from mfray.methods.search.trials import mark_screened
from mfray.records import Point


@dataclass(eq=False)
class BoxDesign:
    """The start and a Latin hypercube, and then further ones until a point is verified."""

    _controller: Controller
    _further: StartDesigns
    _screens: bool  # whether models will use it, so that a cheap stage may take it
    _points: list[Point] | None = None  # of the hypercube, once that is drawn
    _awaited: list[Point] = field(default_factory=list)  # of a further design

    def step(self) -> bool:
        """Submit what is due, or wait for events. Says whether the search may begin."""
        controller = self._controller
        if self._points is None:
            self._points = self._submit_hypercube()
        is_drawing = self._further.search.is_under_way
        if not is_drawing and (controller.has_events or self._is_awaited(self._points)):
            controller.wait()
            return False
        for point in self._points:
            if not controller.is_open(point):
                mark_screened(controller, point)
        if controller.history.best and not is_drawing:
            return True
        self._awaited = self._further.draw()
        for point in self._awaited:
            controller.submit(point)
        return False

    def _submit_hypercube(self) -> list[Point]:
        """It is larger where a cheap stage can take it."""
        controller, space = self._controller, self._controller.space
        screening = Screening(controller)
        start = space.snap(space.middle) if space.start is None else space.start
        controller.submit(first := controller.point_at(start), Intent.VERIFY)
        known = controller.prior.usable().sum() + controller.history.points_completed
        cheap = screening.for_design() if self._screens else ()
        wanted = (space.dimension + 1) * (3 if cheap and screening.is_design_free else 1) - known
        wanted = max(wanted, controller.affordable_points(0.1, controller.evaluator.workers) - 1)
        box = space.sample_lower, space.sample_upper
        rows = draw(controller, *box, wanted, "front") if wanted > 0 else []
        points = [point for point in map(controller.point_at, rows) if point is not first]
        for point in points:
            if cheap:
                controller.submit_stages(point, cheap)
            else:
                controller.submit(point, screening.intent(explores=True))
        return points

    def _is_awaited(self, design: list[Point]) -> bool:
        """Stragglers come in later. Other points stand in for trials that are never told."""
        controller, history = self._controller, self._controller.history
        if history.best is None:
            return controller.has_open_points
        if controller.evaluator.is_external and history.points_completed > len(design):
            return False
        if any(map(controller.is_open, self._awaited)):
            return True
        return sum(map(controller.is_open, design)) > FRONT.design_left * len(design)
