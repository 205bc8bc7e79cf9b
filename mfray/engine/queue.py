"""Evaluations that were asked for and have not started."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from mfray.engine.history import Work
from mfray.engine.repeats import Repeat
from mfray.records import Point, Stage


@dataclass(eq=False, slots=True)
class Request:
    """A stage to be evaluated at a point."""

    point: Point
    stage: Stage  # where the job starts: the first report of a progressive simulator
    purpose: str
    priority: float  # lower goes first; then the older point, so that points finish in turn
    key: Work
    repeat: Repeat | None = None  # that it is a part of

    @property
    def known(self) -> Point:
        """The point with the readings on which this evaluation builds."""
        return self.point if self.repeat is None else self.repeat.point_as_repeated


class RequestQueue:
    """One queue per stage, so that a stage that cannot start holds up no other."""

    def __init__(self) -> None:
        self._requests: dict[Work, Request] = {}
        self._queues: defaultdict[Stage, list[tuple[float, int, int, Request]]] = defaultdict(list)
        self._arrivals = itertools.count()
        self.lengths: Counter[Stage] = Counter()

    def __len__(self) -> int:
        return len(self._requests)

    def add(self, request: Request) -> None:
        """Queue a request, unless one with its key waits already."""
        if request.key not in self._requests:
            self._requests[request.key] = request
            self.lengths[request.stage] += 1
            rank = request.priority, request.point.number, next(self._arrivals)
            heapq.heappush(self._queues[request.stage], (*rank, request))

    def remove(self, key: Work) -> None:
        """Drop the request with this key, if one waits."""
        if self._requests.pop(key, None) is not None:
            self.lengths[key[0]] -= 1  # its queue drops it when it reaches the front

    def keep(self, is_wanted: Callable[[Request], bool]) -> None:
        """Drop all other requests."""
        for request in list(self._requests.values()):
            if not is_wanted(request):
                self.remove(request.key)

    def heads(self) -> list[Request]:
        """The first request of each queue, most urgent first."""
        heads = []
        for queue in self._queues.values():
            while queue and self._requests.get(queue[0][-1].key) is not queue[0][-1]:
                heapq.heappop(queue)
            if queue:
                heads.append(queue[0])
        return [request for *_, request in sorted(heads)]
