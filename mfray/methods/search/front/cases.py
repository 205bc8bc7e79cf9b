"""Dormant cases for several objectives, where every design of the answer must pass them all."""

from dataclasses import dataclass

import numpy as np

from mfray.methods.governing_cases import GoverningCases
from mfray.methods.search.front.gaps import frame_of, presumed_front
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.trials import mark_screened
from mfray.numerics import hypervolume
from mfray.records import Point


@dataclass(eq=False)
class FrontCases(GoverningCases):
    """The search fills in a front of presumed points, and those that add most are verified.

    Until a verified point is feasible, the least violation is what counts, as for one objective.
    """

    def _begin(self, best: Point) -> None:
        """Once few cases govern many points. Along a front, each design may have its own."""
        history, margins = self._history, self._margins
        if history.points_completed == self._points_checked or not self._has_room():
            return
        self._points_checked = history.points_completed
        verified = [point for point in history.points if point.verified]
        governing = set[str]().union(*map(margins.worst, verified))
        if len(verified) >= FRONT.points_per_case * len(governing):
            self._has_begun = True
            self._set_awake(governing)
            self._mark_check()

    def _due(self) -> list[Point]:
        """As many as the search has earned since the last were chosen, beside any under way."""
        history = self._history
        if not history.front.points:
            return super()._due()
        if not history.presumed:
            return []
        price = self._price_of_check()
        spent = (history.points_evaluated - self._points_checked) * self._share_of(history.awake)
        count = int(spent / (FRONT.searching * price)) if price else len(history.presumed)
        left = 1 - self._controller.evaluator.share_used - price * len(self._candidates)
        if left < 2 * price and not self._candidates:  # a later check would not fit the budget
            count = max(count, 1)
        if chosen := self._most_gainful(count):
            self._mark_check()
        return chosen

    def _ahead(self) -> list[Point]:
        """A descent ends only when a case wakes, and the search then goes on."""
        return [] if self._history.front.points else super()._ahead()

    def _most_gainful(self, count: int) -> list[Point]:
        """Each adds most hypervolume to the verified front and those before it."""
        if not count:
            return []
        front, chosen = presumed_front(self._history), list[Point]()
        frame = frame_of(front)
        taken = [*self._history.front.points, *self._candidates]
        covered = frame(np.array([front.values_of(point) for point in taken]))
        left = {p: frame(front.values_of(p)) for p in front.of_interest if p not in taken}
        while left and len(chosen) < count:
            gains = {p: hypervolume.improvement(covered, frame.reference, left[p]) for p in left}
            chosen.append(best := max(gains, key=gains.__getitem__))
            covered = np.vstack([covered, left.pop(best)])
        return chosen

    def _check(self) -> None:
        """The points do not compete, so their checks run side by side."""
        controller = self._controller
        if not self._history.front.points:
            return super()._check()
        for point in [each for each in self._candidates if not controller.is_open(each)]:
            if woken := self._surprises(point):
                self._wake(woken, point)
            if point.presumed and point.feasible and self._is_undominated(point):
                controller.submit_stages(point, self._next_batch(point), "cases")
            else:
                self._candidates.remove(point)
                mark_screened(controller, point)  # if it lacks a case that has woken meanwhile

    def _is_undominated(self, point: Point) -> bool:
        front = self._history.front
        return not (front.values <= front.values_of(point)).all(axis=1).any()

    def _still_governing(self) -> set[str]:
        """The search comes back to every part of the front, so no case goes dormant again."""
        return {stage.simulator for stage in self._history.awake}
