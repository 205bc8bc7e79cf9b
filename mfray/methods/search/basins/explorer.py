"""The survey and the descents at one fidelity, and which of them gets a worker."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mfray.engine.history import rank
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Cutoff
from mfray.methods.mads.faces import Faces
from mfray.methods.search.basins.atlas import Atlas, Basin
from mfray.methods.search.basins.scout import Scout
from mfray.methods.search.basins.survey import Survey
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Level, Vantage
from mfray.methods.search.screening import Screening
from mfray.methods.search.trials import Trials
from mfray.methods.search.tuning import SEARCH
from mfray.records import Computed, Point

_GOLDEN = 0.382  # of the way between two optima: half way may well be a third


def _tie_margin(objective: float) -> float:
    """By how much another objective may exceed this one, and still tie with it."""
    return SEARCH.revival * SEARCH.tolerance * abs(objective)


@dataclass(frozen=True)
class Errand:
    """A single point: the survey's, a start from elsewhere, or one between two basins."""

    point: Point
    is_start: bool = False
    between: tuple[Basin, Basin] | None = None  # the worse one first


@dataclass(eq=False)
class Explorer:
    """Descents that may beat the best go first. The others rest, and get a few turns."""

    _controller: Controller
    _dataset: Dataset
    _faces: Faces
    level: Level
    survey: Survey
    _trials: Trials
    atlas: Atlas
    scouts: list[Scout] = field(default_factory=list)
    _waiting: deque[Errand] = field(default_factory=deque)
    _errands: dict[Point, Errand] = field(default_factory=dict)
    _scouted: int = 0  # points
    _woken: int = 0  # of those

    def __post_init__(self) -> None:
        self._features, self._size = self._dataset.features, self._controller.space.dimension
        self._promised: dict[Scout, int] = {}  # the steps that each is planning

    @classmethod
    def at(cls, level: Level, controller: Controller, dataset: Dataset, faces: Faces) -> Self:
        """One that knows no basin yet."""
        survey = Survey(controller, dataset, level, atlas := Atlas())
        return cls(controller, dataset, faces, level, survey, Trials(controller, Cutoff()), atlas)

    def rank(self, point: Point) -> tuple[float, float]:
        """At this fidelity. Lower is better."""
        return rank(self.level.seen(point))

    @property
    def best(self) -> Point | None:
        return min((each.point for each in self.atlas.basins), key=self.rank, default=None)

    @property
    def to_beat(self) -> float:
        """The best feasible objective."""
        violation, objective = self.rank(best) if (best := self.best) else (math.inf, math.inf)
        return math.inf if violation else objective

    @property
    def is_busy(self) -> bool:
        return bool(self.survey.planning) or any(each.search.is_busy for each in self.scouts)

    @property
    def is_urgent(self) -> bool:
        """Whether it has an errand to send, or a descent that was recommended and may win."""
        return bool(self._waiting) or any(map(self._is_urgent, self.scouts))

    @property
    def is_spent(self) -> bool:
        """Whether it has nothing under way, and nothing more to try."""
        return self.survey.is_spent and not (self.scouts or self._waiting or self._errands)

    @property
    def is_barren(self) -> bool:
        """Whether its first points have all come to nothing."""
        return not self.atlas.basins and len(self.survey.points) > BASINS.first_points(self._size)

    def _is_urgent(self, scout: Scout) -> bool:
        is_due = scout.is_promoted and scout.may_reach(self.to_beat)
        return is_due and scout.open_count < BASINS.scout_workers(self._size)

    def owns(self, point: Point) -> bool:
        """Whether it has submitted this open point."""
        return point in self._errands or any(each.search.owns(point) for each in self.scouts)

    def knows(self, point: Point) -> bool:
        """Whether one of its descents has been at this place."""
        return self._nearest(point, self.atlas.basins)[1] < BASINS.same_place

    def recommend(self, point: Point) -> None:
        """Have a descent begin at this point, ahead of all others."""
        self._waiting.appendleft(Errand(point, is_start=True))

    def demote(self) -> None:
        """Have the descents that were recommended wait their turn."""
        for scout in self.scouts:
            scout.is_promoted = False

    def propose(self, idle: int, *, is_urgent_only: bool = False) -> bool:
        """Submit a point, or start the plans for so many. Says whether it has submitted."""
        while self._waiting:
            if self._send(self._waiting.popleft()):
                return True
        to_beat = self.to_beat
        hopeful = [each for each in self.scouts if each.may_reach(to_beat)]
        for scout in sorted(hopeful, key=lambda each: (not self._is_urgent(each), each.merit)):
            if is_urgent_only and not self._is_urgent(scout):
                break
            if self._offer(scout, idle):
                return True
            if not (idle := self._idle_beside(scout, idle)):
                return False
        return not is_urgent_only and self._look_further(idle, len(hopeful))

    def _look_further(self, idle: int, hopeful: int) -> bool:
        survey, best, to_beat = self.survey, self.best, self.to_beat
        owed = BASINS.first_points(self._size) + BASINS.survey_share * self._scouted
        if best and (len(survey.points) >= owed or survey.is_spent):
            resting = [each for each in self.scouts if not each.may_reach(to_beat)]
            is_due = self._woken < BASINS.waking * self._scouted or survey.is_spent
            if resting and is_due:
                if self._offer(scout := min(resting, key=lambda each: each.merit), idle):
                    self._woken += 1
                    return True
                idle = self._idle_beside(scout, idle)
            most = self._controller.evaluator.workers / BASINS.scout_workers(self._size)
            while idle and hopeful < most and (start := survey.next_start(best)):
                hopeful += 1
                if self._offer(scout := self._begin(*start), idle):
                    return True
                idle = self._idle_beside(scout, idle)
        if idle and (point := survey.take()):
            return self._send(Errand(point))
        if idle and (centre := best or next(iter(self._controller.open_points), None)):
            survey.plan(centre, idle)
        return False

    def _offer(self, scout: Scout, idle: int) -> bool:
        """Let it submit a point, or plan for its share of the workers. Says if it has submitted."""
        workers = min(idle, BASINS.scout_workers(self._size) - scout.open_count)
        if workers > 0 and not scout.search.is_busy:
            self._promised[scout] = workers
            if scout.search.propose(workers):
                self._scouted += 1
                return True
        return False

    def _idle_beside(self, scout: Scout, idle: int) -> int:
        """The idle workers that do not wait for its plans."""
        return max(idle - self._promised.get(scout, 0) * scout.search.is_busy, 0)

    def _send(self, errand: Errand) -> bool:
        if self._controller.is_open(errand.point):
            return False
        self._errands[errand.point] = errand
        intent = Screening(self._controller).intent(explores=True)
        self._trials.submit(errand.point, self.level.stages, intent)
        return True

    def _begin(self, start: Point, radius: float) -> Scout:
        best = self.best
        ends = tuple(e.point for e in self.atlas.basins if not e.is_open or e.point is best)
        vantage = Vantage(self.level, len(self._controller.history.points), ends)
        scout = Scout.begin(self._controller, self._dataset, self._faces, vantage)
        scout.goal.region.resize(min(max(radius, BASINS.least_radius), SEARCH.first_radius))
        scout.search.observe(start)
        scout.basin = self.atlas.add(start, self.survey.use(start))
        self.scouts.append(scout)
        return scout

    def observe(self, event: Point | Computed) -> None:
        """Take in one of its own points, or any computation."""
        if isinstance(event, Computed):
            self.survey.adopt(event)
        elif errand := self._errands.pop(event, None):
            self._trials.close(event)
            self._dataset.tables.add(event)
            self._on_errand(errand)
        for scout in self.scouts:
            if isinstance(event, Computed) or scout.search.owns(event):
                scout.search.observe(event)
        self.review()

    def _on_errand(self, errand: Errand) -> None:
        seen, best = self.level.seen(errand.point), self.best
        if errand.between and {*errand.between} <= {*self.atlas.basins}:
            worse, better = errand.between
            top, bottom = (self.rank(each.point)[1] for each in errand.between)
            slack = BASINS.settled * (top - bottom) + _tie_margin(top)
            if seen.feasible and seen.objective <= top + slack:
                self.atlas.merge(worse, better)
            else:
                worse.is_optimum = True
        is_record = seen.feasible and (best is None or self.rank(errand.point) < self.rank(best))
        if seen.verified and (errand.is_start or is_record):
            radius = BASINS.least_radius if errand.is_start else SEARCH.first_radius
            self._begin(errand.point, radius).is_promoted = errand.is_start

    def review(self) -> None:
        """End the descents that have joined a better one or settled, and the worst that rest."""
        for scout in self.scouts:
            assert scout.basin and scout.goal.region.incumbent
            scout.basin.point = scout.goal.region.incumbent
        to_beat = self.to_beat
        for scout in list(self.scouts):
            assert scout.basin and scout.goal.region.centre
            nearest, gap = self._nearest(scout.goal.region.centre, self._better(scout.basin))
            if nearest and gap < BASINS.same_place and scout.goal.progress.steps:
                self._end(scout)
                self.atlas.merge(scout.basin, nearest)
            elif scout.has_settled(to_beat) and (nearest or not self._may_lead(scout.basin)):
                scout.basin.is_cut_short = scout.is_cut_short(to_beat)
                self._end(scout)
                self.look_at_ridge(scout.basin)
        resting = [each for each in self.scouts if not each.may_reach(to_beat)]
        for basin in self.atlas.basins:
            basin.is_resting = any(each.basin is basin for each in resting)
        for scout in sorted(resting, key=lambda each: each.merit)[BASINS.resting :]:
            self._end(scout)

    def _may_lead(self, basin: Basin) -> bool:
        return basin.point.feasible and not self.level.stages

    def _better(self, basin: Basin) -> list[Basin]:
        """Of two that tie, the older is the better."""
        basins, own = self.atlas.basins, (self.rank(basin.point), self.atlas.basins.index(basin))
        return [each for at, each in enumerate(basins) if (self.rank(each.point), at) < own]

    def _in_reach(self, basin: Basin, better: list[Basin]) -> list[Basin]:
        """The better basins with its choices, since no way leads to others. Else those that tie."""
        locations, unordered = self._controller.locations, self._controller.space.unordered
        own, top = locations.of(basin.point)[unordered], self.rank(basin.point)[1]
        worst = 0.0, top + _tie_margin(top)
        ties = [e for e in self.atlas.optima if e is not basin and self.rank(e.point) <= worst]
        alike = (
            [each for each in basins if (locations.of(each.point)[unordered] == own).all()]
            for basins in (better, ties)
        )
        return next(filter(None, alike), [])

    def _nearest(self, point: Point, basins: list[Basin]) -> tuple[Basin | None, float]:
        if not basins:
            return None, math.inf
        points = [point, *(each.point for each in basins)]
        places = self._features.encode(self._controller.locations.of_all(points))
        gaps = np.abs(self._features.steps(places[0], places[1:])).max(axis=1)
        return basins[gaps.argmin()], float(gaps.min())

    def look_at_ridge(self, basin: Basin) -> None:
        """Close a basin, which is one of its own if the way to a better one leads uphill.

        A descent may end short of its optimum. On a convex problem that way never does.
        """
        controller, features, space = self._controller, self._features, self._controller.space
        basin.is_open = basin.is_optimum = False
        nearest, gap = self._nearest(basin.point, better := self._better(basin))
        if nearest and gap < BASINS.same_place:
            return self.atlas.merge(basin, nearest)
        twin, gap = self._nearest(basin.point, self.atlas.optima)
        if twin and gap < BASINS.same_place:  # an earlier descent ended there, a little short
            self.atlas.merge(twin, basin)
        if not self.level.seen(basin.point).feasible:
            return None
        if nearest and (nearest := self._nearest(basin.point, self._in_reach(basin, better))[0]):
            here, there = controller.locations.of_all([basin.point, nearest.point])
            way = features.steps(features.encode(here), features.encode(there))
            place = space.snap(features.decode(features.encode(here) + _GOLDEN * way))
            if (place == here).all():  # on a grid, the better one is its neighbour
                basin.is_cut_short = True
            elif not controller.problem.excludes(space.decode(place)):
                errand = Errand(controller.point_at(place), between=(basin, nearest))
                return self._waiting.append(errand)
        basin.is_optimum = True
        return None

    def _end(self, scout: Scout) -> None:
        assert scout.basin
        scout.basin.is_open = False
        self.scouts.remove(scout)
        self._promised.pop(scout, None)
        for point in filter(scout.search.owns, self._controller.open_points):
            self._controller.drop(point)

    def catch_up(self) -> None:
        """After waits that others have made: take in the points that came back meanwhile."""
        controller = self._controller
        self.survey.planning.clear()
        for scout in self.scouts:
            scout.search.forget_computations()
        for point in controller.history.points[-SEARCH.recent_points :]:
            if self.owns(point) and not controller.is_open(point):
                self.observe(point)

    def abandon(self) -> None:
        """End all descents, and forget the basins: a case has woken, which they did not know."""
        for scout in list(self.scouts):
            self._end(scout)
        self._waiting.clear()
        self.atlas.basins.clear()
