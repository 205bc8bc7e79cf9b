"""How much of a run goes to other basins than the lead's, and at which fidelity."""

import math
from dataclasses import dataclass
from typing import Self

from mfray.engine.history import rank
from mfray.interruption.controller import Controller
from mfray.methods.budgeting import cost_of, points_left
from mfray.methods.mads.faces import Faces
from mfray.methods.scheduler import Generator
from mfray.methods.search.basins.explorer import Explorer
from mfray.methods.search.basins.rehearsal import Rehearsal
from mfray.methods.search.basins.scout import Scout
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Level
from mfray.methods.search.tuning import SEARCH
from mfray.records import Computed, Point

_AHEAD_OF_POLLS = 1e-9  # a patience


@dataclass(eq=False)
class Exploration(Generator):
    """It earns credit from what the lead spends, and has the workers that the lead cannot use."""

    is_apart = True

    _controller: Controller
    _dataset: Dataset
    _faces: Faces
    _truth: Explorer
    _lead: Scout
    is_lead_gaining: bool = True  # whether its models are
    is_lead_over: bool = False
    _rehearsal: Rehearsal | None = None
    _credit: float = 0.0  # in verified points
    _is_idle: bool = False  # whether it has had the run to itself, and found nothing to do

    def __post_init__(self) -> None:
        self._size, self._evaluator = self._controller.space.dimension, self._controller.evaluator

    @classmethod
    def beside(cls, lead: Scout, controller: Controller, dataset: Dataset, faces: Faces) -> Self:
        """For a run's first descent."""
        truth = Explorer.at(Level(), controller, dataset, faces)
        return cls(controller, dataset, faces, truth, lead)

    @property
    def _explorers(self) -> list[Explorer]:
        return [self._truth, *([self._rehearsal.explorer] if self._rehearsal else [])]

    @property
    def is_busy(self) -> bool:
        return any(each.is_busy for each in self._explorers)

    @property
    def is_spent(self) -> bool:
        """Whether it has nothing more to try."""
        return self._truth.is_spent or self._is_idle or self._is_counted

    @property
    def _is_counted(self) -> bool:
        """Whether the feasible points lie on faces of the box, where MADS's restarts look."""
        return bool(self._faces.counts.any())

    def owns(self, point: Point) -> bool:
        return any(each.owns(point) for each in self._explorers)

    @property
    def patience(self) -> float:
        """It is first in turn or last, or with workers to spare, ahead of MADS alone."""
        if self._is_counted:
            return -math.inf
        if self._truth.is_urgent or self._is_due or (self._rehearsal and self._rehearsal.is_due):
            return math.inf
        return _AHEAD_OF_POLLS if self._has_spare_workers and self.is_lead_gaining else -math.inf

    @property
    def _has_spare_workers(self) -> bool:
        is_ample = points_left(self._evaluator) > BASINS.ample(self._size)
        return is_ample and self._evaluator.workers > BASINS.lead_workers(self._size)

    @property
    def _is_due(self) -> bool:
        """By its credit, or since the lead has all the workers that it can use."""
        if self.is_lead_over:
            return True
        if points_left(self._evaluator) < BASINS.reserve(self._size) + self._evaluator.workers:
            return False
        points, goal = self._controller.open_points, self._lead.goal
        own = sum(map(self.owns, points))
        is_full = self._has_spare_workers and len(points) - own >= BASINS.lead_workers(self._size)
        has_moved_on = goal.progress.promise < math.inf and goal.fresh_steps < len(SEARCH.lengths)
        return (is_full and not (self.is_lead_gaining and has_moved_on)) or self._credit > own

    def propose(self, idle: int) -> bool:
        has_submitted = self._propose(idle)
        is_active = has_submitted or self.is_busy or self._controller.has_open_points
        self._is_idle = self.is_lead_over and not is_active
        return has_submitted

    def _propose(self, idle: int) -> bool:
        """First what a cheap fidelity has recommended, then that fidelity, and then the truth."""
        truth, rehearsal = self._truth, self._rehearsal
        has_turn = self._is_due or self.patience < math.inf
        if truth.propose(idle, is_urgent_only=True):
            return True
        if truth.is_busy and self._evaluator.workers == 1:
            return False
        if rehearsal and (rehearsal.is_due or (has_turn and rehearsal.is_fruitful)):
            if rehearsal.explorer.propose(idle):
                return True
            if rehearsal.explorer.is_busy:
                return False
        if rehearsal and has_turn and not truth.scouts:
            rehearsal.recommend(truth, is_idle=True)
        return has_turn and truth.propose(idle)

    def observe(self, event: Point | Computed) -> float:
        if isinstance(event, Computed):
            for explorer in self._explorers:
                explorer.observe(event)
            return 0.0
        cost, rehearsal = cost_of(self._controller, event), self._rehearsal
        if (owner := next((each for each in self._explorers if each.owns(event)), None)) is None:
            most = BASINS.pace * self._evaluator.workers
            self._credit = min(self._credit + self._pace * cost, most)
        else:
            owner.observe(event)
            if not (rehearsal and owner is rehearsal.explorer and rehearsal.pay(cost)):
                self._credit = max(self._credit - cost, -1.0)
        if rehearsal and owner is not rehearsal.explorer:
            rehearsal.earn(cost, is_polishing=self._lead.is_polishing)
        if rehearsal:
            rehearsal.recommend(self._truth, is_idle=False)
        return 0.0

    @property
    def _pace(self) -> float:
        """Digits can wait under a large budget, among several basins, or if the models are done."""
        atlas, lead = self._truth.atlas, self._lead
        is_large = points_left(self._evaluator) > BASINS.large(self._size)
        has_others = any(each is not lead.basin for each in atlas.optima)
        may_wait = is_large or has_others or lead.goal.is_resting
        if lead.goal.has_converged or (lead.is_polishing and may_wait):
            return max(BASINS.pace * len(atlas.basins) / max(atlas.descents, 1), BASINS.stuck_pace)
        return 0.0 if self.is_lead_gaining else BASINS.stuck_pace

    def review(self) -> None:
        """Follow the lead, open a cheap fidelity once its cost is known, and publish the basins."""
        controller, atlas, lead = self._controller, self._truth.atlas, self._lead
        if (point := lead.goal.region.incumbent) and not self.is_lead_over:
            lead.basin = lead.basin or atlas.add(point)
            lead.basin.point = point
            if self._rehearsal is None and self._dataset.rules.cheap_descents:
                self._rehearsal = Rehearsal.if_cheap(point, controller, self._dataset, self._faces)
        found = atlas.summary(lead.basin)
        if self._rehearsal and not self._rehearsal.is_misleading:
            cheap = self._rehearsal.explorer.atlas.summary(None)
            found["cheap"] = {key: cheap[key] for key in ("descents", "basins", "given_up")}
        if found != self._evaluator.metadata.conclusions.get("basins"):
            self._evaluator.metadata.conclude("basins", found)

    def take_rival(self) -> Scout | None:
        """A descent that has overtaken the lead. That then goes on as one of the rest."""
        truth, lead, best = self._truth, self._lead, self._truth.best
        rival = next(
            (each for each in truth.scouts if each.basin and each.basin.point is best), None
        )
        own = lead.goal.region.incumbent
        if not (rival and best and best.feasible) or (own and rank(own) <= rank(best)):
            return None
        truth.scouts.remove(rival)
        if lead.basin and not self.is_lead_over:
            lead.goal.follow(None)
            truth.scouts.append(lead)
        elif lead.basin in truth.atlas.basins and lead.basin:  # it may have ended short
            truth.look_at_ridge(lead.basin)
        self._lead, self.is_lead_gaining, self.is_lead_over, self._credit = rival, True, False, 0.0
        return rival

    def end_lead(self) -> None:
        """The lead's descent is over."""
        if self._lead.basin and not self.is_lead_over:
            self._truth.look_at_ridge(self._lead.basin)
        self.is_lead_over = True

    def follow(self, lead: Scout) -> None:
        """Take a new descent for the lead. Unless the last is over, it goes on in that basin."""
        lead.basin = None if self.is_lead_over else self._lead.basin
        self._lead, self.is_lead_gaining, self.is_lead_over = lead, True, False
        self._is_idle = False

    def catch_up(self) -> None:
        """As `Explorer.catch_up`."""
        for explorer in self._explorers:
            explorer.catch_up()

    def abandon(self) -> None:
        """As `Explorer.abandon`."""
        self._truth.abandon()
        self._lead.basin = None
