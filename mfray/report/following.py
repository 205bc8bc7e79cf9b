"""A run as the live page sees it: by what the solver writes each second, or by its journal."""

import contextlib
import json
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from mfray.engine.history import replay
from mfray.problem.problem import Problem
from mfray.results.result import Result
from mfray.results.saved import read_result
from mfray.solver.onlookers import FAILURES_SHOWN, curve_of, failure_entry, running_entry
from mfray.storage.folder import RunFolder
from mfray.study import stored_study


@dataclass(frozen=True)
class Moment:
    """The lists are as `solver/onlookers.py` writes them."""

    problem: Problem
    result: Result
    progress: list[list[float]]
    running: list[list[Any]]
    failures: list[list[str]]  # the latest, newest first
    written: float | None = None  # when the solver wrote it


class Follower:
    """Reads the journal once for each launch, and once for each change while there is none."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._recorded: tuple[Any, Moment] | None = None

    def now(self) -> Moment:
        """The run as it stands."""
        is_live, feed = self._folder.is_live, None
        with contextlib.suppress(OSError, ValueError):
            feed = json.loads(self._folder.live_path.read_text()) if is_live else None
        stamp = feed["since"] if feed else (is_live, self._folder.journal_path.stat().st_mtime_ns)
        if self._recorded is None or self._recorded[0] != stamp:
            self._recorded = stamp, self._from_journal(feed)
        recorded = self._recorded[1]
        if not feed:
            return recorded
        # The solver knows only the failures of its own launch.
        earlier = [each for each in recorded.failures if each not in feed["failures"]]
        return replace(
            recorded,
            result=Result(**feed["result"]),
            progress=feed["progress"],
            running=feed["running"],
            failures=[*feed["failures"], *earlier][:FAILURES_SHOWN],
            written=feed.get("written"),
        )

    def _from_journal(self, feed: dict[str, Any] | None) -> Moment:
        result = Result(**feed["result"]) if feed else read_result(self._folder)
        with self._folder.reading() as journal:
            problem = stored_study.load(self._folder, journal).problem
            failed = (each for each in journal.readings() if each.status in ("failed", "timeout"))
            if feed:
                failed = (each for each in failed if each.finished < feed["since"])
            failures = [*map(failure_entry, reversed(deque(failed, FAILURES_SHOWN)))]
            curve = [] if feed else curve_of(replay(journal, problem))
            trials = [running_entry(problem, each) for each in journal.pending()]
        return Moment(problem, result, curve, trials, failures)
