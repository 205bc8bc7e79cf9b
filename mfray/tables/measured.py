"""The numbers in a file's columns of measurements: `column`, and beside it `at` and `sigma`."""

import itertools
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from mfray.errors import InputError, InputNote, shown, under_key
from mfray.tables import data_rows, header, numerals, quantities, times
from mfray.tables.header import Table, Wanted, cell
from mfray.tables.quantities import is_gap, is_value
from mfray.tables.text import folded
from mfray.tables.workbook import Record

Cells = list[float | None]  # None is a gap
# What loggers and SCPI instruments write where they have no reading. Either sign counts.
_CODES = {999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999, 1e30, 9.9e37, 9.91e37, 1e99}
_CODE_MARGIN = 10  # the factor by which one must exceed all real values to be taken for a code
_SERIAL_DATES = 25_000, 75_000  # a spreadsheet's numbers of the days from 1968 to 2105


@dataclass(frozen=True)
class Measured:
    """By key, a column's number in each data row, and the line or row that each is in."""

    columns: dict[str, tuple[float | None, ...]]
    lines: tuple[int, ...]
    sheet: str


def read(path: Path, sheet: str | int | None, wanted: Wanted, max_rows: int) -> Measured:
    """The wanted columns. An error has the key of the column concerned, if there is one."""
    table = header.find(path, sheet, wanted)
    rows = data_rows.divide(table)
    if len(rows.data) > max_rows:
        raise InputError(
            f"it has more than {max_rows:,} rows, from {table.where(rows.data[max_rows][0])} on, "
            "and a study may have no more outputs. Keep every tenth row, say, or average them."
        )
    reader = _Reader(table, rows, path.name)
    columns = {}
    for key in sorted(wanted, key=lambda key: key != "column"):
        with under_key(key):
            columns[key] = tuple(reader.read(key))
    for line, label in rows.left_out:
        reader.note(f"{table.where(line)} has {shown(label)}, and is left out as no measurement.")
    return Measured(columns, tuple(line for line, _ in rows.data), table.sheet)


class _Reader:
    """Reads `column`, and then the others in the rows where that has a number."""

    def __init__(self, table: Table, rows: data_rows.DataRows, file: str) -> None:
        self._table, self._rows, self._file = table, rows, file
        self._values: Cells = []
        self._units: dict[str, str] = {}

    def note(self, text: str) -> None:
        warnings.warn(InputNote(f"{self._file}: {text}"), stacklevel=1)

    def read(self, key: str) -> Cells:
        index = self._table.columns[key]
        if key == "column":
            self._values = self._without_codes(self._numbers(key, self._rows.data))
            self._check_values()
            return self._values
        if index == self._table.columns["column"]:
            raise InputError("this is the column of the measurements itself.")
        if key == "at" and any(times.is_time(cell(cells, index)) for _, cells in self._rows.data):
            return self._seconds(index)
        pairs = zip(self._rows.data, self._values, strict=True)
        found = self._numbers(key, [(n, [] if v is None else cells) for (n, cells), v in pairs])
        if key == "at":
            self._note_serial_dates(index, found)
            return self._sample_times(index, found)
        if quantities.differ_in_size(self._units["column"], unit := self._units[key]):
            raise InputError(
                f"it is in {shown(unit)}, unlike the measurements. Give it in their unit, or "
                "give one share for all as relative."
            )
        return found

    def _marks(self, index: int) -> set[str]:
        """The decimal marks that the column shows, or else the wanted ones, or else any."""
        rows = [cells for _, cells in self._rows.data]
        for indices in ([index], self._table.columns.values(), range(max(map(len, rows)))):
            texts = (quantities.split(cell(cells, at))[0] for at in indices for cells in rows)
            if marks := numerals.marks_shown(texts):
                return marks
        return set()

    def _numbers(self, key: str, records: list[Record]) -> Cells:
        index, found = self._table.columns[key], Cells()
        marks = self._marks(index) if records else set()
        units: dict[str, str] = {}  # with the first cell that has each
        for line, cells in records:
            text, where = cell(cells, index), self._table.where(line)
            if is_gap(text):
                found.append(None)
                continue
            digits, unit = quantities.split(text)
            found.append(self._number(digits, marks, where))
            if unit or found[-1]:  # a bare 0 is one in any unit
                units.setdefault(unit, f"{where} has {shown(text.strip())}")
        if len(units) > 1:
            first, second, *_ = units.values()
            raise InputError(f"{second}, but {first}. Give the whole column in one unit.")
        self._units[key] = next(iter(units), "") or self._unit_above(index)
        return found

    def _number(self, text: str, marks: set[str], where: str) -> float:
        try:
            number = numerals.number(text, marks, self._table.separator)
        except InputError as error:
            raise InputError(f"{where}: {error.text}") from None
        if number is None:
            hint = "Leave the cell empty if nothing was measured."
            raise InputError(f"{where} has {shown(text.strip())}, expected a number. {hint}")
        if text.strip().startswith("("):
            text = f"{where} has {shown(text.strip())}, which may be negative or only doubtful."
            raise InputError(f"{text} Write it without brackets.")
        return number

    def _unit_above(self, index: int) -> str:
        below = [cell(cells, index) for _, cells in self._rows.above if self._table.header]
        return quantities.unit_in(cell(self._table.header, index)) or cell(below, 0).strip("[]() ")

    def _without_codes(self, values: Cells) -> Cells:
        sizes = {abs(value) for value in values if value is not None}
        largest = max(sizes - _CODES, default=math.inf)
        codes = {size for size in sizes & _CODES if size > _CODE_MARGIN * largest}
        coded = [at for at, value in enumerate(values) if abs(value or 0) in codes]
        if coded:
            where = self._table.where(self._rows.data[coded[0]][0])
            more = f" So are {len(coded) - 1} more." if coded[1:] else ""
            self.note(f"{where} has {values[coded[0]]:g}, which is taken for a gap.{more}")
        return [None if abs(value or 0) in codes else value for value in values]

    def _check_values(self) -> None:
        """That there are some, and that the last is no summary that lacks its label."""
        pairs = zip(self._rows.data, self._values, strict=True)
        filled = [(line, cells, value) for (line, cells), value in pairs if value is not None]
        if not filled:
            raise InputError("this column has no number.")
        if len(filled) < 4:
            return
        *others, (line, cells, last) = filled
        total, lines = math.fsum(value for *_, value in others), dict(self._table.records)
        is_apart = line - 1 not in lines and line - 1 > others[-1][0] == others[-2][0] + 1
        is_apart |= not cells[0].strip() and all(each[0].strip() for _, each, _ in others)
        for name, statistic in ("sum", total), ("mean", total / len(others)):
            if is_apart and math.isclose(last, statistic, rel_tol=2e-3):
                text = f"{self._table.where(line)} stands apart, and has the {name} of the others."
                raise InputError(f"{text} Remove it, or move it up if it is a measurement.")

    def _seconds(self, index: int) -> Cells:
        """From the first row, also if that has a gap, so that all channels share one origin."""
        texts = {line: cell(cells, index) for line, cells in self._rows.data}
        known = {line: text for line, text in texts.items() if not is_gap(text)}
        cells = [(self._table.where(line), text) for line, text in known.items()]
        seconds = dict(zip(known, times.seconds_from_first(cells), strict=True))
        if cells[0][1].strip("0:., "):
            self.note(f"at counts the seconds from {shown(cells[0][1].strip())}.")
        return [seconds.get(line) for line in texts]

    def _note_serial_dates(self, index: int, places: Cells) -> None:
        title, (first, last) = cell(self._table.header, index).strip(), _SERIAL_DATES
        is_in_range = all(first < place < last for place in places if place is not None)
        if is_in_range and re.search("date|datum|stamp", title, re.I):
            self.note(
                f"{shown(title)} seems to hold a spreadsheet's day numbers, which are taken as "
                "they are. To get seconds from the first, format them as dates."
            )

    def _sample_times(self, index: int, places: Cells) -> Cells:
        """Rigol's oscilloscopes number the samples, and give their start and increment above."""
        rows = [self._table.header, *(cells for _, cells in self._rows.above)]
        for titles, cells in itertools.pairwise(rows):
            settings = dict(zip(map(folded, titles), cells, strict=False))
            texts = [settings.get(name, "") for name in ("start", "increment")]
            if folded(cell(cells, index)) == "sequence" and all(map(is_value, texts)):
                start, step = (self._number(text, {"."}, "the header") for text in texts)
                return [None if place is None else start + step * place for place in places]
        return places
