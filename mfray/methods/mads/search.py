"""The search step of MADS: whatever may find a better point sooner than the poll."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.mads.local_data import LocalData
from mfray.methods.mads.proposals import Proposal
from mfray.methods.mads.trust_radius import Merit, gain
from mfray.methods.mads.tuning import MADS
from mfray.numerics import Array
from mfray.records import Computed, Point


@dataclass(eq=False)
class Search(ABC):
    """A source of candidates that never blocks.

    `begin` starts an attempt, which runs fits and screens points until it has its candidates.
    """

    handicap: ClassVar[int] = 0  # misses that it starts with

    _controller: Controller
    _data: LocalData
    candidates: list[Point] = field(init=False, default_factory=list)
    # Per submitted candidate, the incumbent and the count of completed points at that time.
    open: dict[Point, tuple[Point, int]] = field(init=False, default_factory=dict)
    misses: float = field(init=False)  # candidates in a row that gained little or nothing
    new_points: int = field(init=False, default=1)  # settled since the last attempt began
    _failures: int = field(init=False, default=0)  # in a row, as each search counts them
    _origin: Point | None = field(init=False, default=None)  # the attempt's incumbent
    _wanted: int = field(init=False, default=0)  # the most candidates that it may find
    _screening: set[Point] = field(init=False, default_factory=set)

    def __post_init__(self) -> None:
        self._history, self._space = self._controller.history, self._controller.space
        self._locations = self._controller.locations
        self.misses = self.handicap
        # A computation ends with the process, and takes its attempt with it.
        self._fit: tuple[int, Callable[[Proposal], None]] | None = None

    @property
    def is_fitting(self) -> bool:
        return self._fit is not None

    @property
    def busy(self) -> bool:
        return self.is_fitting or bool(self._screening or self.candidates)

    @property
    def will_screen(self) -> bool:
        """Whether it waits for a fit, and will then need a worker for a moment."""
        return self.is_fitting and bool(self._screenings)

    @property
    def _screenings(self) -> int:
        """How many points an attempt may screen; none if that is too few to learn from."""
        dimension = self._data.dimension
        count = min(self._controller.policy.screenings, MADS.most_screenings(dimension))
        return count if count >= MADS.least_screenings(dimension) else 0

    @abstractmethod
    def is_hopeful(self) -> bool:
        """Whether it has enough data, and few enough failures, for another attempt."""

    @abstractmethod
    def encourage(self, length: float) -> None:
        """Allow new attempts, after a complete poll or its success with a step of this length."""

    @abstractmethod
    def _start(self, incumbent: Point) -> None:
        """Each step of an attempt ends in `_run_fit`, `_screen` or `_finish`."""

    def _on_screened(self, incumbent: Point) -> None:
        """Go on with the attempt, now that its points have been screened."""
        raise NotImplementedError

    @abstractmethod
    def _learn(self, origin: Point, point: Point, before: Merit, after: Merit) -> None: ...

    @abstractmethod
    def _found_nothing(self) -> None: ...

    def begin(self, incumbent: Point, count: int) -> None:
        """Start an attempt to find up to `count` candidates."""
        self._origin, self._wanted, self.new_points = incumbent, count, 0
        self._start(incumbent)

    def drop_stale(self, incumbent: Point) -> None:
        """Forget candidates from a fit that the incumbent has since left behind."""
        if self.candidates and self._origin is not None and self._origin is not incumbent:
            distance = functools.partial(self._data.distance, self._origin)
            moved = distance(incumbent)
            self.candidates = [p for p in self.candidates if moved < MADS.stale * distance(p)]

    def submit_next(self) -> None:
        """Submit the first candidate."""
        point = self.candidates.pop(0)
        assert self._origin is not None
        self.open[point] = (self._origin, self._history.points_completed)
        self._controller.submit(point, Intent.PROMISING)

    @property
    def awaited(self) -> int:
        """The number of its open candidates, less stragglers, which must not hold it up."""
        patience = MADS.straggler_rounds * self._controller.evaluator.workers
        completed = self._history.points_completed
        return sum(completed - count <= patience for _, count in self.open.values())

    def on_event(self, event: Point | Computed) -> float | None:
        """If the event ends one of this search's candidates, what that gained."""
        if isinstance(event, Computed):
            if self._fit and event.number == self._fit[0]:
                if event.error:
                    self._controller.evaluator.metadata.note_lost_fit(event.error)
                (_, go_on), self._fit = self._fit, None
                go_on(event.value or Proposal([]))
            return None
        origin, _ = self.open.pop(event, (None, 0))
        if event in self._screening:
            self._screening.remove(event)
            if self._origin and not self._screening:
                self._on_screened(self._origin)
        else:
            self.new_points += 1
        if origin is None:
            return None
        before, after = self._data.merits([origin, event])
        if after < before and origin.verified and not event.verified:
            after = before  # an estimate is no success
        self._learn(origin, event, before, after)
        return gain(before, after)

    def _run_fit(self, fit: Callable[[], Proposal], go_on: Callable[[Proposal], None]) -> None:
        self._fit = self._controller.evaluator.compute("trainer", fit), go_on

    def _screen(self, points: list[Point]) -> None:
        self._screening = set(points)
        for point in points:
            self._controller.submit(point, Intent.SCREEN)

    def _finish(self, candidates: list[Point]) -> None:
        self.candidates = candidates
        if not candidates:
            self.new_points += 1
            self._found_nothing()

    def _new_points(self, centre: Point, steps: list[Array], shortest: float) -> list[Point]:
        """The steps on the mesh, less those that lead to a known point or next to a running one."""
        controller, unit = self._controller, self._data.mesh.unit
        places, points = [controller.locations.of(point) for point in self.open], []
        for step in steps:
            length, place = abs(step / unit).max(), self._on_mesh(centre, step)
            gap = length / MADS.crowding
            crowded = any(abs((place - other) / unit).max() < gap for other in places)
            known = controller.history.find(controller.space.decode(place))
            if length > shortest and not crowded and not (known and known.settled):
                places.append(place)
                points.append(controller.point_at(place))
        return points

    def _on_mesh(self, centre: Point, step: Array) -> Array:
        return self._space.snap(self._locations.of(centre) + self._data.mesh.project(step))


@dataclass(eq=False)
class Searches:
    """The searches of a descent. The next turn goes to the one that has missed least lately."""

    _controller: Controller
    members: list[Search]
    _recent_gain: float = 0.0
    _feasible: bool = False

    @property
    def busy(self) -> bool:
        return any(search.busy for search in self.members)

    @property
    def will_screen(self) -> bool:
        return any(search.will_screen for search in self.members)

    @property
    def is_fitting(self) -> bool:
        """Whether a search waits for its fit."""
        return any(search.is_fitting for search in self.members)

    def advance(self, incumbent: Point) -> None:
        """Drop stale candidates, and begin an attempt if none is under way and a slot is free."""
        if incumbent.feasible and not self._feasible:
            self._feasible, self._recent_gain = True, 0.0
        for search in self.members:
            search.drop_stale(incumbent)
        workers = self._controller.evaluator.workers
        while not self.busy:
            awaited = sum(search.awaited for search in self.members)
            slots = math.ceil(workers * MADS.search_share) - awaited
            hopeful = [s for s in self.members if slots > 0 and s.new_points and s.is_hopeful()]
            if not hopeful:
                return
            min(hopeful, key=lambda search: search.misses).begin(incumbent, slots)

    def submit_next(self) -> bool:
        """Submit one candidate. Says whether there was any."""
        for search in self.members:
            if search.candidates:
                search.submit_next()
                return True
        return False

    def proposed(self, point: Point) -> bool:
        """Whether the point is an open candidate of a search."""
        return any(point in search.open for search in self.members)

    def encourage(self, length: float) -> None:
        """Let every search try again, as in `Search.encourage`."""
        for search in self.members:
            search.encourage(length)

    def on_event(self, event: Point | Computed) -> None:
        """Pass an event to every search, and score the one whose candidate it ends."""
        for search in self.members:
            gained = search.on_event(event)
            if gained is not None:
                self._keep_score(search, gained)

    def _keep_score(self, search: Search, gained: float) -> None:
        is_hit = gained > MADS.meaningful_gain * self._recent_gain
        search.misses = search.handicap if is_hit else search.misses + 1
        if 0 < gained < math.inf:
            self._recent_gain += (gained - self._recent_gain) / MADS.recent_gains
        for other in self.members:
            if other is not search:
                other.misses = max(other.handicap, other.misses - MADS.forgiven)
                if gained > 0 and not other.handicap:
                    other.encourage(0.0)
