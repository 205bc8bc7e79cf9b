"""Several workers without Ray: the simulated clock, in the place of the serial backend."""

import contextlib
import signal
from functools import partial
from unittest import mock

from mfray.backends.simulated import SimulatedBackend
from mfray.run import launching
from mixed_studies import solver

SPREAD = 0.4


class ClockBackend(SimulatedBackend):
    def __init__(self, mixed, study):
        simulators = {
            name: each.model_copy(update={"function": partial(solver.function, mixed.models[name])})
            for name, each in study.problem.layout.declared["simulators"].items()
        }
        problem = study.problem.replace(simulators=simulators)
        super().__init__(problem, mixed.workers, SPREAD, mixed.seed)
        self._stop_after = mixed.stop_after

    def start(self, job):
        if job.leaves:  # or the engine would take the link's files for deleted
            job.leaves.mkdir(parents=True, exist_ok=True)
        if job.number == self._stop_after:
            signal.raise_signal(signal.SIGINT)
        super().start(job)


@contextlib.contextmanager
def on_the_clock(mixed):
    solve = launching.solve_in_folder

    def solve_on_the_clock(launch, _, watcher):
        return solve(launch, partial(ClockBackend, mixed), watcher)

    with mock.patch.object(launching, "solve_in_folder", solve_on_the_clock):
        yield
