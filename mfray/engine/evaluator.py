"""The one way to an evaluation: it owns the budget, the cache and the journal."""

import itertools
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mfray.backends.base import Backend, Event
from mfray.engine import costs
from mfray.engine.history import Work, replay
from mfray.engine.job_building import in_problems_names, job_for
from mfray.engine.left_folders import LeftFolders
from mfray.engine.metadata import RunMetadata
from mfray.engine.queue import Request, RequestQueue
from mfray.engine.setup_warnings import SetupCheck, contradicted_a_priori
from mfray.errors import STOPPED, RunEnded
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem
from mfray.records import Computed, Evaluation, Interruption, Point, Reading, Stage, Value
from mfray.simulators.jobs import Outcome
from mfray.storage.journal import Journal

_SECONDS_TO_DRAIN = 2.0  # `ray job stop` kills three seconds after it asks
_LOSSES_FORGIVEN = 4  # a long evaluation on spot machines may well lose a few in a row


@dataclass(eq=False, slots=True)
class _Running:
    request: Request
    evaluation: Evaluation
    level: int  # the one that it is working on
    committed_cost: float  # still to be paid
    wanted: bool = True
    cancelled: bool = False


class Evaluator:
    """A queue of requests: it starts those that the budget allows, recording before it reports."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        journal: Journal,
        backend: Backend,
        *,
        seed: int,
        max_initial_failures: int,
    ) -> None:
        self.problem, self.budget, self.seed = problem, budget, seed
        self.on_tick: Callable[[], None] = lambda: None  # may raise RunEnded
        self.on_reading: Callable[[Reading], None] = lambda _: None  # once it is in the history
        self.left_folders: LeftFolders | None = None
        self.metadata = RunMetadata(journal)
        self._journal, self._backend = journal, backend
        for reading in journal.unfinished():
            journal.add_reading(reading)
        self.history = replay(journal, problem)
        self.setup_check = SetupCheck(self.history, max_initial_failures)
        self._clock_zero: float = backend.now() - journal.get("seconds", 0.0)
        self._waiting = RequestQueue()
        self._running: dict[int, _Running] = {}
        self._running_by_key: dict[Work, _Running] = {}
        self._askers: defaultdict[Work, dict[Point, None]] = defaultdict(dict)
        self._losses: Counter[Work] = Counter()
        self._computations = itertools.count(1)
        self._computing = 0
        self.is_finishing = False  # nothing more starts, and the run stops when nothing runs
        self.is_external = bool(journal.get("external"))
        for each in journal.pending():
            point = self.history.point(each.point)
            self._watch(
                Request(point, each.stage, each.purpose, 0, self.history.work(point, each.stage)),
                each,
            )

    @property
    def running(self) -> list[Evaluation]:
        return [each.evaluation for each in self._running.values()]

    @property
    def now(self) -> float:
        return self._backend.now()

    @property
    def workers(self) -> int:
        return self._backend.workers

    @property
    def most_workers(self) -> int:
        """How many workers there may be once a cluster has grown."""
        return self._backend.most_workers

    @property
    def idle_workers(self) -> int:
        """How many workers would have nothing to do even if all that waits could start."""
        wanted = sum(running.wanted for running in self._running.values())
        return self.workers - wanted - len(self._waiting)

    @property
    def seconds(self) -> float:
        """Wall time, over all resumes."""
        return self._backend.now() - self._clock_zero

    @property
    def share_used(self) -> float:
        return self.budget.share_used(self.history.evaluations, self.history.cost, self.seconds)

    def point(self, x: Mapping[str, Value]) -> Point:
        """The one point with these values."""
        x = self.problem.conditions.canonical(x)
        if "seed" in self.problem.inputs:
            x.setdefault("seed", self._usual_seed(x))
        point = self.history.find(x)
        if point is None:
            point = self.history.add_point(x)
            self._journal.add_point(point)
        return point

    def interrupt(self, point: Point, why: Interruption | None) -> None:
        """Record why a point is given up, or with None that it is taken up again."""
        if point.interruption != why:
            self.history.set_interruption(point, why)
            self._journal.set_interruption(point)

    def request(self, point: Point, stage: Stage, purpose: str, priority: float = 0) -> None:
        """Have this stage evaluated, unless it is known, waiting or running already.

        If it needs others first, those are. Ask again after each reading.
        """
        if self.problem.unrelaxable_violations(point.values) and stage not in point.readings:
            raise ValueError(f"point {point.number} violates a constraint that is never relaxed")
        if stage not in point.readings:
            self._ask(point, stage, purpose, priority)

    def _ask(self, point: Point, stage: Stage, purpose: str, priority: float) -> None:
        unmet = [need for need in self.problem.needs_of(stage) if not self._has_left(point, need)]
        for need in unmet:
            self._ask(point, need, purpose, priority)
        if unmet:
            return
        if self.problem.simulators[stage.simulator].progressive:
            stage = Stage(stage.simulator, 0)
        self._askers[key := self.history.work(point, stage)][point] = None
        if running := self._running_by_key.get(key):
            running.wanted = True
        else:
            self._waiting.add(Request(point, stage, purpose, priority, key))

    def _has_left(self, point: Point, stage: Stage) -> bool:
        folders = self.left_folders
        return stage in point.readings and (not folders or folders.of(point, stage).is_dir())

    def withdraw(self, point: Point, keep: Iterable[Stage] = ()) -> None:
        """Drop what waits for this point, and cancel what runs, unless another point shares it."""
        kept = {each for stage in keep for each in (stage, *self.problem.chain_of[stage])}
        for stage in self.problem.stages:
            askers = self._askers.get(key := self.history.work(point, stage))
            if stage in kept or askers is None:
                continue
            askers.pop(point, None)
            if not askers:
                del self._askers[key]
                self._waiting.remove(key)
                if running := self._running_by_key.get(key):
                    self._cancel(running)

    def compute(self, role: str, function: Callable[[], Any]) -> int:
        """Start a side computation. Its `Computed` event carries the number returned here."""
        number = next(self._computations)
        self._computing += 1
        self._backend.compute(number, role, function)
        return number

    def wait(self, timeout: float = math.inf) -> list[Point | Computed]:
        """Keep the workers busy until points have new readings or computations end.

        Returns nothing after the timeout, or if nothing is under way. Raises `RunEnded`.
        """
        deadline = self._backend.now() + timeout
        while True:
            self.check()
            self._dispatch()
            if not (self._running or self._waiting or self._computing):
                return []
            left = max(deadline - self._backend.now(), 0.0)
            until_the_end = max((self.budget.time or math.inf) - self.seconds, 1e-6)
            events = self.record(self._backend.wait(min(left, self._backend.tick, until_the_end)))
            if events or left == 0:
                return events

    def check(self) -> None:
        """Raise `RunEnded` if the run is over. Call it often during any long work of your own."""
        budget = self.budget
        if budget.target is not None and self._objective() <= self.problem.sign * budget.target:
            raise RunEnded("target", f"Target of {budget.target:g} reached.")
        if stop_reason := self.setup_check.stop_reason():
            raise RunEnded("error", stop_reason)
        if budget.time is not None and self.seconds >= budget.time:
            raise RunEnded("budget", f"Time budget of {budget.time:g} s reached.")
        self.on_tick()
        if self.is_finishing and not self._running:
            raise RunEnded("stopped", STOPPED)

    def _objective(self) -> float:
        """The best feasible point's objective. One sample of a design proves nothing."""
        best = self.history.best
        return (
            best.objective if best and best.feasible and not self.problem.is_sampled else math.inf
        )

    def check_budget_left(self) -> None:
        """Raise `RunEnded` if not even the cheapest evaluation could start."""
        refusals = [self._refusal(stage) for stage in self.problem.stages]
        if all(refusals):
            raise RunEnded("budget", refusals[0])

    def drain(self) -> None:
        """Cancel what runs, and record what it used and any answer that still came in."""
        self._backend.want({})
        for running in self._running.values():
            self._cancel(running)
        grace = max(simulator.grace for simulator in self.problem.simulators.values())
        deadline = self._backend.now() + _SECONDS_TO_DRAIN + grace
        while self._running and self._backend.now() < deadline:
            self.record(self._backend.wait(0.05))
        silent, cause = self._running.items(), "its worker did not answer"
        self.record([Outcome(number, each.level, "lost", error=cause) for number, each in silent])

    def _refusal(self, stage: Stage) -> str:
        """Why the budget has no room for this stage, or nothing if it has."""
        budget, history = self.budget, self.history
        if budget.evaluations is not None and history.evaluations >= budget.evaluations:
            return f"Evaluation budget of {budget.evaluations} reached."
        if budget.cost is not None:
            committed = history.cost + sum(each.committed_cost for each in self._running.values())
            needed = costs.declared_cost(history, stage)
            if committed + needed > budget.cost * (1 + 1e-9) or history.cost >= budget.cost:
                return f"Cost budget of {budget.cost:g} reached."
        return ""

    def _free_slots(self, simulator: str) -> int:
        free = self.workers - len(self._running)
        if (limit := self.problem.simulators[simulator].max_parallel) is None:
            return free
        names = [self.problem.declared_name(s.simulator) for s, _ in self._running_by_key]
        return min(free, limit - names.count(self.problem.declared_name(simulator)))

    def _startable(self) -> list[Request]:
        """The requests at the front that free slots and the budget allow, most urgent first."""
        startable: list[Request] = []
        for request in () if self.is_finishing else self._waiting.heads():
            if refusal := self._refusal(request.stage):
                if not self._running and not startable:
                    raise RunEnded("budget", refusal)
                break  # cheaper work must not eat what this request is waiting for
            if self._free_slots(request.stage.simulator) > 0:
                startable.append(request)
        return startable

    def _dispatch(self) -> None:
        while True:
            startable = self._startable()
            request = next((r for r in startable if self._backend.has_room(r.stage)), None)
            if request is None:
                break
            self._start(request)
        lengths = self._waiting.lengths
        stages = [request.stage for request in startable]
        self._backend.want({s: min(lengths[s], self._free_slots(s.simulator)) for s in stages})
        self._journal.commit()

    def _start(self, request: Request) -> None:
        point, stage = request.point, request.stage
        number, seed = self.history.last_evaluation + 1, self._usual_seed(point.x)
        if self.problem.simulators[stage.simulator].noisy:
            seed = int(point.x["seed"]) % 2**31
        started = self._backend.now()
        evaluation = Evaluation(number, point.number, stage, seed, request.purpose, started)
        self._journal.add_evaluation(evaluation)
        self._journal.commit()
        self.history.add_evaluation(evaluation)
        self._waiting.remove(request.key)
        self._watch(request, evaluation)
        job = job_for(self.problem, evaluation, point, self.left_folders)
        if self.left_folders:
            self.left_folders.use(filter(None, [*job.brings, job.leaves]))
        self._backend.start(job)

    def _watch(self, request: Request, evaluation: Evaluation) -> None:
        committed = costs.declared_cost(self.history, request.stage)
        running = _Running(request, evaluation, request.stage.level, committed)
        self._running[evaluation.number] = self._running_by_key[request.key] = running

    def start_now(self, point: Point, stage: Stage) -> Evaluation:
        """Start an evaluation, whatever waits and whatever the budget."""
        self._start(Request(point, stage, "search", 0, self.history.work(point, stage)))
        return self.running[-1]

    def _usual_seed(self, x: Mapping[str, Value]) -> int:
        """The seed: common to all points, but each sample of uncertain inputs has its own."""
        sample = "".join(f" {x[name]!r}" for name in self.problem.uncertain)
        return zlib.crc32(f"{self.seed}{sample}".encode()) % 2**31

    def _cancel(self, running: _Running) -> None:
        running.wanted = False
        if not running.cancelled:
            running.cancelled = True
            self._backend.cancel(running.evaluation.number)

    def record(self, ended: list[Event]) -> list[Point | Computed]:
        """Commit outcomes, and return the points and computations that they concern."""
        self._computing -= sum(isinstance(each, Computed) for each in ended)
        events: list[Point | Computed] = []
        for event in ended:
            events += [event] if isinstance(event, Computed) else self._record_outcome(event)
        self._journal.commit()
        return events

    def _record_outcome(self, outcome: Outcome) -> list[Point]:
        """Returns the points that it concerns."""
        running = self._running[outcome.number]
        request, evaluation = running.request, running.evaluation
        if outcome.status == "lost" and running.wanted:
            self._losses[request.key] += 1
            if self._losses[request.key] > _LOSSES_FORGIVEN:
                error = f"it was lost {_LOSSES_FORGIVEN + 1} times in a row: {outcome.error}"
                outcome = replace(outcome, status="failed", error=error)
        outcome = in_problems_names(self.problem, request.point, request.stage, outcome)
        cost = costs.charge(self.history, evaluation, outcome)
        result = outcome.level, outcome.status, outcome.final, outcome.outputs
        details = outcome.node, outcome.error, outcome.log
        spent = cost, outcome.seconds, self._backend.now()
        reading = Reading(evaluation, *result, *spent, *details, outcome.gradients, outcome.sources)
        self._journal.add_reading(reading)
        self.history.add_reading(reading)
        self.setup_check.see(reading)
        self.on_reading(reading)
        for output, warning in contradicted_a_priori(self.history, reading):
            self.metadata.note(f"a_priori.{output}", warning)
        running.level = outcome.level + 1
        if self.problem.has_declared_costs:
            running.committed_cost -= cost
        if reading.status == "ok" and reading.error:
            text = f"In evaluation {evaluation.number}, {reading.error}."
            self.metadata.note(f"read.{reading.error.partition(':')[0]}", text)
        askers = list(self._askers.get(request.key, ()))
        if outcome.final:
            del self._running[outcome.number], self._running_by_key[request.key]
            self._askers.pop(request.key, None)
            for point in askers if running.wanted else ():
                if reading.stage not in point.readings:  # lost, to be retried, or asked for again
                    self._ask(point, request.stage, request.purpose, request.priority)
        return list(dict.fromkeys([request.point, *askers]))
