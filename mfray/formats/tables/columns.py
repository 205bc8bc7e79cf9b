"""Which column of a table holds which of a study's names."""

from mfray.errors import InputError, nearest, shown
from mfray.formats.tables.export import FIRST_COLUMNS, RESTARTED_FROM
from mfray.problem.problem import Problem
from mfray.tables.sheet import Sheet
from mfray.tables.titles import match, recogniser, spellings


class Columns:
    """A table's columns by name: `inputs`, `outputs` and `others`, which are an export's own."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._titles = {name: f"x.{name}" for name in problem.inputs}
        self._titles |= {name: f"y.{name}" for name in problem.simulator_of}
        self.recognises = recogniser([*self._titles, *self._titles.values()])
        self._encoding_advice = ""
        self.inputs: dict[str, int] = {}
        self.outputs: dict[str, int] = {}
        self.others: dict[str, int] = {}
        self.unused: list[str] = []

    def find_in(self, sheet: Sheet) -> None:
        """Match the sheet's titles to the study's names."""
        free = {index: spellings(title) for index, title in enumerate(sheet.header)}
        own = {title: title for title in (*FIRST_COLUMNS, RESTARTED_FROM)}
        found = match(sheet, free, self._titles)
        # In an export, `cost` is what an evaluation cost, even if the study has such an output.
        self.others = match(sheet, free, own) if found else {}
        found |= match(sheet, free, {name: name for name in self._titles if name not in found})
        self.others = self.others or match(sheet, free, own)
        self.inputs = {name: found[name] for name in self._problem.inputs if name in found}
        self.outputs = {name: found[name] for name in self._problem.simulator_of if name in found}
        self.unused = [forms[0] for forms in free.values() if forms[0]]
        self._encoding_advice = sheet.encoding_advice

    def require(self, name: str) -> None:
        """Raise `InputError` if this input has no column."""
        if name in self.inputs:
            return
        titles = {title.removeprefix("x."): title for title in self.unused[:1000]}
        close = nearest(name, titles)
        hint = f"Is it {shown(titles[close])}? Then rename that." if close else "Add one."
        if not (self.inputs or self.outputs):
            hint = f"No line has any of the study's names: the first is {shown(self.unused)}."
        raise InputError(f"it has no column for {shown(name)}. {hint}{self._encoding_advice}")
