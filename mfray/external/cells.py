"""A value that comes back with a result, and whether it is still the one that went out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mfray.errors import InputError, advice, shown
from mfray.formats.tables.export import cell_of
from mfray.formats.tables.labels import Labels
from mfray.problem import schema
from mfray.problem.placeholders import spelled
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice, Variable
from mfray.records import Value
from mfray.tables import numerals
from mfray.tables.text import number_in

_COARSEST_DIGIT = 0.01  # of a value's scale. Rounding to a coarser one is a change
_SINGLE_PRECISION = 1e-7
_DOUBLE_PRECISION = 1e-14  # spreadsheets keep 15 digits


@dataclass(frozen=True)
class Cell:
    """A value as text. `marks` and `separator` are as for `numerals.number`."""

    text: str
    marks: set[str] = field(default_factory=lambda: {"."})
    separator: str = ","
    may_be_rounded: bool = False
    encoding_advice: str = ""

    @classmethod
    def of(cls, value: Any) -> Self:
        """A value that a program gave, which is meant exactly."""
        value = value.item() if isinstance(value, np.generic) else value
        return cls(cell_of(value) if isinstance(value, str | float) else shown(value))

    @property
    def _has_exponent(self) -> bool:
        return "e" in self.text.lower()

    def number(self) -> float | None:
        """Its number, if any."""
        return numerals.number(self.text, self.marks, self.separator)

    def shows(self, value: Value | None, width: float = math.inf, floor: float = 1.0) -> bool:
        """Whether it is this value, or a spreadsheet's rounding of it.

        The digit that is rounded to must be small beside the `width` of the value's range, and
        beside the value itself or the `floor`, whichever is larger.
        """
        if self.text in (cell_of(value), spelled(value)):
            return True
        if value is None or isinstance(value, str | bool):
            return Labels([value]).find(self.text) is not None
        numbers = numerals.possible_values(self.text)
        if len(numbers) > 1 and len(self.marks) == 1:
            numbers = {mark: numbers[mark] for mark in self.marks}
        if not self.may_be_rounded:
            return value in numbers.values()
        digit = _COARSEST_DIGIT * min(width, max(abs(value), floor))
        if not self._has_exponent:  # nothing else hides digits before the point
            digit = min(digit, 1.0)
        noise = max(_SINGLE_PRECISION * min(abs(value), width), _DOUBLE_PRECISION * abs(value))
        return any(_is_rounding(each, value, digit, noise) for each in numbers.values())

    def label(self, labels: Sequence[Value], asked: Value) -> Value:
        """The one of these choices or fidelities that it names."""
        if (found := Labels([*dict.fromkeys([asked, *labels])]).find(self.text)) is not None:
            return found
        # A spreadsheet turns the text 007 into the number 7.
        number = number_in(asked, is_typed=True) if isinstance(asked, str) else asked
        if number is not None and self.shows(number):
            return asked
        hint = advice(self.text, map(spelled, labels))
        raise InputError(f"found {shown(self.text)}. {hint}{self.encoding_advice}")

    def value(self, variable: Variable, asked: Value) -> Value:
        """The variable's value, which is `asked` unless it has been changed."""
        if isinstance(variable, Choice):
            return self.label(variable.values, asked)
        if variable.fixed is not None:
            if not self.shows(asked):
                raise InputError(f"found {shown(self.text)}, but it is fixed at {asked}.")
            return asked
        lower, upper = variable.ends
        scale = upper - lower, 0.0 if variable.scale == "log" else 1.0
        # Another point of a grid is a change, however near, unless an exponent hides its digits.
        if self.shows(asked, *scale) and (self._has_exponent or not variable.discrete):
            return asked
        if Cell(self.text, set()).shows(asked) and len(self.marks) != 1:
            return asked  # 4,375 is ambiguous only if neither reading was asked for
        number = self.number()
        if number is None or not math.isfinite(number):
            raise InputError(f"found {shown(self.text)}, expected a number.")
        nearest = variable.value_at(variable.coordinate_of(min(max(number, lower), upper)))
        if nearest == number:
            return nearest
        for candidate in (asked, nearest):
            if math.isclose(number, float(candidate)) or self.shows(candidate, *scale):
                return candidate
        if not lower <= number <= upper:
            raise InputError(
                f"found {self.text}, outside its bounds, {lower:g} to {upper:g}. If that is what "
                "was tested, widen them first with mfray ask RUN --pending --set."
            )
        raise InputError(f"found {self.text}, which it cannot take. The nearest is {nearest}.")


def cells_of(problem: Problem, x: Any) -> dict[str, Cell]:
    """By plain name, the values that a program has given."""
    if not isinstance(x, Mapping):
        raise schema.refuse(x, "a dict from names to values", "x")
    for name in problem.layout.vectors.keys() & x.keys():
        if np.shape(x[name]) != (size := len(problem.layout.vectors[name]),):
            raise schema.refuse(x[name], f"a list of {size} values", name)
    return {n: Cell.of(value) for n, value in problem.layout.flat(x).items() if value is not None}


def _is_rounding(number: float, value: float, coarsest_digit: float, noise: float) -> bool:
    if not math.isfinite(number):
        return False
    if abs(number - value) <= noise:
        return True
    if not coarsest_digit:
        return False
    fewest = math.ceil(-math.log10(coarsest_digit) - 1e-9)
    for decimals in range(fewest, fewest + 17):
        if round(number, decimals) == number:
            return abs(number - value) <= 0.5 * 10.0**-decimals + noise
    return False
