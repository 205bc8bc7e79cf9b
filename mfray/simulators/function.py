"""Calling a function simulator, inside a supervisor. The function itself runs in a host process."""

import contextlib
import os
from collections.abc import Generator
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from mfray.errors import SimulatorFailure
from mfray.simulators import host
from mfray.simulators.environment import environment_for, own_variables
from mfray.simulators.failure_patterns import Watch
from mfray.simulators.invocation import failing_to
from mfray.simulators.jobs import Job, Reply, SimulatorSpec, TryLater
from mfray.simulators.monitor import Monitor, Stopped
from mfray.simulators.processes import Descendants, describe_exit
from mfray.simulators.restart_files import RestartFiles, unpack

_SECONDS_TO_LOAD = 120.0  # imports may take longer than an evaluation is given
_GRACE_TO_CLOSE = 0.1  # seconds that a paused generator gets for its clean-up


class FunctionCaller:
    """A caller that keeps one host alive between jobs, so that the user's imports are paid once."""

    def __init__(self, spec: SimulatorSpec, monitor: Monitor, descendants: Descendants) -> None:
        self._spec = spec
        self._monitor = monitor
        self._descendants = descendants
        self._host: Connection | None = None
        self._pid = 0
        self._hardware: tuple[object, ...] = ()

    def call(self, job: Job) -> Generator[Reply, None, None]:
        """Run the job and yield its replies. A progressive function pauses between them."""
        host_is_reusable = False
        try:
            connection = self._ready_host(job)
            self._monitor.drain()  # what its imports printed is no evaluation's
            watch = Watch(self._spec, self._monitor, None)
            with failing_to("read its restart files"):
                restart_files = self._restart_files(job)
            connection.send(job)
            reports = 0
            while (reply := self._receive(connection, watch))[0] == "answer":
                self._monitor.drain()
                watch.look()
                yield reply[1]
                reports += 1
                if self._spec.progressive:
                    if reports < len(self._spec.fidelities):
                        try:
                            self._monitor.pause()
                        except Stopped:
                            host_is_reusable = self._close_generator(connection)
                            raise
                    self._send(connection, "go")
            host_is_reusable = True
            if reply[0] == "later":
                raise TryLater(reply[1])
            watch.finish()
            if reply[0] == "error":
                raise SimulatorFailure(reply[1])
            watch.require_matches()
            if restart_files:
                with failing_to("keep its restart files"):
                    restart_files.pack()
        finally:
            if not host_is_reusable:
                self._descendants.terminate_all(self._spec.grace, self._monitor.drain)
                self._kill_host()

    def _restart_files(self, job: Job) -> RestartFiles | None:
        if not (self._spec.restart_files and job.folder):
            return None
        return RestartFiles(Path(job.folder), self._spec.restart_files, unpack(Path(job.folder)))

    def _ready_host(self, job: Job) -> Connection:
        hardware = job.threads, job.gpus, own_variables(self._spec, job)
        if self._host is not None:
            alive = self._descendants.exit_code(self._pid) is None
            if alive and self._hardware == hardware:
                return self._host
            self._kill_host()
        self._hardware = hardware
        self._host, theirs = Pipe()
        self._pid = os.fork()
        if self._pid == 0:
            self._host.close()
            self._monitor.control.close()
            os.dup2(self._monitor.stdout.write_end, 1)
            os.dup2(self._monitor.stderr.write_end, 2)
            host.serve(theirs, self._spec, environment_for(self._spec, job))
        theirs.close()
        timeout = self._monitor.timeout
        self._monitor.timeout = timeout and max(timeout, _SECONDS_TO_LOAD)
        kind, error = self._receive(self._host)
        self._monitor.timeout = timeout
        if kind == "error":
            raise SimulatorFailure(error)
        self._monitor.restart_clock()  # imports are not the evaluation's cost
        return self._host

    def _receive(self, connection: Connection, watch: Watch | None = None) -> tuple[str, Any]:
        listening = [connection]
        while True:
            code = self._descendants.exit_code(self._pid)
            if listening and connection.poll():
                try:
                    return connection.recv()  # type: ignore[no-any-return]
                except (EOFError, OSError):
                    listening = []
            if code in self._spec.retry_exit_codes:
                raise TryLater(code)
            if code is not None:
                raise SimulatorFailure(f"the function's process ended with {describe_exit(code)}")
            if watch:
                watch.look_when_due()
            self._monitor.wait(*listening, at_most=watch.interval if watch else None)

    @staticmethod
    def _send(connection: Connection, order: str) -> None:
        with contextlib.suppress(OSError):  # a dead host is noticed by the next receive
            connection.send(order)

    def _close_generator(self, connection: Connection) -> bool:
        """Whether it closed in time and left no process of its own."""
        self._send(connection, "close")
        try:
            closed = connection.poll(_GRACE_TO_CLOSE) and connection.recv()[0] == "done"
        except (EOFError, OSError):
            return False
        return closed and self._descendants.count() == 1

    def _kill_host(self) -> None:
        self._descendants.kill_all()
        if self._host is not None:
            self._host.close()
            self._host = None
