"""A backend on a simulated clock: hours on many workers pass in seconds, the same every time.

Function simulators are called in this process, and each takes its declared cost in seconds.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mfray.backends.base import Backend, Event
from mfray.backends.specs import spec_for
from mfray.errors import SimulatorFailure
from mfray.problem.problem import Problem
from mfray.records import Computed, Stage
from mfray.simulators import host
from mfray.simulators.jobs import Job, Outcome, Reply


@dataclass(eq=False)
class _Running:
    job: Job
    answers: Iterator[Reply]
    slowness: float
    level: int
    since: float
    due: float = math.inf
    spent: float = 0.0  # on the levels before this one
    wait: float | None = None  # in a queue, until its first level has begun


class SimulatedBackend(Backend):
    """A backend whose clock jumps from one event to the next.

    `spread` is the sigma of a log-normal factor on each evaluation's time, with a mean of 1.
    With a `stopwatch`, such as `time.process_time`, what the solver takes passes on the clock too,
    and a side computation ends that much later. Runs then no longer repeat.
    `waits` has the seconds that a job waits in each queue, with the same spread.
    """

    tick = math.inf

    def __init__(
        self,
        problem: Problem,
        workers: int = 1,
        spread: float = 0.0,
        seed: int = 0,
        stopwatch: Callable[[], float] = lambda: 0.0,
        waits: Mapping[str, float] | None = None,
    ) -> None:
        self._waits = waits or {}
        self._stopwatch, self._read_at = stopwatch, stopwatch()
        self._problem, self.workers, self._spread = problem, workers, spread
        self._random = random.Random(seed)
        self._callers = {}
        for name, simulator in problem.simulators.items():
            if not callable(simulator.function):
                raise ValueError(f"the simulated clock needs a Python function for {name}")
            self._callers[name] = host.Caller(simulator.function, spec_for(name, problem))
        self._now = 0.0
        self._order = itertools.count()
        self._events: list[tuple[float, int, Event, _Running | None]] = []
        self._running: dict[int, _Running] = {}
        self._paused: list[_Running] = []
        self.busy_seconds = 0.0

    def start(self, job: Job) -> None:
        running = _Running(job, self._answers(job), self._factor(), job.level, self.now())
        if queue := self._problem.resources_of(Stage(job.simulator, job.level)).queue:
            running.wait = self._waits.get(queue, 0.0) * self._factor()
        self._running[job.number] = running
        self._work(running)

    def _answers(self, job: Job) -> Iterator[Reply]:
        return self._callers[job.simulator].answers(job)

    def _seconds_until(self, job: Job, level: int) -> float:
        """From the job's start to its answer at this level."""
        declared = self._problem.simulators[job.simulator].costs
        return declared[level] if declared else level + 1.0

    def _factor(self) -> float:
        return self._random.lognormvariate(-(self._spread**2) / 2, self._spread)

    def _work(self, running: _Running) -> None:
        simulator, level = self._problem.simulators[running.job.simulator], running.level
        cost = self._seconds_until(running.job, level)
        until, timeout = cost * running.slowness, simulator.timeout_at(level) or math.inf
        seconds = max(min(until, timeout) - running.spent, 0.0)
        outcome = Outcome(running.job.number, level, "timeout", seconds, error="no answer in time")
        if until <= timeout:
            try:
                final = level == simulator.levels_of_call(level)[-1]
                if (reply := next(running.answers, None)) is None:
                    raise SimulatorFailure(f"it ended after {level} reports")
                outcome = replace(outcome, status="ok", final=final, **reply._asdict())
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                outcome = replace(outcome, status="failed", error=cause)
        self._lap()  # the simulator's own time is declared
        wait = running.wait or 0.0
        outcome, running.wait = replace(outcome, waited=running.wait), None
        running.since, running.due = self._now + wait, self._now + wait + seconds
        self._schedule(wait + seconds, outcome, running)

    def _schedule(self, delay: float, event: Event, running: _Running | None = None) -> None:
        heapq.heappush(self._events, (self._now + delay, next(self._order), event, running))

    def cancel(self, number: int) -> None:
        if running := self._running.pop(number, None):
            is_paused = running in self._paused
            seconds = 0.0 if is_paused else min(self.now(), running.due) - running.since
            self._schedule(0, Outcome(number, running.level, "cancelled", max(seconds, 0.0)))

    def compute(self, number: int, role: str, function: Callable[[], Any]) -> None:
        self.now()
        computed = Computed(number, function())
        self._schedule(self._lap(), computed)

    def wait(self, timeout: float) -> list[Event]:
        self.now()
        paused, self._paused = self._paused, []
        for running in paused:
            if running.job.number in self._running:
                self._work(running)
        deadline = self._now + timeout
        while self._events and self._events[0][0] <= deadline:
            time, _, event, running_or_none = heapq.heappop(self._events)
            if running_or_none is None or event.number in self._running:  # else it was cancelled
                self._now = max(self._now, time)
                if isinstance(event, Outcome):
                    self._book(event)
                return [event]
        if math.isinf(deadline):
            raise RuntimeError("the run waits for ever: nothing is under way")
        self._now = deadline
        return []

    def _book(self, outcome: Outcome) -> None:
        self.busy_seconds += outcome.seconds
        if outcome.final:
            self._running.pop(outcome.number, None)
        else:
            running = self._running[outcome.number]
            running.level, running.spent = outcome.level + 1, running.spent + outcome.seconds
            self._paused.append(running)

    def now(self) -> float:
        self._now += self._lap()
        return self._now

    def _lap(self) -> float:
        before, self._read_at = self._read_at, self._stopwatch()
        return self._read_at - before

    def close(self) -> None:
        self._running.clear()
