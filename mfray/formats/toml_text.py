"""TOML as people type and paste it, with advice where it cannot be read."""

import itertools
import re
import tomllib
from typing import Any

from mfray.errors import InputError
from mfray.formats.saved_text import plain

MAX_DEPTH = 20
_MAX_REPARSED = 10**8  # characters, since each piece of typography takes one more parse

# A string in typographic quotes, or any other character that is not plain.
_TYPOGRAPHY = re.compile(
    r"""[\u201c-\u201e]([^\u201c\u201d"\n]*+)[\u201c\u201d"]"""
    r"""|[\u2018-\u201a]([^\u2018\u2019'\n]*+)[\u2018\u2019']|\u00ab[^\u00bb\n]*+\u00bb|[^\t -~]"""
)
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""")
_HINTS = {
    r"\\": "Write a path with / or in 'single quotes'.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "Put a digit on both sides of a point, as in 0.5 or 5.0.",
    r"\b(True|False|TRUE|FALSE|Inf|INF)\b": "Write true, false and inf in lower case.",
    r"^[^=]*=\s*(?!(true|false|inf)\b)([A-Za-z]|\d+[a-df-z])": "Put text in quotes.",
    r"^[^=]*=\s*\{[^}]*$": "Keep a table in braces on one line.",
    r"^```": "Remove the lines of backticks.",
    r"^\s*(//|;|%)": "Begin a comment with #.",
    r"[\u201c\u2018\u2212\u00a0]": "Type its quotes, minus signs and spaces as plain ones.",
}
_TOO_DEEP = f"its tables and lists nest more than {MAX_DEPTH} deep, the limit for a study."


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a TOML text. Raises `InputError`, with advice where there is any."""
    if _LONG_KEY.search(plain(text)):  # tomllib takes quadratic time over the parts of a key
        raise InputError(_TOO_DEEP)
    try:
        table = _loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    level: list[Any] = [table]
    for _ in range(MAX_DEPTH):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return table


def _loads(text: str) -> dict[str, Any]:
    """Parse, making typography plain only where tomllib stops at it: never inside a string."""
    lines = text.split("\n")
    for attempt in itertools.count():
        try:
            return tomllib.loads("\n".join(lines))
        except ValueError as error:
            message = str(error)
        at = re.search(r"\(at line (\d+), column (\d+)\)$", message)
        row, column = (int(at[1]) - 1, int(at[2]) - 1) if at else (text.rstrip().count("\n"), 0)
        line = lines[row]
        mended = line[:column] + _TYPOGRAPHY.sub(_mended, line[column:], count=1)
        is_in_string = message.startswith(("Illegal character", "Found invalid character"))
        if not at or is_in_string or mended == line or attempt * len(text) > _MAX_REPARSED:
            break
        lines[row] = mended
    context = _context(message, line.strip()[:120]) if "(at " in message else ""
    raise InputError(f"not valid TOML: {message:.200}.{context}")


def _mended(piece: re.Match[str]) -> str:
    inner = piece[1] or piece[2]
    return plain(piece[0][0]) + inner + plain(piece[0][-1]) if inner else plain(piece[0])


def _context(message: str, line: str) -> str:
    code = line.partition("#")[0]
    hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, code)), "")
    is_syntax = not message.startswith(("Cannot", "Duplicate"))
    return f" {hint} Found: {line}" if hint and is_syntax else f" Found: {line}"
