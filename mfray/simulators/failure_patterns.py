"""Watching what one evaluation writes for the patterns of `failed_if` and `failed_unless`."""

import contextlib
import re
import time

from mfray.errors import SimulatorFailure
from mfray.simulators import searching
from mfray.simulators.brought import OwnFiles, Start
from mfray.simulators.jobs import FailurePattern, SimulatorSpec
from mfray.simulators.monitor import Monitor
from mfray.tables.text import visible

_SECONDS_BETWEEN_LOOKS = 0.2
_LOOKS_AHEAD = re.compile(r"\$|\\[bBZ]|\(\?!")  # so the rest of a line may undo a match


class _Search:
    """A search for one pattern in text that arrives in pieces. Only the end of it is held."""

    def __init__(self, pattern: FailurePattern, source: str, lines: int = 0) -> None:
        self.pattern, self._source, self._lines = pattern, source, lines
        self._held, self._unsearched = bytearray(), 0
        self._fault: SimulatorFailure | None = None
        self._match = ""

    def add(self, chunk: bytes) -> None:
        if self._match or self._fault:
            return
        self._held += chunk
        self._unsearched += len(chunk)
        if self._unsearched >= searching.WINDOW:
            try:
                self.match(has_ended=False)
            except SimulatorFailure as fault:  # a pipe is also drained where nothing may raise
                self._fault = fault

    def match(self, *, has_ended: bool) -> str:
        """Where the pattern first matched, or nothing."""
        if self._fault:
            raise self._fault
        if self._match or not (self._unsearched or has_ended):
            return self._match
        pattern, held = self.pattern.pattern, self._held
        text = visible(held.decode(errors="replace")).replace("\r\n", "\n").replace("\r", "\n")
        if not has_ended and _LOOKS_AHEAD.search(pattern):
            text = text.rpartition("\n")[0]
        with searching.limited(pattern):
            found = re.search(pattern, text, re.M) if text else None
        if found:
            number = self._lines + text.count("\n", 0, found.start()) + 1
            self._match = f"{self._source}, {searching.line_of(number, found, 0)}"
        if (excess := len(held) - searching.LONGEST_MATCH) > 0:
            cut = held.rfind(b"\n", max(excess - searching.LONGEST_MATCH, 0), excess) + 1 or excess
            self._lines += held.count(b"\n", 0, cut)
            del held[:cut]
        self._unsearched = 0
        return self._match


class _FileSearch:
    """A search for one pattern in what the command writes to a file."""

    def __init__(self, pattern: FailurePattern, name: str, files: OwnFiles) -> None:
        self.pattern, self._name, self._files = pattern, name, files
        self._path = files.folder / name
        self._search: _Search | None = None
        self._offset = self._inode = 0

    def match(self, *, has_ended: bool) -> str:
        """Where the pattern matched, or nothing."""
        if not self._path.is_file():
            return ""
        if has_ended:
            return self._in_finished_file()
        with contextlib.suppress(OSError):  # the command may be replacing it just now
            return self._in_new_part()
        return ""

    def _in_finished_file(self) -> str:
        """From its start again, since it may have been written anew between two looks."""
        if (start := self._files.own_part(self._name)) is None:
            return ""
        with searching.opened(self._path, start) as source:
            for number, match in source.matches(self.pattern.pattern):
                return f"{self._name}, {searching.line_of(number, match, 0)}"
        return ""

    def _in_new_part(self) -> str:
        status = self._path.stat()
        if self._search is None or status.st_size < self._offset or status.st_ino != self._inode:
            start: Start | None = self._files.own_part(self._name)
            if start is None:
                return ""
            self._search = _Search(self.pattern, self._name, start.lines)
            self._offset, self._inode = start.offset, status.st_ino
        with self._path.open("rb") as file:
            file.seek(self._offset)
            while file.tell() < status.st_size and (chunk := file.read(searching.WINDOW)):
                self._search.add(chunk)
            self._offset = file.tell()
        return self._search.match(has_ended=False)


class _FilesSearch:
    """A search for one pattern in each file that a name or pattern stands for."""

    def __init__(self, pattern: FailurePattern, name: str, files: OwnFiles) -> None:
        self.pattern, self._name, self._files = pattern, name, files
        self._searches: dict[str, _FileSearch] = {}

    def match(self, *, has_ended: bool) -> str:
        """Where the pattern matched, or nothing."""
        for name in sorted(self._files.matches(self._name)):
            search = self._searches.setdefault(name, _FileSearch(self.pattern, name, self._files))
            if found := search.match(has_ended=has_ended):
                return found
        return ""


class Watch:
    """The searches of one evaluation. What they match goes into the monitor's `matches`."""

    def __init__(self, spec: SimulatorSpec, monitor: Monitor, files: OwnFiles | None) -> None:
        self._spec, self._monitor = spec, monitor
        self._searches: list[_Search | _FilesSearch] = []
        self._next_look = 0.0
        # How long the caller may wait before it looks again.
        self.interval = _SECONDS_BETWEEN_LOOKS if spec.failed_if else None
        streams = {"standard output": monitor.stdout, "standard error": monitor.stderr}
        for pattern in (*spec.failed_if, *spec.failed_unless):
            if pattern.file and files:
                self._searches.append(_FilesSearch(pattern, pattern.file, files))
                continue
            for name, stream in streams.items():
                self._searches.append(search := _Search(pattern, name))
                stream.listeners.append(search.add)

    def look_when_due(self) -> None:
        """As `look`, but no more often than the interval, however much the simulator prints."""
        if self.interval and time.monotonic() >= self._next_look:
            self.look()

    def look(self) -> None:
        """Raise `SimulatorFailure` if a pattern of `failed_if` has appeared."""
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        self._search(self._spec.failed_if, has_ended=False)
        self._fail_if_matched()

    def finish(self) -> None:
        """As `look`, once the simulator has written everything."""
        self._monitor.drain()
        self._search((*self._spec.failed_if, *self._spec.failed_unless), has_ended=True)
        self._fail_if_matched()

    def require_matches(self) -> None:
        """After `finish`, raise `SimulatorFailure` if a pattern of `failed_unless` is absent."""
        for each in self._spec.failed_unless:
            if each.key not in self._monitor.matches:
                where = f"what it wrote to {each.file}" if each.file else "its output"
                raise SimulatorFailure(f"failed_unless '{each.pattern}' matched nothing in {where}")

    def _search(self, patterns: tuple[FailurePattern, ...], *, has_ended: bool) -> None:
        for search in self._searches:
            if search.pattern in patterns and (match := search.match(has_ended=has_ended)):
                self._monitor.matches.setdefault(search.pattern.key, match)

    def _fail_if_matched(self) -> None:
        for each in self._spec.failed_if:
            if match := self._monitor.matches.get(each.key):
                raise SimulatorFailure(f"failed_if '{each.pattern}' matched {match}")
