"""For one objective: descents in which the models lead, and the bundle method and MADS follow."""

from dataclasses import dataclass
from typing import Self

from mfray.interruption.controller import Controller
from mfray.methods.mads.options import Mads
from mfray.methods.mads.restarts import MadsDescents
from mfray.methods.run_loop import Descents
from mfray.methods.scheduler import Scheduler
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.design import AxisDesign
from mfray.methods.search.kinks import KinkSearch
from mfray.methods.search.models.training import Training
from mfray.methods.search.penalty import Penalty
from mfray.methods.search.rules import Rules
from mfray.methods.search.screening import Screening
from mfray.methods.search.search import ModelSearch
from mfray.methods.search.trials import Trials
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point


@dataclass(eq=False)
class PenaltyDescents(Descents):
    """Each goes with one descent of MADS, which says where it begins and when it has ended."""

    _controller: Controller
    _mads: MadsDescents
    _dataset: Dataset
    _goal: Penalty
    _scheduler: Scheduler

    @classmethod
    def begin(cls, controller: Controller, options: Mads, rules: Rules) -> Self:
        """`options` are those of the MADS behind the models."""
        mads, dataset = MadsDescents.begin(controller, options), Dataset(controller, rules)
        return cls(controller, mads, dataset, *_beside(mads, controller, dataset))

    @property
    def incumbent(self) -> Point | None:
        """Of the current descent."""
        return self._mads.current.barrier.incumbent

    def step(self) -> None:
        self._mads.current.finish_drawing()
        self._scheduler.step()

    def is_over(self) -> bool:
        return self._mads.is_over(is_local_optimum=self._goal.has_converged)

    def restart(self) -> str | None:
        if self._mads.restart():
            return "Converged: no step from here gains any more."
        self._goal, self._scheduler = _beside(self._mads, self._controller, self._dataset)
        return None

    def begin_at(self, points: list[Point]) -> None:
        self._mads.begin_at(points)
        self._goal, self._scheduler = _beside(self._mads, self._controller, self._dataset)


def _beside(
    mads: MadsDescents, controller: Controller, dataset: Dataset
) -> tuple[Penalty, Scheduler]:
    """New generators, for the descent that MADS has just begun."""
    dataset.begin_descent(mads.ends)
    trials, screening, training = Trials(controller), Screening(controller), Training(controller)
    goal = Penalty.begin(controller, dataset, mads.current, trials, screening)
    design = AxisDesign(controller, dataset, goal, screening)
    models = ModelSearch(
        controller, dataset, goal, trials, screening, training, design, SEARCH.patience
    )
    kinks = [KinkSearch(controller, dataset, goal)] if dataset.rules.bundle else []
    return goal, Scheduler(controller, [models, *kinks, mads.current])
