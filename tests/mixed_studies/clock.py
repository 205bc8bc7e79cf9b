"""Several workers without Ray: the simulated clock, in the place of the serial backend."""

import contextlib
import shutil
import signal
from dataclasses import dataclass, field, replace
from functools import partial
from random import Random
from unittest import mock

from mfray.backends.simulated import SimulatedBackend
from mfray.run import launching
from mfray.simulators.jobs import PREEMPTED, RESTART_FOLDER, Outcome
from mixed_studies import solver

SPREAD = 0.4
WAIT = 2.0  # in the queue


@dataclass
class ClockSite:
    """A batch queue on the clock, which outlasts a launch."""

    submitted: int = 0
    most: int = 0  # under way at once
    left: dict = field(default_factory=dict)  # by name: a job, and its next outcome if it has one
    cancelled: set = field(default_factory=set)  # names

    @property
    def under_way(self):
        return len(self.left)


class ClockBackend(SimulatedBackend):
    """It also carries restart files, and stands in for the batch queue."""

    def __init__(self, mixed, site, folder, study):
        self._mixed, self._site, self._folder = mixed, site, folder
        self._state = (
            folder.path.parent / "on-the-clock/state"
        )  # beside the study, it would be watched
        self._state.parent.mkdir(exist_ok=True)
        simulators = {
            name: each.model_copy(update={"function": self._function(mixed.models[name])})
            for name, each in study.problem.layout.declared["simulators"].items()
        }
        problem = study.problem.replace(simulators=simulators)
        super().__init__(problem, mixed.workers, SPREAD, mixed.seed, waits={"big": WAIT})
        self._preemptions = Random(mixed.seed)

    def _function(self, model):
        return partial(solver.function, model | {"state": self._state})

    def start(self, job):
        if job.leaves:  # or the engine would take the link's files for deleted
            job.leaves.mkdir(parents=True, exist_ok=True)
        if job.number == self._mixed.stop_after:
            if self._mixed.detaches:
                self._folder.ask_to_stop("detach")
            signal.raise_signal(signal.SIGINT)
        self._state.unlink(missing_ok=True)
        if job.donor:
            shutil.copy(job.brings[-1] / RESTART_FOLDER / "state", self._state)
        super().start(job)
        if job.leaves and self._state.exists():
            (job.leaves / RESTART_FOLDER).mkdir(exist_ok=True)
            shutil.copy(self._state, job.leaves / RESTART_FOLDER)
        self._site.submitted += bool(job.name)
        jobs = sum(bool(each.job.name) for each in self._running.values())
        self._site.most = max(self._site.most, jobs)

    def _schedule(self, delay, event, running=None):
        if running and running.job.name and self._preemptions.random() < self._mixed.preempted:
            event = Outcome(event.number, event.level, "lost", error=PREEMPTED)
        super()._schedule(delay, event, running)

    def cancel(self, number):
        if running := self._running.get(number):
            self._site.cancelled.add(running.job.name)
        super().cancel(number)

    def take_up(self, number, name, level, anew):
        if name in self._site.cancelled:  # just before the detach
            return super()._schedule(0, Outcome(number, level, "cancelled"))
        running, outcome = self._site.left.pop(name)
        self._running[number] = running
        running.since, running.due = self.now(), self.now() + WAIT
        if outcome is None:
            self._paused.append(running)
        else:
            super()._schedule(WAIT, outcome, running)

    def close(self):
        outcomes = {running: event for *_, event, running in self._events}
        for running in self._running.values():
            outcome = outcomes.get(running)
            self._site.left[running.job.name] = running, outcome and replace(outcome, waited=None)
        super().close()


@contextlib.contextmanager
def on_the_clock(mixed, site):
    solve = launching.solve_in_folder

    def solve_on_the_clock(launch, _, watcher):
        return solve(launch, partial(ClockBackend, mixed, site, launch.folder), watcher)

    with (
        mock.patch.object(launching, "solve_in_folder", solve_on_the_clock),
        mock.patch("mfray.solver.loop.QueueBackend", lambda local, *_: local),
    ):
        yield
