"""Numbers as spreadsheets write them: 1234.5, 1234,5, 1.234,5, 1 234,5 or 1,234.5."""

import math
import re
import unicodedata
from collections.abc import Iterable

from mfray.errors import InputError, shown
from mfray.tables.text import number_in, numbers_by_mark

_NO_VALUE = re.compile(r"|-+|\?|n\.a\.|#.*|[+-]?∞", re.I | re.S)
_LOOKALIKES = str.maketrans("\u2212\u2013\u2014\u2019", "---'")


class Exact(str):
    """A workbook's number as text, whose point is a decimal point whatever its neighbours show."""


def possible_values(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can read it. No value is NaN."""
    if isinstance(cell, Exact):
        return dict.fromkeys(".,", float(cell))
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES)
    text = text.strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):  # as in accounts
        text = f"-{text[1:-1]}"
    elif text.endswith("-") and text[-2:-1].isdigit():
        text = f"-{text[:-1]}"
    return dict.fromkeys(".,", math.nan) if _NO_VALUE.fullmatch(text) else numbers_by_mark(text)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell needs."""
    marks: set[str] = set()
    for cell in cells:
        could_add = ("," in cell and len(marks) < 2) or ("." in cell and marks != {"."})
        if could_add and len(found := possible_values(cell)) == 1:
            marks |= found.keys()
    return marks


def number(cell: str, marks: set[str], separator: str) -> float | None:
    """The cell's number, if any. `marks` are those that its column shows, or else its table."""
    if marks == {"."} and (value := number_in(cell, is_typed=True)) is not None:
        return value
    found = possible_values(cell)
    if len(found) < 2 or math.isnan(found["."]) or found["."] == found[","]:
        return next(iter(found.values()), None)
    if len(marks) == 1:
        return found[min(marks)]
    usual = "," if separator == ";" else "."
    if not marks and usual in cell:
        return found[usual]
    low, high = sorted(found.values(), key=abs)
    raise InputError(
        f"{shown(cell)} may be {low:g} or {high:g}. Save the numbers with one decimal mark "
        "throughout and no thousands separators, or with a fourth decimal."
    )
