"""Under noise: descents in rounds with most of the budget, and fresh runs with the rest."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.methods.designs import least_excluded
from mfray.methods.mads.options import Mads
from mfray.methods.run_loop import Descents
from mfray.methods.search.noisy.allowance import Allowance
from mfray.methods.search.noisy.approach import Approach
from mfray.methods.search.noisy.best_guess import best_guess
from mfray.methods.search.noisy.confirmation import confirmed_answers, publish_confirmed
from mfray.methods.search.noisy.fresh_runs import FreshRuns
from mfray.methods.search.noisy.planning import NoisyPlanning
from mfray.methods.search.noisy.region import NoisyRegion
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.replications import confirmations
from mfray.methods.search.noisy.restarts import NoisyRestarts
from mfray.methods.search.noisy.search import Outcome, RingSearch
from mfray.methods.search.noisy.tuning import NOISE
from mfray.methods.search.noisy.verdict import is_refuted, shortfall
from mfray.methods.search.rules import Rules
from mfray.numerics import Array
from mfray.records import Point


@dataclass(eq=False)
class NoisyDescents(Descents):
    """The best descent pauses for restarts once its gains are within the noise."""

    _controller: Controller
    _options: Mads  # of the MADS behind the exact search
    _rules: Rules
    _sampling: Replicated
    _planning: NoisyPlanning
    _restarts: NoisyRestarts
    _task: RingSearch | FreshRuns
    _approach: Approach | None = None  # while it runs in the task's place
    _may_approach: bool = False
    _outcome: Outcome | None = None  # of the task's last step
    _is_comparing: bool = False  # a restart's end with the best
    _is_on_target: bool = False
    _is_short: bool = False  # the budget holds no round beside the fresh runs

    def __post_init__(self) -> None:
        self._problem = self._controller.problem
        self._has_seen_records = False

    @classmethod
    def begin(cls, controller: Controller, options: Mads, rules: Rules) -> Self:
        """With all the rounds that an earlier search has left on record."""
        sampling, space = Replicated(controller, Allowance(controller)), controller.space
        sampling.recall()
        planning = NoisyPlanning(controller, sampling)
        is_bounded = bool(np.isfinite(space.upper - space.lower).all())
        region = NoisyRegion(_first_centre(controller), is_bounded)
        restarts = NoisyRestarts(controller, sampling, region)
        search = RingSearch(controller, sampling, planning, region)
        return cls(
            controller,
            options,
            rules,
            sampling,
            planning,
            restarts,
            search,
            None,
            not sampling.rounds,
        )

    def _see_records(self) -> None:
        """Once in each process: the budget may have changed, or a kill have lost the last state."""
        if self._has_seen_records:
            return
        self._has_seen_records = True
        controller, sampling = self._controller, self._sampling
        is_new_budget = sampling.allowance.renew()
        if isinstance(self._task, FreshRuns) and not is_new_budget:
            return
        sampling.recall()
        answers = confirmed_answers(controller.history)
        if is_new_budget:
            publish_confirmed(controller.evaluator)
            self._is_short = not (sampling.rounds or sampling.affords_a_round or answers)
            self._is_on_target, self._outcome = False, None
        was_confirming = (
            answers and confirmations(controller.history)[-1] and not sampling.affords_a_round
        )
        unrefuted = [each["x"] for each in answers if not is_refuted(self._problem, each)]
        if not controller.space.dimension:
            self._begin_fresh_runs().run_the_only_design(has_runs=bool(answers))
        elif was_confirming and (unrefuted or sampling.allowance.left() < NOISE.least_confirming):
            self._begin_fresh_runs().add_to(unrefuted)
        elif isinstance(self._task, FreshRuns):
            self._search_from(self._restarts.best)

    def _search_from(self, region: NoisyRegion) -> None:
        is_restart = region is not self._restarts.best
        rival = self._restarts.rival if is_restart else None
        parts = self._controller, self._sampling, self._planning
        self._task = RingSearch(*parts, region, is_restart, rival)

    def _begin_fresh_runs(self) -> FreshRuns:
        self._task = FreshRuns(
            self._controller, self._sampling, self._planning, self._restarts.best
        )
        return self._task

    def step(self) -> None:
        controller = self._controller
        self._see_records()
        if self._approach:
            return self._step_approach(self._approach)
        self._outcome = Outcome.WAITING if controller.has_events else self._advance()
        if self._outcome is not Outcome.WAITING or self._approach:
            return
        try:
            events = controller.wait()
        except RunEnded:
            if isinstance(self._task, FreshRuns):  # the runs that are there still count
                controller.evaluator.drain()
                publish_confirmed(controller.evaluator)
            raise
        for event in events:
            self._planning.observe(event)
            if isinstance(self._task, FreshRuns):
                self._task.observe(event)

    def _step_approach(self, approach: Approach) -> None:
        self._outcome = Outcome.WAITING
        if approach.step():
            self._approach, region = None, self._restarts.best
            if approach.end:
                region.move(self._controller.locations.of(approach.end).copy(), approach.radius)
                self._sampling.use_only([])
            self._search_from(region)

    def _advance(self) -> Outcome:
        while self._sampling.finish_round() and self._planning.finish():
            if self._may_approach and self._sampling.rounds and isinstance(self._task, RingSearch):
                parts = self._controller, self._sampling, self._options, self._rules
                self._may_approach, self._approach = False, Approach.if_slight(*parts)
                if self._approach:
                    break
            if self._is_comparing:
                return Outcome.UNCLEAR
            if outcome := self._task.advance():
                return outcome
        return Outcome.WAITING

    def is_over(self) -> bool:
        if self._outcome is Outcome.MOVED and isinstance(self._task, RingSearch):
            restarts, region = self._restarts, self._task.region
            return self._task.is_restart and (restarts.is_spent or restarts.has_returned(region))
        return self._outcome is not Outcome.WAITING

    def restart(self) -> None:
        self._see_records()
        task, restarts = self._task, self._restarts
        if self._outcome is None:  # there is a new budget
            return
        if isinstance(task, FreshRuns):
            publish_confirmed(self._controller.evaluator)
            if self._is_on_target:
                raise RunEnded("target", "The models put the design on target.")
            raise RunEnded("budget", "Budget reached, with its last part spent on fresh runs.")
        if self._outcome is Outcome.ON_TARGET:
            restarts.settle_on(task.region)
            self._is_on_target = True
            self._begin_fresh_runs().skip_finalists()
        elif task.is_restart:
            self._end_restart(task.region)
        elif self._outcome is Outcome.UNCLEAR:
            self._restart_if_due(task)
        elif self._is_short:
            raise RunEnded("budget", "Budget reached in the first round of the search.")
        else:
            self._begin_fresh_runs()

    def _restart_if_due(self, search: RingSearch) -> None:
        ring_runs = search.size * NOISE.least_seeds
        if self._options.restart and (region := self._restarts.begin(ring_runs)):
            self._search_from(region)

    def _end_restart(self, region: NoisyRegion) -> None:
        restarts = self._restarts
        if not (self._is_comparing or restarts.has_returned(region)) and restarts.can_compare:
            self._is_comparing = True
            return restarts.begin_comparison(region)
        restarts.end(region, is_compared=self._is_comparing)
        self._is_comparing = False
        self._search_from(restarts.best)
        assert isinstance(self._task, RingSearch)
        self._restart_if_due(self._task)

    def begin_at(self, points: list[Point]) -> None:
        raise AssertionError("under noise, every case runs in every round, and so none can wake")


def _first_centre(controller: Controller) -> Array:
    """The best design on record, as once noise is found. Else a warm start's, or the start."""
    problem, space, prior = controller.problem, controller.space, controller.prior
    start = space.snap(space.middle) if space.start is None else space.start
    has_answers = any(point.verified for point in controller.history.points)
    if has_answers and (guess := best_guess(controller.history)):
        answers = confirmed_answers(controller.history)
        holding = [each for each in answers if not shortfall(problem, each)]
        start = space.encode((holding or [guess])[0]["x"])
    elif prior.has_outputs(prior.reported).any():
        excess = np.nan_to_num(controller.policy.outputs.excess(prior.reported)).clip(0).sum(axis=1)
        start = prior.places[np.lexsort((prior.reported[:, 0], excess))[0]]
    return least_excluded(problem, space) if problem.excludes(space.decode(start)) else start
