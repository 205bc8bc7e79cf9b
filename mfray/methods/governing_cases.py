"""Searching on the cases that govern, and running the others only to verify a new best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from mfray.engine import costs
from mfray.engine.history import rank
from mfray.interruption.controller import Controller
from mfray.methods.case_margins import CaseMargins
from mfray.records import Interruption, Point, Stage


@dataclass(frozen=True)
class CaseTuning:
    """A verification is what all dormant cases cost at one point. There are n variables."""

    first_spending: float = 3.0  # verifications that the search spends between two checks
    most_spending: float = 12.0  # it doubles up to this while the checks pass
    points_per_spending: float = 0.45  # times n + 1: so many points count as one verification
    large_gain: float = 0.1  # of the run's gain: while more is unverified, that count stays low
    poor_gain: float = 0.3  # of a refuted point's gain: a fallback with less may wait
    waking_share: float = 0.25  # of the dormant cases, that may wake at once, up to n + 1
    last_share: float = 0.6  # of the budget that is left, after which a check is due in any case
    least_points: float = 3.0  # in all cases, that the budget must hold for any to go dormant
    memory: int = 2  # times n + 1 points: a case that has not governed for so long goes dormant
    reach: float = 2.0  # of a constraint's range over those: further inside, it needs no case
    slack: float = 0.05  # of a case's own range there: so near to its limit, it is active


CASES = CaseTuning()


def room_for_points(controller: Controller) -> int:
    """The idle workers that a search may fill with new points.

    Points that run side by side cannot learn from each other. So unless time is what counts,
    dormant cases open no more at once than the workers would hold with every case awake.
    """
    evaluator, history = controller.evaluator, controller.history
    if evaluator.is_external:
        return evaluator.idle_workers
    # Points that wait for one shared evaluation take no worker, and so would open without end.
    most = 2 * evaluator.workers
    if history.dormant and evaluator.budget.time is None:
        share = len(history.awake) / len(controller.problem.last_stages)
        most = math.ceil(share * evaluator.workers)
    return min(evaluator.idle_workers, most - len(controller.open_points))


@dataclass(eq=False)
class GoverningCases:
    """Chooses the history's dormant cases, and checks the search's *presumed* points in them.

    A check runs the best presumed point in the dormant cases, in batches, the likeliest to
    govern first. A case that is violated there, fails, or has the worst objective wakes, and the
    check falls back on the next best point. So it ends with a new verified best if the search
    has passed one, and only the point that passes pays for every case.
    """

    _controller: Controller
    _has_begun: bool = False
    _dormant: set[str] = field(default_factory=set)
    _candidates: list[Point] = field(default_factory=list)  # that are left in the check under way
    _refuted: Point | None = None  # the latest of that check's points that woke a case
    _spending: float = CASES.first_spending
    _points_checked: int = 0  # evaluated points, at the last check
    _share_checked: float = 0.0  # of the budget, at the last check

    def __post_init__(self) -> None:
        controller, self._history = self._controller, self._controller.history
        self._problem = problem = controller.problem
        parts = problem.layout.parts.keys() if problem.over_cases == "worst" else ()
        fixed = problem.layout.leaves(name for name in problem.composites if name not in parts)
        fixed |= problem.layout.leaves(problem.objectives) - {
            part for name in parts for part in problem.layout.parts[name]
        }
        cases = {name for name, each in problem.simulators.items() if each.cases}
        self._optional = cases - {problem.simulator_of[name] for name in fixed}
        self._optional &= cases if controller.policy.is_adaptive else set()
        self._margins = CaseMargins(controller.history)
        self._basis = controller.space.dimension + 1  # the most cases that meet at an optimum

    def take_up(self) -> None:
        """Once it is loaded, let the history know the dormant cases. The budget may have grown."""
        if self._has_begun:
            self._history.set_dormant(self._dormant)
        self._share_checked = min(self._share_checked, self._controller.evaluator.share_used)

    @property
    def has_woken(self) -> bool:
        """Whether a case has woken, so that the search must wait for `finish` and begin again."""
        return self._refuted is not None

    def review(self) -> bool:
        """Call it after each event. Says whether a case has woken."""
        if self._optional and not self._has_begun and (best := self._history.best_in_all_cases):
            self._begin(best)
        self._candidates += self._due()
        if self._candidates:
            self._check()
            if not (self._candidates or self.has_woken):
                self._end_check()
        return self.has_woken

    def _due(self) -> list[Point]:
        """The points whose check is to begin now."""
        ahead = [] if self._candidates else self._ahead()
        return ahead if ahead and self._is_due(ahead[0]) else []

    def begin_last_check(self) -> None:
        """At the end of a descent, all presumed points that may be the best are due."""
        if not self.has_woken:
            self._candidates = list(dict.fromkeys([*self._candidates[:1], *self._ahead()]))

    def finish(self) -> list[Point]:
        """See the check out. Returns where the search begins again, if a case has woken."""
        controller = self._controller
        while self._candidates or self.has_woken:
            while self._candidates:
                while controller.is_open(self._candidates[0]) or controller.has_events:
                    controller.wait()
                self._check()
            refuted = self._refuted
            self._end_check()
            if refuted:
                return list(
                    filter(None, [self._history.best_in_all_cases, *self._ahead()[:1], refuted])
                )
            self._candidates = self._ahead()
        return []

    def _begin(self, best: Point) -> None:
        if self._has_room():
            self._has_begun = True
            self._set_awake(self._margins.worst(best))
            self._mark_check()

    def _has_room(self) -> bool:
        """Whether the budget holds enough points for a search between checks to pay."""
        left = 1 - self._controller.evaluator.share_used
        return left > CASES.least_points * self._share_of(self._problem.last_stages)

    def _mark_check(self) -> None:
        self._share_checked = self._controller.evaluator.share_used
        self._points_checked = self._history.points_evaluated

    def _ahead(self) -> list[Point]:
        """The presumed points that beat the verified best, the best first."""
        best = self._history.best_in_all_cases
        return sorted(
            (p for p in self._history.presumed if best and rank(p) < rank(best)), key=rank
        )

    def _share_of(self, stages: Sequence[Stage]) -> float:
        """Of the budget, that these stages take at one point."""
        evaluator, history = self._controller.evaluator, self._history
        seconds = [history.usage[stage].mean_seconds or 0 for stage in stages]
        return evaluator.budget.share_used(
            len(stages),
            sum(costs.expected_cost(history, stage) for stage in stages),
            max([sum(seconds) / evaluator.workers, *seconds]),
        )

    def _price_of_check(self) -> float:
        lasts, dormant = self._problem.last_stages, self._history.dormant
        return self._share_of([stage for stage in lasts if stage.simulator in dormant])

    def _is_due(self, point: Point) -> bool:
        evaluator, history = self._controller.evaluator, self._history
        budget, target = evaluator.budget, evaluator.budget.target
        if target is not None and point.feasible and point.objective <= self._problem.sign * target:
            return True
        # Where the cases are many, the search would be far off before it had spent as much.
        points = history.points_evaluated - self._points_checked
        spending = CASES.first_spending if self._is_far_ahead(point) else self._spending
        if points >= spending * CASES.points_per_spending * self._basis:
            return True
        price = self._price_of_check()
        under_way = len(self._controller.open_points) + 1
        whole = len(history.awake), self._controller.full_cost, self._controller.full_seconds
        held = budget.share_used(under_way * whole[0], under_way * whole[1], whole[2])
        left = 1 - evaluator.share_used - price - held
        spent = evaluator.share_used - self._share_checked
        return spent >= min(
            self._spending * price, left * CASES.last_share / (1 - CASES.last_share)
        )

    def _is_far_ahead(self, point: Point) -> bool:
        """Whether a stop now would lose much of the run's gain."""
        if not (progress := self._history.progress):
            return True
        first, best = (self._problem.sign * progress[at][1] for at in (0, -1))
        return best - point.objective > CASES.large_gain * (first - point.objective)

    def _check(self) -> None:
        """Take the check on, until it waits for a batch or is over."""
        controller = self._controller
        while self._candidates and not controller.is_open(point := self._candidates[0]):
            if woken := self._surprises(point):
                self._wake(woken, point)
            # More cases only make a point worse, so the first to pass is the best of them all.
            self._candidates = sorted(
                filter(self._may_win, self._candidates), key=self._margins.rank
            )
            if self._candidates and not controller.is_open(point := self._candidates[0]):
                if point.verified and self._is_poor_fallback(point):
                    self._candidates = []
                else:
                    controller.submit_stages(point, self._next_batch(point), "cases")
                    self._catch_up(self._candidates[1:])

    def _is_poor_fallback(self, point: Point) -> bool:
        """Whether the search had better go on, with the cases that woke, than pay for this gain."""
        best, refuted = self._history.best_in_all_cases, self._refuted
        if not (best and refuted and best.feasible) or self._is_far_ahead(point):
            return False
        hoped = best.objective - self._margins.rank(refuted)[1]
        return best.objective - point.objective < CASES.poor_gain * hoped and self._has_room()

    def _catch_up(self, points: list[Point]) -> None:
        """Let idle workers run the cases that have woken on the points that are next in turn."""
        controller = self._controller
        for point in points:
            if not self._refuted or controller.evaluator.idle_workers <= 0:
                return
            if not (point.verified or controller.is_open(point)) and self._may_win(point):
                controller.submit_stages(point, self._history.awake, "cases")

    def _surprises(self, point: Point) -> set[str]:
        """The dormant cases that fail at this point, or spoil it most."""
        margins, dormant = self._margins, self._history.dormant
        found = (margins.violated(point, 1) | margins.failed(point)) & dormant
        if found:
            most = min(int(CASES.waking_share * len(dormant)), self._basis)
            found |= margins.violated(point, most) & dormant
        return found

    def _may_win(self, point: Point) -> bool:
        """Whether it beats the best by the cases that have run."""
        best = self._history.best_in_all_cases
        if best is None or point.failed or self._problem.unrelaxable_violations(point.values):
            return False
        is_complete = all(stage in point.readings for stage in self._problem.last_stages)
        return not is_complete and self._margins.rank(point) < rank(best)

    def _next_batch(self, point: Point) -> list[Stage]:
        """The cases that have woken since the point ran. Then ever more of the dormant ones."""
        history = self._history
        if lacking := [stage for stage in history.awake if stage not in point.readings]:
            return lacking
        lacking = [stage for stage in self._problem.last_stages if stage not in point.readings]
        known = filter(None, [self._refuted, history.best_in_all_cases])
        order = self._margins.likeliest_first(known)
        lacking.sort(key=lambda stage: order.get(stage.simulator, len(order)))
        done = len(history.dormant) - len(lacking)
        return lacking[: max(self._basis, self._controller.evaluator.workers, done)]

    def _wake(self, names: set[str], point: Point) -> None:
        history, controller = self._history, self._controller
        presumed = list(history.presumed)
        self._set_awake(names | {stage.simulator for stage in history.awake})
        for each in presumed:
            if not (each.settled or controller.is_open(each)):
                why = Interruption("screened", self._problem.objective)
                controller.evaluator.interrupt(each, why)
        self._refuted = point

    def _end_check(self) -> None:
        if self._refuted:
            self._spending = CASES.first_spending
        else:
            self._spending = min(2 * self._spending, CASES.most_spending)
        self._set_awake(self._still_governing())
        self._refuted = None
        self._mark_check()

    def _still_governing(self) -> set[str]:
        history = self._history
        recent = [each for each in history.points if each.readings][-CASES.memory * self._basis :]
        recent += filter(None, [self._refuted, history.best_in_all_cases])
        awake = self._margins.governing(recent, CASES.reach)
        awake |= self._margins.active(recent, self._basis, CASES.slack)
        awake |= {name for each in recent for name in self._margins.failed(each)}
        awake -= history.dormant
        # With no case at all, points would cost nothing, and the search would run blind.
        return awake if awake & self._optional else self._margins.worst(recent[-1])

    def _set_awake(self, names: set[str]) -> None:
        problem = self._problem
        awake = [
            s
            for s in problem.last_stages
            if s.simulator in names or s.simulator not in self._optional
        ]
        needed = {need.simulator for stage in awake for need in (stage, *problem.chain_of[stage])}
        self._dormant = self._optional - needed
        self._history.set_dormant(self._dormant)
        self._controller.reconsider()
