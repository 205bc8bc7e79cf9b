"""Choosing the simulator and fidelity for a step, by what each teaches per unit of cost."""

import math
from dataclasses import dataclass

from mfray.engine import costs
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point, Stage


@dataclass(eq=False)
class Screening:
    """The cheap stages that a step may visit in place of being verified."""

    _controller: Controller
    _designs_cheaply: bool = True
    _count: int = 0  # of screenings, since a step was last verified
    _spent: float = 0.0  # on those, in verified points

    def __post_init__(self) -> None:
        self._problem = self._controller.problem

    def _price(self, stage: Stage) -> float:
        """As a share of verifying a point. Under a limit on evaluations, none is cheap."""
        controller, budget = self._controller, self._controller.evaluator.budget
        cost, full = costs.cost_to_reach(controller.history, stage), controller.full_cost
        if not full:
            return 1.0
        whole = budget.share_used(len(controller.history.awake), full, 0) or math.inf
        calls = 1 + len(self._problem.chain_of[stage])
        price = costs.price_to_reach(controller.history, stage) / costs.full_price(
            controller.history
        )
        return max(price, budget.share_used(calls, cost, 0) / whole, 1e-6)

    def stages(self) -> list[Stage]:
        """Those that are cheap and mostly answer, cheapest first, if the policy allows any."""
        usage = self._controller.history.usage
        usable = (
            stage
            for stage in self._problem.stages
            if self._problem.required[stage.simulator]
            and stage.simulator not in self._controller.history.dormant
            and self._is_a_call_of_its_own(stage)
            and usage[stage].failures < SEARCH.failures_borne * (usage[stage].answers + 1)
            and self._price(stage) <= SEARCH.cheap
        )
        return sorted(usable, key=self._price) if self._controller.policy.is_adaptive else []

    def _is_a_call_of_its_own(self, stage: Stage) -> bool:
        """Restarts are, unless they cannot run, or run in the place of the last fidelity."""
        restarts, last = self._controller.history.restarts, self._problem.restart_stages.get(stage)
        if last is None:
            return not self._problem.simulators[stage.simulator].progressive
        return restarts.can_run(stage) and restarts.runs_as(last) == last

    def intent(self, *, explores: bool, is_step: bool = False) -> Intent:
        """For a point that is to be verified. The policy may stop it between simulators.

        But a part of the outputs teaches the models little, and cannot move the centre. So it may
        do that only to spare a much dearer simulator, or the rest of a progressive one. An
        exploring step has taught most of what it can by its first report.
        """
        awake = self._controller.history.awake
        runs_as = self._controller.history.restarts.runs_as
        is_progressive = any(
            self._problem.simulators[last.simulator].progressive and runs_as(last) == last
            for last in awake
        )
        has_last_word = self._controller.policy.is_adaptive and not is_progressive
        explores &= not (is_step and is_progressive)
        is_whole = (explores or has_last_word) and not any(map(self._may_spare, awake))
        return Intent.VERIFY if is_whole else Intent.PROMISING

    def _may_spare(self, stage: Stage) -> bool:
        """Whether this last stage has outputs that count, and costs far less than another."""
        history = self._controller.history
        dearest = max(costs.expected_cost(history, each) for each in history.awake)
        is_cheap = costs.cost_to_reach(history, stage) < SEARCH.sparing * dearest
        return is_cheap and bool(self._problem.required[stage.simulator])

    @property
    def is_design_free(self) -> bool:
        """Whether a step along every axis costs less than half a verified point."""
        prices = [self._price(stage) for stage in self.for_design()]
        return 0 < sum(prices) * self._controller.space.dimension < 0.5

    def for_design(self) -> tuple[Stage, ...]:
        """Each simulator's cheapest stage if all have a cheap one, or else nothing."""
        cheapest = {stage.simulator: stage for stage in reversed(self.stages())}
        needed = {
            name for name, _ in self._controller.history.awake if self._problem.required[name]
        }
        return (
            tuple(cheapest.values()) if self._designs_cheaply and needed == cheapest.keys() else ()
        )

    def price_of(self, stages: tuple[Stage, ...]) -> float:
        """Of reading a point at all of these."""
        return sum(map(self._price, stages))

    def for_descents(self, most: float) -> tuple[Stage, ...]:
        """A cheap stage of each simulator, if those are so cheap that whole descents can use them.

        Of those that are nearly free, it is the finest. Cases have their own way to save.
        """
        if any(each.cases for each in self._problem.simulators.values()):
            return ()
        chosen = {stage.simulator: stage for stage in reversed(self.stages())}
        chosen |= {s.simulator: s for s in self.stages() if self._price(s) <= SEARCH.nearly_free}
        stages = tuple(chosen.values())
        is_whole = {each.simulator for each in self.for_design()} == chosen.keys()
        return stages if is_whole and self.price_of(stages) <= most else ()

    def probe(self, point: Point) -> tuple[Stage, ...]:
        """A nearly free stage that a point should pass before it is verified, if there is one."""
        return tuple(stage for stage in self.free_stages() if stage not in point.readings)

    def free_stages(self) -> tuple[Stage, ...]:
        """The cheapest stage, if it is nearly free."""
        return tuple(each for each in self.stages()[:1] if self._price(each) <= SEARCH.nearly_free)

    def for_step(self, point: Point, explained: dict[Stage, float]) -> tuple[Stage, ...]:
        """The stage that is worth most, or nothing if the point is to be verified."""
        worth = {
            stage: share / self._price(stage)
            for stage, share in explained.items()
            if stage not in point.readings and share > self._least_settled(stage)
        }
        is_enough = self._count >= SEARCH.screenings(self._controller.space.dimension)
        if not worth or is_enough or self._spent >= SEARCH.cheap_spending:
            self._count, self._spent = 0, 0.0
            return ()
        stage = max(worth, key=worth.__getitem__)
        self._count, self._spent = self._count + 1, self._spent + self._price(stage)
        return (stage,)

    def _least_settled(self, stage: Stage) -> float:
        """A case or a simulator needs more than a fidelity: it shows only some of the outputs."""
        price, is_last = self._price(stage), stage in self._problem.last_stages
        return math.sqrt(price) if is_last else max(price, SEARCH.least_settled)


@dataclass(eq=False)
class OneLevel(Screening):
    """For a descent that reads each point at these stages, and at no others."""

    _level: tuple[Stage, ...] = ()

    def stages(self) -> list[Stage]:
        return []

    def for_design(self) -> tuple[Stage, ...]:
        return self._level

    def for_step(self, point: Point, explained: dict[Stage, float]) -> tuple[Stage, ...]:
        return self._level
