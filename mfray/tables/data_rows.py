"""Which rows below a header are measurements, and which are units, metadata or a summary."""

import re
from dataclasses import dataclass

from mfray.errors import InputError, shown
from mfray.tables.delimited import advice_on_extra_cells
from mfray.tables.header import Table, cell, is_comment
from mfray.tables.quantities import is_gap, is_text, is_value
from mfray.tables.text import folded
from mfray.tables.workbook import Record

_STATISTIC = (
    r"mean|average|avg|median|(?:grand |sub)?totals?|sum|count|min(?:imum)?|max(?:imum)?|range|rms"
    r"|sd|sem|std|st(?:d|andard)?\W*(?:dev(?:iation)?|err(?:or)?)|variance|coefficient of variation"
    r"|mittel(?:wert)?|summe|gesamt|standardabweichung|moyenne|somme|[ée]cart.type|media|promedio"
    r"|平均值?|合计|合計"
)
_SUMMARY = re.compile(rf"\W*(?:{_STATISTIC})(?: values?| of .*|\W*\(.*\)|\W*\[.*\])?\W*")
# Text that stands for a number, as in "<0.1", "about 1.5" and "overload". "1/s" is a unit.
_SPOILT_NUMBER = re.compile(
    r"[-+<>~≈ .]*\d(?!/)|[\w.]* ?-?\d*[.,]\d+$|o\.?l\.?$|over|under|err|fail|open$", re.I
)
_DASHES = re.compile(r"[-, ]{2,}")  # a rule, or a row of units that has none


@dataclass(frozen=True)
class DataRows:
    """The rows of a table by their part in it."""

    above: list[Record]  # units and metadata
    data: list[Record]  # those with a gap too
    left_out: list[tuple[int, str]]  # the line and label of other rows with a number in the column


def divide(table: Table) -> DataRows:
    """The data are one block of rows. Raises `InputError` for another kind of row inside it."""
    records = [each for each in table.records if each[1] != table.header]
    rows = _Rows(table, [cells for _, cells in records if not is_comment(cells)])
    records = [each for each in records if not is_comment(each[1])]
    are_data = [rows.is_data(cells) for _, cells in records]
    if not any(are_data):
        return DataRows(records, [], [])
    start, end = are_data.index(True), len(records) - are_data[::-1].index(True)
    above, data = records[:start], []
    for line, cells in records[start:end]:
        if table.header and any(cells == units for _, units in above):
            continue  # as where files were joined
        if label := rows.label(cells):
            raise InputError(
                f"{table.where(line)} has {shown(label)} among the measurements. Remove the row, "
                "or begin it with # to make it a comment."
            )
        data.append((line, cells))
    _check_widths(table, data)
    index = table.columns["column"]
    # Right below a header, a 1 is a unit. Without a header, metadata are to be expected.
    early = [each for each in above if table.header and cell(each[1], index).strip() != "1"]
    left_out = [
        (line, rows.label(cells))
        for line, cells in early + records[end:]
        if is_value(cell(cells, index))
    ]
    return DataRows(above, _with_empty_lines(table, data), left_out)


class _Rows:
    """Judges a row by what the others are like."""

    def __init__(self, table: Table, rows: list[list[str]]) -> None:
        self._column = table.columns["column"]
        filled = [cells for cells in rows if is_value(cell(cells, self._column))]
        firsts = (next(at for at, text in enumerate(cells) if text.strip()) for cells in filled)
        self._first = min(firsts, default=0)
        # The columns in which a measurement's row has a number, so that text marks other rows.
        self._keys = [table.columns["at"]] if "at" in table.columns else []
        numbered = [is_value(cell(cells, self._first)) for cells in filled]
        # Without a header, metadata may outnumber the measurements, but do not come last.
        is_numbered = 2 * sum(numbered) > len(filled) or (not table.header and any(numbered[-1:]))
        if self._first < self._column and is_numbered:
            self._keys.append(self._first)
        # Where a summary may have its label. A meter's "RMS" in every row is none.
        self._labels = [
            index
            for index in (*range(self._column), self._column + 1)
            if not all(_names_a_statistic(cell(cells, index)) for cells in filled)
        ]
        self._has_names = bool(table.header) and not self._keys  # as of specimens, in each row

    def label(self, cells: list[str]) -> str:
        """The text by which a row is no measurement, if it has any."""
        for index in self._labels:
            if _names_a_statistic(cell(cells, index)):
                return cells[index].strip()
        texts = (cell(cells, index).strip() for index in self._keys)
        return next((t for t in texts if is_text(t) and not _SPOILT_NUMBER.match(t)), "")

    def is_data(self, cells: list[str]) -> bool:
        """Whether a row has a measurement, a gap in its place, or a cell that should be one."""
        own = cell(cells, self._column)
        if self.label(cells):
            return False
        if is_value(own) or any(is_value(cell(cells, index)) for index in self._keys):
            return True
        if not is_gap(own):
            return _SPOILT_NUMBER.match(own.strip()) is not None
        if _DASHES.fullmatch(",".join(cells)):
            return False
        is_named = self._has_names and len(cells) > self._column
        others = cells[self._first + 1 :] if is_named else cells
        return any(map(is_value, cells)) or not any(map(is_text, others))


def _names_a_statistic(text: str) -> bool:
    return _SUMMARY.fullmatch(folded(text[:100])) is not None


def _check_widths(table: Table, data: list[Record]) -> None:
    """A cell too many, or between spaces one too few, would shift the numbers to other columns."""
    if not table.separator or not (table.header or table.separator in ", "):
        return
    width = len(table.header or data[0][1])
    model = "the header" if table.header else table.where(data[0][0])
    for line, cells in data:
        text = f"{table.where(line)} has {len(cells)} cells, but {model} has {width}."
        if table.separator == " " and len(cells) != width:
            raise InputError(f"{text} Between spaces, write NaN for a gap, and titles as one word.")
        if any(map(str.strip, cells[width:])):
            raise InputError(f"{text} {advice_on_extra_cells(table.separator)}")
    is_alone = not table.header and table.separator == "," and table.columns == {"column": 0}
    if is_alone and all(re.fullmatch(r"[-+]?\d+(,\d+(e.*)?)?", ",".join(c), re.I) for _, c in data):
        line, cells = max(data, key=lambda record: len(record[1]))
        raise InputError(
            f"{table.where(line)} has {shown(','.join(cells))}, which may be one number or two. "
            "Give the file a header, and the column by its title."
        )


def _with_empty_lines(table: Table, data: list[Record]) -> list[Record]:
    """In a table of one column, a gap is an empty line."""
    index = table.columns["column"]
    rows = [table.header, *(cells for _, cells in data)]
    if any(text.strip() for cells in rows for text in cells[:index] + cells[index + 1 :]):
        return data
    by_line = dict(data)
    comments = {line for line, _ in table.records} - by_line.keys()
    lines = range(data[0][0], data[-1][0] + 1)
    return [(line, by_line.get(line, [])) for line in lines if line not in comments]
