"""Waiting for a simulator that cannot run now, as when no licence is free."""

import math
from dataclasses import dataclass, replace

from mfray.records import OUTAGE, Reading
from mfray.simulators.jobs import TRY_LATER

_SHORTEST, _LONGEST = 0.5, 60.0  # seconds between two tries
_SHARE = 0.1  # of the wait so far, that passes before the next try


@dataclass(frozen=True)
class Pause:
    """A wait that began at `since`, with its next try at `until`."""

    since: float
    until: float
    cause: str


class Pauses:
    """The simulators, by their declared names, that are tried only now and then."""

    def __init__(self) -> None:
        self.current: dict[str, Pause] = {}
        self._out_of_service: dict[str, float] = {}

    def set_out_of_service(self, simulator: str, until: float) -> None:
        """Take its failures for lost, up to the evaluation with this number."""
        self._out_of_service[simulator] = until

    def judge(self, simulator: str, reading: Reading, *, is_failure: bool) -> Reading:
        """The reading as it is to be recorded. It may begin, extend or end a pause."""
        is_down = reading.evaluation.number <= self._out_of_service.get(simulator, 0)
        if is_down and is_failure and reading.final:
            reading = lost_to_outage(reading)
        if reading.status == "lost" and reading.error.startswith((TRY_LATER, OUTAGE)):
            now = reading.finished
            since = self.current[simulator].since if simulator in self.current else now
            length = min(max(_SHARE * (now - since), _SHORTEST), _LONGEST)
            self.current[simulator] = Pause(since, now + length, reading.error)
        elif reading.final:  # whatever it has held, such as a licence, is free now
            self.current.pop(simulator, None)
        return reading

    def holds(self, simulator: str, now: float) -> bool:
        """Whether none of its evaluations may start now."""
        return simulator in self.current and now < self.current[simulator].until

    def seconds_left(self, now: float) -> float:
        """Until the next try is due, or infinity if none is awaited."""
        ahead = (each.until - now for each in self.current.values() if each.until > now)
        return min(ahead, default=math.inf)


def lost_to_outage(failure: Reading) -> Reading:
    """A failure as one that costs nothing, and says nothing of its point."""
    error = f"{OUTAGE}: {failure.error or 'it gave no value'}"
    return replace(failure, status="lost", outputs={}, gradients={}, cost=0.0, error=error)
