"""Searching on the cases that govern, and running the others only to verify a new best."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from mfray.engine import costs
from mfray.engine.history import rank
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.records import Interruption, Point, Stage

_STATE_VERSION = 1


@dataclass(frozen=True)
class CaseTuning:
    """Spending is in verifications: what all dormant cases cost at one point."""

    first_spending: float = 3.0  # between two verifications, after a surprise
    most_spending: float = 12.0  # it doubles up to this
    last_share: float = 0.6  # of the budget that is left
    memory: int = 2  # times n + 1 points: a case that has not governed for so long goes dormant
    reach: float = 2.0  # of a constraint's range over those: further inside, it needs no case


CASES = CaseTuning()


class GoverningCases:
    """Chooses the history's dormant cases, and has the best *presumed* point verified in them.

    A case wakes when it violates a constraint there, fails, or has the worst objective.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self._history = controller, controller.history
        self._problem = problem = controller.problem
        parts = problem.layout.parts.keys() if problem.over_cases == "worst" else ()
        fixed = problem.layout.leaves(name for name in problem.composites if name not in parts)
        fixed |= problem.layout.leaves(problem.objectives) - {
            part for name in parts for part in problem.layout.parts[name]
        }
        cases = {name for name, each in problem.simulators.items() if each.cases}
        self._optional = cases - {problem.simulator_of[name] for name in fixed}
        self._optional &= cases if controller.policy.is_adaptive else set()
        self._state = controller.evaluator.metadata.state("cases")
        self._checked: Point | None = None
        self._spending, self._since = CASES.first_spending, controller.evaluator.share_used
        self._has_begun = bool(stored := self._state.load_version(_STATE_VERSION))
        if self._optional and stored:
            self._history.set_dormant(self._optional & {*stored["dormant"]})
        self.restart: list[Point] = []  # after a case has woken: where the search begins again

    def review(self) -> bool:
        """Call it after each event. Says whether the search must begin again."""
        history = self._history
        if self._optional and not self._has_begun and history.best:
            self._has_begun = True
            self._set_awake(self._governing([history.best]))
        if self._checked and not self._controller.is_open(self._checked):
            self._learn(self._checked)
        elif not self._checked and (point := self._ahead()) and self._is_due(point):
            self._verify(point)
        return bool(self.restart)

    def finish(self) -> None:
        """Verify the best presumed point, since the search has converged."""
        while not self.restart and (point := self._checked or self._ahead()):
            self._verify(point)
            self._controller.wait_for(point)
            self._learn(point)

    def _ahead(self) -> Point | None:
        best, point = self._history.best, min(self._history.presumed, key=rank, default=None)
        return point if point and best and rank(point) < rank(best) else None

    def _is_due(self, point: Point) -> bool:
        evaluator, history = self._controller.evaluator, self._history
        budget, target = evaluator.budget, evaluator.budget.target
        if target is not None and point.feasible and point.objective <= self._problem.sign * target:
            return True
        stages = [s for s in self._problem.last_stages if s.simulator in history.dormant]
        seconds = [history.usage[stage].mean_seconds or 0 for stage in stages]
        price = budget.share_used(
            len(stages),
            sum(costs.expected_cost(history, stage) for stage in stages),
            max(sum(seconds) / evaluator.workers, *seconds),
        )
        under_way = len(self._controller.open_points) + 1
        whole = len(history.awake), self._controller.full_cost, self._controller.full_seconds
        held = budget.share_used(under_way * whole[0], under_way * whole[1], whole[2])
        left = 1 - evaluator.share_used - price - held
        spent = evaluator.share_used - self._since
        return spent >= min(
            self._spending * price, left * CASES.last_share / (1 - CASES.last_share)
        )

    def _verify(self, point: Point) -> None:
        self._checked = point
        self._controller.submit_stages(point, self._problem.last_stages, "cases")

    def _learn(self, point: Point) -> None:
        history, controller = self._history, self._controller
        self._checked, self._since = None, controller.evaluator.share_used
        surprises = self._governing([point], violated_only=True)
        if point.failed:
            surprises |= {name for name in history.dormant if self._has_failed(point, name)}
        count = controller.space.dimension + 1
        presumed = sorted(history.presumed, key=lambda each: -each.number)
        recent = [each for each in history.points if each.verified][-CASES.memory * count :]
        woken = surprises & history.dormant
        awake = self._governing(recent) - history.dormant | surprises
        # With no case at all, points would cost nothing, and the search would run blind.
        self._set_awake(awake if awake & self._optional else self._governing(recent[-1:]))
        self._spending = min(2 * self._spending, CASES.most_spending)
        if not (woken or point.failed):
            return
        self._spending = CASES.first_spending
        for each in presumed[count:]:
            if not each.verified:
                controller.evaluator.interrupt(
                    each, Interruption("screened", self._problem.objective)
                )
        for each in presumed[:count]:  # so that its models have slopes
            controller.submit(each, Intent.VERIFY)
        self.restart = list(filter(None, [point, history.best, *presumed[:count]]))

    def _has_failed(self, point: Point, name: str) -> bool:
        required = self._problem.required[name]
        return any(self._truth(point, output) is None for output in required)

    def _governing(self, points: list[Point], *, violated_only: bool = False) -> set[str]:
        """The simulators that have been the worst for a limit in reach, or for the objective."""
        problem, found = self._problem, set[str]()
        for members in problem.layout.families.values():
            limits = {member: problem.constraints[member].excess for member in members}
            if worst := self._worst(points, limits):
                low, high = min(worst)[0], max(worst)[0]
                reach = CASES.reach * (high - low) if len(points) > 1 else math.inf
                if high + (0 if violated_only else reach) > 0:
                    found |= {simulator for *_, simulator in worst}
        for name, parts in problem.layout.parts.items():
            signed = dict.fromkeys(parts, partial(operator.mul, problem.signs[name]))
            found |= {simulator for *_, simulator in self._worst(points, signed)}
        return found

    def _worst(
        self, points: list[Point], badness: Mapping[str, Callable[[float], float]]
    ) -> list[tuple[float, bool, str]]:
        """At each point, the worst of these outputs, whether it is awake, and its simulator."""
        worst, dormant = [], self._history.dormant
        for point in points:
            known = [
                (measure(value), (name := self._problem.simulator_of[output]) not in dormant, name)
                for output, measure in badness.items()
                if (value := self._truth(point, output)) is not None
            ]
            worst += sorted(known)[-1:]  # of equals, one that is awake
        return worst

    def _truth(self, point: Point, output: str) -> float | None:
        if (owner := self._problem.simulator_of.get(output)) is None:
            return None
        reading = point.readings.get(Stage(owner, self._problem.simulators[owner].last))
        return reading.outputs.get(output) if reading else None

    def _set_awake(self, names: set[str]) -> None:
        problem = self._problem
        awake = [
            s
            for s in problem.last_stages
            if s.simulator in names or s.simulator not in self._optional
        ]
        needed = {need.simulator for stage in awake for need in (stage, *problem.chain_of[stage])}
        self._history.set_dormant(dormant := self._optional - needed)
        self._state.save({"version": _STATE_VERSION, "dormant": sorted(dormant)})
        self._controller.reconsider()
