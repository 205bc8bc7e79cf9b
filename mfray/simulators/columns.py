"""A column of a solver's output, from all the tables that have it.

Each row gives its value or a miss, and none is passed over: an earlier row would then stand.
"""

import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mfray.simulators import cells as line_cells
from mfray.simulators.cells import BLANKS, Layout, is_comment, is_number, is_rule, is_value
from mfray.simulators.table import (
    Break,
    Line,
    Sequel,
    Table,
    Unplaced,
    are_titles,
    is_footer,
    is_label,
    is_message,
    is_mostly_numbers,
)

_UNIT_ROWS = 2  # lines of text right under a header, which do not begin another table
_ANY_SEPARATOR = r"[\s,;]+"
_ROWS_OF_A_MAIN_TABLE = 5
_UNCLEAR = "these rows may be another table's, so give after, or a pattern"


class Found(NamedTuple):
    """A row, and its value. That is None if it has no number, or for the reason given."""

    line: Line
    value: float | None
    reason: str = ""


class _Reader:
    """What both kinds of column share: following a table through the breaks in it."""

    def __init__(self) -> None:
        self._table: Table | None = None
        self._break = Break()
        self._sequel = Sequel.SAME_TABLE

    def _open(self, layout: Layout, line: Line, *, has_header: bool) -> Found:
        self._table = Table(layout, line, self._break, has_header=has_header)
        self._break, self._sequel = Break(), Sequel.SAME_TABLE
        return _found(self._table, line)

    def _follow(self, line: Line) -> Iterator[Found]:
        table, text = self._table, line.text
        if is_rule(text):
            return
        is_text = not text.strip() or is_comment(text)
        if table is None or is_text or not table.resembles_row(line, self._break):
            self._break.add(text)
            return
        if self._break:
            sequel = table.sequel(line, self._break)
            # An empty line among rows of doubtful origin does not settle whose they are.
            if self._break.texts or self._sequel is not Sequel.UNCLEAR:
                self._sequel = sequel
            self._break = Break()
        if self._sequel is Sequel.SAME_TABLE:
            yield _found(table, line)
        elif self._sequel is Sequel.UNCLEAR:
            yield Found(line, None, _UNCLEAR)


def _found(table: Table, line: Line) -> Found:
    try:
        return Found(line, table.value_in(line))
    except Unplaced as unplaced:
        return Found(line, None, str(unplaced))


@dataclass
class _Header:
    """A line with the wanted title. It may as well be prose, until a row fits under it."""

    line: Line
    layouts: list[Layout]
    is_known: bool  # it is ruled, or shares other titles with the last header
    lines_below: int = 0
    has_gap_below: bool = False
    misfit: Found | None = None  # the first row under it that did not fit

    @property
    def has_numbered_misfit(self) -> bool:
        return self.misfit is not None and not is_label(self.misfit.line.text.split()[0])


class NamedColumn(_Reader):
    """The column with this title, under each header that has it."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self._title, self._folded = title, title.casefold()
        self._headers: deque[_Header] = deque(maxlen=3)  # since the last row
        self._last_header = ""

    def read(self, lines: Iterable[Line]) -> Iterator[Found]:
        """Each row in these lines. A later call goes on where this one ends."""
        for line in lines:
            if self._folded in line.text.casefold() and self._is_header(line):
                self._break.add(line.text)
            elif self._headers and (found := self._first_row(line)):
                yield from found
            else:
                for each in self._follow(line):
                    self._headers.clear()
                    yield each

    def begin_appended_part(self) -> None:
        """Go on under the old part's header. Its closing lines do not part it from new rows."""
        self._break = Break()
        for header in self._headers:
            header.misfit = None

    def misfit(self) -> Found | None:
        """If no header has had a row that fits, the first that did not."""
        misfits = [header.misfit for header in self._headers if header.misfit]
        return misfits[-1] if misfits and self._table is None else None

    def _is_header(self, line: Line) -> bool:
        text, table = line.text, self._table
        layouts = list(line_cells.layouts_under(text, "", self._title))
        if not layouts and " " not in self._title:  # one of several words may need the rule below
            return False
        is_repeated = text.split() == self._last_header.split()
        if (
            self._headers
            and not is_comment(text)
            and all(map(is_number, re.split(_ANY_SEPARATOR, text.strip())))
        ):
            return False  # the first row, where the title is a number
        if table and not is_repeated and not is_comment(text):
            if is_message(text) and not self._shares_titles(text):
                return False
            if any(any(map(is_number, each.cells(text))) for each in layouts or [table.layout]):
                return False  # a row or a summary, with the title as a label
        self._headers.append(_Header(line, layouts, is_repeated or self._shares_titles(text)))
        return True

    def _shares_titles(self, text: str) -> bool:
        own, last = ({*re.findall(r"\w+", each.casefold())} for each in (text, self._last_header))
        return bool(own & last - {*re.findall(r"\w+", self._folded)})

    def _first_row(self, line: Line) -> list[Found]:
        """What the line gives if it begins a table under one of the headers."""
        text, latest = line.text, self._headers[-1]
        if is_rule(text):
            if latest.lines_below <= _UNIT_ROWS:
                latest.layouts = list(line_cells.layouts_under(latest.line.text, text, self._title))
                latest.is_known |= latest.line.number == line.number - 1
            return []
        if text.strip() and not is_comment(text):
            fitting = [(h, each) for h in self._headers if (each := self._layout_for(h, line))]
            if fitting:
                return self._begin(fitting, line)
            if misfit := self._misfit(latest, line):
                if latest.is_known and self._table:
                    return [misfit]
                latest.misfit = latest.misfit or misfit
        self._pass(text)
        return []

    def _begin(self, fitting: list[tuple[_Header, Layout]], line: Line) -> list[Found]:
        header, layout = fitting[-1]
        if is_comment(header.line.text):  # which may be a remark under the header
            above = [each for h, each in fitting if not is_comment(h.line.text)]
            if above and above[-1].at != layout.at:
                return [Found(line, None, "two lines above it have that title, in other places")]
        self._headers.clear()
        self._last_header = header.line.text
        found = self._open(layout, line, has_header=True)
        return [header.misfit, found] if header.misfit else [found]

    def _layout_for(self, header: _Header, line: Line) -> Layout | None:
        for layout in header.layouts:
            cells, at = layout.cells(line.text), layout.at[0]
            is_delimited = layout.separator != BLANKS
            if not any(map(is_value, cells)) or is_footer(cells[0]) or "=" in cells:
                continue
            if is_label(cells[0]) and header.has_numbered_misfit:  # what follows those rows
                continue
            if not layout.fits(cells):
                is_short = layout.separator in ",;|" and max(at, 1) < len(cells) < layout.width
                is_ruled = is_mostly_numbers(cells) and layout.under_rule(line.text)
                if not (is_short or is_ruled):
                    continue
            elif not (is_delimited or header.is_known or self._is_plausible(layout, line, cells)):
                continue
            if layout.title and not _stands_under(layout.title, line.text, at):
                continue
            return layout
        return None

    def _is_plausible(self, layout: Layout, line: Line, cells: list[str]) -> bool:
        """Whether this is a first row, if what stands above it may be prose."""
        table = self._table
        if table is None:
            return not is_label(cells[0]) or is_value(cells[layout.at[0]])
        own = table.layout.cells(line.text)
        goes_on = table.layout.fits(own) and table.advances(own)
        return not (goes_on or is_label(cells[0]))

    def _misfit(self, header: _Header, line: Line) -> Found | None:
        for layout in header.layouts:
            cells = layout.cells(line.text)
            is_row = is_mostly_numbers(cells) or is_mostly_numbers(line.text.split())
            if is_row and not is_message(line.text) and not header.lines_below > _UNIT_ROWS:
                where = f"the {layout.width} titles of line {header.line.number}"
                return Found(line, None, f"its cells do not match {where}")
        return None

    def _pass(self, text: str) -> None:
        """Go past a line that is no row. Other titles end a header that has had no rows."""
        for header in list(self._headers):
            if not text.strip():
                header.has_gap_below = True
                continue
            header.lines_below += 1
            is_apart = header.has_gap_below or header.lines_below > _UNIT_ROWS
            is_other = any(are_titles(text, each.separator, each.width) for each in header.layouts)
            if is_apart and is_other and not line_cells.has_only_units(text):
                header.layouts = []


def _stands_under(title: line_cells.Span, text: str, at: int) -> bool:
    return any(line_cells.overlap(title, word) for word in line_cells.spans(text)[at : at + 1])


class NumberedColumn(_Reader):
    """The column with this number, in the table that begins at line `start` and in its repeats."""

    def __init__(self, number: int, start: int, *, after: bool) -> None:
        super().__init__()
        self._number, self._start, self._after = number, start, after

    def read(self, lines: Iterable[Line]) -> Iterator[Found]:
        """Each row in these lines."""
        own, others, first_other = 1, 0, None
        for line, following in itertools.pairwise(itertools.chain(lines, [Line(0, "")])):
            if line.number == self._start:
                yield self._begin(line, following.text)
                continue
            for found in self._follow(line):
                own += 1
                yield found
            if not self._after and self._is_in_table_of_another_width(line):
                others, first_other = others + 1, first_other or line
        # The first table may then be only a summary of the input.
        if first_other and others > max(own, _ROWS_OF_A_MAIN_TABLE):
            reason = f"a longer table follows that of line {self._start}, so choose one with after"
            yield Found(first_other, None, reason)

    def _is_in_table_of_another_width(self, line: Line) -> bool:
        if self._table is None or self._sequel is not Sequel.OTHER_TABLE or self._break:
            return False
        width = len(line_cells.shape_of(line.text, "")[1])
        return abs(self._number) <= width != self._table.layout.width

    def _begin(self, line: Line, following: str) -> Found:
        separator, width = self._shape(line.text, following)
        at = self._number - 1 if self._number > 0 else width + self._number
        has_header = are_titles(self._break.last, separator, width)
        found = self._open(Layout(separator, width, (at,)), line, has_header=has_header)
        if separator == "\t" and not has_header:
            self._sequel = Sequel.UNCLEAR
            return Found(line, None, "two tabs may be padding or an empty cell")
        return found

    def _shape(self, text: str, following: str) -> tuple[str, int]:
        """The separator and the width. The first row may be the damaged one."""
        above = self._break.last
        shapes = [line_cells.shape_of(each, above) for each in (text, following)]
        for separator, cells in shapes:
            is_row = any(map(is_value, cells)) and len(cells) >= abs(self._number)
            if is_row and are_titles(above, separator, len(cells)):
                return separator, len(cells)
        separator, cells = shapes[0]
        if len(shapes[1][1]) == len(cells) >= abs(self._number):
            return separator, len(cells)
        # A lone row that disagrees with the line above: is that a header, or only a caption?
        title_separator, titles = line_cells.shape_of(line_cells.uncommented(above), "")
        is_csv = title_separator == separator != BLANKS and f"{separator} " not in above
        ends, title_ends = ({end for _, end in line_cells.spans(each)} for each in (text, above))
        has_hole = "  " in text.strip() and (ends <= title_ends or len(titles) == len(cells) + 1)
        is_header = is_csv or has_hole or len(cells) < abs(self._number)
        is_titles = are_titles(above, title_separator, len(titles))
        if is_header and is_titles and len(titles) >= abs(self._number):
            return title_separator, len(titles)
        return separator, len(cells)


class _Row(NamedTuple):
    number: int
    shape: tuple[bool, int]  # whether it begins with a label, and its width
    has_header: bool
    titles: int  # on the line right above it, whether or not they are as many as its cells


def first_row(lines: Iterable[Line], number: int, *, after: bool) -> int:
    """The line at which the first table with such a column begins, or 0.

    Lines like `Nodes 120`, or a lone row of counts, may stand before it, unless the user has said
    what it comes `after`. They are the table only where there is no other.
    """
    before, opening = Break(), None
    firsts: dict[tuple[bool, int], int] = {}  # the first line of each shape
    seen: Counter[tuple[bool, int]] = Counter()
    previous: _Row | None = None  # on the line above
    headed = 0  # the first row right under titles
    for line in lines:
        opening = opening or line.number  # what is left of the line on which `after` matched
        if is_rule(line.text):
            continue
        if (row := _row_in(line, before)) is None:
            before.add(line.text)
            previous = None
            continue
        above, previous = previous, row
        is_labelled, width = row.shape
        if row.titles >= abs(number) and not above:
            headed = headed or line.number
        if width < abs(number):
            continue
        if row.has_header and above:
            return above.number
        if after and line.number != opening:
            return line.number
        is_repeated = above is not None and above.shape == row.shape
        if not is_labelled and (row.has_header or row.titles > width or is_repeated):
            return firsts.get(row.shape, line.number)
        if row.has_header and (width > 2 or re.search(r"[#,;|\t]", before.last)):
            return line.number
        firsts.setdefault(row.shape, line.number)
        seen[row.shape] += 1
        if above:
            before = Break()
    numeric = [start for (is_labelled, _), start in firsts.items() if not is_labelled]
    if numeric:
        return numeric[0]
    if not seen or (headed and max(seen.values()) == 1):
        return headed
    return firsts[seen.most_common(1)[0][0]]


def _row_in(line: Line, before: Break) -> _Row | None:
    above = before.last
    if is_comment(line.text) or not line.text.strip():
        return None
    separator, cells = line_cells.shape_of(line.text, above)
    is_labelled = is_label(cells[0])
    has_header = bool(above) and are_titles(above, separator, len(cells))
    values = sum(map(is_value, cells))
    has_values = 2 * values >= len(cells) if is_labelled and separator == BLANKS else values > 0
    if is_footer(cells[0]) or not (is_mostly_numbers(cells) or (has_header and has_values)):
        return None
    separator, titles = line_cells.shape_of(line_cells.uncommented(above), "")
    is_headed = above and not before.ends_with_gap and are_titles(above, separator, len(titles))
    return _Row(line.number, (is_labelled, len(cells)), has_header, len(titles) if is_headed else 0)
