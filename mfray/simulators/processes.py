"""Starting helper processes, and ending whole process trees."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

import psutil

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_KILL_SECONDS = 5.0  # a process stuck in the kernel cannot be killed, and is given up
_SRUN_SECONDS = 3.0  # for it to end its step

# Loads this copy of mfray, wherever it is installed, and keeps the current folder off the path.
_BOOTSTRAP = """\
import gc, importlib, sys
gc.disable()  # it would find nothing among the imports, now or at the exit
from multiprocessing.connection import Connection
sys.path.insert(0, sys.argv[1])
import mfray
del sys.path[0]
helper = importlib.import_module(sys.argv[2])
gc.freeze()
gc.enable()
helper.main(Connection(int(sys.argv[3])))
"""


def start_helper(module: str, **options: Any) -> tuple["subprocess.Popen[bytes]", Connection]:
    """Run `module.main(connection)` in a fresh interpreter that terminal signals do not reach."""
    ours, theirs = Pipe()
    root = str(Path(__file__).parents[2])
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, root, module, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
            **options,
        )
    return process, ours


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def die_with_parent() -> None:
    """Have Linux kill this process when its parent ends."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def describe_exit(code: int) -> str:
    """An exit code or signal, in words."""
    if code >= 0:
        return f"exit code {code}"
    return f"signal {-code} ({signal.strsignal(-code)})"


class Descendants:
    """Everything below this process. Orphans are adopted, so a new session is no escape."""

    def __init__(self) -> None:
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        self._exit_codes: dict[int, int] = {}

    def are_left(self) -> bool:
        """Collect the children that have ended, and say whether any are left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                self._exit_codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def exit_code(self, pid: int) -> int | None:
        """A child's exit code, or None while it runs."""
        self.are_left()
        return self._exit_codes.get(pid)

    def count(self) -> int:
        """The number of processes below this one."""
        return len(psutil.Process().children(recursive=True))

    def terminate_all(self, grace: float, meanwhile: Callable[[], object]) -> None:
        """Send them SIGTERM, and wait up to so many seconds for them to end."""
        deadline = time.monotonic() + grace
        for process in psutil.Process().children(recursive=True) if grace else ():
            with contextlib.suppress(psutil.Error):
                process.terminate()
        while time.monotonic() < deadline and self.are_left():
            meanwhile()
            time.sleep(0.01)

    def kill_all(self) -> None:
        """Kill and reap them all, also those that start meanwhile."""
        if self.are_left():
            self._end_slurm_steps()
        deadline = time.monotonic() + _KILL_SECONDS
        while self.are_left() and time.monotonic() < deadline:
            for process in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    process.kill()
            time.sleep(0.0005)
        self._exit_codes.clear()

    def _end_slurm_steps(self) -> None:
        """The ranks of an srun are no descendants. It ends them on SIGTERM, but not if killed."""
        launchers = []
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if process.name() == "srun":
                    process.terminate()
                    launchers.append(process)
        deadline = time.monotonic() + _SRUN_SECONDS
        while any(map(_is_alive, launchers)) and time.monotonic() < deadline:
            time.sleep(0.01)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
