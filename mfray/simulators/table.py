"""One table in a solver's output: which lines are its rows, where it ends, and each row's value."""

import enum
import functools
import itertools
import math
import re
from collections import deque
from typing import NamedTuple

from mfray.simulators import cells as line_cells
from mfray.simulators.cells import BLANKS, Layout, is_comment, is_number, is_value, spans
from mfray.simulators.printouts import cell_number
from mfray.tables.text import number_in

_LOG_WORDS = re.compile(
    r"\b(?:elapsed|seconds|finished|done|completed?|warning|(?:cpu|wall|run|total)[ _]?time)\b",
    re.I,
)
_SENTENCE = re.compile(r"[a-z]:(?:\s|$)|\s=\s|[a-z]{3}[.!]+\s*$|^\s*\*+\s*[a-z]", re.I)
_PROSE = re.compile(r"^\s*(?:end|ok|stop|success)\s*$| (?:in|after|is|was|were|with) ", re.I)
_SUMMARY = re.compile(r"totals?|sum|mean|average|avg|min(?:imum)?|max(?:imum)?|rms|std", re.I)
_BEGINS_AS_NUMBER = re.compile(r"[+-]?\.?\d|[+.-]*$")
_WORD = re.compile(r"(?<!\S)[^\W\d]\S*")
_LONE_NUMBER = re.compile(r"(?<![\w.])[+-]?[\d.]+(?:[ed][+-]?\d+)?", re.I)
# Fields of a fixed width that have run together with no sign between them. A date is none.
_RUN_TOGETHER = re.compile(
    r"(?!\d\d?\.\d\d?\.\d{2,4}$)[\d.de+*-]*(?:\.[\dde+-]*\.|\d\*{3}|\*{3}[\d-])[\d.de+*-]*", re.I
)
_THOUSAND = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ZEROED = str.maketrans("123456789-", "000000000+")
_COUNTERS = 3  # leading columns, of which one may count the rows
_ROWS_THAT_SHOW_A_FORMAT = 8


class Line(NamedTuple):
    """A line of a file. The last may lack its line end, and so be cut off."""

    number: int
    text: str
    is_whole: bool = True


class Unplaced(Exception):
    """The wanted cell of a row cannot be told. The text says why."""


class Sequel(enum.Enum):
    """What the rows after a break are."""

    SAME_TABLE = enum.auto()
    OTHER_TABLE = enum.auto()
    UNCLEAR = enum.auto()


def is_message(text: str) -> bool:
    """Whether the line reads as a log's, and so is neither a row nor a header."""
    return bool(_LOG_WORDS.search(text) or _SENTENCE.search(text))


def is_footer(label: str) -> bool:
    """Whether a row's first cell is like `Elapsed`."""
    return _LOG_WORDS.search(label) is not None


def is_label(cell: str) -> bool:
    """Whether the cell is a name, and no number, date or trace of one."""
    return not (_BEGINS_AS_NUMBER.match(cell) or is_value(cell))


def is_mostly_numbers(cells: list[str]) -> bool:
    """Whether at least half of the cells that have anything in them are values."""
    return any(map(is_number, cells)) and 2 * sum(map(is_value, cells)) >= sum(map(bool, cells))


def are_titles(text: str, separator: str, width: int) -> bool:
    """Whether the line could be the header of rows with so many cells."""
    titles = Layout(separator, width, ()).cells(line_cells.uncommented(text))
    is_prose = is_message(text) if separator == BLANKS else _SENTENCE.search(text)
    return len(titles) == width and not any(map(is_number, titles)) and not is_prose


class Break:
    """What stands between two rows, or before the first: empty lines, and the last text."""

    def __init__(self) -> None:
        self.texts: deque[str] = deque(maxlen=3)
        self.has_gap = self.ends_with_gap = False

    def __bool__(self) -> bool:
        return self.has_gap or bool(self.texts)

    def add(self, text: str) -> None:
        """Note a line that is no row."""
        self.ends_with_gap = not text.strip()
        if self.ends_with_gap:
            self.has_gap = True
        elif not line_cells.has_only_units(text):
            self.texts.append(text)

    @property
    def last(self) -> str:
        """The last line of text, which is the header if there is one."""
        return self.texts[-1] if self.texts else ""

    @property
    def heading(self) -> str:
        """That line without its numbers, as it is repeated for each page or step."""
        return " ".join(_LONE_NUMBER.sub("", self.last).split())


class Table:
    """The rows read so far, as far as they show what the next should look like."""

    def __init__(self, layout: Layout, first: Line, before: Break, *, has_header: bool) -> None:
        self.layout, self._heading, self._has_header = layout, before.heading, has_header
        self._has_caption = before.ends_with_gap and not has_header
        self._is_delimited = layout.separator not in (BLANKS, "\t")
        self._cells = functools.lru_cache(maxsize=1)(layout.cells)
        self._rows = deque([layout.cells(first.text)], maxlen=3)
        self._last_text, self._count = line_cells.uncommented(before.last), 0
        self._is_labelled = is_label(self._rows[0][0])
        self._is_loose = self._is_labelled and not has_header  # lines such as "mass 3" in a log
        self._other_width: int | None = None  # of the table that has followed this one
        self._marks: set[str] = set()  # the decimal marks seen
        self._decimals: str | None = None  # their form in the wanted column, while that is one
        self._is_padded = False  # with zeros or an exponent, as only a fixed format is

    def resembles_row(self, line: Line, before: Break) -> bool:
        """Whether the line is like a row, whole or damaged, and no message, footer or header."""
        cells = self._cells(line.text)
        if self._is_labelled:
            return self._resembles_labelled_row(line, cells, before)
        if is_label(cells[0]):
            least = max(self.layout.width - 1, 1 if self._is_delimited else 2)
            is_full = sum(map(is_value, cells)) >= least and is_mostly_numbers(cells)
            return is_full and not (before or is_message(line.text) or _SUMMARY.fullmatch(cells[0]))
        words = _WORD.findall(line.text) if len(cells) == 1 or not self._is_delimited else []
        if sum(not is_value(word) for word in words) < 2:
            return True
        return self._has_same_kinds(cells) or (self.advances(cells) and not is_message(line.text))

    def _resembles_labelled_row(self, line: Line, cells: list[str], before: Break) -> bool:
        label, previous = cells[0], self._rows[-1][0]
        if is_footer(label) and not is_footer(previous):
            return False
        if self._has_same_kinds(cells) and any(map(is_value, cells)):
            return previous.endswith(":") or not label.endswith(":")
        if is_message(line.text) or _PROSE.search(line.text) or self._is_heading(line.text):
            return False
        if before:
            return is_mostly_numbers(cells) or (label == previous and len(cells) > 1)
        if self._is_loose and not self._is_delimited and len(cells) > 1:
            return any(map(is_value, cells))
        return len(cells) <= self.layout.width or any(map(is_value, cells))

    def _is_heading(self, text: str) -> bool:
        return " ".join(_LONE_NUMBER.sub("", text).split()) == self._heading

    def _has_same_kinds(self, cells: list[str]) -> bool:
        """Whether it has values wherever the last row has numbers."""
        pairs = zip(self._rows[-1], cells, strict=False)
        return self.layout.fits(cells) and all(
            is_value(new) for old, new in pairs if is_number(old)
        )

    def advances(self, cells: list[str], *, evenly: bool = False) -> bool:
        """Whether the row's counter goes on in the table's direction, or also by its last step."""
        step = _step(self._rows[-1], cells)
        usual = _step(self._rows[-2], self._rows[-1]) if len(self._rows) > 1 else (0, 1.0)
        if step is None or usual is None or step[0] != usual[0]:
            return False
        return math.isclose(step[1], usual[1], rel_tol=1e-3) if evenly else step[1] * usual[1] > 0

    def _is_ordered(self) -> bool:
        """Whether a counter that starts again would show a new table."""
        if number_in(self._rows[-1][0]) is None:
            return False
        steps = [_step(one, other) for one, other in itertools.pairwise(self._rows)]
        return all(steps) and len({step[1] > 0 for step in steps if step}) <= 1

    def sequel(self, line: Line, before: Break) -> Sequel:
        """Whose rows begin with this line, after a break."""
        cells = self._cells(line.text)
        sequel = self._sequel(line, cells, before)
        if sequel is Sequel.OTHER_TABLE:
            self._other_width = len(cells)
        elif sequel is Sequel.SAME_TABLE:
            self._other_width = None
        return sequel

    def _sequel(self, line: Line, cells: list[str], before: Break) -> Sequel:
        if self._heading and before.heading == self._heading:
            return Sequel.SAME_TABLE
        fits, is_next = self.layout.fits(cells), self.advances(cells, evenly=True)
        if self._is_loose and fits and not before.has_gap and is_label(cells[0]):
            return Sequel.SAME_TABLE
        if any(are_titles(text, self.layout.separator, len(cells)) for text in before.texts):
            return self._sequel_under_titles(cells, before)
        is_log = all(is_message(text) for text in before.texts)
        if self._has_caption and before.texts and before.ends_with_gap and not is_log:
            return Sequel.OTHER_TABLE
        if self._other_width is not None:
            goes_on = fits and is_next and self._other_width != self.layout.width
            return Sequel.SAME_TABLE if goes_on else Sequel.OTHER_TABLE
        if not fits:
            is_damaged = self._is_loose or is_next or not (line.is_whole and before.has_gap)
            return Sequel.SAME_TABLE if is_damaged else Sequel.OTHER_TABLE
        if self._is_labelled and cells[0] == self._rows[-1][0]:
            return Sequel.SAME_TABLE
        if is_next or not before.texts or (is_log and self.advances(cells)):
            return Sequel.SAME_TABLE
        if not before.has_gap:
            is_aside = is_log or all(map(is_comment, before.texts))
            counts_anew = self._is_ordered() and cells[0].isdigit()
            goes_on = (is_aside and not counts_anew) or self.advances(cells)
            return Sequel.SAME_TABLE if goes_on else Sequel.UNCLEAR
        starts_again = self._is_ordered() and not self.advances(cells)
        return Sequel.OTHER_TABLE if starts_again and not is_log else Sequel.UNCLEAR

    def _sequel_under_titles(self, cells: list[str], before: Break) -> Sequel:
        """Between blanks, a short message can pass for a header."""
        if self._is_delimited or not self.layout.fits(cells) or self._other_width is not None:
            return Sequel.OTHER_TABLE
        if self.advances(cells, evenly=True):
            return Sequel.UNCLEAR if before.has_gap else Sequel.SAME_TABLE
        if before.has_gap or (self._is_ordered() and not self.advances(cells)):
            return Sequel.OTHER_TABLE
        return Sequel.UNCLEAR

    def value_in(self, line: Line) -> float | None:
        """The number in the row's wanted cell, or None if that holds none. Raises `Unplaced`."""
        cells = self._cells(line.text)
        cell = self._cell(line, cells)
        if not line.is_whole and line.text.endswith(cell) and self._is_cut(cell):
            raise Unplaced("the file ends within the number")
        if _THOUSAND.fullmatch(cell) and self._marks - {cell[-4]}:
            raise Unplaced(f"{cell} may be in thousands")
        self._learn(line, cells, cell)
        return cell_number(cell, line.text)

    def _cell(self, line: Line, cells: list[str]) -> str:
        layout, at = self.layout, self.layout.at[0]
        if not layout.fits(cells):
            cell = self._cell_of_ragged_row(line, cells)
            if cell is None:
                count = f"{len(cells)} cell{'s' if len(cells) > 1 else ''}"
                raise Unplaced(f"it has {count}, and its table has {layout.width} columns")
            return cell
        if any(cells[other] != cells[at] for other in layout.at[1:]):
            raise Unplaced("several columns have that title, so give the column's number")
        if at > 0 and not self._is_delimited:
            if not self._has_header and any(map(_RUN_TOGETHER.fullmatch, cells[:at])):
                raise Unplaced("cells before it have run together")
            if self._is_labelled and is_number(cells[at]) and not self._has_same_kinds(cells):
                raise Unplaced("it has words where its table has numbers")
        if not self._is_labelled and cells[0].isalpha() and is_label(cells[0]):
            raise Unplaced("it begins with a word, and the other rows with a number")
        return cells[at]

    def _cell_of_ragged_row(self, line: Line, cells: list[str]) -> str | None:
        layout, at = self.layout, self.layout.at[0]
        if layout.ruled:
            return layout.under_rule(line.text)
        if at >= len(cells) or len(layout.at) > 1:
            return None
        if self._is_delimited:
            if len(cells) > layout.width:  # a comma in some number, which shifts those after it
                return None
            lacks_numbers = any(map(is_number, self._rows[-1][len(cells) :]))
            is_cut = at == len(cells) - 1 and (lacks_numbers or not line.is_whole)
            return None if is_cut else cells[at]
        if "\t" in line.text or "  " not in line.text or "  " not in self._last_text.strip():
            return None
        # In columns of a fixed width, cells end where those of the line above do.
        ends, above = ([end for _, end in spans(text)] for text in (line.text, self._last_text))
        is_aligned = {*ends} <= {*above} or {*above} <= {*ends}
        is_placed = len(ends) == len(cells) and ends[: at + 1] == above[: at + 1]
        is_cut = not line.is_whole and at == len(cells) - 1
        return cells[at] if is_aligned and is_placed and not is_cut else None

    def _is_cut(self, cell: str) -> bool:
        """Whether the cell has only the beginning of the format that the rest of its column has."""
        usual, own = self._decimals, _decimals_of(cell)
        is_fixed = self._is_padded or self._count >= _ROWS_THAT_SHOW_A_FORMAT
        return is_fixed and usual is not None and own != usual and usual.startswith(own)

    def _learn(self, line: Line, cells: list[str], cell: str) -> None:
        if self.layout.fits(cells):
            if not self._count:
                self._rows.clear()
            self._rows.append(cells)
            self._last_text = line.text
        if not _THOUSAND.fullmatch(cell):
            self._marks.update(filter(cell.__contains__, ".,"))
        if not self._count or self._decimals is not None:
            own = _decimals_of(cell)
            self._decimals = own if not self._count or own == self._decimals else None
            self._is_padded |= len(own) > 2 and (cell.endswith("0") or "+" in own)
        self._count += 1


def _decimals_of(cell: str) -> str:
    """The form of a number from its point on, such as `.000E+00`."""
    return "".join(cell.partition(".")[1:]).translate(_ZEROED)


def _step(one: list[str], other: list[str]) -> tuple[int, float] | None:
    """The first of the leading columns in which two rows differ, and by how much."""
    for at, pair in enumerate(zip(one[:_COUNTERS], other, strict=False)):
        old, new = map(number_in, pair)
        if old is None or new is None:
            return None
        if new != old:
            return at, new - old
    return None
