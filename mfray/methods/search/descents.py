"""For one objective: a lead with the bundle method and MADS behind it, and other descents."""

from dataclasses import dataclass, field
from typing import Self

from mfray.interruption.controller import Controller
from mfray.methods.free_points import polls_should_rest
from mfray.methods.mads.options import Mads
from mfray.methods.mads.restarts import MadsDescents
from mfray.methods.run_loop import Descents
from mfray.methods.scheduler import Generator, Scheduler
from mfray.methods.search.basins.exploration import Exploration
from mfray.methods.search.basins.scout import Scout
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Vantage
from mfray.methods.search.kinks import KinkSearch
from mfray.methods.search.rules import Rules
from mfray.records import Point


@dataclass(eq=False)
class PenaltyDescents(Descents):
    """The lead goes with one descent of MADS, which says when it has ended.

    After that the exploration has all the workers, until one of its descents takes the lead. With
    none, or with no feasible point to set out from, MADS says where the next begins.
    """

    _controller: Controller
    _mads: MadsDescents
    _dataset: Dataset
    _lead: Scout
    _exploration: Exploration | None
    _scheduler: Scheduler = field(init=False)

    @classmethod
    def begin(cls, controller: Controller, options: Mads, rules: Rules) -> Self:
        """`options` are those of the MADS behind the models."""
        mads, dataset = MadsDescents.begin(controller, options), Dataset(controller, rules)
        lead, exploration = _new_lead(controller, mads, dataset), None
        if options.restart and rules.basins:
            exploration = Exploration.beside(lead, controller, dataset, mads.current.faces)
        descents = cls(controller, mads, dataset, lead, exploration)
        descents._lead_with(lead)
        return descents

    @property
    def incumbent(self) -> Point | None:
        """The lead's."""
        return self._mads.current.barrier.incumbent

    def _lead_with(self, lead: Scout) -> None:
        controller, dataset, self._lead = self._controller, self._dataset, lead
        lead.goal.follow(self._mads.current)
        kinks = [KinkSearch(controller, dataset, lead.goal)] if dataset.rules.bundle else []
        others: list[Generator] = [*filter(None, [self._exploration])]
        self._scheduler = Scheduler(controller, [*others, lead.search, *kinks, self._mads.current])

    def step(self) -> None:
        self._mads.current.finish_drawing()
        self._scheduler.step()
        if (exploration := self._exploration) is None:
            return
        if not exploration.is_lead_over:
            is_gaining = self._scheduler.favours(self._lead.search)
            exploration.is_lead_gaining = is_gaining and not self._lead.goal.has_ended
        exploration.review()
        if (rival := exploration.take_rival()) and rival.basin:
            self._mads.begin_at([rival.basin.point])
            self._mads.current.propose(1)  # its start, which is known and needs no worker
            self._lead_with(rival)

    def is_over(self) -> bool:
        if self._exploration and self._exploration.is_lead_over:
            return self._exploration.is_spent or polls_should_rest(self._controller)
        return self._mads.is_over(is_local_optimum=self._lead.goal.has_converged)

    def restart(self) -> str | None:
        exploration, mads, best = self._exploration, self._mads, self._controller.history.best
        has_rested = exploration is not None and exploration.is_lead_over
        is_sequel = not has_rested and mads.follow_up(exploration.owns if exploration else None)
        if exploration:
            exploration.catch_up()
            if not is_sequel:
                exploration.end_lead()
            if not (is_sequel or has_rested or exploration.is_spent) and best and best.feasible:
                self._scheduler = Scheduler(self._controller, [exploration])
                return None
        if not is_sequel and mads.begin_elsewhere():
            return "Converged: no step from here gains any more."
        self._follow_mads()
        return None

    def begin_at(self, points: list[Point]) -> None:
        if self._exploration:
            self._exploration.abandon()
            self._exploration.catch_up()
        self._mads.begin_at(points)
        self._follow_mads()

    def _follow_mads(self) -> None:
        lead = _new_lead(self._controller, self._mads, self._dataset)
        if self._exploration:
            self._exploration.follow(lead)
        self._lead_with(lead)


def _new_lead(controller: Controller, mads: MadsDescents, dataset: Dataset) -> Scout:
    """For the descent that MADS has just begun."""
    dataset.tables.refresh()
    vantage = Vantage(first=len(controller.history.points), ends=tuple(mads.ends))
    return Scout.begin(controller, dataset, mads.current.faces, vantage)
