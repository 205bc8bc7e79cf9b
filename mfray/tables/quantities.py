"""A measured cell: a number, perhaps with its unit, or a gap."""

import math
import re
import unicodedata

from mfray.tables import numerals, times

_WITH_UNIT = re.compile(r"(.{0,40}?\d[.,]?)\s*((?:[^\W\d_]|[%‰°℃])[\w%°/^*·.]{0,11})")
_IN_TITLE = re.compile(r"(?:\(([^()]*)\)|\[([^][]*)\]|/([^/]*))\s*$")
_PREFIXES = ("", *"pnuμmcdhkMG")
_SHARES = ("%", "‰", "ppm")


def split(cell: str) -> tuple[str, str]:
    """The number and its unit. Any other cell is all number."""
    if numerals.possible_values(cell):
        return cell, ""
    found = _WITH_UNIT.fullmatch(cell.strip())
    if found and numerals.possible_values(found[1]):
        return found[1], unicodedata.normalize("NFKC", found[2])
    return cell, ""


def is_gap(cell: str) -> bool:
    """Whether the cell is empty, or says that there is no value."""
    values = numerals.possible_values(cell).values()
    return bool(values) and not any(map(math.isfinite, values))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit, or a time."""
    values = numerals.possible_values(split(cell)[0]).values()
    return any(map(math.isfinite, values)) or times.is_time(cell)


def is_text(cell: str) -> bool:
    """Whether the cell is neither a value nor a gap."""
    return not (is_value(cell) or is_gap(cell))


def unit_in(title: str) -> str:
    """What stands where a title has its unit, as in `U (V)`, `U [V]` and `U / V`."""
    found = _IN_TITLE.search(unicodedata.normalize("NFKC", title))
    return "".join(found.groups("")).strip() if found else ""


def differ_in_size(unit: str, other: str) -> bool:
    """Whether two units surely differ, as V does from mV and %. Brackets hold other words too."""
    if unit in _SHARES or other in _SHARES:
        return unit != other and other != "" and (unit != "" or other in _SHARES)
    stems = [{each.removeprefix(p) for p in _PREFIXES} - {""} for each in (unit, other)]
    return unit != other and bool(stems[0] & stems[1])
