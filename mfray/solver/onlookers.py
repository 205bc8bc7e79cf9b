"""A live run's side of the live page and of `mfray stop`: two small files in its folder."""

import contextlib
import json
import time
from collections import deque
from typing import Any

from mfray.engine.evaluator import Evaluator
from mfray.engine.history import History
from mfray.errors import STOPPED, RunEnded
from mfray.problem.problem import Problem
from mfray.records import Evaluation, Reading
from mfray.results.result import Result
from mfray.storage.folder import RunFolder

FAILURES_SHOWN, _CURVE_POINTS = 10, 500


def curve_of(history: History) -> list[list[float]]:
    """The cost and the objective of each new best point, thinned if they are many."""
    curve = [] if history.problem.is_sampled else history.progress
    return [*map(list, curve[:: -1 - len(curve) // _CURVE_POINTS][::-1])]


def running_entry(problem: Problem, each: Evaluation) -> list[Any]:
    """An evaluation's number, simulator, fidelity, point and start."""
    stage = each.stage
    return [each.number, stage.simulator, problem.fidelity_of(stage), each.point, each.started]


def failure_entry(reading: Reading) -> list[str]:
    """A failure's title and log."""
    return [f"Evaluation {reading.evaluation.number}: {reading.error}", reading.log]


class Onlookers:
    """Neither file is needed, so a failure to read or write one never harms the run."""

    def __init__(self, folder: RunFolder, evaluator: Evaluator) -> None:
        self._folder, self._evaluator = folder, evaluator
        self._failures: deque[Reading] = deque(maxlen=FAILURES_SHOWN)
        self._since = time.time()  # tells one launch from the next, whose study may differ
        self._due: Result | None = None
        evaluator.before_waiting = self.write

    def see(self, reading: Reading) -> None:
        """Keep the latest failures."""
        if reading.status in ("failed", "timeout"):
            self._failures.appendleft(reading)

    def show(self, result: Result) -> None:
        """Have the live page show this result, as soon as the freed workers have their work."""
        is_overdue, self._due = self._due is not None, result
        if is_overdue:
            self.write()
            self._due = result  # again when they have it, or the page would show them idle

    def write(self) -> None:
        """Write what the live page needs, if that is due, so that it need not read the journal."""
        if (result := self._due) is None:
            return
        self._due, evaluator = None, self._evaluator
        live = {
            "since": self._since,
            "written": time.time(),
            "result": result.as_json(),
            "progress": curve_of(evaluator.history),
            "running": [running_entry(evaluator.problem, each) for each in evaluator.running],
            "failures": [*map(failure_entry, self._failures)],
        }
        with contextlib.suppress(OSError):
            (draft := self._folder.path / "run.draft").write_text(json.dumps(live))
            draft.replace(self._folder.live_path)

    def heed(self) -> None:
        """Act on a request to stop, if there is one."""
        with contextlib.suppress(OSError):
            if (request := self._folder.stop_path.read_text()) in ("now", "detach"):
                self._evaluator.leaves_jobs = request == "detach"
                raise RunEnded("stopped", STOPPED)
            self._evaluator.is_finishing |= request == "finish"
