"""A run's calibration, which a live run works out no more often than it can afford."""

import time
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from mfray.engine.history import History
from mfray.results.answer import Answer

_INTERVAL_FACTOR = 30  # times what it takes


@dataclass(frozen=True)
class _Latest:
    state: tuple[Any, ...]  # of the run, that it was worked out for
    calibration: dict[str, Any]
    due: float


_latest: WeakKeyDictionary[History, _Latest] = WeakKeyDictionary()


def calibration_of(
    history: History, answer: Answer, optima: list[dict[str, Any]] | None, *, is_live: bool
) -> dict[str, Any] | None:
    """None unless the study is a calibration, and has a design. A live one may be of an earlier."""
    if not (history.problem.is_calibration and answer.x and answer.objective is not None):
        return None
    # These load much of SciPy.
    from mfray.methods.calibration.surroundings import Surveyor
    from mfray.results.calibration import calibration_at

    verified = [history.point(each["point"]) for each in optima or () if each["verified"]]
    state, latest = (answer.x, history.points_completed, verified), _latest.get(history)
    start = time.monotonic()
    if latest is None or (latest.state != state and not (is_live and start < latest.due)):
        found = calibration_at(Surveyor(history), answer.x, answer.values, verified)
        due = start + _INTERVAL_FACTOR * (time.monotonic() - start)
        _latest[history] = latest = _Latest(state, found, due)
    return latest.calibration
