"""The lines of a NOMAD parameter file: keywords, words, numbers, vectors and index ranges."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mfray.errors import InputError, shown
from mfray.formats.saved_text import plain, read_text
from mfray.tables.text import number_in

MAX_LINES = 100_000
T = TypeVar("T")

_PARAMETER = re.compile(r"^[ \t]*+(?:DIMENSION|X0|[A-Z]++_\w++)[ \t]++[^=\s]", re.I | re.M)
_TOML_TABLE = re.compile(r"^[ \t]*+\[[ \t]*+[a-z]", re.M)
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(#.*)|(["'])|([()\[\]]|[^\s()\[\]#]+)""")
_BRACKETS = (("(", ")"), ("[", "]"))
YES, NO = ("y", "yes", "true", "1"), ("n", "no", "false", "0")


@dataclass(frozen=True)
class Line:
    """One line of a parameter file: its keyword, and the rest as written."""

    number: int
    keyword: str  # in upper case
    rest: str

    def error(self, text: str) -> InputError:
        """An error that names this line."""
        return InputError(f"line {self.number}: {self.keyword[:80]}: {text}")

    def refuse(self, wanted: str) -> InputError:
        """An error that shows this line's value and what was `wanted`."""
        return self.error(f"found {shown(' '.join(self.words))}, expected {wanted}.")

    @property
    def words(self) -> list[str]:
        """The words after the keyword, without quotes and the comment. A bracket is a word."""
        words = []
        for match in _WORD.finditer(self.rest):
            if match[4]:
                raise self.error(f"the quote {match[4]} is never closed.")
            if not match[3]:
                words.append(match[1] or match[2] or match[5] or "")
        if not any(word.strip() for word in words):
            raise self.error("found no value after it.")
        return words

    def flag(self) -> bool:
        """The value as yes or no."""
        if (word := " ".join(self.words).lower()) not in YES + NO:
            raise self.refuse("yes or no")
        return word in YES

    def real(self, word: str | None = None) -> float | None:
        """The number in `word`, or in the line's only word. None is undefined."""
        word = " ".join(self.words) if word is None else word
        if word.lower() in ("-", "nan"):
            return None
        if (value := number_in(word, is_typed=True)) is None or math.isnan(value):
            text = f"found {shown(word)}, expected a number."
            if "," in word:
                text += " Write decimals with a point, and spaces between numbers."
            raise self.error(text)
        return value

    def count(self, least: int = 1) -> int | None:
        """A whole number, or None for no limit, which NOMAD 4 writes as INF and NOMAD 3 as -1."""
        value = self.real()
        if value is None or value in (math.inf, -1):
            return None
        if not (least <= value < 2**63 and value.is_integer()):
            raise self.refuse(f"a whole number from {least}")
        return int(value)

    def indices(self, word: str, dimension: int) -> range:
        """The variables that `*`, `i` or `i-j` names."""
        if word == "*":
            return range(dimension)
        if match := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word, re.A):
            first, last = int(match[1]), int(match[2] or match[1])
            if first <= last < dimension:
                return range(first, last + 1)
        raise self.error(
            f"found {shown(word)}, expected *, an index from 0 to {dimension - 1} or a range such "
            f"as 0-{dimension - 1}. A vector goes in brackets, as in ( 1 2 3 )."
        )

    def entries(self, words: list[str], dimension: int, read: Callable[[str], T]) -> dict[int, T]:
        """The values by index, from `( v0 v1 ... )`, `* v`, `i v` or `i-j v`."""
        if len(words) == 1 and words[0].startswith("*") and words[0] != "*":
            words = ["*", words[0][1:]]
        if (words[0], words[-1]) in _BRACKETS:
            if len(words) - 2 != dimension:
                raise self.error(f"found {len(words) - 2} values, but DIMENSION is {dimension}.")
            return dict(enumerate(map(read, words[1:-1])))
        if len(words) != 2:
            raise self.refuse(
                f"{dimension} values in brackets on one line, or *, an index or a range and then "
                "one value"
            )
        return dict.fromkeys(self.indices(words[0], dimension), read(words[1]))

    def points_in_file(self, name: str, folder: Path, dimension: int) -> list[list[str]]:
        """The words of each vector in a file beside the parameters."""
        try:
            text = plain(read_text(folder / name.removeprefix("$")))
        except OSError as error:
            raise self.error(
                f"cannot read the file {shown(name)}: {error.strerror}. Name a file beside the "
                "parameters, or give the values in brackets."
            ) from None
        except InputError as error:
            raise self.error(f"{shown(name)}: {error}") from None
        if "BB_OUTPUT_TYPE" in text:
            raise self.error(f"{shown(name)} is a cache file, and has no point to take.")
        words = re.sub(r"#.*|[()\[\]]", " ", text).split()
        if not words or len(words) % dimension:
            message = f"{shown(name)} has {len(words)} values, but DIMENSION is {dimension}."
            raise self.error(message)
        return [words[at : at + dimension] for at in range(0, len(words), dimension)]


class Lines:
    """A file's lines by keyword. It remembers which keywords were asked for."""

    def __init__(self, text: str) -> None:
        self.unread: dict[str, list[Line]] = {}
        rows = plain(text).split("\n")
        if len(rows) > MAX_LINES:
            raise InputError(f"it has more than {MAX_LINES} lines, the limit for NOMAD parameters.")
        for number, row in enumerate(rows, 1):
            if (match := re.match(r"\s*+([^\s#%][^\s#(\[]*)(.*)", row)) is not None:
                line = Line(number, match[1].upper(), match[2])
                self.unread.setdefault(line.keyword, []).append(line)

    def all(self, keyword: str) -> list[Line]:
        """A keyword's lines, which leave `unread`."""
        return self.unread.pop(keyword, [])

    def one(self, *spellings: str) -> Line | None:
        """The line of a keyword that may be given once, in any of its spellings."""
        lines = [line for keyword in spellings for line in self.all(keyword)]
        if len(lines) > 1:
            raise lines[1].error(f"line {lines[0].number} has set it already. Keep one of the two.")
        return lines[0] if lines else None

    def flag(self, *spellings: str, default: bool = False) -> bool:
        """A keyword's yes or no."""
        return line.flag() if (line := self.one(*spellings)) else default

    def count(self, *spellings: str) -> int | None:
        """A keyword's whole number, or None if it is absent or unlimited."""
        return line.count() if (line := self.one(*spellings)) else None


def is_nomad(text: str) -> bool:
    """Whether it has a keyword with a value but no `=`, and is not just a mistyped study."""
    text = plain(text)
    return bool(_PARAMETER.search(text)) and not _TOML_TABLE.search(text)
