"""Saving a method's state with the controller's, for a resume or for the next ask."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mfray.engine.serialiser import Unreadable, from_json, to_json
from mfray.errors import BeginAgain, Paused, RunEnded
from mfray.interruption.controller import Controller, Snapshot

_LEAST_INTERVAL = 1.0  # seconds between saves, on average
_INTERVAL_FACTOR = 50  # times what a save takes: the interval where the state is large
_BURST = 10  # saves that may follow each other at once, after a long evaluation


class Resumable:
    """A dataclass that holds a method's state, and can go on from any of its waits."""

    def take_up(self) -> None:
        """Once it is loaded, tell the history what a replay of the records does not."""


@dataclass(frozen=True)
class _Saved:
    method: Resumable
    controller: Snapshot


class Checkpoint:
    """`options` are the method's. Like the controller, they are given anew and not saved."""

    def __init__(self, controller: Controller, options: Sequence[object]) -> None:
        self._controller = controller
        self._given = controller, controller.policy.outputs, *options
        self._state = controller.evaluator.metadata.state("method")
        self._due = time.monotonic()

    def load(self) -> Resumable | None:
        """The saved method, with its points open again. None if it must begin from the records."""
        controller, history = self._controller, self._controller.history
        try:
            saved = from_json(_Saved, self._state.load(), history.points, self._given)
        except Unreadable:
            return None
        if saved.controller.readings > history.statuses.total():  # a damaged journal lost some
            return None
        saved.method.take_up()
        controller.restore(saved.controller)
        return saved.method

    @contextlib.contextmanager
    def keeping(self, method: Resumable) -> Iterator[None]:
        """Save now and then, and when the method ends or a wait stops it."""
        self._controller.before_waiting = lambda: self._save_if_due(method)
        try:
            yield
        except (Paused, RunEnded, BeginAgain):
            self._save(method)
            raise
        self._save(method)

    def _save_if_due(self, method: Resumable) -> None:
        now = time.monotonic()
        if now < self._due or self._controller.evaluator.is_external:  # each ask ends in a save
            return
        self._save(method)
        interval = max(_LEAST_INTERVAL, _INTERVAL_FACTOR * (time.monotonic() - now))
        self._due = max(self._due, now - _BURST * interval) + interval

    def _save(self, method: Resumable) -> None:
        self._state.save(to_json(_Saved(method, self._controller.snapshot()), self._given))
