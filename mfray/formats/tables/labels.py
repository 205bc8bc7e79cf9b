"""Choices and fidelities, however a table spells them."""

import math
from collections import defaultdict
from collections.abc import Iterable

from mfray.errors import InputError, shown
from mfray.formats.tables.export import cell_of
from mfray.problem.placeholders import spelled
from mfray.records import Value
from mfray.tables import numerals
from mfray.tables.text import folded


class Labels:
    """A look-up of choices or fidelities by cell, however they are spelt there."""

    def __init__(self, values: Iterable[Value | None]) -> None:
        self._values = [value for value in values if value is not None]
        self._exact = {spelled(value): value for value in self._values}
        self._exact |= {cell_of(value): value for value in self._values}
        self._loose: defaultdict[str, set[Value]] = defaultdict(set)
        for text, value in self._exact.items():
            self._loose[folded(text)].add(value)

    def find(self, cell: str) -> Value | None:
        """The value that a cell names, if any. Raises `InputError` if it may be several."""
        if cell in self._exact:
            return self._exact[cell]
        numbers = numerals.possible_values(cell).values()
        pairs = ((v, n) for v in self._values if not isinstance(v, str) for n in numbers)
        equal = (value for value, number in pairs if math.isclose(value, number))
        found = self._loose.get(folded(cell)) or set[Value](equal)
        if len(found) > 1:
            either = " or ".join(sorted(map(shown, found)))
            raise InputError(f"{shown(cell)} may be {either}. Spell it exactly.")
        return next(iter(found), None)
