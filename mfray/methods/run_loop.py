"""The loop of `auto` and `mads`: one descent after another, until the budget ends."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.methods.checkpoint import Checkpoint, Resumable
from mfray.methods.free_points import check_free_points
from mfray.methods.governing_cases import GoverningCases
from mfray.records import Point


class FailedStart(Exception):
    """Nothing could be computed where a descent was to begin."""


class Descents(ABC):
    """What a run consists of. It is a dataclass, and is saved with the run.

    Any wait may raise, and the state is then saved as it is. So a method that waits keeps its
    progress in fields, and goes on from there when it is called again.
    """

    @abstractmethod
    def step(self) -> None:
        """Fill the free workers, wait for events, and take them in."""

    @abstractmethod
    def is_over(self) -> bool:
        """Whether the current descent has ended. It is asked once after each step."""

    @abstractmethod
    def restart(self) -> str | None:
        """Begin the next descent, or return the message of convergence."""

    @abstractmethod
    def begin_at(self, points: list[Point]) -> None:
        """Begin a descent from the best of these points, since a dormant case has woken."""


@dataclass(eq=False)
class Run(Resumable):
    """All the state of a run that its records do not hold."""

    _controller: Controller
    _descents: Descents
    _cases: GoverningCases
    _is_between_descents: bool = False

    def take_up(self) -> None:
        self._cases.take_up()

    def run(self) -> str:
        """Return the message of convergence, or go on until `RunEnded` is raised."""
        while True:
            if not self._is_between_descents:
                with contextlib.suppress(FailedStart):
                    self._descend()
                self._cases.begin_last_check()
                self._is_between_descents = True
            if starts := self._cases.finish():
                self._descents.begin_at(starts)
            elif message := self._descents.restart():
                return message
            self._is_between_descents = False

    def _descend(self) -> None:
        while True:
            self._descents.step()
            check_free_points(self._controller)
            if self._cases.review() or self._descents.is_over():
                return


def run(
    controller: Controller,
    options: Sequence[object],
    begin: Callable[[], Descents],
    cases: type[GoverningCases] = GoverningCases,
) -> str:
    """Go on with the saved run. If there is none, `begin` makes one from the records."""
    if not (controller.space.dimension or controller.problem.is_noisy):
        controller.settle([controller.point_at([])])
        raise RunEnded("exhausted", "Every variable is fixed: there is only one point.")
    checkpoint = Checkpoint(controller, options)
    saved = checkpoint.load()
    if not isinstance(saved, Run):
        controller.adopt_trials()
        saved = Run(controller, begin(), cases(controller))
    with checkpoint.keeping(saved):
        return saved.run()
