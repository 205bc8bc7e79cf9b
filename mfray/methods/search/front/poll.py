"""Polls beside the front's gaps, as in DMulti-MADS (Bigeon, Le Digabel and Salomon, 2021)."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.free_points import polls_should_rest
from mfray.methods.mads.starts import first_mesh, restart_point
from mfray.methods.scheduler import Generator
from mfray.methods.search.front.gaps import Gaps
from mfray.methods.search.front.tuning import FRONT
from mfray.numerics import Array
from mfray.records import Computed, Point


@dataclass(eq=False)
class FrontPoll(Generator):
    """Each point has a frame of its own, which halves when a poll around it is through."""

    _controller: Controller
    _gaps: Gaps
    _rng: np.random.Generator
    _halvings: dict[Point, int] = field(default_factory=dict)  # of each point's frame
    _centre: Point | None = None
    _waiting: deque[Array] = field(default_factory=deque)
    _origins: dict[Point, Point] = field(default_factory=dict)  # of its open points

    def __post_init__(self) -> None:
        self._mesh = first_mesh(self._controller.space)

    @property
    def is_busy(self) -> bool:
        return False

    def propose(self, idle: int) -> bool:
        controller = self._controller
        for _ in range(0 if polls_should_rest(controller) else FRONT.fruitless_polls):
            while self._centre and self._waiting:
                point = controller.point_at(self._waiting.popleft())
                if not (point.settled or controller.is_open(point)):
                    self._origins[point] = self._centre
                    controller.submit(point)
                    return True
            self._begin_poll()
        if controller.open_points:
            return False
        controller.submit(restart_point(controller, self._rng, [], None))
        return True

    def _begin_poll(self) -> None:
        space, widths = self._controller.space, self._gaps.widths()
        depths = {point: self._halvings.get(point, 0) for point in widths}
        deepest = min(min(depths.values(), default=0) + FRONT.lag, FRONT.most_halvings)
        eligible = (point for point in widths if depths[point] <= deepest)
        self._centre = max(eligible, key=lambda p: widths[p] / 2 ** (depths[p] / 2), default=None)
        if self._centre is None:
            return
        self._halvings[self._centre] = depths[self._centre] + 1
        mesh, here = (
            self._mesh.refined(depths[self._centre]),
            self._controller.locations.of(self._centre),
        )
        steps = mesh.directions(self._rng, axes=self._rng.random() < FRONT.axis_share)
        places = [*(here + steps), *(here - steps)]
        for index in np.flatnonzero(~mesh.movable).tolist():
            places += space.neighbours(here, index, guessed=True)
        self._waiting = deque(space.snap(places[at]) for at in self._rng.permutation(len(places)))

    def observe(self, event: Point | Computed) -> float:
        if isinstance(event, Computed):
            return 0.0
        gain, origin = self._gaps.gain(event), self._origins.pop(event, None)
        if gain and origin:
            controller, frame = self._controller, self._halvings[origin] - 1
            self._halvings[event] = max(frame - 1, -FRONT.most_doublings)
            if origin not in self._gaps.front.points:  # it dominates, so go on that way
                start, end = controller.locations.of_all([origin, event])
                ahead = end + 2 * (end - start) * ~controller.space.unordered
                self._centre, self._waiting = origin, deque([controller.space.snap(ahead)])
        return gain
