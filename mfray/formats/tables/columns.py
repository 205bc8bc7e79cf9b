"""Which column of a table holds which of a study's names."""

import re
from collections import defaultdict

from mfray.errors import InputError, nearest, shown
from mfray.formats.tables.export import FIRST_COLUMNS
from mfray.problem.problem import Problem
from mfray.tables.sheet import Sheet, folded

_UNIT = re.compile(r"(?:\([^()]*\)|\[[^][]*\])$")
_LONGEST_TITLE = 1000


def spellings(title: str) -> list[str]:
    """Ever looser forms of a title: as it is, folded, and without a unit or word separators."""
    title = title[:_LONGEST_TITLE]
    plain = folded(title).lstrip("'#% ")
    squeezed = re.sub(r"[ _-]", "", plain)
    return [title.strip(), plain, squeezed, _UNIT.sub("", squeezed)]


class Columns:
    """A table's columns by name: `inputs`, `outputs` and `others`, which are an export's own."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._titles = {name: f"x.{name}" for name in problem.inputs}
        self._titles |= {name: f"y.{name}" for name in problem.simulator_of}
        titles = [*self._titles, *self._titles.values()]
        self._known = {form for title in titles for form in spellings(title)} - {""}
        self.inputs: dict[str, int] = {}
        self.outputs: dict[str, int] = {}
        self.others: dict[str, int] = {}
        self.unused: list[str] = []

    def recognises(self, title: str) -> bool:
        """Whether a title spells one of the study's names, however loosely."""
        return not self._known.isdisjoint(spellings(title))

    def find_in(self, sheet: Sheet) -> None:
        """Match the sheet's titles to the study's names."""
        free = {index: spellings(title) for index, title in enumerate(sheet.header)}
        own = {title: title for title in FIRST_COLUMNS}
        found = match(sheet, free, self._titles)
        # In an export, `cost` is what an evaluation cost, even if the study has such an output.
        self.others = match(sheet, free, own) if found else {}
        found |= match(sheet, free, {name: name for name in self._titles if name not in found})
        self.others = self.others or match(sheet, free, own)
        self.inputs = {name: found[name] for name in self._problem.inputs if name in found}
        self.outputs = {name: found[name] for name in self._problem.simulator_of if name in found}
        self.unused = [forms[0] for forms in free.values() if forms[0]]

    def missing(self, name: str) -> InputError:
        """The error for an input that has no column."""
        titles = {title.removeprefix("x."): title for title in self.unused[:1000]}
        close = nearest(name, titles)
        hint = f"Is it {shown(titles[close])}? Then rename that." if close else "Add one."
        if not (self.inputs or self.outputs):
            hint = f"No line has any of the study's names: the first is {shown(self.unused)}."
        return InputError(f"it has no column for {shown(name)}. {hint}")


def match(sheet: Sheet, free: dict[int, list[str]], titles: dict[str, str]) -> dict[str, int]:
    """By name, the column that spells its title most closely. Those leave `free`."""
    found: dict[str, int] = {}
    wanted = {name: spellings(title) for name, title in titles.items()}
    for looseness in range(4):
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
