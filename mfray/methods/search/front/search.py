"""The model-based search for a front, as a generator."""

from collections import deque

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.scheduler import Generator
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.front.free_points import free_rounds, is_ruled_out_free
from mfray.methods.search.front.gaps import Gaps
from mfray.methods.search.front.steps import FrontRequest, FrontStep
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.models.training import Training, is_hurried
from mfray.methods.search.screening import Screening
from mfray.numerics import hypervolume
from mfray.records import Computed, Interruption, Point


class FrontSearch(Generator):
    """Steps within one radius of a point beside a gap. The radius begins as the whole box."""

    remembered = "radius _training _screening _ready _open _backoff _rests_until _events"

    def __init__(
        self, controller: Controller, dataset: Dataset, gaps: Gaps, rng: np.random.Generator
    ) -> None:
        self._controller, self._dataset, self._gaps, self._rng = controller, dataset, gaps, rng
        self._front, self._outputs = controller.history.front, controller.policy.outputs
        self._training, self._screening = Training(controller), Screening(controller)
        self._ready: deque[FrontStep] = deque()
        self._open: dict[Point, FrontStep] = {}
        self._planning: int | None = None
        self._backoff = np.full(len(self._outputs.names), FRONT.backoff)
        self._rests_until = self._events = 0
        self.radius = 1.0

    @property
    def is_busy(self) -> bool:
        waits = self._controller.evaluator.workers == 1 or not self._training.known
        return self._planning is not None or bool(self._training.running and waits)

    def owns(self, point: Point) -> bool:
        return point in self._open

    def propose(self, idle: int) -> bool:
        controller = self._controller
        while self._ready:
            point = controller.point_at((step := self._ready.popleft()).place)
            is_known = point.verified or point.failed or is_ruled_out_free(point)
            if is_known or controller.is_open(point):
                continue
            self._open[point] = step
            if stages := self._screening.for_step(point, step.told):
                controller.submit_stages(point, stages)
            else:
                controller.submit(point, self._screening.intent(explores=False))
            self._rests_until = self._events + is_hurried(controller) * controller.space.dimension
            return True
        self.prepare(idle)
        return False

    def prepare(self, count: int = 1) -> None:
        controller, features = self._controller, self._dataset.features
        if self.is_busy or self._ready or self._events < self._rests_until:
            return
        if free_rounds(controller) > FRONT.free_steps:
            return
        if (centre := self._gaps.draw(self._rng)) is None:
            return
        sample = self._dataset.sample(centre, self.radius)
        if not self._training.running:
            self._training.start(sample, set(sample.readings))
        if self.is_busy:
            return
        places = features.encode(controller.locations.of_all(self._front.points or [centre]))
        nearest = np.argsort(np.linalg.norm(places - sample.centre, axis=1))[: FRONT.parents]
        request = FrontRequest(
            features=features,
            sample=sample,
            hyperparameters=self._training.known,
            front=self._front.values,
            parents=places[nearest],
            pending=features.encode(controller.locations.of_all(controller.open_points)),
            limits=self._front.reference,
            radius=self.radius,
            backoff=self._backoff.copy(),
            cheap=self._screening.stages(),
            seed=[controller.evaluator.seed, len(controller.history.points), self._events],
            count=count,
        )
        self._planning = controller.evaluator.compute("sampler", request)
        self._rests_until = self._events + 1  # unless it leads to a point

    def observe(self, event: Point | Computed) -> float:
        if isinstance(event, Computed):
            self._training.finish(event)
            if event.number == self._planning:
                self._planning = None
                self._ready.extend(event.value or ())
                self.radius = self.radius if event.value else 1.0
            if event.error:
                cause = event.error.splitlines()[0]
                self._controller.evaluator.metadata.note("trainer", f"A fit was lost: {cause}")
            return 0.0
        self._events += 1
        self._dataset.tables.add(event)
        self._training.count(event)
        if step := self._open.pop(event, None):
            self._learn(event, step)
        return 0.0

    def _learn(self, point: Point, step: FrontStep) -> None:
        if not point.settled:
            why = Interruption("screened", self._controller.problem.objective)
            return self._controller.evaluator.interrupt(point, why)
        violated = self._outputs.excess(self._outputs.exact(point)) > 0
        pace = 1 / np.sqrt(1 + len(self._open))
        self._backoff *= np.where(violated, 2.0, 0.8 if point.feasible else 1.0) ** pace
        self._backoff = np.clip(self._backoff, FRONT.backoff, FRONT.most_backoff)
        gain = 0.0
        if point in self._front.points:
            others = np.delete(self._front.values, self._front.points.index(point), axis=0)
            own = step.frame(self._front.values_of(point))
            gain = hypervolume.improvement(step.frame(others), step.frame.reference, own)
        is_good = gain > FRONT.good_ratio * step.gain or point is self._controller.history.best
        factor = (FRONT.growth if is_good else FRONT.shrinkage) ** pace
        self.radius = float(np.clip(factor * self.radius, FRONT.least_radius, 1))
