"""Outputs from a solver's own files, by the rules of `read`. A file is never held whole."""

import collections
import contextlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mfray.errors import shown
from mfray.simulators import columns, curves
from mfray.simulators.brought import OwnFiles, Start
from mfray.simulators.jobs import Reply, Rule
from mfray.simulators.printouts import Printout, cell_number
from mfray.simulators.searching import Source, line_number, line_of, opened
from mfray.tables.text import is_missing

_LONGEST_JSON = 2**26
_Found = tuple[str, float | None]  # where it stands, and None if it is no number


class _Match(NamedTuple):
    """A pattern's group."""

    line: int
    where: str
    word: str
    number: float | None


class _Miss(Exception):
    """A rule has found nothing. The text says why."""


def extracted(
    rules: tuple[Rule, ...],
    files: OwnFiles,
    stdout: Path,
    missing_above: float | None,
    last_lines: Mapping[str | None, int] | None = None,
) -> Reply:
    """The outputs that these rules find, where each stands, and what was missed.

    While the command runs, `last_lines` says how far each rule's `file` is read.
    """
    outputs: dict[str, float | None] = {}
    sources, misses = {}, []
    for rule in rules:
        name = rule.file and files.newest(rule.file)
        file, last_line = name or "standard output", last_lines[rule.file] if last_lines else None
        try:
            path = files.folder / name if name else stdout
            start = _own_part(name, path, files)
            if start.offset:
                file = f"what it appended to {file}"
            with opened(path, start, last_line) as source:
                if rule.against is None:
                    where, values = _taken(rule, source)
                else:
                    with opened(path, start, last_line) as abscissae:
                        where, values = _curve(rule, source, abscissae, missing_above)
            sources[rule.name] = f"{file}, {where}"
        except _Miss as miss:
            if rule.missing is None:
                misses.append(f"{rule.name}: {miss} {file}")
            else:
                sources[rule.name] = f"its missing value, since {miss} {file}"
            values = [math.nan if rule.missing is None else rule.missing] * len(rule.outputs)
        pairs = zip(rule.outputs, values, strict=True)
        outputs |= {name: None if is_missing(v, missing_above) else v for name, v in pairs}
    return Reply(outputs, {}, "; ".join(misses), sources)


def numbers_by_line(rule: Rule, source: Source) -> Iterator[tuple[int, float]]:
    """Each number that a rule finds, after the number of its line. A key's has line 0."""
    found: Iterator[tuple[int, float | None]]
    if rule.pattern:
        found = ((each.line, each.number) for each in _matches(source, rule.pattern))
    elif rule.key:
        found = ((0, number) for _, number in _entries(source, rule.key))
    else:
        found = (
            (row.line.number, row.value) for row in _rows(source, rule.column or 1, after=False)
        )
    with contextlib.suppress(_Miss):
        yield from ((line, number) for line, number in found if number is not None)


def _own_part(name: str | None, path: Path, files: OwnFiles) -> Start:
    if not path.is_file():
        raise _Miss("there is no file")
    start = files.own_part(name) if name else Start()
    if start is None:
        raise _Miss("the command wrote nothing to the old")
    return start


def _described(rule: Rule) -> str:
    kind, wanted = next((k, v) for k in ("pattern", "column", "key") if (v := getattr(rule, k)))
    after = f" after '{rule.after}'" if rule.after else ""
    return f"the {kind} '{wanted}'{after}"


def _curve(
    rule: Rule, source: Source, abscissae: Source, missing_above: float | None
) -> tuple[str, list[float]]:
    """The values at the measured places. Each of the two sources is read at its own pace."""
    assert rule.measured is not None
    name = rule.against if isinstance(rule.against, str) else f"column {rule.against}"
    name = "abscissa" if rule.pattern else name
    points = _matched_points if rule.pattern else _listed_points if rule.key else _tabled_points
    count, ends = 0, list[curves.Row]()

    def rows() -> Iterator[curves.Row]:
        nonlocal count, ends
        for row in points(rule, source, abscissae):
            count, ends = count + 1, [*ends[:1], row]
            yield row._replace(y=math.nan) if is_missing(row.y, missing_above) else row
        if not count:
            raise _Miss(f"{_described(rule)} matched nothing in")

    _skip(rule, source)
    _skip(rule, abscissae)
    try:
        values = curves.values_at(rule.measured.places, rows(), name)
    except curves.OffCurve as off:
        raise _Miss(f"{off}, in") from None
    lines = "" if rule.key else f"lines {ends[0].number} to {ends[-1].number}: "
    where = f"{lines}{count} points from {name} = {ends[0].x:.6g} to {ends[-1].x:.6g}"
    return where, rule.measured.in_order(values)


def _tabled_points(rule: Rule, source: Source, abscissae: Source) -> Iterator[curves.Row]:
    ordinates = _rows(source, rule.column or 1, after=bool(rule.after))
    if (first := next(ordinates, None)) is None:
        return
    places = _rows(abscissae, rule.against or 1, after=bool(rule.after), start=first.line.number)
    for ordinate in itertools.chain([first], ordinates):
        line = ordinate.line
        if ordinate.value is None:
            raise _Miss(f"{_described(rule)} found no number at {_where(ordinate)} of")
        # Other tables may have the abscissa too, as where ngspice prints more than fits a page.
        place = next((each for each in places if each.line.number >= line.number), None)
        if place is None or place.line != line:
            place = columns.Found(line, None, "its table has no such column")
        if place.value is None or not math.isfinite(place.value):
            raise _Miss(f"against = {shown(rule.against)} found no number at {_where(place)} of")
        yield curves.Row(place.value, ordinate.value, line.number, line.text)


def _matched_points(rule: Rule, source: Source, abscissae: Source) -> Iterator[curves.Row]:
    """Each value has the last abscissa up to its line: a log may also print rejected steps'."""
    places = _matches(abscissae, str(rule.against))
    ahead = next(places, None)
    for value in _matches(source, rule.pattern or ""):
        place = None
        while ahead and ahead.line <= value.line:
            place, ahead = ahead, next(places, None)
        if value.number is None:
            raise _Miss(f"{_described(rule)} found no number at {value.where} of")
        if place is None:
            raise _Miss(f"against = '{rule.against}' has no match of its own for {value.where} of")
        if place.number is None or not math.isfinite(place.number):
            raise _Miss(f"against = '{rule.against}' found no number at {place.where} of")
        yield curves.Row(place.number, value.number, value.line, place.word)


def _matches(source: Source, pattern: str) -> Iterator[_Match]:
    for line, match in source.matches(pattern):
        word = (match[1] or "").strip().rstrip(",;")
        where = line_of(line, match, 1)
        yield _Match(line_number(line, match, 1), where, word, cell_number(word, word))


def _listed_points(rule: Rule, source: Source, abscissae: Source) -> Iterator[curves.Row]:
    ordinates, places = (
        [*_entries(source, rule.key or "")],
        [*_entries(abscissae, str(rule.against))],
    )
    if ordinates and len(places) != len(ordinates):
        text = f"{rule.key} has {len(ordinates)} entries, but {rule.against} has {len(places)}"
        raise _Miss(f"{text}, in")
    for (where, y), (printed, x) in zip(ordinates, places, strict=False):
        if y is None or x is None or not math.isfinite(x):
            raise _Miss(f"the curve has no number at {where if y is None else printed} of")
        yield curves.Row(x, y, text=printed)


def _taken(rule: Rule, source: Source) -> tuple[str, list[float]]:
    what = _described(rule)
    where, values, count, take = "", list[float](), 0, rule.take
    most = max(len(rule.outputs), rule.measured.rows if rule.measured else 0)
    for place, value in _candidates(rule, source):
        count += 1
        if value is None and take != "last":
            raise _Miss(f"{what} found no number at {place} of")
        if take == "all":
            where = where or place
            if count <= most:
                values.append(value or 0.0)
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
    if take == "all" and rule.measured:
        if count > most or rule.measured.by_entry(values) is None:
            remedy = " (to interpolate a curve, give against)"
            raise _Miss(f"{what} found {count} values, but {rule.measured.lengths}{remedy}, in")
        values = rule.measured.in_order(values)
    elif take == "all" and count != len(rule.outputs):
        raise _Miss(f"{what} found {count} values, where {len(rule.outputs)} are declared, in")
    among = {"all": "the first", "mean": "the last"}.get(take, f"the {take}")
    if count > 1:
        where += f" ({among} of {count})"
    return where, [values[0] / count] if take == "mean" else values


def _beats(take: str, value: float, best: float) -> bool:
    """One NaN spoils an extreme."""
    return math.isnan(value) or (value > best if take == "max" else value < best)


def _skip(rule: Rule, source: Source) -> None:
    if rule.after and not source.skip_past_last(rule.after):
        raise _Miss(f"after = '{rule.after}' matched nothing in")


def _candidates(rule: Rule, source: Source) -> Iterator[_Found]:
    _skip(rule, source)
    if rule.pattern:
        yield from ((each.where, each.number) for each in _matches(source, rule.pattern))
    elif rule.key:
        yield from _entries(source, rule.key)
    else:
        for found in _rows(source, rule.column or 1, after=bool(rule.after)):
            yield _where(found), found.value


def _where(found: columns.Found) -> str:
    where = f"line {found.line.number}: {found.line.text.strip()[:120]}"
    return f"{where} ({found.reason})" if found.reason else where


def _rows(
    source: Source, column: str | int, *, after: bool, start: int = 0
) -> Iterator[columns.Found]:
    """`start` is the line at which a numbered column begins, if that is known."""
    if isinstance(column, int):
        if start := start or columns.first_row(source.lines(), column, after=after):
            yield from columns.NumberedColumn(column, start, after=after).read(source.lines())
        return
    reader = columns.NamedColumn(column)
    if not after:  # appended rows stand under the old part's header
        collections.deque(reader.read(source.earlier_lines()), maxlen=0)
        reader.begin_appended_part()
    yield from reader.read(source.lines())
    if misfit := reader.misfit():
        yield misfit


def _entries(source: Source, key: str) -> Iterator[_Found]:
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
