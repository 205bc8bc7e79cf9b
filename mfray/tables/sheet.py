"""From a saved spreadsheet to a header and rows of text, whatever program saved it."""

import csv
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from mfray.errors import InputError, shown
from mfray.tables import delimited, workbook
from mfray.tables.text import decoded
from mfray.tables.workbook import Record

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 100_000_000, 500_000, 10_000
BYTES_SEARCHED, RECORDS_SEARCHED = 1_000_000, 1000  # for the header
SEPARATORS = "\t;|, "
_NOT_UNICODE = (
    " The file is not UTF-8, so it was read as Windows-1252. If that garbles a name or a choice, "
    "save it as UTF-8."
)


@dataclass(frozen=True)
class Sheet:
    """A table's header and rows, as text."""

    header: list[str]
    rows: list[tuple[str, list[str]]]  # where each is, as in "line 7", and a cell per column
    separator: str = ","
    encoding_advice: str = ""  # to add to a message about a name or a choice that does not match


def content_of(path: Path) -> bytes:
    """The bytes of a table's file."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 10**6} MB. Keep fewer rows.")
    return content


def text_of(content: bytes) -> tuple[str, str]:
    """The text of a file that is no workbook, and its `Sheet.encoding_advice`."""
    text, encoding = decoded(content, "cp1252", has_no_nul=True)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not text. Save the table as CSV.")
    if not text.strip():
        raise InputError("it is empty.")
    return text, _NOT_UNICODE if encoding == "cp1252" else ""


def read(path: Path, recognises: Callable[[str], bool]) -> Sheet:
    """The table whose header has the most recognised cells. `book.xlsx#Runs` names a sheet."""

    def recognised(cells: list[str]) -> int:
        return sum(map(recognises, set(cells[:MAX_COLUMNS])))

    file, _, sheet = path.name.partition("#")
    if file and sheet and not os.path.exists(path):
        path = path.with_name(file)
    else:
        sheet = ""
    content = content_of(path)
    if workbook.is_workbook(content):
        return _best_sheet(workbook.sheets(content, path.name, sheet or None), path, recognised)
    if sheet:
        raise InputError(f"{file} is no workbook, so it has no sheet {shown(sheet)}.")
    text, advice = text_of(content)
    separator, above, _ = delimited.best_record(text[:BYTES_SEARCHED], SEPARATORS, recognised)
    records = itertools.islice(delimited.records(text, separator), above, None)
    try:
        return replace(_sheet(records, separator, "line"), encoding_advice=advice)
    except csv.Error as error:
        raise InputError(str(error)) from None


def _best_sheet(
    sheets: dict[str, list[Record]], path: Path, recognised: Callable[[list[str]], int]
) -> Sheet:
    scores = {
        name: [recognised(cells) for _, cells in records[:RECORDS_SEARCHED]]
        for name, records in sheets.items()
    }
    most = max(map(max, scores.values()))
    name, *others = (name for name, each in scores.items() if most in each)
    if others and most:
        raise InputError(
            f"the sheets {', '.join(map(shown, [name, *others]))} each have the study's columns. "
            f"Name one, as in {shown(f'{path.name}#{name}')}."
        )
    return _sheet(iter(sheets[name][scores[name].index(most) :]), ",", "row")


def _sheet(records: Iterator[Record], separator: str, noun: str) -> Sheet:
    _, header = next(records, (0, []))
    if separator == " " and header[0] in ("#", "%"):  # as NumPy writes it
        del header[0]
    width, titles, rows = len(header), set(header), []
    if width > MAX_COLUMNS:
        raise InputError(f"it has more than {MAX_COLUMNS:,} columns.")
    for line, cells in records:
        may_be_cells = separator != " " and len(cells) == width and any(cells[1:])
        is_comment = f"{cells[0]} ".startswith("# ") and not may_be_cells
        if is_comment or cells == header:
            continue
        if len(cells) == width and set(cells) == titles:
            raise InputError(f"{noun} {line} repeats the header in another order. Keep one order.")
        if any(map(str.strip, cells[width:])):
            text = f"{noun} {line} has {len(cells)} cells, but the header has {width}."
            raise InputError(f"{text} {delimited.advice_on_extra_cells(separator)}")
        if separator == " " and len(cells) < width:
            raise InputError(
                f"{noun} {line} has {len(cells)} of {width} cells, and spaces do not show which "
                "are missing. Write NaN in their place."
            )
        rows.append((f"{noun} {line}", cells))
        if len(rows) > MAX_ROWS:
            raise InputError(f"it has more than {MAX_ROWS:,} rows. Keep only the better ones.")
    return Sheet(header, rows, separator)
