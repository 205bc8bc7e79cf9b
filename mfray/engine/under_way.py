"""The set of evaluations that have started and not ended."""

from collections.abc import Collection, Iterator

from mfray.backends.base import Backend
from mfray.engine.history import History, Work
from mfray.engine.running import Running
from mfray.engine.seats import Seats


class UnderWay(Collection[Running]):
    """Running evaluations by number and by their work, with the seats that they take."""

    seats: Seats  # once it follows a history

    def __init__(self, backend: Backend, *, uses_queues: bool) -> None:
        self._backend, self._uses_queues = backend, uses_queues
        self._by_number: dict[int, Running] = {}
        self._by_work: dict[Work, Running] = {}

    def __len__(self) -> int:
        return len(self._by_number)

    def __iter__(self) -> Iterator[Running]:
        return iter(self._by_number.values())

    def __contains__(self, running: object) -> bool:
        return isinstance(running, Running) and running.evaluation.number in self._by_number

    def __getitem__(self, number: int) -> Running:
        return self._by_number[number]

    def doing(self, work: Work) -> Running | None:
        """The one that does this work, if any."""
        return self._by_work.get(work)

    def add(self, running: Running) -> None:
        """Count one that starts."""
        self._by_number[running.evaluation.number] = self._by_work[running.request.key] = running
        self.seats.take(running.request.stage)

    def remove(self, running: Running) -> None:
        """Forget one that has ended."""
        del self._by_number[running.evaluation.number]
        self._by_work.pop(running.request.key, None)
        self.seats.give_back(running.request.stage)

    def cancel(self, running: Running) -> None:
        """Have one ended. It stays here until its outcome has come."""
        running.wanted = False
        if not running.cancelled and running in self:
            running.cancelled = True
            self._backend.cancel(running.evaluation.number)

    def follow(self, history: History) -> None:
        """Go on with a history that has been read anew.

        What runs goes on, unless it is a repeat or its simulator has changed since it began.
        """
        self.seats = Seats(history.problem, self._backend, uses_queues=self._uses_queues)
        self._by_work = {}
        for running in list(self):
            request, evaluation = running.request, running.evaluation
            request.point = history.point(evaluation.point)
            if evaluation.is_repeat or history.is_outdated(evaluation):
                self.cancel(running)
            if not evaluation.is_repeat:
                request.key = history.work(request.point, request.stage)
            self.add(running)
