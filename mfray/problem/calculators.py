"""Computing expressions: plainly, with a bound on the rounding error, or for many points."""

import contextlib
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from mfray.numerics import Array
from mfray.problem.operations import Entry, Numbers, Operation, Program, Reduction, Vector

T = TypeVar("T")
_UNDEFINED = (ArithmeticError, ValueError, KeyError, TypeError)
_MOST_MOVED_IN_TURN = 100  # operands, since each move costs a pass over all of them


class _Calculator(ABC, Generic[T]):
    """Computes expressions on the values `x`, and each reduction that they share only once."""

    def __init__(self, x: Mapping[str, Any]) -> None:
        self._x = x
        self._reduced: dict[Reduction, T | None] = {}

    @abstractmethod
    def _load(self, value: Any) -> T: ...

    @abstractmethod
    def _apply(self, operation: Operation, operands: Sequence[T]) -> T: ...

    def _run(self, program: Program, entry: int) -> T:
        stack: list[T] = []
        for item in program.instructions:
            if isinstance(item, Operation):
                stack[-item.arguments :] = [self._apply(item, stack[-item.arguments :])]
            elif isinstance(item, str):
                stack.append(self._load(self._x[item]))
            elif isinstance(item, Vector):
                stack.append(self._load(self._x[item.entries[entry]]))
            elif isinstance(item, Numbers):
                stack.append(self._load(item.entries[entry]))
            elif isinstance(item, Reduction):
                stack.append(self._reduce(item))
            else:
                stack.append(self._load(item))
        return stack[0]

    def _reduce(self, reduction: Reduction) -> T:
        if reduction not in self._reduced:
            self._reduced[reduction] = None  # which stays if it turns out to be undefined
            operands = [
                self._run(argument, entry)
                for argument in reduction.arguments
                for entry in range(max(argument.width, 1))
            ]
            self._reduced[reduction] = self._apply(reduction.operation, operands)
        if (value := self._reduced[reduction]) is None:
            raise ValueError("undefined")
        return value


class Values(_Calculator[float]):
    """At one point."""

    def of(self, expression: Entry) -> float | None:
        """The value, or None where it is undefined, or where a name has none."""
        try:
            value = self._run(expression.program, expression.entry)
        except _UNDEFINED:
            return None
        return value if math.isfinite(value) else None

    def _load(self, value: Any) -> float:
        return float(value)

    def _apply(self, operation: Operation, operands: Sequence[float]) -> float:
        return operation.function(*operands)


class RoundedValues(_Calculator[tuple[float, float]]):
    """At one point, with a running error analysis."""

    def of(self, expression: Entry) -> tuple[float, float] | None:
        """The value and a bound on its rounding error, or None where it is undefined."""
        try:
            value, error = self._run(expression.program, expression.entry)
        except _UNDEFINED:
            return None
        # An overflow on the way must not make everything pass for rounding.
        return (value, error if math.isfinite(error) else 0.0) if math.isfinite(value) else None

    def _load(self, value: Any) -> tuple[float, float]:
        return (number := float(value)), _rounding(number)

    def _apply(
        self, operation: Operation, operands: Sequence[tuple[float, float]]
    ) -> tuple[float, float]:
        """Each operand's error is pushed through the function in turn."""
        values = [value for value, _ in operands]
        result = operation.function(*values)
        error = _rounding(result)
        if len(operands) > _MOST_MOVED_IN_TURN:
            # A reduction is monotonic in its operands or in their sizes, so all may move at once.
            is_of_sizes = operation.function is math.hypot
            moved = [(abs(v) if is_of_sizes else v) + own_error for v, own_error in operands]
            return result, error + abs(operation.function(*moved) - result)
        for index, (value, own_error) in enumerate(operands):
            if own_error:
                with contextlib.suppress(ArithmeticError, ValueError):
                    moved = [*values[:index], value + own_error, *values[index + 1 :]]
                    error += abs(operation.function(*moved) - result)
        return result, error


class Columns(_Calculator[Any]):
    """At many points: `x` has an array for each name."""

    def of(self, expression: Entry) -> Array:
        """The values, which are not finite where it is undefined."""
        with np.errstate(all="ignore"):
            return np.asarray(self._run(expression.program, expression.entry), dtype=float)

    def _load(self, value: Any) -> Any:
        return value

    def _apply(self, operation: Operation, operands: Sequence[Any]) -> Any:
        return operation.of_arrays(*operands)


def _rounding(value: float) -> float:
    return 0.0 if value.is_integer() else sys.float_info.epsilon * abs(value)
