"""A live run's side of the live page and of `mfray stop`: two small files in its folder."""

import contextlib
import json
import time
from collections import deque

from mfray.engine.evaluator import Evaluator
from mfray.errors import STOPPED, RunEnded
from mfray.records import Reading
from mfray.results.result import Result
from mfray.storage.folder import RunFolder

_FAILURES_SHOWN, _CURVE_POINTS = 10, 500


class Onlookers:
    """Neither file is needed, so a failure to read or write one never harms the run."""

    def __init__(self, folder: RunFolder, evaluator: Evaluator) -> None:
        self._folder, self._evaluator = folder, evaluator
        self._failures: deque[Reading] = deque(maxlen=_FAILURES_SHOWN)
        self._since = time.time()  # tells one launch from the next, whose study may differ

    def see(self, reading: Reading) -> None:
        """Keep the latest failures."""
        if reading.status in ("failed", "timeout"):
            self._failures.appendleft(reading)

    def show(self, result: Result) -> None:
        """Write what the live page needs, so that it need not read the journal."""
        evaluator, problem = self._evaluator, self._evaluator.problem
        curve = [] if problem.is_sampled else evaluator.history.progress
        live = {
            "since": self._since,
            "result": result.as_json(),
            "progress": curve[:: -1 - len(curve) // _CURVE_POINTS][::-1],
            "running": [
                [e.number, e.stage.simulator, problem.fidelity_of(e.stage), e.point, e.started]
                for e in evaluator.running
            ],
            "failures": [
                [f"Evaluation {r.evaluation.number}: {r.error}", r.log] for r in self._failures
            ],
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
