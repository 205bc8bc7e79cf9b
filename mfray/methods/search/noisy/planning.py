"""Asking a trainer for a plan on the models of the means."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from mfray.interruption.controller import Controller, check_attempts
from mfray.methods.search.data.features import Features
from mfray.methods.search.noisy.confirmation import confirmed_answers
from mfray.methods.search.noisy.crashes import crashes_around
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.rounds import sample_of
from mfray.methods.search.noisy.steps import NoisyPlan, NoisyRequest
from mfray.methods.search.noisy.tuning import NOISE
from mfray.methods.search.noisy.verdict import shortfall
from mfray.numerics import Array
from mfray.records import Computed, Point


@dataclass(frozen=True)
class Question:
    """What a plan is wanted for."""

    centre: Array
    radius: float  # of the sample
    reach: float  # the radius of the step; with 0, only designs that have run compete
    count: int = 0  # of steps toward a front
    names_answer: bool = True  # whether its best design stands as the run's answer for now


@dataclass(eq=False)
class NoisyPlanning:
    """One plan at a time. One that ends with the process is made again."""

    _controller: Controller
    _sampling: Replicated
    plan: NoisyPlan | None = None  # the last that there has been
    is_fresh: bool = False  # whether that answers the last question; the means may be too few
    _question: Question | None = None  # that waits for its plan

    def __post_init__(self) -> None:
        controller = self._controller
        self._problem, self._outputs = controller.problem, controller.policy.outputs
        self.features = Features(self._problem, controller.space)
        self._computation: int | None = None
        self._attempts = 0

    def ask(self, question: Question) -> None:
        """Have `finish` make this plan."""
        self._question, self.is_fresh, self._attempts = question, False, 0

    def finish(self) -> bool:
        """Start the plan that is wanted. Says whether there is none to wait for."""
        if self._question and self._computation is None:
            if request := self._request(self._question):
                self._computation = self._controller.evaluator.compute("trainer", request)
            else:
                self._question = None
        return self._question is None

    def observe(self, event: Point | Computed) -> None:
        """Take in any event of the run."""
        if isinstance(event, Point) or event.number != self._computation:
            return
        self._computation = None
        if event.error:
            self._attempts += 1
            return check_attempts("trainer", self._attempts, event)
        question, self._question = self._question, None
        self.plan, self.is_fresh = event.value, True
        if question and question.names_answer:
            self._publish(event.value)

    def risk(self, centre: Array) -> Callable[[Array], Array] | None:
        """Positive where a confirmation would likely see a crash, if there are safer places."""
        crashes = crashes_around(self._controller.history, self.features, centre)
        if crashes is None or not crashes.risk.depends_on_place:
            return None
        tolerated = min(NOISE.crashes_expected / self._runs_each(), 1 - self._problem.confidence)
        return partial(crashes.excess, tolerated=tolerated)

    def _runs_each(self) -> float:
        """The fresh runs that each design of the answer can expect."""
        return self._sampling.kept_back() / self._sampling.answer_size()

    def _request(self, question: Question) -> NoisyRequest | None:
        controller, outputs, rounds = self._controller, self._outputs, self._sampling.rounds
        if not rounds:
            return None
        columns = np.flatnonzero(~outputs.expressions).tolist()
        floors = dict(zip(columns, self._sampling.floors()[columns], strict=True))
        floors = {at: each for at, each in floors.items() if at not in outputs.parts}
        kept = [limits[np.isfinite(limits)] for limits in outputs.limits.T]
        for at in (*outputs.objectives, *outputs.parts):  # which cannot be too good
            kept[at] = np.append(kept[at], -np.inf)
        centre, risk = question.centre, self.risk(question.centre)
        sample = sample_of(rounds, self.features, floors, kept, centre, question.radius, risk)
        if sample is None:
            return None
        runs = self._runs_each()
        errors = stats.t.isf((1 - self._problem.confidence) / 2, runs - 1) + NOISE.power
        return NoisyRequest(
            features=self.features,
            sample=sample,
            hyperparameters=self.plan.hyperparameters if self.plan else {},
            margins=errors * self._sampling.deviations() / math.sqrt(runs),
            radius=question.reach,
            limits=controller.history.front.reference,
            count=question.count,
            seed=[controller.evaluator.seed, len(rounds)],
        )

    def _publish(self, plan: NoisyPlan) -> None:
        """The models' best design is the answer, unless a confirmed one holds."""
        controller, problem = self._controller, self._problem
        if all(shortfall(problem, each) for each in confirmed_answers(controller.history)):
            controller.evaluator.metadata.conclude("designs", [self._modelled(plan)])

    def _modelled(self, plan: NoisyPlan) -> dict[str, Any]:
        x = self._controller.space.decode(plan.designs[0])
        pairs = zip(
            self._outputs.names, (self._outputs.signs * plan.means[0]).tolist(), strict=True
        )
        means = {name: value for name, value in pairs if math.isfinite(value)}
        return {"x": x, "means": means | self._problem.expression_values(x), "intervals": None}
