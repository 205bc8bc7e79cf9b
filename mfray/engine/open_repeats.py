"""The repeats that are under way, and the calls that they wait for."""

from collections.abc import Callable

from mfray.engine.history import History
from mfray.engine.queue import Request, RequestQueue
from mfray.engine.repeats import Purpose, Repeat
from mfray.engine.running import Running
from mfray.records import Point, Reading, Stage

_URGENT = -3  # the priority of a repeat


class OpenRepeats:
    """Puts each repeat's calls among the `waiting` requests, as they become possible."""

    def __init__(
        self, history: History, waiting: RequestQueue, cancel: Callable[[Running], None]
    ) -> None:
        self._history, self._waiting, self._cancel = history, waiting, cancel
        self._open: set[Repeat] = set()
        # Batch jobs of an earlier launch, by point, stage and purpose, until they are asked for.
        self._earlier: dict[tuple[int, Stage, str], tuple[Running, list[Reading]]] = {}

    def __contains__(self, repeat: Repeat) -> bool:
        return repeat in self._open

    def __bool__(self) -> bool:
        return bool(self._open)

    @property
    def calls_to_come(self) -> list[Stage]:
        return [call for repeat in self._open for call in repeat.calls_to_come]

    def add(self, repeat: Repeat) -> None:
        """Begin a repeat."""
        self._open.add(repeat)
        self._continue(repeat)

    def clear(self) -> None:
        """Ask for nothing more."""
        self._open.clear()

    def take_up(self, running: Running) -> None:
        """Keep an earlier launch's batch job, for the check that will ask for it again."""
        self._earlier[_key(running)] = running, []

    def earlier_points(self, purpose: Purpose) -> list[Point]:
        """The points of such jobs."""
        return [self._history.point(n) for n, _, why in self._earlier if why == purpose]

    def see(self, running: Running, reading: Reading) -> None:
        """Take in a reading of a repeat's call."""
        repeat = running.request.repeat
        if repeat is None and _key(running) in self._earlier:
            self._earlier[_key(running)][1].append(reading)
        elif repeat is not None and repeat in self._open and running.wanted:
            if repeat.take(reading) and not reading.final:
                self._cancel(running)
            self._continue(repeat)

    def _continue(self, repeat: Repeat) -> None:
        while not repeat.is_done and (calls := repeat.next_calls()):
            for stage in calls:
                if not self._claim_earlier(repeat, stage):
                    key = stage, -repeat.number  # no point has such a number, so none shares it
                    request = Request(repeat.point, stage, repeat.purpose, _URGENT, key, repeat)
                    self._waiting.add(request)
        if repeat.is_done:
            self._open.remove(repeat)

    def _claim_earlier(self, repeat: Repeat, stage: Stage) -> bool:
        """Give a repeat the job that an earlier launch has submitted for it, if there is one."""
        running, readings = self._earlier.pop(
            (repeat.point.number, stage, repeat.purpose), (None, [])
        )
        if running is None or not running.wanted:
            return False
        name = self._history.problem.declared_name(stage.simulator)
        if running.evaluation.number <= self._history.findings.edited_after.get(name, 0):
            self._cancel(running)
            return False
        running.request.repeat = repeat
        for reading in readings:
            if repeat.take(reading):
                self._cancel(running)
                break
        return True


def _key(running: Running) -> tuple[int, Stage, str]:
    evaluation = running.evaluation
    return evaluation.point, evaluation.stage, evaluation.purpose
