"""Splitting delimited text into cells: a saved table, or a line that a simulator printed."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

_RECORDS_SEARCHED = 200
_END = "\0"  # a last line, which an open quote would swallow


def records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record that has anything in it, with the line on which it starts. Raises `csv.Error`."""
    lines: Iterable[str] = io.StringIO(f"{text}\n{_END}", newline="")
    if separator == " ":
        lines = (re.sub(r"[ \t]+", " ", line.strip()) for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " "), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise csv.Error
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(f"line {line}: a quote is never closed, or a cell is huge.") from None


def best_record(
    text: str, separators: str, score: Callable[[list[str]], int]
) -> tuple[str, int, list[str]]:
    """The separator, position and cells of the first record with the highest score above 0.

    The caller knows what it looks for. `csv.Sniffer` goes by regularity instead, and fails on
    titles, comments, short rows and decimal commas.
    """
    best, found = 0, (",", 0, [text])
    for separator in separators:
        with contextlib.suppress(csv.Error):  # it comes up again if this is the right separator
            searched = itertools.islice(records(text, separator), _RECORDS_SEARCHED)
            for position, (_, cells) in enumerate(searched):
                points = score(cells)
                # A title may well name the variables, so spaces must separate little else.
                is_prose = separator == " " and best and 2 * points <= len(cells)
                if points > best and not is_prose:
                    best, found = points, (separator, position, cells)
    return found


def advice_on_extra_cells(separator: str) -> str:
    """What to do about a row with more cells than its header."""
    if separator == ",":
        return "With decimal commas, separate by semicolons."
    return "Name every column."
