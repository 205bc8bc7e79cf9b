"""Takes each submitted point from stage to stage until it is verified or given up."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfray.engine import costs
from mfray.engine.evaluator import Evaluator
from mfray.errors import RunEnded, RunError
from mfray.interruption.policy import Cutoff, Decision, Intent, Memory, Policy
from mfray.interruption.prior_results import PriorResults, outdated_points
from mfray.numerics import Mask
from mfray.problem.space import Locations, Space
from mfray.records import Computed, Interruption, Point, Stage

_ATTEMPTS = 3


@dataclass(slots=True)
class Submission:
    """What a method has asked for an open point."""

    intent: Intent
    purpose: str
    stages: tuple[Stage, ...] = ()  # chosen by the method; else the policy chooses
    requested: dict[Stage, int] = field(default_factory=dict)  # with their priorities
    cutoff: Cutoff | None = None  # where it is not the policy's

    @property
    def priority(self) -> int:
        if self.purpose == "cases":  # the budget may be about to end
            return -2
        return -1 if self.intent in (Intent.SCREEN, Intent.PROMISING) else 0


@dataclass(frozen=True)
class Snapshot:
    """A controller's state with its policy's, and how far the records went at that time."""

    open: dict[Point, tuple[Submission, int]]  # each with the number of its readings
    events: list[Point]
    has_waited: bool
    cutoff: Cutoff | None
    memory: Memory
    readings: int
    last_evaluation: int


class Controller:
    """The link between a method and the evaluator, which asks the policy about each point.

    A point is *open* from `submit` until it is *settled*: verified, failed or interrupted.
    One that is passed over on the strength of prior data comes back as an event, but unsettled.
    """

    def __init__(self, evaluator: Evaluator, space: Space) -> None:
        self.evaluator = evaluator
        self.problem = evaluator.problem
        self.history = evaluator.history
        self.space = space
        self.locations = Locations(self.space, self.history.points)
        self.policy = Policy(self.history)
        earlier = [*evaluator.metadata.prior_points(), *outdated_points(self.history)]
        self.prior = PriorResults(self.history, self.space, earlier)
        self._open: dict[Point, Submission] = {}
        self._events: list[Point | Computed] = []
        self._has_waited = False  # and a stop came before the method heard of it
        self.before_waiting: Callable[[], None] = lambda: None

    def point_at(self, coordinates: Iterable[float]) -> Point:
        """The history's point at these coordinates, which is created if it is new."""
        return self.evaluator.point(self.space.decode(coordinates))

    def is_open(self, point: Point) -> bool:
        """Whether the point has been submitted and has not come back."""
        return point in self._open

    @property
    def open_points(self) -> list[Point]:
        return list(self._open)

    @property
    def has_open_points(self) -> bool:
        return bool(self._open)

    @property
    def has_events(self) -> bool:
        """Whether `wait` would return at once."""
        return bool(self._events) or self._has_waited

    @property
    def dormant_columns(self) -> Mask:
        """The outputs of the cases that the search goes on without."""
        owners = map(self.problem.simulator_of.get, self.policy.outputs.names)
        return np.array([owner in self.history.dormant for owner in owners])

    @property
    def full_cost(self) -> float:
        """What verifying a point is expected to cost, or 0 until that is known."""
        return sum(costs.expected_cost(self.history, stage) for stage in self.history.awake)

    @property
    def full_seconds(self) -> float:
        """How long its evaluations have taken, one after another, or 0 until that is known."""
        return sum(self.history.usage[each].mean_seconds or 0 for each in self.history.awake)

    def submit(
        self,
        point: Point,
        intent: Intent = Intent.TRY,
        purpose: str = "search",
        cutoff: Cutoff | None = None,
    ) -> None:
        """Open the point, or raise its intent. It comes back from `wait` as an event."""
        trial = self._open.setdefault(point, Submission(intent, purpose, cutoff=cutoff))
        trial.intent = max(trial.intent, intent)
        self._advance(point, trial)

    def submit_stages(self, point: Point, stages: Iterable[Stage], purpose: str = "search") -> None:
        """Have just these stages evaluated, once the point has passed the a-priori constraints."""
        trial = self._open.setdefault(point, Submission(Intent.TRY, purpose))
        trial.stages = (*trial.stages, *stages)
        self._advance(point, trial)

    def drop(self, point: Point) -> None:
        """Give up an open point that can no longer matter. No event comes of it.

        On a grid it goes on: the point may well be wanted again, and would be paid twice.
        """
        if self.space.discrete.all():
            return
        if point in self._open and self._open[point].purpose == "search":
            self.evaluator.interrupt(point, Interruption("obsolete", self.problem.objective))
            self.evaluator.withdraw(point)
            del self._open[point]

    def set_cutoff(self, cutoff: Cutoff) -> None:
        """Tell the policy what points must beat, where that is not the run's best."""
        self.policy.method_cutoff = cutoff
        self.reconsider()

    def wait(self, timeout: float = math.inf) -> list[Point | Computed]:
        """The points that have settled and the computations that have ended; maybe none.

        Returns after any new reading, so that the caller can look at what it is waiting for.
        """
        if not self.has_events:
            self.speculate(Intent.TRY)
            self.before_waiting()
            before = self.history.best, self.history.front.changes
            for event in self.evaluator.wait(timeout):
                if isinstance(event, Computed):
                    self._events.append(event)
                elif event in self._open:
                    self._advance(event, self._open[event])
                elif event.verified:  # it finished as it was being cancelled
                    self._report(event)
            is_changed = before != (self.history.best, self.history.front.changes)
            if is_changed and self.policy.method_cutoff is None:
                self.reconsider()
            self.audit(converged=False)
            self._has_waited = True
        self.evaluator.check()
        events, self._events, self._has_waited = self._events, [], False
        return events

    def wait_for(self, point: Point) -> None:
        """Wait until the point is no longer open. Events are dropped."""
        while point in self._open:
            self.wait()

    def settle(self, points: Iterable[Point], intent: Intent = Intent.TRY) -> None:
        """Submit the points and wait for them all, for a method that works in blocks."""
        waiting = list(points)
        for point in waiting:
            self.submit(point, intent)
        self.wait()
        while any(map(self.is_open, waiting)):
            self.wait()

    def compute(self, role: str, function: Callable[[], Any]) -> Any:
        """The result of one side computation, as in `compute_all`."""
        return self.compute_all(role, [function])[0]

    def compute_all(self, role: str, functions: Sequence[Callable[[], Any]]) -> list[Any]:
        """The results of side computations. Open points go on meanwhile, and keep their events."""
        start = functools.partial(self.evaluator.compute, role)
        pending = {start(function): (index, 1) for index, function in enumerate(functions)}
        results: list[Any] = [None] * len(functions)
        others: list[Point | Computed] = []
        try:
            while pending:
                for event in self.wait():
                    if not (isinstance(event, Computed) and event.number in pending):
                        others.append(event)
                        continue
                    index, attempt = pending.pop(event.number)
                    results[index] = event.value
                    if event.error:
                        check_attempts(role, attempt, event)
                        pending[start(functions[index])] = (index, attempt + 1)
        finally:
            self.defer(others)
        return results

    def defer(self, events: Sequence[Point | Computed]) -> None:
        """Have `wait` return these events again."""
        self._events[:0] = events

    def affordable_points(self, share: float, most: int) -> int:
        """How many points this share of the budget verifies at declared costs, up to `most`."""
        simulators = self.problem.simulators.values()
        cost = sum(simulator.costs[-1] for simulator in simulators if simulator.costs)
        each = self.evaluator.budget.share_used(len(simulators), cost, 0)
        return min(int(share / each), most) if each else most

    def audit(self, *, converged: bool) -> list[Point]:
        """Verify, and return, the interrupted points that the policy wants checked."""
        points = self.policy.audits(converged=converged)
        if converged:
            points += self._passed_over_beside_the_best()
        for point in points:
            self.submit(point, Intent.VERIFY, "audit")
        return points

    def _passed_over_beside_the_best(self) -> list[Point]:
        """On a grid, one wrong row could otherwise hide the optimum for good."""
        points = [p for p in self.history.points if p.prior_outputs and not p.settled]
        if not points or self.history.best is None:
            return []
        moves = np.abs(self.locations.of_all(points) - self.locations.of(self.history.best))
        moves = np.where(self.space.unordered, moves > 0, moves)
        is_beside = (moves.sum(axis=1) <= 1) & ~moves[:, ~self.space.discrete].any(axis=1)
        return [point for point, beside in zip(points, is_beside, strict=True) if beside]

    def speculate(self, least: Intent) -> None:
        """Let idle workers start last fidelities early. That spends cost to save wall time."""
        evaluator = self.evaluator
        if not self.policy.speculates or evaluator.budget.time is None:
            return
        for point, trial in self._open.items():
            if evaluator.idle_workers <= 0:
                return
            if trial.intent >= least and not (trial.stages or self._screens_left(point)):
                for stage in self.history.awake:
                    if evaluator.idle_workers > 0:
                        self._request(point, trial, stage, priority=1)

    def retry_failures(self, *, finishes: bool) -> None:
        """Run what has been taken back. With `finishes`, the policy then settles those points."""
        failures = self.history.failures_to_retry()
        points = dict.fromkeys(point for point, _ in failures)
        for point, stage in failures:
            self.submit_stages(point, [stage])
        while self.has_open_points or self.has_events:
            self.wait()
        if finishes and (unsettled := [point for point in points if not point.settled]):
            self.settle(unsettled)

    def rejudge(self) -> None:
        """After steering: take up the best points that were ruled out, and no longer are."""
        causes = ("constraint", "objective", "a_priori")
        points = [
            p for p in self.history.points if p.interruption and p.interruption.cause in causes
        ]
        points = [p for p in points if not self.problem.unrelaxable_violations(p.values)]
        for _ in range(self.space.dimension + 1):
            points = [
                p for p in points if not isinstance(self.policy.decide(p, Intent.TRY), Interruption)
            ]
            if not points:
                return
            objectives = np.nan_to_num(self.policy.estimate(points)[0][:, 0], nan=math.inf)
            self.settle([points.pop(int(objectives.argmin()))])

    def snapshot(self) -> Snapshot:
        """What `restore` needs. Computations end with the process, and are left out."""
        return Snapshot(
            {point: (trial, len(point.readings)) for point, trial in self._open.items()},
            [event for event in self._events if isinstance(event, Point)],
            self._has_waited,
            self.policy.method_cutoff,
            self.policy.memory,
            self.history.statuses.total(),
            self.history.last_evaluation,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Open its points again. What has been recorded since then comes as events."""
        history = self.history
        self.policy.method_cutoff = snapshot.cutoff
        self.policy.restore(snapshot.memory)
        self._events += snapshot.events
        self._has_waited = snapshot.has_waited
        for point, (trial, readings) in snapshot.open.items():
            self._reopen(point, trial, has_news=len(point.readings) != readings)
        for point in self._evaluated_after(snapshot.last_evaluation):
            if point not in snapshot.open:
                self._adopt(point)
        if history.statuses.total() > snapshot.readings:
            if snapshot.cutoff is None:
                self.reconsider()
            self.audit(converged=False)
            self._has_waited = True

    def _reopen(self, point: Point, trial: Submission, *, has_news: bool) -> None:
        self._open[point] = trial
        lacking = [stage for stage in trial.requested if stage not in point.readings]
        for stage in () if self.problem.unrelaxable_violations(point.values) else lacking:
            self.evaluator.request(point, stage, trial.purpose, trial.requested[stage])
        if has_news or not lacking:
            self._advance(point, trial)

    def _evaluated_after(self, number: int) -> list[Point]:
        running = {each.point for each in self.evaluator.running if each.number > number}
        return [
            point
            for point in self.history.points
            if point.number in running
            or any(
                each.evaluation.number > number and each.evaluation.point == point.number
                for each in point.readings.values()
            )
        ]

    def _adopt(self, point: Point) -> None:
        if point.settled:
            self._report(point)
        else:
            self.submit(point)

    def adopt_trials(self) -> None:
        """Open the points whose trials or batch jobs an earlier search has left under way."""
        for evaluation in self.evaluator.taken_up:
            if not (point := self.history.point(evaluation.point)).settled:
                self.submit(point)

    def check_points_left(self) -> None:
        """Raise `RunEnded` if every point that exists has been settled."""
        points = self.history.points
        if len(points) >= self.space.size and all(point.settled for point in points):
            raise RunEnded("exhausted", f"All {len(points)} points have been tried.")

    def reconsider(self) -> None:
        """Decide on the open points again, since what they must beat or run has changed."""
        for point, trial in list(self._open.items()):
            if point.readings:
                self._advance(point, trial)

    def _advance(self, point: Point, trial: Submission) -> None:
        decision = self._decide(point, trial)
        why = decision if isinstance(decision, Interruption) and not point.verified else None
        self.evaluator.interrupt(point, why)
        if decision and not isinstance(decision, Interruption):
            if screens := self._screens_left(point):
                self.evaluator.withdraw(point, keep=screens)
            for stage in decision:
                self._request(point, trial, stage, trial.priority)
        else:
            self.evaluator.withdraw(point)
            del self._open[point]
            self._report(point)

    def _request(self, point: Point, trial: Submission, stage: Stage, priority: int) -> None:
        trial.requested.setdefault(stage, priority)
        self.evaluator.request(point, stage, trial.purpose, priority)

    def _report(self, point: Point) -> None:
        self.policy.learn(point)
        self._events.append(point)

    def _screens_left(self, point: Point) -> list[Stage]:
        stages = (Stage(name, self.problem.simulators[name].first) for name in self.problem.screens)
        return [stage for stage in stages if stage not in point.readings]

    def _passes_over(self, point: Point) -> bool:
        """Whether a trusted row of a warm start says that the point cannot beat a feasible one."""
        index, cutoff, outputs = self.prior.index_of(point), self.policy.cutoff, self.policy.outputs
        if index is None or point.evaluations or cutoff.objective == math.inf:
            return False
        values = self.prior.trusted[index]
        if not (values[0] >= cutoff.objective or (outputs.excess(values) > 0).any()):
            return False
        signed = (outputs.signs * values).tolist()
        point.prior_outputs = dict(zip(outputs.names, signed, strict=True))
        return True

    def _decide(self, point: Point, trial: Submission) -> Decision:
        problem = self.problem
        if self.history.dormant and point.interruption:
            self.history.assess(point)
        if point.verified and not trial.stages:
            return ()
        for name in problem.unrelaxable_violations(point.values):
            if problem.constraints[name].expression:
                return Interruption("expression", name)
            return Interruption(
                "a_priori", name, problem.simulators[problem.simulator_of[name]].first
            )
        if point.failed and not trial.stages:
            return ()
        if trial.intent is Intent.TRY and not trial.stages and self._passes_over(point):
            return ()
        if screens := self._screens_left(point):
            # A progressive simulator goes on once it has started, so its turn is last.
            runs_on = {stage: problem.simulators[stage.simulator].progressive for stage in screens}
            return [min(screens, key=lambda s: (runs_on[s], costs.cost_to_reach(self.history, s)))]
        if trial.stages:
            return [stage for stage in trial.stages if stage not in point.readings]
        if trial.intent is Intent.VERIFY:
            return self.history.awake
        with self.policy.against(trial.cutoff):
            return self.policy.decide(point, trial.intent)


def check_attempts(role: str, attempt: int, lost: Computed) -> None:
    """Raise `RunError` if a computation that cannot be done without has failed too often."""
    if attempt >= _ATTEMPTS:
        raise RunError(f"A {role} failed {attempt} times: {lost.error}")
