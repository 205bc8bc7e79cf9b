"""How a cheap fidelity's readings, taken as they are, compare with the truth."""

from functools import cached_property

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.search.data.level import Level
from mfray.methods.search.data.sources import TELLING_VALUES, is_erratic, relative_error
from mfray.methods.search.tuning import SEARCH
from mfray.records import Point


class Agreement:
    """Of a history's latest points. `spread` is the range of the cheap objective's errors."""

    def __init__(self, controller: Controller, level: Level) -> None:
        history, self._outputs = controller.history, controller.policy.outputs
        self._constraints = controller.problem.constraints
        self.points_completed = history.points_completed
        points = [each for each in history.points[-SEARCH.recent_points :] if each.readings]
        self._seen = [each for each in map(level.seen, points) if each.verified]
        pairs = [p for p in points if p.verified and level.seen(p).verified]
        true, low = (
            np.reshape([*map(self._outputs.exact, each)], (-1, len(self._outputs.names))).T
            for each in (pairs, map(level.seen, pairs))
        )
        self.spread = float(np.ptp(low[0] - true[0])) if pairs else 0.0
        # Descents end at feasible points, so it has to rank those, however wide its range is.
        known = np.append(low[0], [each.objective for each in self._seen if each.feasible])
        is_off = relative_error(low[0], true[0], known) > SEARCH.misleading
        outputs = zip(low, true, self._outputs.limits.T, strict=True)
        is_blind = self._is_blind(has_feasible=any(each.feasible for each in pairs))
        self.is_misleading = is_off or is_blind or any(is_erratic(*each) for each in outputs)

    def _is_blind(self, *, has_feasible: bool) -> bool:
        """Whether its objective never changes, or a violation that the truth can avoid."""
        if len(self._seen) < TELLING_VALUES:
            return False
        is_violated = self._outputs.excess(self._outputs.exact(self._seen[0])) > 0
        columns = [0, *np.flatnonzero(is_violated & has_feasible)]
        return any(self._count_values(self._outputs.names[column]) == 1 for column in columns)

    def _count_values(self, name: str) -> int:
        """The different ones that it has given for this output."""
        return len({each.values.get(name) for each in self._seen})

    @cached_property
    def _yes_or_no(self) -> list[str]:
        """The constraints that have shown no more than two values."""
        return [name for name in self._constraints if self._count_values(name) <= 2]

    def is_refused(self, point: Point) -> bool:
        """Whether it has crashed, or has had a "no": neither tells how far it is from working."""
        excesses = (self._constraints[n].excess(point.values.get(n)) for n in self._yes_or_no)
        return point.failed or (point.verified and any(each > 0 for each in excesses))
