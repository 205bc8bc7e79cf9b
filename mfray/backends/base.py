"""What the evaluator needs from a backend."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mfray.records import Computed, Stage
from mfray.simulators.jobs import Job, Outcome

Event = Outcome | Computed


class Backend(ABC):
    """A place to run jobs. Each ends in exactly one final outcome, also when it is cancelled."""

    workers: int  # how many evaluations may run at once, beside batch jobs
    most_at_once: int | None = None  # with them, if the user has set a limit
    notes: Mapping[str, str] = {}  # what the user should know now, by topic
    fault = ""  # why the run cannot go on, once that is so
    tick = 0.05  # the longest that one wait should be, so that a stop is noticed

    @property
    def most_workers(self) -> int:
        """How many there may be once a cluster has grown."""
        return self.workers

    def can_start(self, stage: Stage) -> bool:
        """Whether the resources for this simulator and level are at hand now."""
        return True

    def want(self, waiting: Mapping[Stage, int]) -> None:  # noqa: B027
        """Take note of how many jobs could start if resources were free, most urgent first."""

    @abstractmethod
    def start(self, job: Job) -> None:
        """Start a job, whose stage `can_start`."""

    def take_up(self, number: int, name: str, level: int, anew: Job | None) -> None:
        """Follow a batch job of an earlier launch, from this level on.

        If it was never submitted, `anew` starts in its place. Without that, it is lost.
        """
        raise NotImplementedError

    def forget(self, number: int) -> None:  # noqa: B027
        """Take note that a batch job's end is on the disk, so that its own record may go."""

    @abstractmethod
    def cancel(self, number: int) -> None:
        """Kill a job. If it had finished already, its outcome is the finished one."""

    def release_folder(self, number: int, destination: Path | None) -> None:  # noqa: B027
        """Bring the folder of a command that has just ended to the destination, or remove it."""

    def reload(self) -> None:  # noqa: B027
        """Have later jobs use the study's files as they are now, and load their functions anew."""

    @abstractmethod
    def compute(self, number: int, role: str, function: Callable[[], Any]) -> None:
        """Run a side computation on a worker of this role, such as "sampler"."""

    @abstractmethod
    def wait(self, timeout: float) -> list[Event]:
        """The next events; none after the timeout, or when the free resources have changed.

        A progressive function stays paused at its report until the next call, so a cancel in
        between costs nothing more.
        """

    def now(self) -> float:
        """Seconds since the epoch, on this backend's clock."""
        return time.time()

    def settle(self) -> list[str]:
        """See the cancels of batch jobs through, and return a warning if any has not been."""
        return []

    @abstractmethod
    def close(self) -> None:
        """End every process that the backend started."""
