"""Finding numbers in what a command printed. Where that would take a guess, it fails instead."""

import json
import re
from collections.abc import Sequence
from typing import Any

from mfray.errors import SimulatorFailure, shown
from mfray.tables.delimited import best_record
from mfray.tables.text import number_in, numbers_by_mark, visible

_JSON_STARTS_TRIED = 50
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int)\d\d\(([^()]{1,40})\)")
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")
_PAIR = re.compile(
    r"""['"]? ([^\s=:,;'"]++) ['"]? \s*+ [=:] \s*+ ((?:[^\s=:,;]|,\d)++)
    (?: \s++ [^\s\d=:,;]++ (?=[,;]|$) )?  # a unit
    [,;\s]*+""",
    re.VERBOSE,
)
# A unit may follow a number after a space, but not more of the number.
_NUMBER_GOES_ON = re.compile(r"\d{3}\b|[ed][+-]\d|[x*\u00d7]\s*10", re.I)


class Printout:
    """What a command printed, as the lines that have anything in them."""

    def __init__(self, text: str) -> None:
        lines = _NUMPY_SCALAR.sub(r"\1", visible(text)).splitlines()
        self.lines = [line.strip() for line in lines if line.strip().strip(",;")]

    def last_row(self, names: Sequence[str]) -> dict[str, float] | None:
        """One number per name from the very end, in their order or that of a header above them."""
        if (row := self._row_under_header(names)) is not None:
            return row
        numbers = _numbers(self.lines[-1])
        if numbers is None or len(numbers) != len(names):
            numbers = self._wrapped_row(len(names))
        return None if numbers is None else dict(zip(names, numbers, strict=True))

    def _row_under_header(self, names: Sequence[str]) -> dict[str, float] | None:
        """As in a CSV file. Other columns may hold anything, and an empty cell is not computed."""
        if len(self.lines) < 2:
            return None
        title, line = self.lines[-2:]
        header = _spelled_as(names, _cells(title.lstrip("#% ")))
        if not any(header) or len(cells := _cells(line)) != len(header):
            return None
        named = [(name, cell) for name, cell in zip(header, cells, strict=True) if name]
        row = {n: v for n, cell in named if (v := cell_number(cell or "nan", line)) is not None}
        if len(row) == len(named) == len(names):
            return row
        is_table = len(row) == len(named) and len(header) == len(names) and re.search("[,;]", title)
        if is_table and any(f not in (None, n) for f, n in zip(header, names, strict=True)):
            raise SimulatorFailure(
                f"the header {shown(title)} names only some of the outputs, and in other places. "
                f"Name them all, or write them in the order {', '.join(names)}"
            )
        return None

    def _wrapped_row(self, count: int) -> list[float] | None:
        """Over several lines, where it is clear which: those in brackets, or all that there are."""
        lines = self.lines[-count - 2 :]
        opening = [index for index, line in enumerate(lines) if line.startswith("[")]
        if opening and lines[-1].endswith("]"):
            lines = lines[opening[-1] :]
        elif len(self.lines) > count:
            return None
        numbers = _numbers(" ".join(lines)) if len(lines) > 1 else None
        return numbers if numbers is not None and len(numbers) == count else None

    def describe_last_line(self) -> str:
        """The last line and what is wrong with it, for a message."""
        line = self.lines[-1]
        numbers = _numbers(line)
        words = re.split(r"[\s;]+", line[:1000])
        found = "" if numbers is None else f", which has {len(numbers)} numbers"
        if any("," in word and _number(word) is not None for word in words):
            found += " (a comma may separate numbers or their digits: write decimal points)"
        return shown(line) + found

    def named_values(self, names: Sequence[str]) -> dict[str, float]:
        """The last value of each name. `name: value` counts only where no line has `=`."""
        for sign in "=:":
            pairs = [pair for line in self.lines if sign in line for pair in _pairs(line, sign)]
            # A colon is common in prose, as in "stress: see the log".
            found = {word: text for word, text in pairs if sign == "=" or _is_bare_number(text)}
            # Another letter case, as Fortran's, counts only where the name itself is absent.
            spelled = zip(_spelled_as(names, list(found)), found.values(), strict=True)
            texts = {name: text for name, text in spelled if name}
            texts |= {name: found[name] for name in names if name in found}
            if texts:
                return {name: _value(name, text) for name, text in texts.items()}
        return {}

    def json_object(self) -> dict[str, Any] | None:
        """The JSON object that ends last; of nested ones, the outermost."""
        starts = [index for index, line in enumerate(self.lines) if line.startswith("{")]
        best, best_rest = None, float("inf")
        for index in reversed(starts[-_JSON_STARTS_TRIED:]):
            text = "\n".join(self.lines[index:])
            try:
                document, end = json.JSONDecoder().raw_decode(text)
            except (ValueError, RecursionError):
                continue
            if len(text) - end <= best_rest:
                best, best_rest = document, len(text) - end
        return best


def _cells(line: str) -> list[str]:
    """One separator per line: "1,5 2,5" has decimal commas and must not read as four numbers."""
    has_tabs = re.search(r"[^,\s] *\t", line[:1000])
    if ";" not in line and (has_tabs or "," not in line):
        return [cell.strip('"') for cell in line.split()]
    return [cell.strip() for cell in best_record(line, ";,", lambda cells: min(len(cells), 2))[2]]


def _numbers(line: str) -> list[float] | None:
    line = line.removeprefix("[1] ")  # R numbers its lines
    if line[:1] + line[-1:] in ("[]", "()"):
        line = line[1:-1].strip()
    cells = _cells(line)
    numbers = []
    for cell in cells[:-1] if cells[-1:] == [""] else cells:
        if (number := cell_number(cell, line)) is None:
            return None
        numbers.append(number)
    return numbers


def cell_number(cell: str, line: str) -> float | None:
    """A cell's number. 1,234 may be a thousand, unless semicolons show a decimal comma."""
    is_doubtful = _has_two_values(cell) and (";" not in line[:1000] or "." in line[:1000])
    return None if is_doubtful else _number(cell)


def _number(word: str) -> float | None:
    return number_in(_INNER_COMMA.sub(".", word))


def _has_two_values(word: str) -> bool:
    return "," in word and len(numbers_by_mark(word)) == 2


def _spelled_as(names: Sequence[str], words: Sequence[str]) -> list[str | None]:
    """The name that each word is, in any letter case unless two names differ only in that."""
    exact, folded = set(names), {name.casefold(): name for name in names}
    if len(folded) < len(exact):
        folded = {}
    return [word if word in exact else folded.get(word.casefold()) for word in words]


def _pairs(line: str, sign: str) -> list[tuple[str, str]]:
    """Several only if the line holds nothing else, so that "max stress = 3" is not stress."""
    inner = line[1:-1].strip() if line[0] + line[-1] == "{}" else line
    if line.count(sign) > 1 or inner != line:
        pairs, at = [], 0
        while match := _PAIR.match(inner, at):
            pairs.append((match[1], match[2]))
            at = match.end()
        if at == len(inner):
            return pairs
    name, _, rest = line.rpartition(sign)
    return [(name.strip(), rest.strip())]


def _is_bare_number(text: str) -> bool:
    words = text.split(maxsplit=2)
    return 0 < len(words) <= 2 and _number(words[0].rstrip(",;")) is not None


def _value(name: str, text: str) -> float:
    word, following, *_ = [*text.split(maxsplit=1), "", ""]
    word = word.rstrip(",;").strip("\"'")
    if _has_two_values(word):
        message = f"{name} is {shown(word)}, where the comma may mark decimals or thousands."
        raise SimulatorFailure(f"{message} Write a decimal point and no groups, as under LC_ALL=C")
    number = _number(word)
    if number is None or _NUMBER_GOES_ON.match(following):
        raise SimulatorFailure(f"{name} is {shown(text)}, expected one number")
    return number
