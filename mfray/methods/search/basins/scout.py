"""One descent on the models, and what it may still gain."""

import math
from dataclasses import dataclass
from typing import Self

from mfray.interruption.controller import Controller
from mfray.methods.mads.faces import Faces
from mfray.methods.search.basins.atlas import Basin
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Vantage
from mfray.methods.search.design import AxisDesign
from mfray.methods.search.models.training import Training
from mfray.methods.search.penalty import Penalty
from mfray.methods.search.screening import OneLevel, Screening
from mfray.methods.search.search import ModelSearch
from mfray.methods.search.trials import Trials
from mfray.methods.search.tuning import SEARCH


@dataclass(eq=False)
class Scout:
    """The best of them leads, and then has MADS and the bundle method behind it."""

    _controller: Controller
    goal: Penalty
    search: ModelSearch
    basin: Basin | None = None  # once it has a point
    is_promoted: bool = False  # whether a cheap fidelity has recommended its start

    @classmethod
    def begin(
        cls, controller: Controller, dataset: Dataset, faces: Faces, vantage: Vantage
    ) -> Self:
        """It has no centre until its goal learns of a point."""
        stages, trials = vantage.level.stages, Trials(controller)
        # By a later descent's time, a cheap fidelity has been explored, or has proved useless.
        is_first = not (vantage.ends and dataset.rules.basins)
        screening = (
            OneLevel(controller, _level=stages) if stages else Screening(controller, is_first)
        )
        goal = Penalty.begin(controller, dataset, faces, vantage, trials, screening)
        design, training = AxisDesign(controller, dataset, goal, screening), Training(controller)
        parts = trials, screening, training, design
        return cls(
            controller, goal, ModelSearch(controller, dataset, goal, *parts, SEARCH.patience)
        )

    @property
    def merit(self) -> float:
        """Of its centre."""
        region = self.goal.region
        return region.merit(region.centre) if region.centre else math.inf

    @property
    def open_count(self) -> int:
        return sum(map(self.search.owns, self._controller.open_points))

    @property
    def hope(self) -> float:
        """What it may still gain: both its models and its pace must allow that."""
        progress = self.goal.progress
        if progress.steps < BASINS.least_steps and not self.is_promoted:
            return math.inf
        return min(BASINS.hope * progress.promise, BASINS.stamina * progress.gain(BASINS.latest))

    def may_reach(self, objective: float) -> bool:
        """Whether it may yet get below this."""
        return self.hope == math.inf or self.merit - self.hope < objective

    def gains_under(self, least: float) -> bool:
        """Whether it has long gained less than this, or has for a while and expects no more."""
        progress = self.goal.progress
        is_expected = progress.promise < least and progress.steps >= BASINS.least_steps
        return progress.gain(BASINS.latest / 2 if is_expected else 1.0) <= least

    @property
    def is_polishing(self) -> bool:
        """Whether it gains only in the last digits."""
        return self.gains_under(SEARCH.digits * self.goal.region.size)

    def has_settled(self, objective: float) -> bool:
        """Whether it gains next to nothing, or can go no further."""
        return self.goal.is_resting or self.gains_under(self._least_gain(objective))

    def is_cut_short(self, objective: float) -> bool:
        """Whether it is still on a slope, but other descents have had the points below it."""
        return self.goal.is_forestalled and not self.gains_under(self._least_gain(objective))

    def _least_gain(self, objective: float) -> float:
        """That counts, against its deficit from this or against its size."""
        if 0 < (deficit := self.merit - objective) < math.inf:
            return BASINS.settled * deficit
        return SEARCH.digits * self.goal.region.size
