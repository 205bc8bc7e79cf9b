"""Reports from the growing files of a running command, as its `progress` reaches each fidelity."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mfray.simulators.brought import OwnFiles, Start
from mfray.simulators.extraction import extracted, numbers_by_line
from mfray.simulators.jobs import Reply, Rule, SimulatorSpec
from mfray.simulators.searching import opened

SECONDS_BETWEEN_LOOKS = 0.05
_LOOK_SHARE = 0.02  # of the time, at most, goes to reading files
_ALL_LINES = sys.maxsize  # that are whole


class Follower:
    """A report has the values of the row that reached its fidelity, however late it is seen.

    So it depends on the design alone, and the search can learn how it differs from the last.
    """

    def __init__(self, spec: SimulatorSpec, progress: Rule, files: OwnFiles, stdout: Path) -> None:
        self._spec, self._progress, self._files, self._stdout = spec, progress, files, stdout
        self.marks = [float(each or 0) for each in spec.listed_fidelities[:-1]]  # yet to be reached
        self._next_look = 0.0

    def reports(self, *, has_ended: bool) -> Iterator[Reply]:
        """Those that have become due."""
        while self.marks and (has_ended or time.monotonic() >= self._next_look):
            began, busy, report = time.monotonic(), time.process_time(), None
            with contextlib.suppress(OSError):  # the command may be replacing a file just now
                report = self._report(self.marks[0], has_ended=has_ended)
            if report is None:
                pause = (time.process_time() - busy) / _LOOK_SHARE
                self._next_look = began + max(pause, SECONDS_BETWEEN_LOOKS)
                return
            del self.marks[0]
            yield report

    def rest(self, answer: Reply) -> list[Reply]:
        """A solver that has converged early has its last values at all later fidelities."""
        if self.marks and not any(self._progress_in(self._progress.file)):
            missed = f"progress: it found no number in {self._progress.file or 'standard output'}"
            answer = answer._replace(error="; ".join(filter(None, [answer.error, missed])))
        return [answer] * (len(self.marks) + 1)

    def _report(self, mark: float, *, has_ended: bool) -> Reply | None:
        spec, own = self._spec, self._progress.file
        reached = next((row for row in self._progress_in(own) if row[1] >= mark), None)
        if reached is None:
            return None
        last_lines = {own: reached[0] or _ALL_LINES}
        for file in {rule.file for rule in spec.rules} - {own}:
            last_line = self._last_line(file, mark)
            if last_line is None and not has_ended:
                return None
            last_lines[file] = last_line or _ALL_LINES
        found = extracted(spec.rules, self._files, self._stdout, spec.missing_above, last_lines)
        return found._replace(error="")  # a value that comes only at the end is no fault

    def _last_line(self, file: str | None, mark: float) -> int | None:
        """Of a report, in another file. None if that shows the progress too, and lags behind."""
        if isinstance(self._progress.column, int):  # which may hold anything in another file
            own, other = (
                next(self._progress_in(each), (0, None))[1] for each in (self._progress.file, file)
            )
            if own != other:
                return _ALL_LINES
        last_line: int | None = _ALL_LINES
        for line, progress in self._progress_in(file):
            if progress >= mark:
                return line or _ALL_LINES
            last_line = None
        return last_line

    def _progress_in(self, file: str | None) -> Iterator[tuple[int, float]]:
        name = file and self._files.newest(file)
        path = self._files.folder / name if name else self._stdout
        if (
            path.is_file()
            and (start := self._files.own_part(name) if name else Start()) is not None
        ):
            with opened(path, start, _ALL_LINES) as source:
                yield from numbers_by_line(self._progress, source)
