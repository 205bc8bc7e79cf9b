"""Matching the titles of a table's columns to the names that are wanted."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable

from mfray.errors import InputError, shown
from mfray.tables.sheet import Sheet
from mfray.tables.text import folded

_UNIT = re.compile(r"(?:\([^()]*\)|\[[^][]*\])$")
_LONGEST_TITLE = 1000


def spellings(title: str) -> list[str]:
    """Ever looser forms of a title: as it is, folded, and without a unit or word separators."""
    title = title[:_LONGEST_TITLE]
    plain = folded(title).lstrip("'#% ")
    squeezed = re.sub(r"[ _-]", "", plain)
    return [title.strip(), plain, squeezed, _UNIT.sub("", squeezed)]


def recogniser(wanted: Iterable[str]) -> Callable[[str], bool]:
    """A test of whether a title spells one of these, however loosely."""
    known = {form for title in wanted for form in spellings(title)} - {""}
    return lambda title: not known.isdisjoint(spellings(title))


def match(sheet: Sheet, free: dict[int, list[str]], titles: dict[str, str]) -> dict[str, int]:
    """By name, the column that spells its title most closely. Those leave `free`."""
    found: dict[str, int] = {}
    wanted = {name: spellings(title) for name, title in titles.items()}
    for looseness in range(max(map(len, free.values()), default=0)):
        columns, names = defaultdict(list), defaultdict(list)
        for index, forms in free.items():
            columns[forms[looseness]].append(index)
        for name in titles:
            if name not in found:
                names[wanted[name][min(looseness, 2)]].append(name)
        for form in filter(None, names):
            if not (indices := columns[form]):
                continue
            first, title = indices[0], shown(sheet.header[indices[0]])
            if len(names[form]) > 1:
                either = " or ".join(map(shown, names[form]))
                raise InputError(f"column {title} may be {either}. Spell it exactly.")
            for other in indices[1:]:
                if any(row[first : first + 1] != row[other : other + 1] for _, row in sheet.rows):
                    raise InputError(
                        f"columns {first + 1} ({title}) and {other + 1} differ, and both may be "
                        f"{shown(names[form][0])}. Rename or remove one."
                    )
            found[names[form][0]] = first
            for index in indices:
                del free[index]
    return found
