"""Ending the ranks that a launcher on another node has started on this one."""

import contextlib
import os
import signal
import subprocess
import time
from multiprocessing.connection import Connection

import psutil

from mfray.simulators.mpi import MARK
from mfray.simulators.processes import start_helper

_QUIET_SECONDS = 0.5  # without a rank, after which none is still on its way
_KILL_SECONDS = 5.0


class RankGuard:
    """A process that ends all those with an evaluation's mark, also when its owner is killed."""

    def __init__(self, mark: str, grace: float) -> None:
        self._process, self._connection = start_helper(__name__, stdout=subprocess.DEVNULL)
        self._connection.send((mark, grace))

    def end_ranks(self, grace: float) -> None:
        """Give them so many seconds after SIGTERM, and wait until they are dead."""
        with contextlib.suppress(OSError):
            self._connection.send(grace)
        self._connection.close()
        self._process.wait()


def main(owner: Connection) -> None:
    """The guard. It forks because Ray kills a leaving worker's direct children outright."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends when its owner does
    if guard := os.fork():
        os.waitpid(guard, 0)
        return
    mark, grace = owner.recv()
    with contextlib.suppress(EOFError, OSError):
        grace = owner.recv()
    ranks = _marked(mark)
    for process in ranks if grace else ():
        with contextlib.suppress(psutil.Error):
            process.terminate()
    psutil.wait_procs(ranks, timeout=grace)
    began = seen_at = time.monotonic()
    while time.monotonic() < min(seen_at + _QUIET_SECONDS, began + _KILL_SECONDS):
        for process in _marked(mark):
            seen_at = time.monotonic()
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.1)


def _marked(mark: str) -> set[psutil.Process]:
    """Those with the mark in their environment, and all below them."""
    found: set[psutil.Process] = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process not in found and process.environ().get(MARK) == mark:
                found.update([process, *process.children(recursive=True)])
    return found
