"""The search's trials, from their plan until their point comes back."""

from collections import deque
from dataclasses import dataclass, field

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Cutoff, Intent
from mfray.methods.search.plans import Trial
from mfray.records import Interruption, Point, Stage


@dataclass(eq=False)
class Trials:
    """Those that wait for a worker, and those that are open."""

    _controller: Controller
    cutoff: Cutoff | None = None  # what its points must beat, where that is not the method's
    _ready: deque[Trial] = field(default_factory=deque)
    _open: dict[Point, Trial] = field(default_factory=dict)
    _screened: set[Point] = field(default_factory=set)  # open at cheap stages only

    @property
    def has_ready(self) -> bool:
        return bool(self._ready)

    @property
    def open_count(self) -> int:
        return len(self._open)

    def open_from(self, origin: Point | None) -> int:
        """How many steps from this centre are open."""
        return sum(each.origin is origin for each in self._open.values())

    def is_open(self, point: Point) -> bool:
        """Whether the point is that of an open trial."""
        return point in self._open

    def add(self, trial: Trial, *, is_urgent: bool = False) -> None:
        """Queue a trial: last, or if it is urgent, first."""
        if is_urgent:
            self._ready.appendleft(trial)
        else:
            self._ready.append(trial)

    def take(self) -> Trial:
        """The first of the queue."""
        return self._ready.popleft()

    def submit(
        self, point: Point, stages: tuple[Stage, ...], intent: Intent, trial: Trial | None = None
    ) -> None:
        """Screen a point at these stages, or with none, leave it to the policy."""
        if trial:
            self._open[point] = trial
        if stages:
            self._screened.add(point)
            self._controller.submit_stages(point, stages)
        else:
            self._controller.submit(point, intent, cutoff=self.cutoff)

    def close(self, point: Point) -> tuple[Trial | None, bool]:
        """For a point that has come back: its trial if it has one, and whether it was screened."""
        is_screened = point in self._screened
        self._screened.discard(point)
        if is_screened:
            mark_screened(self._controller, point)
        return self._open.pop(point, None), is_screened


def mark_screened(controller: Controller, point: Point) -> None:
    """Settle a point that has had all the stages that it was meant to have."""
    if not point.settled:
        why = Interruption("screened", controller.problem.objective)
        controller.evaluator.interrupt(point, why)
