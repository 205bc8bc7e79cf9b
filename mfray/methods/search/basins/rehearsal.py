"""Exploring at a cheap fidelity, and which of the basins found there are worth verifying."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Self

from scipy.spatial import distance

from mfray.interruption.controller import Controller
from mfray.methods.budgeting import points_left
from mfray.methods.mads.faces import Faces
from mfray.methods.search.basins.agreement import Agreement
from mfray.methods.search.basins.explorer import Explorer
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import CheapLevel
from mfray.methods.search.screening import Screening
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point

_NEARBY = 4  # clearances


@dataclass(eq=False)
class Rehearsal:
    """If it is nearly free, it begins at once, on credit that every dearer point earns it."""

    _controller: Controller
    _dataset: Dataset
    explorer: Explorer
    _recommended: list[Point] = field(default_factory=list)  # ends of its descents
    _clearances: dict[Point, float] = field(default_factory=dict)  # of starts that have yet to run
    _credit: float = 0.0  # in verified points

    def __post_init__(self) -> None:
        self._screening, self._size = Screening(self._controller), self._controller.space.dimension
        self._compared: Agreement | None = None

    @classmethod
    def if_cheap(
        cls, start: Point, controller: Controller, dataset: Dataset, faces: Faces
    ) -> Self | None:
        """One whose first descent is from this point, if the study has such a fidelity."""
        if not (stages := Screening(controller).for_descents(BASINS.cheap_level)):
            return None
        explorer = Explorer.at(CheapLevel(controller, stages), controller, dataset, faces)
        explorer.recommend(start)
        return cls(controller, dataset, explorer)

    @property
    def _price(self) -> float:
        return self._screening.price_of(self.explorer.level.stages)

    def _may_go_on(self, least: int) -> bool:
        """Until it has made so many descents, and many more for each further basin."""
        explorer, atlas = self.explorer, self.explorer.atlas
        if self.is_misleading or explorer.is_spent or explorer.is_barren:
            return False
        enough = least + BASINS.descents_per_basin * (len(atlas.basins) - 1)
        return atlas.descents < min(enough, BASINS.most_descents) or explorer.is_urgent

    @property
    def is_fruitful(self) -> bool:
        """Whether it is a better use of the exploration's turns than the truth."""
        return self._may_go_on(BASINS.cheap_descents)

    @property
    def is_due(self) -> bool:
        """Whether it goes ahead of the lead."""
        under_way = sum(map(self.explorer.owns, self._controller.open_points))
        return self._credit > under_way * self._price and self._may_go_on(BASINS.first_descents)

    def earn(self, cost: float, *, is_polishing: bool) -> None:
        """From a point that is not its own. Under a small budget, only from the last digits."""
        if self._price > SEARCH.nearly_free:
            return
        left = points_left(self._controller.evaluator)
        if left > BASINS.ample(self._size):
            has_others = len(self.explorer.atlas.optima) > 1
            self._credit += (BASINS.pace if has_others else BASINS.cheap_pace) * cost
        elif is_polishing:  # the rest is for what it recommends
            self._credit = min(self._credit + BASINS.pace * cost, left / 3)

    def pay(self, cost: float) -> bool:
        """For one of its own points. Says whether it had credit."""
        has_credit = self._credit > 0
        self._credit -= cost * has_credit
        return has_credit

    def recommend(self, truth: Explorer, *, is_idle: bool) -> None:
        """Have its best optimum verified that has not been: if it may win, or the truth is idle."""
        if self.is_misleading:
            return truth.demote()
        self._retreat(truth)
        cheap = self.explorer
        ends = [each.point for each in cheap.atlas.optima if each.point not in self._recommended]
        if not ends or truth.is_urgent:
            return
        end, error = min(ends, key=cheap.rank), self._agreement.spread
        tried = [each for each in [*self._recommended, truth.best] if each and not each.failed]
        ranks = map(cheap.rank, tried)
        to_beat = min((objective for excess, objective in ranks if not excess), default=math.inf)
        # Those that may win only by its error wait until it has seen what there is.
        if is_idle or cheap.rank(end)[1] < to_beat + error * (not self.is_due):
            self._recommended.append(end)
            if not truth.knows(end):
                self._clearances[end] = BASINS.least_radius
                truth.recommend(end)

    def _retreat(self, truth: Explorer) -> None:
        """Replace each start that is refused by one further from all refusals.

        An optimum often lies on the edge of a region that crashes or says "no", which each
        fidelity has in a slightly different place.
        """
        for start, clearance in list(self._clearances.items()):
            if not (start.verified or start.failed):
                continue
            del self._clearances[start]
            while self._agreement.is_refused(start) and clearance < SEARCH.largest_radius / 2:
                safer, clearance = self._best_clear_of_refusals(start, clearance), 2 * clearance
                if safer:
                    self._recommended.append(safer)
                    self._clearances[safer] = clearance
                    truth.recommend(safer)
                    break

    def _best_clear_of_refusals(self, start: Point, clearance: float) -> Point | None:
        """Of its points that are a few such distances from the start at most."""
        cheap, locations, features = (
            self.explorer,
            self._controller.locations,
            self._dataset.features,
        )
        recent = self._controller.history.points[-SEARCH.recent_points :]
        is_refused = self._agreement.is_refused
        refusals = [start, *(p for p in recent if is_refused(p) or is_refused(cheap.level.seen(p)))]
        points = [
            p for p in recent if cheap.level.seen(p).feasible and not (p.verified or p.failed)
        ]
        if not points:
            return None
        origin = features.encode(locations.of(start))
        steps, to_refusals = (
            features.steps(origin, features.encode(locations.of_all(each)))
            for each in (points, refusals)
        )
        gaps = distance.cdist(steps, to_refusals)
        is_fit = (gaps.min(axis=1) >= clearance) & (gaps[:, 0] <= _NEARBY * clearance)
        return min(itertools.compress(points, is_fit), key=cheap.rank, default=None)

    @property
    def is_misleading(self) -> bool:
        """Whether its optima say nothing of the truth's."""
        return self._agreement.is_misleading

    @property
    def _agreement(self) -> Agreement:
        completed = self._controller.history.points_completed
        if self._compared is None or self._compared.points_completed != completed:
            self._compared = Agreement(self._controller, self.explorer.level)
        return self._compared
