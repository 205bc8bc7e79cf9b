"""The text of a study or a parameter file, however an editor saved it."""

import codecs
import re
import warnings
from pathlib import Path

from mfray.errors import InputError, InputNote
from mfray.tables.text import decoded

MAX_BYTES = 10 * 2**20

# What word processors, PDFs and web pages put in place of plain characters.
_PLAIN = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)


def read_text(path: Path) -> str:
    """The file's text, with plain line ends. Raises `OSError`, or `InputError` if it has none."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 2**20} MB, the limit for a study file.")
    text, encoding = decoded(content.removeprefix(codecs.BOM_UTF8), "cp1252", has_no_nul=True)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text or text.startswith("{\\rtf"):
        raise InputError("this is not plain text. Save it as plain text, in UTF-8.")
    if encoding == "cp1252":
        line = content.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        note = (
            f"{path}: line {line} is not UTF-8, so the file is read as Windows-1252. If that "
            "garbles a name or a choice, save it as UTF-8."
        )
        warnings.warn(InputNote(note), stacklevel=1)
    return re.sub(r"\r\r?\n|\r", "\n", text)


def plain(text: str) -> str:
    """The text with ASCII in place of typographic quotes, minus signs and spaces."""
    return text.translate(_PLAIN)
