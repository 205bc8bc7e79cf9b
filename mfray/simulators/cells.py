"""One line of a solver's table: its cells, and which of them stands under a column's title."""

import contextlib
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mfray.tables.text import number_in, numbers_by_mark

BLANKS = " "  # as a separator, any run of spaces and tabs
Span = tuple[int, int]

_DECIMAL = r"(?:\d++\.\d*+|\.\d++)(?:[ed][+-]?\d++)?"
_TOUCHING = re.compile(rf"[+-]?(?:{_DECIMAL}|\d++)(?:[+-]{_DECIMAL})++", re.I)
_MAY_TOUCH = re.compile(r"[+-](?<=[\d.][+-])\d*+\.")
_BEFORE_SIGN = re.compile(r"(?<=[\d.])(?=[+-]\d*+\.)")
_VECTOR = re.compile(r"\(\s*+[+-]?(?:[\d.][\d.e+-]*+|nan|inf),?\s++[+-]?(?:[\d.]|nan|inf)", re.I)
_BRACKETS = re.compile(r"([a-z]\w*+\([^\s()]*+\))|[()]", re.I)  # but for those of mag(U)
_REMARK = re.compile(r"\s[#%!]\s.*\S")
_COMMENT = re.compile(r"\s*(?:[%!]|#(?![A-Z/0]+[!?]|N/A))")  # #NUM! is a spreadsheet's cell
_RULE = re.compile(r"[\s|+:#%!]*+[-=_]{2}[-=_\s|+:]*+")
_ERROR = re.compile(r"err(?:or)?\W?\d*|fail(?:ed|ure)?|diverged|undef(?:ined)?|#\S+|\?+", re.I)
_UNIT = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")


def is_comment(text: str) -> bool:
    """Whether the line begins with a comment's mark."""
    return _COMMENT.match(text) is not None


def is_rule(text: str) -> bool:
    """Whether the line is only drawn, as under a header."""
    return _RULE.fullmatch(text) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, or stands for "not computed"."""
    return number_in(cell) is not None or ("," in cell and bool(numbers_by_mark(cell)))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, or what a program writes where it has none."""
    return is_number(cell) or _ERROR.fullmatch(cell) is not None


def has_only_units(text: str) -> bool:
    """Whether the line is like `[s] [MPa]`."""
    return not _UNIT.sub("", text).strip(" \t,;|-#%!")


def has_vectors(text: str) -> bool:
    """Whether numbers stand together in brackets, as in OpenFOAM's `(1 0 0)`."""
    return "(" in text and _VECTOR.search(text) is not None


def uncommented(text: str) -> str:
    """The line with spaces for a comment's mark, so that everything keeps its place."""
    return text.lstrip("#%! ").rjust(len(text))


def split(text: str, separator: str) -> list[str]:
    """The cells. Between blanks, each entry of a vector is one, and so are numbers that touch."""
    if separator != BLANKS:
        if separator == "|":
            text = text.strip().removeprefix("|").removesuffix("|")
        return _delimited(text, separator)
    text = _REMARK.sub("", text)
    if has_vectors(text):
        text = _BRACKETS.sub(lambda match: match[1] or " ", text)
    words = _words(text)
    if "," in text:  # as between the halves of ngspice's complex numbers
        words = [word.removesuffix(",") for word in words if word != ","]
    if _MAY_TOUCH.search(text):
        words = [cell for word in words for cell in _parted(word)]
    return words or [""]


def _words(text: str) -> list[str]:
    return _delimited(text.replace("\t", " ").strip(), " ") if '"' in text else text.split()


def _parted(word: str) -> list[str]:
    return _BEFORE_SIGN.split(word) if _TOUCHING.fullmatch(word) else [word]


def _delimited(text: str, separator: str) -> list[str]:
    cells = text.split(separator)
    if '"' in text:
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def without_empty_end(cells: list[str], width: int = 1) -> list[str]:
    """The cells without those beyond `width` that a closing separator leaves."""
    end = len(cells)
    while end > width and not cells[end - 1]:
        end -= 1
    return cells[:end]


def spans(text: str) -> list[Span]:
    """Where each word of the line begins and ends."""
    return [word.span() for word in re.finditer(r"\S+", text)]


def overlap(one: Span, other: Span) -> int:
    """The number of characters that two spans share."""
    return max(min(one[1], other[1]) - max(one[0], other[0]), 0)


@dataclass(frozen=True)
class Layout:
    """How the rows of one table divide into cells, and which of those is wanted."""

    separator: str
    width: int
    at: tuple[int, ...]  # several if a title is repeated
    ruled: tuple[Span, ...] = ()  # each column's piece of the rule under the header
    title: Span | None = None  # where the cell must stand, if only spacing told the titles apart

    def cells(self, text: str) -> list[str]:
        """A line's cells. Tabs separate them where that gives the width, and else only pad them."""
        if self.separator not in (BLANKS, "\t"):
            return without_empty_end(split(text, self.separator), self.width)
        if "\t" in text:
            tabbed = without_empty_end(split(text, "\t"), self.width)
            if len(tabbed) == self.width:
                return [cell.removesuffix(",") for cell in tabbed]
        cells = split(text, BLANKS)
        if len(cells) > self.width and len(words := _words(text)) == self.width:
            return words  # a label such as 0.5-1.0
        return cells

    def fits(self, cells: list[str]) -> bool:
        """Whether there is a cell for each column, and after those at most a remark."""
        return len(cells) >= self.width and not any(map(is_value, cells[self.width :]))

    def under_rule(self, text: str) -> str | None:
        """The word that stands under the wanted column's piece of the rule, and no other's."""
        if not self.ruled or "\t" in text:
            return None
        words, own = spans(text), self.ruled[self.at[0]]
        if own == self.ruled[-1] and words[-1][0] >= own[1]:  # the last title may mean any of them
            return None
        under = [[word for word in words if overlap(word, piece)] for piece in self.ruled]
        found = [word for each in under for word in each]
        is_aligned = len(found) == len(set(found)) and all(len(each) <= 1 for each in under)
        if not is_aligned or not under[self.at[0]]:
            return None
        start, end = under[self.at[0]][0]
        is_cut = end == len(text) and end < own[1]
        return None if is_cut else text[start:end]


def layouts_under(header: str, rule: str, column: str) -> Iterator[Layout]:
    """Each way to divide a header into titles of which one is `column`, the likeliest first."""
    text = uncommented(header)
    padded = []
    for separator in filter(text.__contains__, ";,|\t"):
        titles = without_empty_end(split(text, separator))
        if not (at := _positions(titles, column)):
            continue
        if separator == "\t" and not all(titles[1:]):  # two tabs are more often padding
            padded.append(Layout(separator, len(titles), at))
        else:
            yield Layout(separator, len(titles), at)
    yield from _layouts_between_blanks(text, rule, column)
    yield from padded


def _layouts_between_blanks(text: str, rule: str, column: str) -> Iterator[Layout]:
    pieces = tuple(spans(uncommented(rule)))
    if titles := _titles_over(text, pieces):
        if at := _positions(titles, column):
            yield Layout(BLANKS, len(titles), at, ruled=pieces)
        return
    words = _words(text)
    ungrouped = [word.strip('()"') for word in words]  # as in (total_x total_y total_z)
    without_units = [word for word in words if not _UNIT.fullmatch(word)]
    for titles in (words, ungrouped, without_units):
        if at := _positions(titles, column):
            yield Layout(BLANKS, len(titles), at)
    phrases = list(re.finditer(r"\S+(?: \S+)*", text))
    if at := _positions([phrase[0] for phrase in phrases], column):
        title = None if " " in column else phrases[at[0]].span()
        yield Layout(BLANKS, len(phrases), at, title=title)


def _titles_over(text: str, pieces: tuple[Span, ...]) -> list[str]:
    """The words above each piece of a rule, or nothing if the rule does not mark the columns."""
    if len(pieces) < 2 or "\t" in text:
        return []
    titles: dict[Span, list[str]] = {piece: [] for piece in pieces}
    for word in spans(text):
        shared, piece = max((overlap(word, piece), piece) for piece in pieces)
        if not shared:
            return []
        titles[piece].append(text[word[0] : word[1]])
    return [" ".join(words) for words in titles.values()] if all(titles.values()) else []


def _positions(titles: list[str], column: str) -> tuple[int, ...]:
    """Another letter case counts only where the name itself is absent."""
    if {"=", ":"} & {*titles}:
        return ()
    exact = tuple(at for at, title in enumerate(titles) if title == column)
    folded = column.casefold()
    return exact or tuple(at for at, title in enumerate(titles) if title.casefold() == folded)


def shape_of(text: str, above: str) -> tuple[str, list[str]]:
    """The separator and cells of a first row, where no title is known. `above` may be a header."""
    if has_vectors(text) and not {";", "|"} & {*text} and "," not in text.partition("(")[0]:
        return BLANKS, split(text, BLANKS)
    above = uncommented(above)
    marks = [mark for mark in ";|,\t" if mark in text]
    options = {mark: without_empty_end(split(text, mark)) for mark in (*marks, BLANKS)}
    for mark in marks:
        width = len(without_empty_end(split(above, mark)))
        cells = without_empty_end(split(text, mark), width)
        if mark in above and len(cells) == width > 1 and all(split(above, mark)[1:width]):
            return mark, cells
    for mark in marks:
        if mark in ";|":
            return mark, options[mark]
    words = options[BLANKS]
    is_titled = len(words) > 1 and len(split(above, BLANKS)) == len(words)
    if "," in options and "\t" not in options:
        # 2 200,5 has a decimal comma, and 2024-01-05 12:00,3 has none.
        has_decimal_comma = len(words) > 1 and any(
            "," in word and is_number(word) for word in words
        )
        if not has_decimal_comma:
            return ",", options[","]
    if "\t" in options and not is_titled and "" in options["\t"][1:]:
        return "\t", options["\t"]
    return BLANKS, words
