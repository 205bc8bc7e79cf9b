"""The one way to an evaluation: it owns the budget, the cache and the journal."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mfray.backends.base import Backend, Event
from mfray.engine.allowance import Allowance
from mfray.engine.donors import Donors
from mfray.engine.history import History, Work, replay
from mfray.engine.job_building import job_for, new_job_name, usual_seed
from mfray.engine.left_folders import LeftFolders
from mfray.engine.metadata import RunMetadata
from mfray.engine.open_repeats import OpenRepeats
from mfray.engine.pauses import Pauses
from mfray.engine.queue import Request, RequestQueue
from mfray.engine.repeats import Purpose, Repeat
from mfray.engine.rereading import Rereading
from mfray.engine.restarts import is_restarted
from mfray.engine.running import Losses, Running
from mfray.engine.setup_warnings import SetupCheck, contradicted_a_priori
from mfray.engine.under_way import UnderWay
from mfray.errors import STOPPED, RunEnded
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem
from mfray.problem.written import as_seen
from mfray.records import Computed, Evaluation, Interruption, Point, Reading, Stage, Value
from mfray.simulators.jobs import Job, Outcome
from mfray.storage.journal import Journal, OpenJob

_SECONDS_TO_DRAIN = 2.0  # `ray job stop` kills three seconds after it asks
_MAY_RESTART = ("search", "cases", "audit")  # the purposes for which a restart may stand in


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
        history: History | None = None,  # if the caller has what a replay would give
    ) -> None:
        self.budget, self.seed = budget, seed
        self.before_waiting: Callable[[], None] = lambda: None  # once the workers have their work
        self.on_tick: Callable[[], None] = lambda: None  # may raise RunEnded or BeginAgain
        self.on_reading: Callable[[Reading], None] = lambda _: None  # once it is in the history
        self.before_starting: Callable[[], None] = lambda: None  # may ask for more urgent work
        self.left_folders: LeftFolders | None = None
        self.donors: Donors | None = None  # without them, all runs are from scratch
        self.kept_back = 0  # evaluations of the budget, for repeats that are yet to be asked for
        self.pauses = Pauses()
        self._journal, self._backend = journal, backend
        self._max_initial_failures = max_initial_failures
        for reading in journal.unfinished():
            journal.add_reading(reading)
        self._clock_zero: float = backend.now() - journal.get("seconds", 0.0)
        self._losses = Losses()
        self._taken_up: set[int] = set()
        self._numbers = itertools.count(1)  # of computations and of repeats
        self.is_finishing = False  # nothing more starts, and the run stops when nothing runs
        self.leaves_jobs = False  # whether batch jobs go on when the run stops
        self.is_external = bool(journal.get("external"))
        self._running = UnderWay(backend, uses_queues=not self.is_external)
        self.reload(problem, history)
        for each in journal.pending():
            point = self.history.point(each.point)
            key = self.history.work(point, each.stage)
            request = Request(point, each.stage, each.purpose, 0, key)
            self._running.add(Running.of(self.history, request, each, each.stage.level))
            self._taken_up.add(each.number)

    def take_up_jobs(self) -> None:
        """Follow the batch jobs of earlier launches, as if this one had asked for them."""
        for job in self._journal.open_jobs():
            self._take_up(job)

    def _take_up(self, job: OpenJob) -> None:
        evaluation, history = job.evaluation, self.history
        point, stage = history.point(evaluation.point), evaluation.stage
        key = history.work(point, stage)
        if evaluation.is_repeat:
            key = stage, -next(self._numbers)
        request = Request(point, stage, evaluation.purpose, 0, key)
        self._running.add(running := Running.of(history, request, evaluation, job.level, job.name))
        is_shared = self.problem.simulators[stage.simulator].inputs is not None
        is_obsolete = history.is_outdated(evaluation) or (
            point in history.outside and not is_shared
        )
        has_needs = all(need in point.readings for need in self.problem.chain_of[stage])
        can_begin = has_needs and self._running.seats.queue_of(stage) and job.level == stage.level
        is_the_same = not (evaluation.is_repeat or self._rereading.began_earlier(evaluation))
        anew = self._job(running) if can_begin and is_the_same else None
        self._backend.take_up(evaluation.number, job.name, job.level, anew)
        if is_obsolete:
            self._running.cancel(running)
        elif evaluation.is_repeat:
            self._repeats.take_up(running)
        elif not point.settled:
            self._askers[key][point] = None
            self._taken_up.add(evaluation.number)

    def reload(self, problem: Problem, history: History | None = None) -> None:
        """Read the journal anew, and forget all that was asked for."""
        self.metadata = RunMetadata(self._journal)
        self.history = history = history or replay(self._journal, problem)
        self.problem = history.problem
        self._rereading = Rereading(self._journal, problem)
        history.counts_waits = self.budget.time is not None
        self._running.follow(history)
        self.setup_check = SetupCheck(history, self._max_initial_failures)
        self._waiting = RequestQueue()
        self._askers: defaultdict[Work, dict[Point, None]] = defaultdict(dict)
        self._computing: set[int] = set()
        self._repeats = OpenRepeats(history, self._waiting, self._running.cancel)

    @property
    def running(self) -> list[Evaluation]:
        return [each.evaluation for each in self._running]

    @property
    def taken_up(self) -> list[Evaluation]:
        """The trials and batch jobs that an earlier search has asked for, and that still run."""
        return [each for each in self.running if each.number in self._taken_up]

    @property
    def now(self) -> float:
        return self._backend.now()

    @property
    def workers(self) -> int:
        return self._running.seats.total

    @property
    def most_workers(self) -> int:
        """How many workers there may be once a cluster has grown."""
        return self._running.seats.most

    @property
    def idle_workers(self) -> int:
        """How many workers would have nothing to do even if all that waits could start.

        None, while work waits for a full batch queue: further points would only grow stale there.
        """
        wanted = sum(running.wanted for running in self._running)
        idle = self.workers - wanted - len(self._waiting)
        return min(idle, 0) if self._running.seats.has_backlog(self._waiting.lengths) else idle

    @property
    def seconds(self) -> float:
        """Wall time, over all resumes."""
        return self._backend.now() - self._clock_zero

    @property
    def share_used(self) -> float:
        return self.budget.share_used(self.history.evaluations, self.history.cost, self.seconds)

    def point(self, x: Mapping[str, Value]) -> Point:
        """The one point with these values."""
        if self.history.findings.formats:
            x = as_seen(self.problem.variables, x)
        x = self.problem.conditions.canonical(x)
        if "seed" in self.problem.inputs:
            x.setdefault("seed", usual_seed(self.problem, self.seed, x))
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
            self._ask(point, self._restart_or_not(point, stage, purpose), purpose, priority)

    def _restart_or_not(self, point: Point, stage: Stage, purpose: str) -> Stage:
        """A restart may run in the place of a last fidelity, and that runs where none can."""
        problem, restarts = self.problem, self.history.restarts
        last = problem.restart_stages.get(stage, stage)
        if (restart := problem.restart_of.get(last)) is None:
            return stage
        is_wanted = stage == restart or (restarts.replace_runs and purpose in _MAY_RESTART)
        if not is_wanted or restart in point.readings:
            return last
        links = (each for each in (last, *problem.chain_of[last]) if each in problem.restart_of)
        has_begun = any(self._is_from_scratch(point, each) for each in links)
        is_under_way = self._running.doing(self.history.work(point, restart))
        return restart if is_under_way or (restarts.can_run(restart) and not has_begun) else last

    def _is_from_scratch(self, point: Point, last: Stage) -> bool:
        """Whether this last stage has run at this point, or has been asked for."""
        is_read = last in point.readings and not is_restarted(point.readings[last])
        return is_read or self.history.work(point, self.problem.start_of(last)) in self._askers

    def _ask(self, point: Point, stage: Stage, purpose: str, priority: float) -> None:
        unmet = [need for need in self.problem.needs_of(stage) if not self._has_left(point, need)]
        for need in unmet:
            self._ask(point, need, purpose, priority)
        if unmet:
            return
        stage = self.problem.start_of(stage)
        self._askers[key := self.history.work(point, stage)][point] = None
        if running := self._running.doing(key):
            running.wanted = True
        else:
            self._waiting.add(Request(point, stage, purpose, priority, key))

    def _has_left(self, point: Point, stage: Stage) -> bool:
        folders, reading = self.left_folders, point.readings.get(stage)
        is_own = reading is not None and (reading.status != "ok" or reading.stage == stage)
        return is_own and (not folders or folders.of(point, stage).is_dir())

    def repeat(self, point: Point, stages: Iterable[Stage], purpose: Purpose) -> Repeat:
        """Run stages of a point again, ahead of other work, with any whose files they lack."""
        wanted = list(stages)
        for stage in wanted:
            needs = self.problem.needs_of(stage)
            wanted += [n for n in needs if n not in wanted and not self._has_left(point, n)]
        repeat = Repeat(next(self._numbers), self.problem, point, wanted, purpose)
        self._repeats.add(repeat)
        return repeat

    def points_in_repeat(self, purpose: Purpose) -> list[Point]:
        """The points at which an earlier launch has begun such a repeat, as a batch job."""
        return self._repeats.earlier_points(purpose)

    def wait_for(self, repeat: Repeat) -> None:
        """Wait until a repeat is done or drained, while no method runs. Raises `RunEnded`."""
        while repeat in self._repeats:
            self.wait()

    def can_afford(self, stages: Sequence[Stage]) -> bool:
        """Whether the budget covers all of these stages."""
        return self._allowance.covers(stages)

    @property
    def _allowance(self) -> Allowance:
        return Allowance(self.budget, self.history, self._running)

    def withdraw(self, point: Point, keep: Iterable[Stage] = ()) -> None:
        """Drop what waits for this point, and cancel what runs, unless another point shares it."""
        keep = [each for stage in keep for each in (stage, self.history.restarts.runs_as(stage))]
        kept = {each for stage in keep for each in (stage, *self.problem.chain_of[stage])}
        for stage in self.problem.stages:
            askers = self._askers.get(key := self.history.work(point, stage))
            if stage in kept or askers is None:
                continue
            askers.pop(point, None)
            if not askers:
                del self._askers[key]
                self._waiting.remove(key)
                if running := self._running.doing(key):
                    self._running.cancel(running)

    def compute(self, role: str, function: Callable[[], Any]) -> int:
        """Start a side computation. Its `Computed` event carries the number returned here."""
        self._computing.add(number := next(self._numbers))
        self._backend.compute(number, role, function)
        return number

    def wait(self, timeout: float = math.inf) -> list[Point | Computed]:
        """Keep the workers busy until points have new readings or computations end.

        Returns nothing after the timeout, after a repeat's reading, or if nothing is under way.
        Raises `RunEnded`.
        """
        deadline = self._backend.now() + timeout
        while True:
            self.check()
            self.before_starting()
            self._dispatch()
            if not (self._running or self._waiting or self._computing):
                return []
            self.before_waiting()
            left = max(deadline - self._backend.now(), 0.0)
            until_the_end = max((self.budget.time or math.inf) - self.seconds, 1e-6)
            paused = self.pauses.seconds_left(self.now)
            ended = self._backend.wait(min(left, self._backend.tick, until_the_end, paused))
            has_repeat = any(self._is_of_repeat(event) for event in ended)
            if (events := self.record(ended)) or has_repeat or left == 0:
                return events

    def _is_of_repeat(self, event: Event) -> bool:
        return isinstance(event, Outcome) and self._running[event.number].evaluation.is_repeat

    def check(self) -> None:
        """Raise `RunEnded` if the run is over. Call it often during any long work of your own."""
        budget = self.budget
        if not self._repeats and self._allowance.has_met_target:  # a repeat may show it missed
            raise RunEnded("target", f"Target of {budget.target:g} reached.")
        if stop_reason := self.setup_check.stop_reason():
            raise RunEnded("error", stop_reason)
        if budget.time is not None and self.seconds >= budget.time:
            raise RunEnded("budget", f"Time budget of {budget.time:g} s reached.")
        self.on_tick()
        if self.is_finishing and not self._running:
            raise RunEnded("stopped", STOPPED)

    def check_budget_left(self) -> None:
        """Raise `RunEnded` if not even the cheapest evaluation could start."""
        refusals = [self._allowance.refusal(stage) for stage in self.problem.stages]
        if all(refusals):
            raise RunEnded("budget", refusals[0])

    def keep_only_repeats(self) -> None:
        """Drop and cancel all other work."""
        self._waiting.keep(lambda request: request.repeat is not None)
        self._computing.clear()
        for running in self._running:
            if not running.evaluation.is_repeat:
                self._running.cancel(running)

    def drain(self) -> None:
        """Cancel what runs, and record what it used and any answer that still came in.

        With `leaves_jobs`, batch jobs go on, for a resume to take up.
        """
        self._backend.want({})
        self._waiting.keep(lambda _: False)
        self._repeats.clear()
        ending = [each for each in self._running if not (each.job_name and self.leaves_jobs)]
        for running in ending:
            self._running.cancel(running)
        grace = max(simulator.grace for simulator in self.problem.simulators.values())
        deadline = self._backend.now() + _SECONDS_TO_DRAIN + grace
        while any(each in self._running for each in ending) and self._backend.now() < deadline:
            self.record(self._backend.wait(0.05))
        silent = [(each.evaluation.number, each.level) for each in ending if each in self._running]
        self.record([Outcome(*each, "lost", error="its worker did not answer") for each in silent])

    def _refusal(self, request: Request) -> str:
        if request.repeat is not None or not self._running:
            return self._allowance.refusal(request.stage)
        # Many workers could take all of the budget before a repeat has had its turn.
        return self._allowance.refusal(request.stage, self._repeats.calls_to_come, self.kept_back)

    def _free_slots(self, stage: Stage) -> int:
        is_paused = self.pauses.holds(self.problem.declared_name(stage.simulator), self.now)
        return 0 if is_paused else self._running.seats.free(stage)

    def _startable(self) -> list[Request]:
        """The requests at the front that free slots and the budget allow, most urgent first."""
        startable: list[Request] = []
        for request in () if self.is_finishing else self._waiting.heads():
            if refusal := self._refusal(request):
                if not self._running and not startable:
                    raise RunEnded("budget", refusal)
                break  # cheaper work must not eat what this request is waiting for
            if self._free_slots(request.stage) > 0:
                startable.append(request)
        return startable

    def _dispatch(self) -> None:
        while True:
            startable = self._startable()
            request = next((r for r in startable if self._backend.can_start(r.stage)), None)
            if request is None:
                break
            self._start(request)
        lengths = self._waiting.lengths
        stages = [request.stage for request in startable]
        self._backend.want({s: min(lengths[s], self._free_slots(s)) for s in stages})
        self._journal.commit()

    def _start(self, request: Request) -> None:
        point, stage = request.point, request.stage
        donor = self._donor_for(request)
        if donor is None and stage in self.problem.restart_stages:  # its files have been deleted
            self._waiting.remove(request.key)
            for asker in self._askers.pop(request.key, ()):
                self._ask(
                    asker, self.problem.restart_stages[stage], request.purpose, request.priority
                )
            return
        number = self.history.last_evaluation + 1
        seed = usual_seed(self.problem, self.seed, point.x)
        if self.problem.simulators[stage.simulator].noisy:
            seed = int(point.x["seed"]) % 2**31
        elif request.purpose == "noise":
            seed = (seed + number) % 2**31
        started = self._backend.now()
        evaluation = Evaluation(number, point.number, stage, seed, request.purpose, started, donor)
        self._journal.add_evaluation(evaluation)
        job_name = new_job_name(number) if self._running.seats.queue_of(stage) else ""
        if job_name:  # the job will outlast even a power cut, so its record must too
            self._journal.add_job(number, job_name)
            self._journal.flush_to_disk()
        self._journal.commit()
        self.history.add_evaluation(evaluation)
        self._waiting.remove(request.key)
        running = Running.of(self.history, request, evaluation, stage.level, job_name)
        self._running.add(running)
        self._backend.start(self._job(running))

    def _donor_for(self, request: Request) -> int | None:
        """Its own, or else that of a simulator that it needs."""
        problem, stage = self.problem, request.stage
        if self.donors is None or stage not in problem.restart_stages:
            return None
        if problem.simulators[stage.simulator].restart_files:
            return self.donors.nearest(request.point, stage.simulator)
        needs = (request.known.readings[need].evaluation for need in problem.needs_of(stage))
        return next((each.donor for each in needs if each.donor is not None), None)

    @property
    def in_use(self) -> set[int]:
        """The evaluations that run, and those from whose files they start."""
        return {n for each in self.running for n in (each.number, each.donor) if n is not None}

    def _job(self, running: Running) -> Job:
        job = job_for(self.problem, running.evaluation, running.known, self.left_folders)
        if self.left_folders:
            self.left_folders.use(filter(None, [*job.brings, job.leaves]))
        if self.donors:
            job = self.donors.equipped(job, running.evaluation)
        return replace(job, name=running.job_name) if running.job_name else job

    def start_now(self, point: Point, stage: Stage) -> Evaluation:
        """Start an evaluation, whatever waits and whatever the budget."""
        self._start(Request(point, stage, "search", 0, self.history.work(point, stage)))
        return self.running[-1]

    def record(self, ended: list[Event]) -> list[Point | Computed]:
        """Commit outcomes, and return the points and computations that they concern."""
        events: list[Point | Computed] = []
        finals = (event.number for event in ended if isinstance(event, Outcome) and event.final)
        jobs = [number for number in finals if self._running[number].job_name]
        for event in ended:
            if isinstance(event, Outcome):
                events += self._record_outcome(event)
            elif event.number in self._computing:  # else it was begun before a reload
                self._computing.remove(event.number)
                events.append(event)
        self._journal.commit()
        if jobs:
            self._journal.flush_to_disk()
        for number in jobs:
            self._backend.forget(number)
        return events

    def _record_outcome(self, outcome: Outcome) -> list[Point]:
        """Returns the points that it concerns."""
        running = self._running[outcome.number]
        request, evaluation = running.request, running.evaluation
        if outcome.waited is not None:
            self._journal.add_wait(evaluation.number, outcome.waited)
            self.history.add_wait(evaluation.stage, outcome.waited)
        reading = running.reading_of(self._losses.judged(outcome, running), self.history, self.now)
        name = self.problem.declared_name(request.stage.simulator)
        reading = self.pauses.judge(name, reading, is_failure=self.history.is_failure(reading))
        self._journal.add_reading(reading)
        if running.job_name:
            reading = self._rereading.of(math.inf, reading, request.point, guesses=True)
        self.history.add_reading(reading)
        self.setup_check.see(reading)
        self.on_reading(reading)
        for output, warning in contradicted_a_priori(self.history, reading):
            self.metadata.note(f"a_priori.{output}", warning)
        running.level = outcome.level + 1
        if self.problem.has_declared_costs:
            running.committed_cost -= reading.cost
        if reading.status == "ok" and reading.error:
            text = f"In evaluation {evaluation.number}, {reading.error}."
            self.metadata.note(f"read.{reading.error.partition(':')[0]}", text)
        if outcome.final:
            self._running.remove(running)
            if self.donors and self.problem.restart_stages:
                self._keep_restart_files(self.donors, reading)
        if evaluation.is_repeat:
            self._repeats.see(running, reading)
            return []
        askers = list(self._askers.get(request.key, ()))
        if outcome.final:
            self._askers.pop(request.key, None)
            for point in askers if running.wanted else ():
                if reading.stage not in point.readings:  # lost, to be retried, or asked for again
                    self._ask(point, request.stage, request.purpose, request.priority)
        return list(dict.fromkeys([request.point, *askers]))

    def _keep_restart_files(self, donors: Donors, reading: Reading) -> None:
        if not donors.see(reading, self.in_use, self.left_folders):
            name = self.problem.declared_name(reading.stage.simulator)
            self.metadata.note(
                f"restart_files.{name}",
                f"The restart_files of {name} match nothing that evaluation "
                f"{reading.evaluation.number} wrote, so no design can start from it.",
            )
