"""The backend of ask and tell: it hands jobs out, and never waits for them."""

import math
from collections.abc import Callable
from typing import Any

from mfray.backends.base import Backend, Event
from mfray.errors import Paused
from mfray.records import Computed
from mfray.simulators.jobs import Job


class ExternalBackend(Backend):
    """A job is out until it is told, even if the search no longer wants it."""

    tick = math.inf

    def __init__(self, workers: int) -> None:
        self.workers, self.jobs = workers, list[Job]()
        self.events: list[Event] = []

    def start(self, job: Job) -> None:
        self.jobs.append(job)

    def cancel(self, number: int) -> None:
        pass

    def compute(self, number: int, role: str, function: Callable[[], Any]) -> None:
        self.events.append(Computed(number, function()))

    def wait(self, timeout: float) -> list[Event]:
        if not self.events:
            raise Paused
        events, self.events = self.events, []
        return events

    def close(self) -> None:
        pass
