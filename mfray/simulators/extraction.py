"""Outputs from a solver's own files, by the rules of `read`. A file is never held whole."""

import contextlib
import csv
import json
import math
import re
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from mfray.errors import SimulatorFailure, shown
from mfray.simulators.jobs import Reply, Rule
from mfray.simulators.printouts import Printout, cell_number
from mfray.simulators.text import decoded, is_missing, visible

_WINDOW, _LONGEST_MATCH = 2**20, 2**16  # in characters
_PATTERN_SECONDS = 5.0  # of CPU time, for one window
_LONGEST_JSON = 2**26
_Found = tuple[str, float | None]  # where it stands, and None if it is no number


class _Miss(Exception):
    """A rule has found nothing. The text says why."""


def extracted(
    rules: tuple[Rule, ...], folder: Path, stdout: Path, missing_above: float | None
) -> Reply:
    """The outputs that these rules find, where each stands, and what was missed."""
    outputs: dict[str, float | None] = {}
    sources, misses = {}, []
    for rule in rules:
        file = rule.file or "standard output"
        try:
            where, values = _taken(rule, folder / rule.file if rule.file else stdout)
            sources[rule.name] = f"{file}, {where}"
        except _Miss as miss:
            misses.append(f"{rule.name}: {miss} {file}")
            if rule.missing is not None:
                sources[rule.name] = f"its missing value, since {miss} {file}"
                misses.pop()
            values = [math.nan if rule.missing is None else rule.missing] * len(rule.outputs)
        pairs = zip(rule.outputs, values, strict=True)
        outputs |= {name: None if is_missing(v, missing_above) else v for name, v in pairs}
    return Reply(outputs, {}, "; ".join(misses), sources)


def _taken(rule: Rule, path: Path) -> tuple[str, list[float]]:
    kind, wanted = next((k, v) for k in ("pattern", "column", "key") if (v := getattr(rule, k)))
    what = f"the {kind} '{wanted}'" + f" after '{rule.after}'" * bool(rule.after)
    where, values, count, take = "", list[float](), 0, rule.take
    for place, value in _candidates(rule, path):
        count += 1
        if value is None and take != "last":
            raise _Miss(f"{what} found no number at {place} of")
        if take == "all":
            where = where or place
            values += [value or 0.0] * (count <= len(rule.outputs))
        elif take == "mean":
            where, values = place, [sum(values, value or 0.0)]
        elif take in ("first", "last") or count == 1 or _beats(take, value or 0.0, values[0]):
            where, values = place, [] if value is None else [value]
        if take == "first":
            break
    if not count:
        raise _Miss(f"{what} matched nothing in")
    if not values:
        raise _Miss(f"{what} found no number at {where} of")
    if take == "all" and count != len(rule.outputs):
        raise _Miss(f"{what} found {count} values, where {len(rule.outputs)} are declared, in")
    among = {"all": "the first", "mean": "the last"}.get(take, f"the {take}")
    where += f" ({among} of {count})" * (count > 1)
    return where, [values[0] / count] if take == "mean" else values


def _beats(take: str, value: float, best: float) -> bool:
    """One NaN spoils an extreme."""
    return math.isnan(value) or (value > best if take == "max" else value < best)


def _candidates(rule: Rule, path: Path) -> Iterator[_Found]:
    if not path.is_file():
        raise _Miss("there is no file")
    with path.open("rb") as raw:
        head = raw.read(_LONGEST_MATCH)
    encoding = decoded(head if 0 in head else head.rpartition(b"\n")[0] or head, has_no_nul=True)[1]
    with path.open(encoding=encoding, errors="replace") as file:
        source = _Source(file)
        if rule.after:
            source.skip_past_last(rule.after)
        if rule.pattern:
            for line, match in source.matches(rule.pattern):
                word = (match[1] or "").strip().rstrip(",;")
                yield _line_of(line, match), cell_number(word, word)
        else:
            yield from _entries(source, rule.key) if rule.key else _cells(source, rule.column or 1)


def _line_of(number: int, match: re.Match[str]) -> str:
    text, at = match.string, max(match.start(1), match.start())
    before = text[max(at - 60, 0) : at].rpartition("\n")[2]
    line = before + text[at : at + 60].partition("\n")[0]
    return f"line {number + text.count(chr(10), match.start(), at)}: {line.strip()}"


class _Source:
    """A file's text without terminal codes, from the end of the last match of `after`."""

    def __init__(self, file: TextIO) -> None:
        self._file, self._skipped = file, 0

    def pieces(self) -> Iterator[tuple[int, str]]:
        """Whole lines, with the number of the first."""
        self._file.seek(0)
        line, skipped = 1, self._skipped
        while piece := visible(self._file.read(_WINDOW) + self._file.readline(_WINDOW)):
            if skipped < len(piece):
                yield line + piece.count("\n", 0, skipped), piece[skipped:]
            line, skipped = line + piece.count("\n"), max(skipped - len(piece), 0)

    def matches(self, pattern: str) -> Iterator[tuple[int, re.Match[str]]]:
        """Each with its line. `self.offset` is then where the match's string begins."""
        compiled, text, line, start = re.compile(pattern, re.M), "", 0, 0
        self.offset, pieces = 0, self.pieces()
        piece = next(pieces, None)
        while piece:
            line, text, piece = line or piece[0], text + piece[1], next(pieces, None)
            limit = len(text) - _LONGEST_MATCH if piece else len(text) + 1
            with _limited(pattern):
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

    def skip_past_last(self, pattern: str) -> None:
        if (end := max((self.offset + m.end() for _, m in self.matches(pattern)), default=-1)) < 0:
            raise _Miss(f"after = '{pattern}' matched nothing in")
        self._skipped = end


@contextlib.contextmanager
def _limited(pattern: str) -> Iterator[None]:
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


def _split(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        with contextlib.suppress(csv.Error):
            return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    return line.split(separator)


def _cells(source: _Source, column: str | int) -> Iterator[_Found]:
    """A named column's cells under each header that has it, or a numbered one's in any row."""
    is_named, width = isinstance(column, str), 0
    title, at = str(column).casefold(), None if isinstance(column, str) else column - (column > 0)
    separator: str | None = None
    for first, piece in source.pieces():
        for number, line in enumerate(piece.split("\n"), first):
            if is_named and title in line.casefold() and (header := _header(line, str(column))):
                separator, at, width = header
                continue
            if at is None or line.lstrip()[:1] in "#%!":
                continue
            if not is_named:
                separator = (
                    ";" if ";" in line else "," if "," in line and "\t" not in line else None
                )
            cells = _split(line.strip(" |"), separator)
            if len(cells) < max(at + 1, -at) or (
                is_named and not separator and len(cells) != width
            ):
                continue
            if (value := cell_number(cells[at].strip(), line)) is None:
                continue
            others = () if is_named else (cell_number(each.strip(), line) for each in cells)
            if 2 * sum(each is None for each in others) <= len(cells):  # else it is prose
                yield f"line {number}: {line.strip()[:120]}", value


def _header(line: str, column: str) -> tuple[str | None, int, int] | None:
    """The separator, the column's position and the number of columns, if this is a header."""
    for separator in (*filter(line.__contains__, ";,\t|"), None):
        titles = [each.strip() for each in _split(line.lstrip("#%! ").strip(" |"), separator)]
        for spelled in (titles, [each.casefold() for each in titles]):
            wanted = column if spelled is titles else column.casefold()
            if wanted in spelled and not {"=", ":"} & {*titles}:
                return separator, spelled.index(wanted), len(titles)
    return None


def _entries(source: _Source, key: str) -> Iterator[_Found]:
    text = ""
    for _, piece in source.pieces():
        if len(text := text + piece) > _LONGEST_JSON:
            raise _Miss(f"a key cannot be read from more than {_LONGEST_JSON // 2**20} MB of")
    is_list = text.lstrip().startswith("[") and text.rstrip().endswith("]")
    document = Printout(f'{{"": {text}}}' if is_list else text).json_object()
    if document is None:
        raise _Miss("there is no JSON object in")
    value = _at(
        document[""] if is_list else document, re.sub(r"\[(-?\d+)\]", r".\1", key).strip(".")
    )
    for each in value if isinstance(value, list) else [value]:
        word = "nan" if each is None else each if isinstance(each, str) else json.dumps(each)
        number = float(each) if isinstance(each, bool) else cell_number(word, word)
        yield f"{key} = {shown(each)}", number


def _at(value: Any, path: str) -> Any:
    """What a dotted path leads to, or an empty list. A key may have a dot itself."""
    if isinstance(value, list):
        value = {str(at): value[at] for at in range(-len(value), len(value))}
    if not isinstance(value, dict):
        return []
    if path in value:
        return value[path]
    key = max((each for each in value if path.startswith(f"{each}.")), key=len, default=None)
    return [] if key is None else _at(value[key], path[len(key) + 1 :])
