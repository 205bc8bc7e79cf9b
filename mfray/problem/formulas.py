"""Derived outputs as functions of arrays, with their derivatives by forward differentiation.

Kinks may be rounded off. The largest of the pieces a then becomes the most that shares p, which
add up to 1, can make of p.a + width (1 - p.p) / 2. That has a continuous slope, is at most
width / 2 too large, and is exact where one piece leads by the width. |a| is max(a, -a).
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfray.numerics import Array, Indices
from mfray.numerics.robust import soft_norm
from mfray.problem.operations import Entry, Numbers, Operation, Program, Reduction, Vector

# From the result and the operands, to the derivative by each operand.
_SLOPES: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda y, a, b: (1.0, 1.0),
    np.subtract: lambda y, a, b: (1.0, -1.0),
    np.multiply: lambda y, a, b: (b, a),
    np.divide: lambda y, a, b: (1 / b, -y / b),
    np.power: lambda y, a, b: (b * a ** (b - 1), y * np.log(np.where(a > 0, a, 1.0))),
    np.negative: lambda y, a: (-1.0,),
    np.positive: lambda y, a: (1.0,),
    np.sqrt: lambda y, a: (0.5 / y,),
    np.exp: lambda y, a: (y,),
    np.log: lambda y, a: (1 / a,),
    np.log10: lambda y, a: (1 / (a * math.log(10)),),
    np.log2: lambda y, a: (1 / (a * math.log(2)),),
    np.sin: lambda y, a: (np.cos(a),),
    np.cos: lambda y, a: (-np.sin(a),),
    np.tan: lambda y, a: (1 + y * y,),
    np.arcsin: lambda y, a: ((1 - a * a) ** -0.5,),
    np.arccos: lambda y, a: (-((1 - a * a) ** -0.5),),
    np.arctan: lambda y, a: (1 / (1 + a * a),),
    np.sinh: lambda y, a: (np.cosh(a),),
    np.cosh: lambda y, a: (np.sinh(a),),
    np.tanh: lambda y, a: (1 - y * y,),
    np.radians: lambda y, a: (math.pi / 180,),
    np.degrees: lambda y, a: (180 / math.pi,),
}


class Dual(NamedTuple):
    """The values (k,) of a vector, and their derivatives (k, t) along t directions."""

    values: Array
    slopes: Array


class _Node(NamedTuple):
    """One operation of all entries at once, on the results of earlier nodes."""

    operation: Any  # a NumPy function, a reducer's name, numbers, or the slots that it reads
    operands: tuple[int, ...] = ()
    is_reduction: bool = False  # over the entries of its operands, and not for each entry


class Formulas:
    """The `wanted` derived outputs, as functions of `leaves`: the names that are not derived."""

    def __init__(self, derived: Mapping[str, Entry], wanted: Sequence[str]) -> None:
        programs, leaves = _needed(derived, wanted)
        self.leaves = [*leaves]
        slots = {name: at for at, name in enumerate(leaves)}
        self._nodes: list[_Node] = []
        self._stores: dict[int, tuple[Indices, Indices]] = {}  # a node's entries, and their slots
        compiled: dict[Reduction, int] = {}
        for program, names in programs:
            self._compile(program, slots, compiled)
            self._nodes.append(_Node(np.positive, (len(self._nodes) - 1,)))
            entries = np.array([derived[name].entry for name in names])
            self._stores[len(self._nodes) - 1] = entries, np.arange(len(names)) + len(slots)
            slots |= {name: len(slots) + at for at, name in enumerate(names)}
        self._size, self._wanted = len(slots), np.array([slots[name] for name in wanted])

    def _compile(
        self, program: Program, slots: Mapping[str, int], compiled: dict[Reduction, int]
    ) -> int:
        """Add the program's nodes, and return the number of the last."""
        stack: list[int] = []
        for item in program.instructions:
            if isinstance(item, Operation):
                node = _Node(item.reducer or item.of_arrays, tuple(stack[-item.arguments :]))
                del stack[-item.arguments :]
            elif isinstance(item, Reduction) and item in compiled:
                node = _Node(np.positive, (compiled[item],))
            elif isinstance(item, Reduction):
                operands = tuple(self._compile(each, slots, compiled) for each in item.arguments)
                node = _Node(item.operation.reducer, operands, is_reduction=True)
                compiled[item] = len(self._nodes)
            elif isinstance(item, Vector):
                node = _Node(np.array([slots[name] for name in item.entries]))
            elif isinstance(item, Numbers):
                node = _Node(Dual(np.array(item.entries), np.zeros((len(item.entries), 1))))
            else:
                node = _Node(np.array([slots[item]]) if isinstance(item, str) else item)
            stack.append(len(self._nodes))
            self._nodes.append(node)
        return stack[0]

    @property
    def has_roots(self) -> bool:
        """Whether a domain may end at a finite value. A logarithm or a quotient rises before."""
        for node in self._nodes:
            if node.operation is np.power:
                exponent = self._nodes[node.operands[1]].operation
                if not (isinstance(exponent, float) and exponent.is_integer()):
                    return True
            elif any(node.operation is root for root in (np.sqrt, np.arcsin, np.arccos)):
                return True
        return False

    def at(self, leaves: Dual, widths: Mapping[int, Array] | None = None) -> Dual:
        """The wanted outputs, with NaN where undefined. `widths` round the kinks off."""
        return self._run(leaves, lambda number, pieces: (widths or {}).get(number, 0.0))

    def kink_sizes(self, leaves: Dual) -> dict[int, Array]:
        """For each kink, how far it can rise over a step of length 1. Widths are shares of that."""
        sizes: dict[int, Array] = {}

        def measure(number: int, pieces: Dual) -> float:
            reaches = pieces.values + np.linalg.norm(pieces.slopes, axis=-1)
            sizes[number] = np.nan_to_num(reaches.max(axis=0) - pieces.values.max(axis=0))
            return 0.0

        self._run(leaves, measure)
        return sizes

    def _run(self, leaves: Dual, width_of: Callable[[int, Dual], Array | float]) -> Dual:
        directions, count = leaves.slopes.shape[1], len(self.leaves)
        values, slopes = np.empty(self._size), np.empty((self._size, directions))
        values[:count], slopes[:count] = leaves
        results: list[Dual] = []
        with np.errstate(all="ignore"):
            for number, (operation, numbers, is_reduction) in enumerate(self._nodes):
                operands = [results[each] for each in numbers]
                if isinstance(operation, np.ndarray):
                    result = Dual(values[operation], slopes[operation])
                elif isinstance(operation, float):
                    result = Dual(np.array([operation]), np.zeros((1, directions)))
                elif isinstance(operation, Dual):
                    result = Dual(operation.values, operation.slopes.repeat(directions, axis=1))
                elif operation in _SLOPES:
                    result = _applied(operation, operands)
                else:
                    if operation is np.abs:
                        operation, operands = "max", [operands[0], _negated(operands[0])]
                    pieces = _stacked(operands, is_reduction=is_reduction)
                    if operation == "min":
                        pieces = _negated(pieces)
                        result = _negated(_largest(pieces, width_of(number, pieces)))
                    elif operation == "max":
                        result = _largest(pieces, width_of(number, pieces))
                    else:
                        result = _added(operation, pieces)
                results.append(result)
                if number in self._stores:
                    entries, slots = self._stores[number]
                    values[slots], slopes[slots] = result.values[entries], result.slopes[entries]
        found = values[self._wanted]
        return Dual(np.where(np.isfinite(found), found, np.nan), slopes[self._wanted])


def _needed(
    derived: Mapping[str, Entry], wanted: Collection[str]
) -> tuple[list[tuple[Program, list[str]]], dict[str, None]]:
    """The programs to run in turn, each with the names of its entries, and the names they read."""
    programs: dict[int, tuple[Program, list[str]]] = {}
    for name, entry in derived.items():
        programs.setdefault(id(entry.program), (entry.program, []))[1].append(name)
    used, needed = dict.fromkeys(wanted), []
    for program, names in reversed(programs.values()):
        if not used.keys().isdisjoint(names):
            used |= program.variables
            needed.append((program, names))
    return needed[::-1], {name: None for name in used if name not in derived}


def _negated(dual: Dual) -> Dual:
    return Dual(-dual.values, -dual.slopes)


def _applied(function: Any, operands: Sequence[Dual]) -> Dual:
    values = function(*(each.values for each in operands))
    slopes = np.zeros((len(values), operands[0].slopes.shape[1]))
    factors = _SLOPES[function](values, *(each.values for each in operands))
    for factor, operand in zip(factors, operands, strict=True):
        slopes += np.where(np.isfinite(factor), factor, 0.0)[..., None] * operand.slopes
    return Dual(values, slopes)


def _stacked(operands: Sequence[Dual], *, is_reduction: bool) -> Dual:
    """As p pieces of each of k results: values (p, k) and slopes (p, k, t)."""
    parts: Iterator[tuple[Array, ...]] = zip(*operands, strict=True)
    if is_reduction:
        return Dual(*(np.concatenate(each)[:, None] for each in parts))
    return Dual(*(np.array(np.broadcast_arrays(*each)) for each in parts))


def _weighted(values: Array, shares: Array, pieces: Dual) -> Dual:
    return Dual(values, np.einsum("pk,pkt->kt", shares, pieces.slopes))


def _added(reducer: str, pieces: Dual) -> Dual:
    if reducer == "hypot":
        length = np.linalg.norm(pieces.values, axis=0)
        return _weighted(length, pieces.values / np.where(length > 0, length, 1), pieces)
    if reducer == "soft_norm":
        value, shares = soft_norm(pieces.values[:, 0])
        return _weighted(np.array([value]), shares[:, None], pieces)
    count = len(pieces.values) if reducer == "mean" else 1
    return Dual(pieces.values.sum(axis=0) / count, pieces.slopes.sum(axis=0) / count)


def _largest(pieces: Dual, width: Array | float) -> Dual:
    """The best shares are a projection onto the simplex (Martins and Astudillo, 2016)."""
    top = pieces.values.max(axis=0)
    heights = np.maximum((pieces.values - top) / np.maximum(width, 1e-300), -1)
    sums = np.cumsum(-np.sort(-heights, axis=0), axis=0)
    level = ((sums - 1) / np.arange(1, len(sums) + 1)[:, None]).max(axis=0)
    shares = np.maximum(heights - level, 0)
    rise = (shares * (heights - shares / 2)).sum(axis=0) + 0.5
    return _weighted(top + width * rise, np.nan_to_num(shares), pieces)
