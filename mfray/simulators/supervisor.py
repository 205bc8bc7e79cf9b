"""The process that stands between a backend and one simulator call at a time."""

import contextlib
import os
import signal
import socket
import sys
import time
from multiprocessing.connection import Connection

from mfray.errors import SimulatorFailure
from mfray.records import Status
from mfray.simulators.command import CommandCaller
from mfray.simulators.function import FunctionCaller
from mfray.simulators.jobs import TRY_LATER, Job, Outcome, Reply, SimulatorSpec, TryLater
from mfray.simulators.monitor import Monitor, Stopped
from mfray.simulators.processes import Descendants, describe_exit

# Characters of each stream that go into the record. Most of a long run's records are answers.
_LOG_OF_FAILURE = 2000
_LOG_OTHERWISE = 400
# A machine that shuts down ends its processes in any order. If the supervisor's turn comes while it
# waits, the evaluation is lost and runs again, and its point is not taken for infeasible.
_ENDED_FROM_OUTSIDE = [describe_exit(code) for code in (-9, -15, 128 + 9, 128 + 15)]
_SHUTDOWN_SECONDS = 1.0


def main(control: Connection) -> None:
    """Serve jobs until the owner hangs up or dies, then leave nothing behind.

    The process forks first. Ray kills a leaving worker's direct children outright, and anything
    may kill the supervisor, so each half cleans up if the other goes.
    """
    signal.pthread_sigmask(signal.SIG_SETMASK, [])  # Ray's workers block SIGINT
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    descendants = Descendants()
    supervisor = os.fork()
    try:
        if supervisor:
            control.close()
            os.waitpid(supervisor, 0)
        else:
            descendants = Descendants()
            with contextlib.suppress(EOFError, ConnectionError):
                Supervisor(Monitor(control), control.recv(), descendants).serve()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        descendants.kill_all()


class Supervisor:
    """Runs the jobs that come through a monitor's connection, and sends back their outcomes."""

    def __init__(self, monitor: Monitor, spec: SimulatorSpec, descendants: Descendants) -> None:
        self._control = monitor.control
        self._spec = spec
        self._monitor = monitor
        caller = CommandCaller if spec.command else FunctionCaller
        self._caller = caller(spec, self._monitor, descendants)
        self._node = socket.gethostname()

    def serve(self) -> None:
        """Serve until the connection closes, which raises `EOFError`."""
        while True:
            order = self._control.recv()
            if isinstance(order, Job):  # anything else is a late word about a finished job
                self._control.send(self._run(order))

    def _run(self, job: Job) -> Outcome:
        spec, monitor, node = self._spec.for_job(job), self._monitor, self._node
        level, reported_at = job.level, 0.0
        last = len(spec.fidelities) - 1 if spec.progressive else level
        answer: Reply | None = None

        def outcome(status: Status, reply: Reply | None, error: str = "") -> Outcome:
            final = status != "ok" or level == last
            length = _LOG_OF_FAILURE if status in ("failed", "timeout") else _LOG_OTHERWISE
            log = monitor.log(length) if final else ""
            seconds = monitor.elapsed() - reported_at
            outputs, gradients, missed, sources = reply or Reply({}, {})
            error = (error or missed).encode(errors="replace").decode()  # as the journal needs it
            details = error, log, node, final, gradients, sources | monitor.matches
            return Outcome(job.number, level, status, seconds, outputs, *details)

        monitor.begin(job.number, spec.timeouts[level])
        try:
            with contextlib.closing(self._caller.call(job)) as reports:
                for reply in reports:
                    if level < last:
                        report = outcome("ok", reply)
                        self._control.send(report)
                        level, reported_at = level + 1, reported_at + report.seconds
                        monitor.timeout = spec.timeouts[level]
                    elif answer is None:
                        answer = reply  # held until the simulator has ended well
                    else:
                        text = f"it gave more reports than its {last + 1} fidelities"
                        raise SimulatorFailure(text)
            if answer is None:
                raise SimulatorFailure(f"it ended after {level} of {last + 1} reports")
        except SimulatorFailure as failure:
            failed = outcome("failed", None, str(failure))
            if any(ending in failed.error for ending in _ENDED_FROM_OUTSIDE):
                time.sleep(_SHUTDOWN_SECONDS)
            return failed
        except TryLater as code:
            return outcome("lost", None, f"{TRY_LATER}, with exit code {code}")
        except Stopped as stop:
            if answer is None or spec.failed_if or spec.failed_unless:  # which judge its end
                is_late = stop.status == "timeout"
                error = f"no answer within {monitor.timeout:g} s" if is_late else ""
                return outcome(stop.status, None, error)
        return outcome("ok", answer)
