"""Finding the wanted columns in an instrument's export or a workbook, below any metadata."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from mfray.errors import InputError, advice, shown
from mfray.tables import delimited, sheet, titles, workbook
from mfray.tables.quantities import is_text, is_value
from mfray.tables.workbook import Record

Wanted = Mapping[str, str | int]  # by key, a column's title or its number from 1
MAX_RECORDS = 50_000  # which is more than can be used, and spares reading a long recording
_ROWS_OF_UNITS = 3  # at most, between a header and its numbers
_ROWS_JUDGED = 100
_COMMENT = re.compile(r"\s*(?:#(?!N/?[AV]\b|[A-Z/0]+[!?]|\d+\s*$|##+\s*$)|[%!]|//)")
_CUT_NUMBERS = re.compile(r"\s*[-+\deE]*\d[\s;|]+[-+]?\d[-+\deE\s;|]*")
_UNIT_APART = re.compile(r"\(.*\)|\[.*\]|/")


@dataclass(frozen=True)
class Table:
    """A header, the records below it, and by key the index of each wanted column."""

    header: list[str]  # empty if all columns are wanted by number
    records: list[Record]
    separator: str  # empty in a workbook
    sheet: str = ""
    columns: dict[str, int] = field(default_factory=dict)

    def where(self, line: int) -> str:
        """A line or a row, as a message names it."""
        return f"row {line} of sheet {shown(self.sheet)}" if self.sheet else f"line {line}"


def cell(cells: list[str], index: int) -> str:
    """A row's cell, which is empty where the row has ended."""
    return cells[index] if index < len(cells) else ""


def is_comment(cells: list[str]) -> bool:
    """Whether a row begins with a comment's mark. #N/A and the label #3 do not."""
    return _COMMENT.match(cells[0]) is not None


def find(path: Path, sheet_name: str | int | None, wanted: Wanted) -> Table:
    """The table that has the wanted columns. An error's key is that of the column concerned."""
    content = sheet.content_of(path)
    if workbook.is_workbook(content):
        return _in_workbook(workbook.sheets(content, path.name, sheet_name), wanted)
    if sheet_name is not None:
        raise InputError("it is no workbook, so it has no sheets.", ["sheet"])
    text, encoding_advice = sheet.text_of(content)
    heads = {separator: _head(text, separator) for separator in sheet.SEPARATORS}
    if not any(isinstance(each, str) for each in wanted.values()):
        separator = _separator_of_numbers(heads)
        heads = {separator: heads[separator]}
    starts = {each: _start(head, each, wanted) for each, head in heads.items()}
    ranked = {separator: start for separator, start in starts.items() if start}
    if not ranked:
        error = _missing([*heads.values()], wanted)
        raise InputError(error.text + encoding_advice, error.key)
    separator = max(ranked, key=lambda each: ranked[each][0])
    try:
        records = [*itertools.islice(_records(text, separator), MAX_RECORDS)]
    except csv.Error as error:
        raise InputError(str(error)) from None
    return _with_columns(Table([], records, separator), ranked[separator][1], wanted)


def _in_workbook(sheets: dict[str, list[Record]], wanted: Wanted) -> Table:
    heads = {name: records[: sheet.RECORDS_SEARCHED] for name, records in sheets.items()}
    starts = {name: start for name, head in heads.items() if (start := _start(head, "", wanted))}
    if not starts:
        raise _missing([*heads.values()], wanted)
    name, *others = [name for name, (rank, _) in starts.items() if rank[0]] or [*starts][:1]
    if others:
        listed = ", ".join(map(shown, [name, *others]))
        raise InputError(f"the sheets {listed} each have these columns. Name one.", ["sheet"])
    return _with_columns(Table([], sheets[name][:MAX_RECORDS], "", name), starts[name][1], wanted)


def _records(text: str, separator: str) -> Iterator[Record]:
    for line, cells in delimited.records(text, separator):
        if separator == " " and "#" in cells[1:] and not is_comment(cells):
            cells = cells[: cells.index("#")]  # a remark at the end of a line
        yield line, cells


def _head(text: str, separator: str) -> list[Record]:
    head, records = [], _records(text[: sheet.BYTES_SEARCHED], separator)
    with contextlib.suppress(csv.Error):  # it comes up again if this is the right separator
        for record in itertools.islice(records, sheet.RECORDS_SEARCHED):
            head.append(record)
    return head


def _titles(cells: list[str], separator: str) -> list[str]:
    """A row as a header. Between spaces, a comment's mark and a unit are no titles."""
    if separator != " ":
        return cells
    found: list[str] = []
    for word in cells[1:] if cells[0] in ("#", "%", "!", "//") else cells:
        if found and (_UNIT_APART.fullmatch(word) or found[-1].endswith(" /")):
            found[-1] += f" {word}"
        else:
            found.append(word)
    return found


def _spellings(title: str) -> list[str]:
    """As in any table, and then without a unit that follows a slash or a comma, or "in"."""
    bare = re.sub(r"(?:/|, | in )[^,;\t]{1,12}$", "", title.strip())
    return [*titles.spellings(title), titles.spellings(bare)[2]]


def _index(header: list[str], name: str) -> int | None:
    """Of a title that may be this name."""
    form = titles.spellings(name)[2]
    forms = (_spellings(title)[2:] for title in header[: sheet.MAX_COLUMNS])
    return next((index for index, own in enumerate(forms) if form and form in own), None)


def _start(
    head: list[Record], separator: str, wanted: Wanted
) -> tuple[tuple[int, ...], int | None] | None:
    """How well these records hold the wanted columns, and the position of their header."""
    names = [each for each in wanted.values() if isinstance(each, str)]
    if not names:
        indices = [int(each) - 1 for each in wanted.values()]
        rows = (cells for _, cells in head if not is_comment(cells))
        has_numbers = any(all(is_value(cell(cells, at)) for at in indices) for cells in rows)
        return ((True,), None) if has_numbers else None
    headers = {
        position: header
        for position, (_, cells) in enumerate(head)
        if any(map(is_text, header := _titles(cells, separator)))
        and all(_index(header, name) is not None for name in names)
    }
    ranks = {}
    for position, end in itertools.pairwise([*headers, len(head)]):
        header, column = headers[position], wanted["column"]
        index = column - 1 if isinstance(column, int) else _index(header, column) or 0
        below = [cells for _, cells in head[position + 1 : end] if not is_comment(cells)]
        # Metadata such as "Source,CH1" have the names too, but no rows of numbers right below.
        is_above_numbers = any(
            any(map(is_value, cells)) and not any(map(is_text, cells))
            for cells in below[: _ROWS_OF_UNITS + 1]
        )
        count = sum(is_value(cell(cells, index)) for cells in below[:_ROWS_JUDGED])
        has_columns = sum(map(bool, header)) > 1 and separator != " "
        ranks[position] = count > 0, has_columns, is_above_numbers, 0 if is_above_numbers else count
    if not ranks:
        return None
    best = max(ranks, key=ranks.__getitem__)
    return ranks[best], best


def _separator_of_numbers(heads: dict[str, list[Record]]) -> str:
    """Without titles to go by: the first separator that divides most rows into numbers."""

    def divides(separator: str, cells: list[str]) -> bool:
        # A comma does not, where it cuts "1,5 2,5" or "1,5;2,5" at the decimal commas.
        is_cut = separator == "," and any(_CUT_NUMBERS.fullmatch(each) for each in cells)
        return len(cells) > 1 and any(map(is_value, cells)) and not (is_cut or is_comment(cells))

    counts = {each: sum(divides(each, cells) for _, cells in head) for each, head in heads.items()}
    undivided = sum(len(cells) == 1 and is_value(cells[0]) for _, cells in heads["\t"])
    most = max(undivided, *counts.values())
    return next((each for each, count in counts.items() if 2 * count > most), "\t")


def _with_columns(table: Table, position: int | None, wanted: Wanted) -> Table:
    if position is not None:
        header = _titles(table.records[position][1], table.separator)
        table = replace(table, header=header, records=table.records[position + 1 :])
    cells = sheet.Sheet(table.header, [("", cells) for _, cells in table.records])
    columns = {}
    for key, name in wanted.items():
        if isinstance(name, int):
            columns[key] = name - 1
            continue
        free = {index: _spellings(title) for index, title in enumerate(table.header)}
        try:
            columns[key] = titles.match(cells, free, {name: name})[name]
        except InputError as error:
            raise InputError(f"{error.text} Or give its whole title or number.", [key]) from None
    return replace(table, columns=columns)


def _missing(heads: list[list[Record]], wanted: Wanted) -> InputError:
    """The error that names a column which is not there, and the titles that are."""
    names = {key: name for key, name in wanted.items() if isinstance(name, str)}
    if not names:
        key = max(wanted, key=lambda each: int(wanted[each]))
        numbers = " and ".join(map(str, wanted.values()))
        return InputError(f"no row has a number in column {numbers}.", [key])

    def likeness(pair: tuple[Record, Record]) -> tuple[int, int]:
        (_, cells), (_, below) = pair
        above_numbers = sum(is_text(a) and is_value(b) for a, b in zip(cells, below, strict=False))
        return sum(_index(cells, name) is not None for name in names.values()), above_numbers

    pairs = [
        (record, below)
        for head in heads
        for position, record in enumerate(head[:_ROWS_JUDGED])
        if any(is_text(title) and any(map(str.isalpha, title)) for title in record[1])
        for below in head[position : position + _ROWS_OF_UNITS + 2]
        if len(below[1]) <= len(record[1])
    ]
    best = max(pairs, key=likeness, default=None)
    header = best[0][1] if best and any(likeness(best)) else []
    key = next((key for key, name in names.items() if _index(header, name) is None), "column")
    hint = advice(wanted[key], filter(None, map(str.strip, header)))
    if not header:
        hint = "If it has no header, give the column's number, from 1, without quotes."
    return InputError(f"it has no column {shown(wanted[key])}. {hint}", [key])
