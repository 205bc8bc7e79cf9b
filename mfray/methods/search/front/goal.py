"""The goal of several objectives: the most hypervolume."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.front.gaps import Gaps
from mfray.methods.search.front.steps import FrontRequest, FrontStep
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.goal import Goal, PlanJob
from mfray.methods.search.models.training import is_hurried
from mfray.methods.search.plans import Step, Trial
from mfray.methods.search.screening import Screening
from mfray.methods.search.trials import Trials
from mfray.numerics import Array, hypervolume
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Point


@dataclass(frozen=True, kw_only=True)
class FrontTrial(Trial):
    """Its gain is a hypervolume in the `frame`."""

    frame: hypervolume.Frame


@dataclass(eq=False)
class Hypervolume(Goal):
    """Steps within one radius of a point beside a gap. The radius begins as the whole box."""

    mends_steps = False

    _controller: Controller
    _dataset: Dataset
    _trials: Trials
    _screening: Screening
    _gaps: Gaps
    _rng: np.random.Generator
    _radius: float = 1.0
    _backoff: Array = field(init=False)  # for each output, in standard errors
    _events: int = 0  # points that have come back
    _rests_until: int = 0  # a count of those

    def __post_init__(self) -> None:
        self._outputs = self._controller.policy.outputs
        self._backoff = np.full(len(self._outputs.names), FRONT.backoff)

    @property
    def radius(self) -> float:
        return self._radius

    def _resize(self, radius: float) -> None:
        self._radius = float(np.clip(radius, FRONT.least_radius, 1))

    def next_centre(self) -> Point | None:
        return self._gaps.draw(self._rng) if self._events >= self._rests_until else None

    def plan(
        self, centre: Point, sample: Sample, known: dict[int, Hyperparameters], count: int
    ) -> list[PlanJob]:
        controller, features, front = self._controller, self._dataset.features, self._gaps.front
        places = features.encode(controller.locations.of_all(front.points or [centre]))
        nearest = np.argsort(np.linalg.norm(features.steps(sample.centre, places), axis=1))[
            : FRONT.parents
        ]
        request = FrontRequest(
            features=features,
            sample=sample,
            hyperparameters=known,
            front=front.values,
            parents=places[nearest],
            pending=features.encode(controller.locations.of_all(controller.open_points)),
            limits=front.reference,
            radius=self.radius,
            backoff=self._backoff.copy(),
            cheap=self._screening.stages(),
            seed=[controller.evaluator.seed, len(controller.history.points), self._events],
            count=count,
        )
        return [PlanJob(request, partial(self._adopt, centre, self._events))]

    def _adopt(self, centre: Point, events: int, steps: list[FrontStep] | None) -> None:
        self._rests_until = events + 1  # unless it leads to a point
        if not steps:
            self._resize(1.0)
        for each in steps or ():
            step = Step(
                each.place, self.radius, explores=False, is_discrete=False, explained=each.explained
            )
            self._trials.add(FrontTrial(step, centre, each.gain, self.radius, 0, frame=each.frame))

    def on_known(self) -> None:
        pass

    def on_submit(self, point: Point) -> None:
        pause = self._controller.space.dimension if is_hurried(self._controller) else 0
        self._rests_until = self._events + pause

    def learn(self, point: Point, trial: Trial | None, *, is_own: bool, is_screened: bool) -> float:
        """The polls report the gain, since they run without models too."""
        self._events += 1
        why = point.interruption
        if isinstance(trial, FrontTrial) and not (why and why.cause == "screened"):
            self._judge(point, trial)
        return 0.0

    def _judge(self, point: Point, trial: FrontTrial) -> None:
        front, frame = self._gaps.front, trial.frame
        violated = self._outputs.excess(self._outputs.exact(point)) > 0
        pace = 1 / np.sqrt(1 + self._trials.open_count)
        self._backoff *= np.where(violated, 2.0, 0.8 if point.feasible else 1.0) ** pace
        self._backoff = np.clip(self._backoff, FRONT.backoff, FRONT.most_backoff)
        gain = 0.0
        if point in front.points:
            others = np.delete(front.values, front.points.index(point), axis=0)
            own = frame(front.values_of(point))
            gain = hypervolume.improvement(frame(others), frame.reference, own)
        is_good = gain > FRONT.good_ratio * trial.gain or point is self._controller.history.best
        factor = (FRONT.growth if is_good else FRONT.shrinkage) ** pace
        self._resize(factor * self.radius)
