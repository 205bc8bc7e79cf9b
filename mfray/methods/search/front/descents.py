"""For several objectives: a design, and then models and polls until the budget ends."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.designs import StartDesigns
from mfray.methods.mads.leads import Leads
from mfray.methods.mads.options import Mads
from mfray.methods.run_loop import Descents
from mfray.methods.scheduler import Generator, Scheduler
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.front.design import BoxDesign
from mfray.methods.search.front.gaps import Gaps
from mfray.methods.search.front.goal import Hypervolume
from mfray.methods.search.front.poll import FrontPoll
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.models.training import Training
from mfray.methods.search.options import Auto
from mfray.methods.search.rules import Rules
from mfray.methods.search.screening import Screening
from mfray.methods.search.search import ModelSearch
from mfray.methods.search.trials import Trials
from mfray.records import Point


@dataclass(eq=False)
class FrontDescents(Descents):
    """A front can always be filled in, so only a case that wakes ends a descent."""

    _controller: Controller
    _rules: Rules
    _patience: float | None  # the models' head start over the polls; None for no models
    _design: BoxDesign
    _scheduler: Scheduler | None = None  # once the design is done

    @classmethod
    def begin(cls, controller: Controller, options: Auto | Mads, rules: Rules) -> Self:
        """Under `mads`, models and polls take turns from the start."""
        patience: float | None = FRONT.patience
        if isinstance(options, Mads):
            patience = None if options.search == "none" else 0.0
        further = StartDesigns(controller, Leads.begin(controller))
        design = BoxDesign(controller, further, patience is not None)
        return cls(controller, rules, patience, design)

    def step(self) -> None:
        controller = self._controller
        if self._scheduler:
            self._scheduler.step()
            controller.check_points_left()
        elif self._design.step():
            for point in controller.history.points:  # that an earlier search has left half done
                if point.evaluations and not point.settled:
                    controller.submit(point)
            self._scheduler = Scheduler(controller, self._generators())

    def is_over(self) -> bool:
        return False

    def restart(self) -> None:
        if self._scheduler:
            self._scheduler = Scheduler(self._controller, self._generators())

    def begin_at(self, points: list[Point]) -> None:
        self.restart()

    def _generators(self) -> list[Generator]:
        controller = self._controller
        rng = np.random.default_rng([controller.evaluator.seed, len(controller.history.points)])
        gaps = Gaps(controller)
        poll = FrontPoll(controller, gaps, rng)
        if self._patience is None:
            return [poll]
        dataset = Dataset(controller, self._rules, FRONT.sample_factor)
        dataset.tables.refresh()
        trials, screening = Trials(controller), Screening(controller)
        goal = Hypervolume(controller, dataset, trials, screening, gaps, rng)
        training = Training(controller)
        return [
            ModelSearch(
                controller, dataset, goal, trials, screening, training, None, self._patience
            ),
            poll,
        ]
