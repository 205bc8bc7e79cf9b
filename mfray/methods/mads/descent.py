"""One descent of MADS, from a start to a converged mesh, that never waits for a straggler."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.free_points import models_should_rest
from mfray.methods.governing_cases import room_for_points
from mfray.methods.mads.axis_search import AxisSearch
from mfray.methods.mads.barrier import Barrier, SaturationLevels, typical_excess
from mfray.methods.mads.ensemble_search import EnsembleSearch
from mfray.methods.mads.face_search import FaceSearch
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.local_data import LocalData
from mfray.methods.mads.options import Mads
from mfray.methods.mads.poll import Poll, Poller
from mfray.methods.mads.quadratic_search import QuadraticSearch
from mfray.methods.mads.search import Search, Searches
from mfray.methods.mads.starts import InitialPoints
from mfray.methods.mads.tuning import MADS
from mfray.methods.scheduler import Generator
from mfray.numerics import Array
from mfray.numerics.mesh import Mesh
from mfray.records import Computed, Point


@dataclass(eq=False)
class Descent(Generator):
    """The searches and polls around one moving incumbent, on one mesh."""

    _controller: Controller
    _initial_points: InitialPoints
    _rng: np.random.Generator
    _data: LocalData
    barrier: Barrier
    _poller: Poller
    _quadratic: QuadraticSearch
    _searches: Searches
    _polls: list[Poll] = field(default_factory=list)  # the first is on the current mesh
    _extra: Poll | None = None  # fills spare workers, and decides nothing
    _poll_of: dict[Point, Poll] = field(default_factory=dict)
    _speculative: Array | None = None
    _scaled_at: int = 0
    _has_moved: bool = False
    # Before an audit: the incumbent, and how many interruptions had been overturned.
    _audited: tuple[Point | None, int] | None = None

    @classmethod
    def begin(
        cls,
        options: Mads,
        controller: Controller,
        mesh: Mesh,
        initial_points: InitialPoints,
        evidence: tuple[SaturationLevels, Faces],
        rng: np.random.Generator,
        *,
        follows_leads: bool = False,
    ) -> Self:
        """`evidence` outlasts a descent. With `follows_leads`, missing outputs are no failure."""
        saturation, faces = evidence
        data = LocalData(controller, mesh, faces, follows_leads)
        progressive = options.barrier == "progressive"
        barrier = Barrier(controller.policy.outputs, saturation, progressive, follows_leads)
        quadratic = QuadraticSearch(controller, data)
        ensemble = EnsembleSearch(controller, data, options, rng)
        axes, across = AxisSearch(controller, data), FaceSearch(controller, data)
        members: list[Search] = {
            "auto": [across, quadratic, ensemble, axes],
            "quadratic": [across, quadratic, axes],
            "none": [],
        }.get(options.search, [ensemble])
        searches = Searches(controller, members if data.dimension else [])
        controller.set_cutoff(barrier.cutoff)
        poller = Poller(controller, data, rng)
        return cls(controller, initial_points, rng, data, barrier, poller, quadratic, searches)

    @property
    def faces(self) -> Faces:
        return self._data.faces

    @property
    def mesh(self) -> Mesh:
        return self._data.mesh

    @property
    def has_begun(self) -> bool:
        """Whether its initial points have all been submitted."""
        return not self._initial_points.waiting

    @property
    def open_start(self) -> Point | None:
        """The start while it runs, so that other workers can look around it already."""
        return self._initial_points.open_start()

    @property
    def is_busy(self) -> bool:
        return self._controller.evaluator.workers == 1 and self._searches.is_fitting

    def finish_drawing(self) -> None:
        """Go on with a search for a start that a stop cut short. It must be first to see events."""
        if self._initial_points.is_drawing:
            self._initial_points.submit_next()

    def step(self) -> list[Point | Computed]:
        """On its own: fill the free workers, and wait for events, which it takes in and returns."""
        controller = self._controller
        while (idle := room_for_points(controller)) > 0 and not controller.has_events:
            if not self.propose(idle):
                break
        for event in (events := controller.wait()):
            self.observe(event)
        return events

    @property
    def is_auditing(self) -> bool:
        return self._audited is not None

    def has_changed(self) -> bool:
        """Close the polls that have failed. Says whether the incumbent or the mesh is new."""
        has_moved, self._has_moved = self._has_moved, False
        return self._close_failed_polls() or has_moved or self.barrier.is_stranded

    def audit(self, is_foreign: Callable[[Point], bool]) -> bool:
        """Have the policy check its interruptions. Says whether any was wrong."""
        controller = self._controller
        if self._audited is None:
            self._audited = self.barrier.incumbent, controller.policy.overturned
            for point in itertools.filterfalse(is_foreign, controller.open_points):
                controller.drop(point)
            controller.audit(converged=True)
        while not all(map(is_foreign, controller.open_points)) or controller.has_events:
            for event in controller.wait():
                if isinstance(event, Point) and not is_foreign(event):
                    self.barrier.offer(event)
        (before, overturned), self._audited = self._audited, None
        return self.barrier.incumbent is not before or controller.policy.overturned > overturned

    def propose(self, idle: int) -> bool:
        """Initial points come first, then the searches', then the polls'."""
        controller, searches, incumbent = self._controller, self._searches, self.barrier.incumbent
        centre = incumbent or self.open_start
        if centre is None or not self.has_begun:
            return self._initial_points.submit_next()
        if incumbent and not models_should_rest(controller):
            searches.advance(incumbent)
        if searches.submit_next():
            controller.speculate(Intent.PROMISING)
            return True
        # One worker waits for a fit, so that runs repeat. The last of several is kept free for
        # screenings, or each would wait for a whole evaluation.
        is_waiting = searches.busy if controller.evaluator.workers == 1 else searches.will_screen
        has_idle_worker = (
            controller.evaluator.idle_workers > is_waiting and not controller.has_events
        )
        return has_idle_worker and self._submit_poll_point(centre)

    def _submit_poll_point(self, centre: Point) -> bool:
        controller = self._controller
        for _ in range(MADS.polls_ahead + MADS.fruitless_extras + 1):
            for poll in filter(None, [*self._polls, self._extra]):
                while poll.waiting:
                    point = controller.point_at(poll.waiting.popleft())
                    is_known = point.settled or point.prior_outputs is not None
                    if point is poll.centre or (is_known and poll is self._extra):
                        continue
                    poll.open.add(point)
                    if not controller.is_open(point) or point not in self._poll_of:
                        self._poll_of[point] = poll
                        controller.submit(point)
                        return True
            if self._polls and self._polls[0].complete:
                return False
            if len(self._polls) <= MADS.polls_ahead:
                mesh = self._polls[-1].mesh.refined() if self._polls else self.mesh
                self._polls.append(self._new_poll(mesh, centre))
            else:
                halvings = int(self._rng.integers(*MADS.extra_halvings))
                self._extra = self._new_poll(self.mesh.refined(halvings), centre)
        return False

    def _new_poll(self, mesh: Mesh, centre: Point) -> Poll:
        locations, secondary = self._controller.locations, self.barrier.secondary
        beside = locations.of(secondary) if secondary and not self._polls else None
        places = self._poller.places(mesh, locations.of(centre), beside)
        if self._speculative is not None:
            places.appendleft(self._speculative)
            self._speculative = None
        return Poll(mesh, centre, places)

    def observe(self, event: Point | Computed) -> float:
        """Until the incumbent is feasible, each new one counts as an infinite gain."""
        gained = 0.0
        if isinstance(event, Point):
            poll = self._poll_of.pop(event, None)
            for each in self._polls:
                each.open.discard(event)
            self._rescale()
            self.faces.see(event)
            previous = self.barrier.incumbent
            if self.barrier.offer(event):
                self._move(previous, event, poll)
                self._controller.set_cutoff(self.barrier.cutoff)
                is_comparable = previous is not None and previous.feasible
                gained = (
                    previous.objective - event.objective if previous and is_comparable else math.inf
                )
                self._has_moved = True
        self._searches.on_event(event)
        return gained

    def _rescale(self) -> None:
        """While the first points come in, they set the scale of each constraint."""
        points = self._controller.history.points
        enough = MADS.scaling_points(self._controller.space.dimension)
        if self._scaled_at < enough and len(points) >= 2 * self._scaled_at:
            self._scaled_at = sum(point.settled for point in points[:enough])
            outputs = self._controller.policy.outputs
            self._data.scales = typical_excess(outputs, points[:enough])
            self.barrier.rescale(self._data.scales)
            self._controller.set_cutoff(self.barrier.cutoff)

    def _move(self, previous: Point | None, point: Point, poll: Poll | None) -> None:
        if previous is None:
            self._polls = [each for each in self._polls if each.centre is point]
            return
        if point.is_finite_difference:
            return
        locations, space = self._controller.locations, self._controller.space
        step = space.steps(locations.of(poll.centre if poll else previous), locations.of(point))
        length = float(np.abs(step / self.mesh.frame).max())
        self._poller.last_success = step
        if poll is not None:
            self._data.mesh = self.mesh.at_least(poll.mesh.enlarged(step))
            ahead = MADS.speculative_step * step * ~space.unordered
            self._speculative = space.snap(locations.of(point) + ahead)
        elif length >= 1:
            self._data.mesh = self.mesh.enlarged(step)
        if not self._searches.proposed(point):
            self._searches.encourage(self._data.distance(previous, point))
        moved = self._data.distance(self._polls[0].centre, point) if self._polls else math.inf
        stands = poll is None and moved < MADS.minor_step * self.mesh.size
        self._polls = self._polls[:1] if stands else []
        self._extra = None
        self._drop_obsolete(point)

    def _drop_obsolete(self, incumbent: Point) -> None:
        needed = {point for poll in self._polls for point in poll.open}
        for point in [each for each in self._poll_of if each not in needed]:
            if self._data.distance(point, incumbent) > MADS.obsolete_frames * self.mesh.size:
                del self._poll_of[point]
                self._controller.drop(point)

    def _close_failed_polls(self) -> bool:
        """The one place where the mesh shrinks."""
        incumbent, refined = self.barrier.incumbent, False
        if incumbent is None and self._initial_points.open_start() is None:
            self._polls = []
        while incumbent is not None and self._polls and self._polls[0].complete:
            poll = self._polls.pop(0)
            self._poller.note_failure(poll.mesh, self._controller.locations.of(poll.centre))
            halvings = 1
            is_led = self._quadratic in self._searches.members and not self.mesh.discrete.all()
            if is_led and not self._polls:
                # The search's steps show how near the minimum is.
                lead = math.log2(self.mesh.size / max(self._quadratic.trust.radius, 1e-300))
                halvings = min(max(int(lead) - 1, 1), MADS.most_halvings)
            self._data.mesh, refined = self.mesh.refined(halvings), True
            self.barrier.tighten()
            self._searches.encourage(self.mesh.size)
            self._drop_obsolete(incumbent)
        return refined
