"""From a saved spreadsheet to a header and rows of text, whatever program saved it."""

import csv
import itertools
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mfray.errors import InputError
from mfray.tables import delimited
from mfray.tables.text import decoded

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 100_000_000, 500_000, 10_000
_BYTES_SEARCHED = 1_000_000  # for the header, and for the words that tell the code page
_SEPARATORS = "\t;|, "
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp437", "latin-1", "utf-8"),
)


@dataclass(frozen=True)
class Sheet:
    """A table's header and rows, as text."""

    header: list[str]
    rows: list[tuple[str, list[str]]]  # where each is, as in "line 7", and a cell per column
    separator: str = ","


def read(path: Path, words: Iterable[str], recognises: Callable[[str], bool]) -> Sheet:
    """The table in a file that should hold `words`. Its header has the most recognised cells."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 10**6} MB. Keep only the better rows.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive. Save the sheet as CSV.")
    text, _ = decoded(data, _code_page(data[:_BYTES_SEARCHED], words), has_no_nul=True)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError("it is not text. Save the table as CSV.")
    if not text.strip():
        raise InputError("it is empty.")

    def recognised(cells: list[str]) -> int:
        return sum(map(recognises, set(cells[:MAX_COLUMNS])))

    separator, above, _ = delimited.best_record(text[:_BYTES_SEARCHED], _SEPARATORS, recognised)
    try:
        return _sheet(itertools.islice(delimited.records(text, separator), above, None), separator)
    except csv.Error as error:
        raise InputError(str(error)) from None


def _code_page(data: bytes, words: Iterable[str]) -> str:
    """The first code page that spells most of the study's words, since a file names none."""
    wanted = {folded(word) for word in words if not word.isascii()}

    def found_in(code_page: str) -> int:
        text = folded(data.decode(code_page, "replace"))
        return sum(word in text for word in wanted)

    return max(_CODE_PAGES, key=found_in) if wanted else _CODE_PAGES[0]


def folded(text: str) -> str:
    """The text without differences that nobody means: letter case, spacing and Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())


def _sheet(records: Iterator[tuple[int, list[str]]], separator: str) -> Sheet:
    _, header = next(records, (0, []))
    if separator == " " and header[0] in ("#", "%"):  # as NumPy writes it
        del header[0]
    width, titles, rows = len(header), set(header), []
    if width > MAX_COLUMNS:
        raise InputError(f"it has more than {MAX_COLUMNS:,} columns.")
    for line, cells in records:
        is_comment = f"{cells[0]} ".startswith("# ") and (separator == " " or len(cells) != width)
        if is_comment or cells == header:
            continue
        if len(cells) == width and set(cells) == titles:
            raise InputError(f"line {line} repeats the header in another order. Keep one order.")
        if any(map(str.strip, cells[width:])):
            hint = "With decimal commas, separate by semicolons." * (separator == ",")
            text = f"line {line} has {len(cells)} cells, but the header has {width}."
            raise InputError(f"{text} {hint or 'Name every column.'}")
        if separator == " " and len(cells) < width:
            raise InputError(
                f"line {line} has {len(cells)} of {width} cells, and spaces do not show which "
                "are missing. Write NaN in their place."
            )
        rows.append((f"line {line}", cells))
        if len(rows) > MAX_ROWS:
            raise InputError(f"it has more than {MAX_ROWS:,} rows. Keep only the better ones.")
    return Sheet(header, rows, separator)
