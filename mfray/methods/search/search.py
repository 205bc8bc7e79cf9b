"""The model-based search as a generator: it trains, plans and submits, for any goal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.free_points import is_ruled_out_free, models_should_rest
from mfray.methods.scheduler import Generator
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.design import AxisDesign
from mfray.methods.search.goal import Goal
from mfray.methods.search.models.training import Training
from mfray.methods.search.plans import Trial
from mfray.methods.search.screening import Screening
from mfray.methods.search.trials import Trials
from mfray.methods.search.tuning import SEARCH
from mfray.records import Computed, Point


@dataclass(eq=False)
class ModelSearch(Generator):
    """Steps on Gaussian processes, within one descent. The `goal` says which steps are good."""

    _controller: Controller
    _dataset: Dataset
    _goal: Goal
    _trials: Trials
    _screening: Screening
    _training: Training
    _design: AxisDesign | None  # without one, the descent has begun with points enough
    _patience: float

    def __post_init__(self) -> None:
        # Plans under way end with the process, and are then made again.
        self._plans: dict[int, Callable[[Any], None]] = {}

    @property
    def patience(self) -> float:
        return self._patience

    @property
    def is_busy(self) -> bool:
        """Several workers go on with the last hyperparameters, so that a slow fit idles none."""
        waits = self._controller.evaluator.workers == 1 or not self._training.known
        return bool(self._plans or (self._training.running and waits))

    def forget_computations(self) -> None:
        """Their ends have gone to someone else."""
        self._plans.clear()
        self._training.running.clear()

    def owns(self, point: Point) -> bool:
        is_of_design = self._design is not None and self._design.owns(point)
        return self._trials.is_open(point) or is_of_design or self._goal.owns(point)

    def propose(self, idle: int) -> bool:
        """The design comes first, then the steps that are planned, and then a new plan."""
        if self._goal.is_resting:
            return False
        if self._design and (point := self._design.next_point()):
            stages, intent = self._screening.for_design(), self._screening.intent(explores=True)
            self._trials.submit(point, stages, intent)
            return True
        while self._trials.has_ready:
            if self._submit(self._trials.take()):
                return True
        self.prepare(idle)
        return False

    def prepare(self, count: int = 1) -> None:
        """Start the fits that are due, and then the plans for so many steps."""
        goal, training = self._goal, self._training
        is_early = self._design is not None and not self._design.is_nearly_done
        if is_early or self.is_busy or self._trials.has_ready or goal.is_resting:
            return
        if models_should_rest(self._controller) or (centre := goal.next_centre()) is None:
            return
        sample = self._dataset.sample(centre, goal.radius, goal.metric, goal.vantage)
        if not training.running:
            training.start(sample, goal.columns_that_matter(sample))
        if self.is_busy:
            return
        for job in goal.plan(centre, sample, training.known, count):
            self._plans[self._controller.evaluator.compute("sampler", job.work)] = job.adopt

    def _submit(self, trial: Trial) -> bool:
        controller, screening = self._controller, self._screening
        point = controller.point_at(trial.step.place)
        seen = self._goal.vantage.level.seen(point)
        if seen.verified or seen.failed or is_ruled_out_free(point) or controller.is_open(point):
            self._goal.on_known()
            return False
        if self._has_twin(point, trial):
            return False
        stages = screening.for_step(point, trial.step.explained)
        if not stages and self._goal.mends_steps and (stages := screening.probe(point)):
            trial = trial.to_verify()
        self._goal.on_submit(point)
        intent = screening.intent(explores=trial.step.explores, is_step=True)
        self._trials.submit(point, stages, intent, trial)
        return True

    def _has_twin(self, point: Point, trial: Trial) -> bool:
        """Whether a point under way is so near that this one would add nothing."""
        points = [point, *self._controller.open_points]
        own, *others = self._dataset.features.encode(self._controller.locations.of_all(points))
        return any(np.abs(own - each).max() < SEARCH.twin * trial.step.length for each in others)

    def observe(self, event: Point | Computed) -> float:
        if isinstance(event, Computed):
            self._training.finish(event)
            if event.error:
                self._controller.evaluator.metadata.note_lost_fit(event.error)
            if adopt := self._plans.pop(event.number, None):
                adopt(event.value)
            return 0.0
        is_own = self.owns(event)
        trial, is_screened = self._trials.close(event)
        self._dataset.tables.add(event)
        if is_own:
            self._training.count(event)
        if self._design:
            self._design.observe(event)
        return self._goal.learn(event, trial, is_own=is_own, is_screened=is_screened)
