"""A peer runs in a process of its own, so that it can be stopped, and can crash."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection

from benchmarks.harness.traces import Ledger, Trace


class _Reporting(Ledger):
    """Sends the trace to the parent after each evaluation, and ends the process once closed."""

    def __init__(self, ledger: Ledger, parent: Connection) -> None:
        super().__init__(ledger.test, ledger.budget, ledger.target)
        self._parent = parent

    def __call__(self, *given: float) -> list[float]:
        values = super().__call__(*given)
        self._parent.send(self.trace)
        if self.is_closed:
            os._exit(0)
        return values


def _child(run: Callable, ledger: Ledger, seed: int, seconds: float) -> None:
    signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends native code too
    run(ledger, seed)


@dataclass(frozen=True)
class Peer:
    name: str
    run: Callable[[Ledger, int], None]  # with a seed, at the last fidelity
    one_seed: bool = False  # whether the run with seed 1 stands for all

    def __call__(self, ledger: Ledger, seed: int, seconds: float = 0) -> Trace:
        """With `seconds` of CPU unless 0. That or a crash ends its trace."""
        ours, theirs = multiprocessing.Pipe(duplex=False)
        arguments = self.run, _Reporting(ledger, theirs), seed, seconds
        process, trace = multiprocessing.Process(target=_child, args=arguments), Trace()
        process.start()
        theirs.close()
        with contextlib.suppress(EOFError, OSError):
            while True:
                trace = ours.recv()
        process.join()
        if process.exitcode:
            trace.cut = seconds if process.exitcode == -signal.SIGPROF else "crash"
        return trace
