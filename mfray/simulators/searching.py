"""A solver's text file of any size, as lines or as the matches of a pattern."""

import contextlib
import itertools
import re
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from mfray.errors import SimulatorFailure
from mfray.simulators.brought import Start
from mfray.simulators.table import Line
from mfray.tables.text import decoded, visible

WINDOW, LONGEST_MATCH = 2**20, 2**16  # in characters
_PATTERN_SECONDS = 5.0  # of CPU time, for one window


@contextlib.contextmanager
def opened(path: Path, start: Start, last_line: int | None = None) -> Iterator["Source"]:
    """The text of a file from `start` on. With `last_line`, its whole lines up to that one."""
    with path.open("rb") as raw:
        head = raw.read(LONGEST_MATCH)
    encoding = decoded(head if 0 in head else head.rpartition(b"\n")[0] or head, has_no_nul=True)[1]
    with path.open(encoding=encoding, errors="replace") as file:
        yield Source(file, start, last_line)


class Source:
    """A file's text without terminal codes, from its start or from past a pattern's last match."""

    def __init__(self, file: TextIO, start: Start, last_line: int | None = None) -> None:
        self._file, self._start, self._skipped = file, start, 0
        self._last_line = last_line

    def pieces(self) -> Iterator[tuple[int, str]]:
        """Whole lines, with the number of the first."""
        self._file.seek(self._start.offset)
        line, skipped = self._start.lines + 1, self._skipped
        while text := self._file.read(WINDOW) + self._file.readline(WINDOW):
            piece, is_last = visible(text), False
            if self._last_line is not None:
                *whole, rest = piece.split("\n", max(self._last_line - line + 1, 0))
                piece = "".join(f"{each}\n" for each in whole)
                is_last = bool(rest)
            if skipped < len(piece):
                yield line + piece.count("\n", 0, skipped), piece[skipped:]
            line, skipped = line + piece.count("\n"), max(skipped - len(piece), 0)
            if is_last:
                return

    def lines(self) -> Iterator[Line]:
        """Each line. One too long for a window is given as its first word and an ellipsis."""
        rest: Line | None = None
        for first, piece in self.pieces():
            *whole, end = piece.split("\n")
            if rest:
                word = "".join(rest.text.split(maxsplit=1)[:1])[:20]
                rest = Line(rest.number, f"{word}...", is_whole=bool(whole))
                if not whole:
                    continue
                yield rest
                first, whole = first + 1, whole[1:]
            yield from itertools.starmap(Line, enumerate(whole, first))
            rest = Line(first + len(whole), end, is_whole=False) if end else None
        if rest:
            yield rest

    def earlier_lines(self) -> Iterator[Line]:
        """The whole lines before the start."""
        return itertools.islice(Source(self._file, Start()).lines(), self._start.lines)

    def matches(self, pattern: str) -> Iterator[tuple[int, re.Match[str]]]:
        """Each with its line. `self.offset` is then where the match's string begins."""
        compiled, text, line, start = re.compile(pattern, re.M), "", 0, 0
        self.offset, pieces = 0, self.pieces()
        piece = next(pieces, None)
        while piece:
            line, text, piece = line or piece[0], text + piece[1], next(pieces, None)
            limit = len(text) - LONGEST_MATCH if piece else len(text) + 1
            with limited(pattern):
                found = [each for each in compiled.finditer(text, start) if each.start() < limit]
            counted = 0
            for match in found:
                line, counted = line + text.count("\n", counted, match.start()), match.start()
                yield line, match
            # The rest is searched again, with enough before it for ^ and a look behind.
            start = max(limit, start, *(each.end() for each in found[-1:]))
            cut = max(min(start, len(text)) - 200, 0)
            line += text.count("\n", counted, cut) - text.count("\n", cut, counted)
            self.offset, text, start = self.offset + cut, text[cut:], start - cut

    def skip_past_last(self, pattern: str) -> bool:
        """Begin after the pattern's last match, and say whether it has one."""
        end = max((self.offset + match.end() for _, match in self.matches(pattern)), default=-1)
        self._skipped = max(end, 0)
        return end >= 0


def line_of(number: int, match: re.Match[str], group: int) -> str:
    """The line on which a group stands, for a message. The match begins on line `number`."""
    text, at = match.string, max(match.start(group), match.start())
    before = text[max(at - 60, 0) : at].rpartition("\n")[2]
    line = before + text[at : at + 60].partition("\n")[0]
    return f"line {line_number(number, match, group)}: {line.strip()}"


def line_number(number: int, match: re.Match[str], group: int) -> int:
    """That line's number alone."""
    return number + match.string.count("\n", match.start(), max(match.start(group), 0))


@contextlib.contextmanager
def limited(pattern: str) -> Iterator[None]:
    """Fail the evaluation if a search for this pattern takes too long."""

    def stop(*_: object) -> None:
        raise SimulatorFailure(
            f"the pattern '{pattern}' was stopped after {_PATTERN_SECONDS:g} s. It backtracks: "
            "write no repeat inside a repeat, as in (.*)+"
        )

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, _PATTERN_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
