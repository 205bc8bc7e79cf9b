"""The sheets of an Excel or OpenDocument workbook, as rows of text."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from mfray.errors import InputError, InputNote, advice, shown
from mfray.tables.numerals import Exact
from mfray.tables.text import folded

Record = tuple[int, list[str]]  # the number of a row or a line, and its cells
_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_CELLS = 20_000_000
_RECALCULATE = b'fullCalcOnLoad="1"'
_UNCALCULATED = re.compile(rb'(<c r="\w+")[^>]*><f[^>]*>[^<]*</f><v(?: ?/>|>0?</v>)')
_AS_TEXT = rb'\1 t="inlineStr"><is><t>error: a formula without a value</t></is>'  # not a footer


def is_workbook(content: bytes) -> bool:
    """Whether a file begins as workbooks do. Instruments give plain text the ending .xls too."""
    return content.startswith((_ZIP, _COMPOUND_FILE))


def sheets(content: bytes, file: str, wanted: str | int | None) -> dict[str, list[Record]]:
    """By name, the rows with anything in them: of the `wanted` sheet, or of each visible one."""
    import python_calamine as calamine

    try:
        marked = _with_formulas_as_text(content)
        book = calamine.load_workbook(io.BytesIO(marked or content))
        names = [
            each.name
            for each in book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
            and (wanted is not None or each.visible == calamine.SheetVisibleEnum.Visible)
        ]
        found = {
            name: _records(book.get_sheet_by_name(name, load_merged_cells=False))
            for name in (names if wanted is None else [_named(names, wanted)])
        }
    except (calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        text = f"it is no workbook, or a damaged one, or it has a password ({error})."
        raise InputError(text) from None
    if not any(found.values()):
        raise InputError("it is empty." if wanted is None else f"sheet {shown(wanted)} is empty.")
    if marked:
        note = (
            f"{file}: a program has saved its formulas without their values. "
            "To use those cells, open the workbook and save it again."
        )
        warnings.warn(InputNote(note), stacklevel=1)
    return {name: records for name, records in found.items() if records}


def _named(names: list[str], wanted: str | int) -> str:
    for name in names:
        if folded(name) == folded(str(wanted)):
            return name
    if isinstance(wanted, int) and wanted <= len(names):
        return names[wanted - 1]
    raise InputError(f"it has no sheet {shown(wanted)}. {advice(wanted, names)}", ["sheet"])


def _records(sheet: Any) -> list[Record]:
    last_row, last_column = sheet.end or (0, 0)
    if (last_row + 1) * (last_column + 1) > _MAX_CELLS:
        raise InputError(f"sheet {shown(sheet.name)} has more than {_MAX_CELLS:,} cells.")
    rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    records = ((number, [*map(_text, row)]) for number, row in enumerate(rows, 1))
    return [(number, cells) for number, cells in records if any(map(str.strip, cells))]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, int | float):
        return Exact(repr(cell).removesuffix(".0"))
    return str(getattr(cell, "value", cell))  # an error, such as #N/A, has its text there


def _with_formulas_as_text(content: bytes) -> bytes | None:
    """The workbook with a text in place of each formula that has no value. None if all have one.

    Libraries leave it to Excel to calculate them, mark the file so, and save nothing or 0.
    """
    if not content.startswith(_ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names or _RECALCULATE not in archive.read("xl/workbook.xml"):
            return None
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as changed:
            formulas = 0
            for name in names:
                part, count = _UNCALCULATED.subn(_AS_TEXT, archive.read(name))
                changed.writestr(name, part)
                formulas += count
    return copy.getvalue() if formulas else None
