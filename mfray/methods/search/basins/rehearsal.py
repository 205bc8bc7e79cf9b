"""Exploring at a cheap fidelity, and which of the basins found there are worth verifying."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.budgeting import points_left
from mfray.methods.mads.faces import Faces
from mfray.methods.search.basins.explorer import Explorer
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import CheapLevel
from mfray.methods.search.data.sources import merged
from mfray.methods.search.screening import Screening
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point


@dataclass(eq=False)
class Rehearsal:
    """If it is nearly free, it begins at once, on credit that every dearer point earns it."""

    _controller: Controller
    explorer: Explorer
    is_misleading: bool = False
    _recommended: list[Point] = field(default_factory=list)  # ends of its descents
    _credit: float = 0.0  # in verified points

    def __post_init__(self) -> None:
        self._screening, self._size = Screening(self._controller), self._controller.space.dimension
        self._compared: tuple[int, bool, float] = (-1, False, 0.0)

    @classmethod
    def if_cheap(
        cls, start: Point, controller: Controller, dataset: Dataset, faces: Faces
    ) -> Self | None:
        """One whose first descent is from this point, if the study has such a fidelity."""
        if not (stages := Screening(controller).for_descents(BASINS.cheap_level)):
            return None
        explorer = Explorer.at(CheapLevel(controller, stages), controller, dataset, faces)
        explorer.recommend(start)
        return cls(controller, explorer)

    @property
    def _price(self) -> float:
        return self._screening.price_of(self.explorer.level.stages)

    def _may_go_on(self, least: int) -> bool:
        """Until it has made so many descents, and many more for each further basin."""
        explorer, atlas = self.explorer, self.explorer.atlas
        self._compare()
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

    def earn(self, cost: float) -> None:
        """From a point that is not its own."""
        is_ample = points_left(self._controller.evaluator) > BASINS.ample(self._size)
        if is_ample and self._price <= SEARCH.nearly_free:
            has_others = len(self.explorer.atlas.optima) > 1
            self._credit += (BASINS.pace if has_others else BASINS.cheap_pace) * cost

    def pay(self, cost: float) -> bool:
        """For one of its own points. Says whether it had credit."""
        has_credit = self._credit > 0
        self._credit -= cost * has_credit
        return has_credit

    def recommend(self, truth: Explorer, *, has_room: bool) -> None:
        """Have its best optimum verified that has not been: if it may win, or there is room."""
        cheap = self.explorer
        ends = [each.point for each in cheap.atlas.optima if each.point not in self._recommended]
        if not ends or truth.is_urgent or self.is_misleading:
            return
        end, error = min(ends, key=cheap.rank), self._compare()
        tried = map(cheap.rank, [*self._recommended, *filter(None, [truth.best])])
        to_beat = min((objective for excess, objective in tried if not excess), default=math.inf)
        # Those that may win only by its error wait until it has seen what there is.
        if has_room or cheap.rank(end)[1] < to_beat + error * (not self.is_due):
            self._recommended.append(end)
            if not (self.is_misleading or truth.knows(end)):
                truth.recommend(end)

    def _compare(self) -> float:
        """Judge whether its objective follows the truth. Returns how much its error varies."""
        history = self._controller.history
        if self._compared[0] != history.points_completed:
            points = [each for each in history.points[-SEARCH.recent_points :] if each.readings]
            seen = self.explorer.level.seen
            values = np.array([[each.objective, seen(each).objective] for each in points]).T
            values[np.isinf(values)] = np.nan
            limits, errors = np.array([-np.inf, np.inf]), np.diff(values, axis=0)[0]
            aliases = merged(values, limits, SEARCH.misleading, is_exact=False)[1]
            spread = float(np.ptp(known)) if len(known := errors[np.isfinite(errors)]) else 0.0
            self._compared = history.points_completed, aliases.get(1, 1) is None, spread
        _, self.is_misleading, spread = self._compared
        return spread
