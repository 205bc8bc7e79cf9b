"""What a parsed expression is made of: a list of instructions for a stack."""

import functools
import math
import operator
import statistics
from collections import ChainMap
from collections.abc import Callable, Iterable, KeysView, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfray.numerics.robust import soft_norm


class Operation(NamedTuple):
    """A function of the top `arguments` of the stack, for numbers and for arrays of them."""

    function: Callable[..., float]
    of_arrays: Callable[..., Any]
    arguments: int = 1
    reducer: str = ""  # its name, if it is one of the `REDUCERS`


class Vector(NamedTuple):
    """Stands for the one of these names whose entry is being computed."""

    entries: Sequence[str]


class Numbers(NamedTuple):
    """The same for constants."""

    entries: Sequence[float]


class Program(NamedTuple):
    """Numbers, names and operations in postfix order. With vectors, it has `width` entries."""

    instructions: tuple["Instruction", ...]
    width: int

    @property
    def operations(self) -> int:
        """How many instructions it takes to compute all entries."""
        inner = sum(each.operations for each in self.reductions)
        return len(self.instructions) * max(self.width, 1) + inner

    @property
    def reductions(self) -> list["Reduction"]:
        return [each for each in self.instructions if isinstance(each, Reduction)]

    @property
    def variables(self) -> dict[str, None]:
        """The names that any of its entries uses."""
        names: dict[str, None] = {}
        for item in self.instructions:
            if isinstance(item, str):
                names[item] = None
            elif isinstance(item, Vector):
                names |= dict.fromkeys(item.entries)
            elif isinstance(item, Reduction):
                names |= item.variables
        return names

    def substituted(self, others: Mapping[str, Any]) -> "Program":
        """With other names, or numbers, in the place of these names."""

        def replaced(item: Instruction) -> Any:
            if isinstance(item, Vector):
                return Vector([others.get(name, name) for name in item.entries])
            if isinstance(item, Reduction) and not item.variables.keys().isdisjoint(others.keys()):
                return Reduction(item.operation, [a.substituted(others) for a in item.arguments])
            return others.get(item, item) if isinstance(item, str) else item

        return Program(tuple(map(replaced, self.instructions)), self.width)


class Reduction:
    """One number from all entries of its arguments. The entries of a vector around it share it."""

    def __init__(self, operation: Operation, arguments: Sequence[Program]) -> None:
        self.operation, self.arguments = operation, arguments
        self.operations = sum(each.operations for each in arguments)

    @functools.cached_property
    def variables(self) -> dict[str, None]:
        return {name: None for each in self.arguments for name in each.variables}


class Entry:
    """One entry of a program's result, or all of it if that is no vector."""

    def __init__(self, program: Program, entry: int) -> None:
        self.program, self.entry = program, entry

    @property
    def parts(self) -> tuple[dict[str, None], list[Reduction]]:
        """The names that it uses outside its reductions, and those."""
        own = (
            item.entries[self.entry] if isinstance(item, Vector) else item
            for item in self.program.instructions
            if isinstance(item, str | Vector)
        )
        return dict.fromkeys(own), self.program.reductions

    @functools.cached_property
    def variables(self) -> KeysView[str]:
        """All names that it uses. A view, since a copy for each entry would be quadratic."""
        own, reductions = self.parts
        return ChainMap(own, *(each.variables for each in reductions)).keys()


Instruction = float | str | Vector | Numbers | Operation | Reduction


def variables_of(entries: Iterable[Entry]) -> set[str]:
    """The names that any of these uses."""
    names, reductions = set[str](), set[Reduction]()
    for entry in entries:
        own, shared = entry.parts
        names.update(own)
        reductions.update(shared)
    return names.union(*(each.variables for each in reductions))


def _of_all(reduce: Callable[[Sequence[Any]], Any], *values: Any) -> Any:
    return reduce(values)


def _reducing(
    name: str, of_numbers: Callable[..., float], of_arrays: Callable[..., Any]
) -> Operation:
    functions = functools.partial(_of_all, of_numbers), functools.partial(_of_all, of_arrays)
    return Operation(*functions, reducer=name)


def _mean(arrays: Sequence[Any]) -> Any:
    return sum(arrays) / len(arrays)


def _hypot(*arrays: Any) -> Any:
    return functools.reduce(np.hypot, arrays, 0.0)


def _soft_norm(values: Any) -> float:
    return soft_norm(np.array(values))[0]


def _soft_norms(arrays: Sequence[Any]) -> Any:
    return np.apply_along_axis(_soft_norm, -1, np.stack(np.broadcast_arrays(*arrays), axis=-1))


OPERATORS = {
    "Add": Operation(operator.add, np.add, 2),
    "Sub": Operation(operator.sub, np.subtract, 2),
    "Mult": Operation(operator.mul, np.multiply, 2),
    "Div": Operation(operator.truediv, np.divide, 2),
    "Pow": Operation(math.pow, np.power, 2),
    "USub": Operation(operator.neg, np.negative),
    "UAdd": Operation(operator.pos, np.positive),
}
_OF_ONE = "sqrt exp log log10 log2 sin cos tan asin acos atan sinh cosh tanh radians degrees"
_IN_NUMPY = {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}
FUNCTIONS = {"abs": Operation(abs, np.abs)} | {
    name: Operation(getattr(math, name), getattr(np, _IN_NUMPY.get(name, name)))
    for name in _OF_ONE.split()
}
REDUCERS = {
    "min": _reducing("min", min, functools.partial(functools.reduce, np.minimum)),
    "max": _reducing("max", max, functools.partial(functools.reduce, np.maximum)),
    "sum": _reducing("sum", math.fsum, sum),
    "mean": _reducing("mean", statistics.fmean, _mean),
    "hypot": Operation(math.hypot, _hypot, reducer="hypot"),
}
SOFT_NORM = _reducing("soft_norm", _soft_norm, _soft_norms)  # for fits: no expression names it
