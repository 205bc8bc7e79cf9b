"""A backend's handle on one supervisor process."""

import contextlib
import subprocess
import time

from mfray.simulators.jobs import Job, Outcome, SimulatorSpec
from mfray.simulators.processes import start_helper


class Runner:
    """The handle on a supervisor, which runs one job at a time."""

    def __init__(self, spec: SimulatorSpec) -> None:
        module = "mfray.simulators.supervisor"
        self._process, self._supervisor = start_helper(module, stdout=subprocess.DEVNULL)
        self.alive, self._grace = True, spec.grace
        self._number = self._level = 0
        self._since = time.monotonic()
        self._send(spec)

    def fileno(self) -> int:
        """A descriptor that becomes readable when `receive` will not block."""
        return self._supervisor.fileno()

    def start(self, job: Job) -> None:
        """Hand a job to the supervisor."""
        self._number, self._level, self._since = job.number, job.level, time.monotonic()
        self._send(job)

    def go_on(self) -> None:
        """Let a progressive function continue past the report that it paused at."""
        self._send(("go", self._number))

    def cancel(self) -> None:
        """Ask for the job to end. Its outcome still comes through `receive`."""
        self._send(("cancel", self._number))

    def poll(self, timeout: float) -> bool:
        """Whether an outcome arrives within `timeout` seconds."""
        return self._supervisor.poll(timeout)

    def receive(self) -> Outcome:
        """The next outcome, which is "lost" if the supervisor has died."""
        try:
            outcome: Outcome = self._supervisor.recv()
        except (EOFError, OSError):
            self.alive = False
            seconds = time.monotonic() - self._since
            return Outcome(self._number, self._level, "lost", seconds, error="its worker died")
        self._level, self._since = outcome.level + 1, time.monotonic()
        return outcome

    def close(self) -> None:
        """Hang up, and wait while the supervisor kills whatever still runs."""
        self.alive = False
        self._supervisor.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10 + self._grace)

    def _send(self, order: object) -> None:
        with contextlib.suppress(OSError):  # a dead supervisor is reported by receive
            self._supervisor.send(order)
