"""Arithmetic on named values. The text is parsed into a list of operations and never run."""

import ast
import contextlib
import copy
import itertools
import math
import operator
import re
import statistics
import sys
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

from mfray.errors import InputError, advice, shown

_Function = Callable[..., float]
MAX_LENGTH = 20_000
# Below what Python's parser holds, which varies with its version and the depth of the call.
MAX_BRACKETS = 100
MAX_DEPTH = 2000
_MAX_OPERATIONS = 200_000
_TOO_DEEP = (
    f"found a chain of more than {MAX_DEPTH} operations, which is the limit. "
    "Group the terms of a long sum in brackets."
)


class _Operation(NamedTuple):
    function: _Function
    arguments: int


_OPERATORS: dict[type[ast.AST], _Operation] = {
    ast.Add: _Operation(operator.add, 2),
    ast.Sub: _Operation(operator.sub, 2),
    ast.Mult: _Operation(operator.mul, 2),
    ast.Div: _Operation(operator.truediv, 2),
    ast.Pow: _Operation(math.pow, 2),
    ast.USub: _Operation(operator.neg, 1),
    ast.UAdd: _Operation(operator.pos, 1),
}
_OF_ONE = "sqrt exp log log10 log2 sin cos tan asin acos atan sinh cosh tanh radians degrees"
_FUNCTIONS: dict[str, _Function] = {"abs": abs} | {f: getattr(math, f) for f in _OF_ONE.split()}
_CONSTANTS = {"pi": math.pi, "e": math.e}


def _of_all(reduce: Callable[[Sequence[float]], float], *values: float) -> float:
    return reduce(values)


_REDUCERS: dict[str, Any] = {"min": min, "max": max, "sum": math.fsum, "mean": statistics.fmean}
_VARIADIC: dict[str, _Function] = {n: partial(_of_all, each) for n, each in _REDUCERS.items()}
_VARIADIC["hypot"] = math.hypot
_Operand = tuple[ast.expr, int | None]  # with the entry that its vectors stand for


class Expression:
    """A parsed expression over these names. `vectors` has the entries of those that are vectors.

    Inside min, max, sum, mean and hypot, a vector stands for each of its entries. Outside them it
    makes a vector of `width` entries, of which this is the one at `entry`.
    """

    def __init__(
        self,
        text: str,
        names: Collection[str],
        vectors: Mapping[str, Sequence[str]] | None = None,
        entry: int = 0,
    ) -> None:
        self._names, self._vectors = names, vectors or {}
        self._program: list[float | str | _Operation] = []
        self.width = self._width(root := _parse(text))
        pending: list[tuple[_Operand, int]] = [((root, entry), 0)]
        while pending:
            operand, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise InputError(_TOO_DEEP)
            instruction, operands = self._compile(*operand)
            self._program.append(instruction)
            pending.extend((operand, depth + 1) for operand in operands)
            if len(self._program) > _MAX_OPERATIONS:
                raise InputError(f"its vectors make more than {_MAX_OPERATIONS:,} operations.")
        self._program.reverse()
        self.variables = {item for item in self._program if isinstance(item, str)}

    def substituted(self, others: Mapping[str, float | str]) -> Self:
        """A copy with other names, or numbers, in the place of these names."""
        new = copy.copy(self)
        new._program = [others.get(i, i) if isinstance(i, str) else i for i in self._program]
        new.variables = {item for item in new._program if isinstance(item, str)}
        return new

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """Python's parser normalises names, turning a micro sign into a Greek mu, for one."""
        names = (*self._vectors, *self._names)
        return {unicodedata.normalize("NFKC", name): name for name in names}

    def _name_of(self, node: ast.AST) -> str | None:
        """As in x, x[2] and x[2]@hot, whose @ has been parsed as a dot."""
        entry = case = ""
        if isinstance(node, ast.Attribute):
            case, node = f"@{node.attr}", node.value
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            entry, node = f"[{node.slice.value!r}]", node.value
        if not isinstance(node, ast.Name):
            return None
        name = node.id + entry + case
        return name if name in self._names else self._spellings.get(name, name)

    def _width(self, root: ast.expr) -> int:
        """The length of the vectors that no function has reduced, or 0 if there are none."""
        lengths, pending = {}, [root] * bool(self._vectors)
        while pending:
            if name := self._name_of(node := pending.pop()):
                lengths[len(self._vectors.get(name, ()))] = name
            elif not isinstance(node, ast.Call):
                pending += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            elif self._name_of(node.func) not in _VARIADIC:
                pending += node.args
        if len(sizes := sorted(lengths.keys() - {0})) > 1:
            found = " and ".join(f"{lengths[size]} has {size}" for size in sizes[:2])
            raise InputError(f"{found} entries. Use vectors of one length.")
        return max(sizes, default=0)

    def _compile(
        self, node: ast.expr, entry: int | None
    ) -> tuple[float | str | _Operation, list[_Operand]]:
        if name := self._name_of(node):
            if name in self._vectors:
                return self._vectors[name][entry or 0], []
            if name in self._names:
                return name, []
            if name in _CONSTANTS:
                return _CONSTANTS[name], []
            stem, bracket, _ = name.replace("@", "[@").partition("[")
            if not bracket or stem in self._vectors or any("@" in each for each in self._names):
                raise InputError(f"{shown(name)} is no variable. {advice(name, self._spellings)}")
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return float(value), []
            case ast.Constant(value=int() | float()):
                raise InputError("found a number that is too large. Keep it below 1e308.")
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("found ^. Write a power as x ** 2.")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [(left, entry), (right, entry)]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [(operand, entry)]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                widths = [self._width(each) * (name in _VARIADIC) for each in arguments]
                operands = [
                    (each, at)
                    for each, width in zip(arguments, widths, strict=True)
                    for at in range(width) or [entry]
                ]
                return _call(name, len(operands), any(widths)), operands
            case ast.Compare():
                raise InputError("found a comparison. Put the limit under min, max or equals.")
        raise InputError(
            f"found something other than arithmetic at character {node.col_offset + 1}. "
            "Use numbers, variables, + - * / **, brackets, and functions such as sqrt."
        )

    def value(self, x: Mapping[str, Any]) -> float | None:
        """The value, or None where it is undefined, or where a name has none."""
        stack: list[float] = []
        try:
            for item in self._program:
                if isinstance(item, _Operation):
                    stack[-item.arguments :] = [item.function(*stack[-item.arguments :])]
                else:
                    stack.append(float(x[item]) if isinstance(item, str) else item)
        except (ArithmeticError, ValueError, KeyError, TypeError):
            return None
        return stack[0] if math.isfinite(stack[0]) else None

    def evaluate(self, x: Mapping[str, Any]) -> tuple[float, float] | None:
        """The value and a bound on its rounding error, or None where it is undefined."""
        stack: list[tuple[float, float]] = []
        try:
            for item in self._program:
                if isinstance(item, _Operation):
                    operands = stack[-item.arguments :]
                    stack[-item.arguments :] = [_apply(item.function, operands)]
                else:
                    value = float(x[item]) if isinstance(item, str) else item
                    stack.append((value, _rounding(value)))
        except (ArithmeticError, ValueError):
            return None
        value, error = stack[0]
        # An overflow on the way must not make everything pass for rounding.
        return (value, error if math.isfinite(error) else 0.0) if math.isfinite(value) else None


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"found {len(text)} characters, expected at most {MAX_LENGTH}.")
    if max(itertools.accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_BRACKETS:
        message = f"found brackets nested more than {MAX_BRACKETS} deep, which is the limit."
        raise InputError(message)
    if "#" in text:  # to Python a comment, which would swallow the lines after it too
        raise InputError("found #. Put comments outside the expression's quotes.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(re.sub(r"(?<=[\w\]])@", ".", " ".join(text.split())), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else error
        example = 'Write arithmetic such as "a - 3 * b".'
        raise InputError(f"cannot read {shown(text)}: {cause}. {example}") from None


def _call(name: str, arguments: int, has_vector: bool) -> _Operation:
    if name in _FUNCTIONS and arguments == 1:
        return _Operation(_FUNCTIONS[name], 1)
    if name in _VARIADIC and (arguments >= 2 or has_vector):
        return _Operation(_VARIADIC[name], arguments)
    known = [*_FUNCTIONS, *_VARIADIC]
    if name not in known:
        raise InputError(f"{shown(name)} is no known function. {advice(name, known)}")
    wanted = "one argument" if name in _FUNCTIONS else "two or more arguments, or a vector"
    raise InputError(f"{name} takes {wanted}, found {arguments}.")


def _rounding(value: float) -> float:
    return 0.0 if value.is_integer() else sys.float_info.epsilon * abs(value)


def _apply(function: _Function, operands: list[tuple[float, float]]) -> tuple[float, float]:
    """Running error analysis: each operand's error is pushed through the function in turn."""
    values = [value for value, _ in operands]
    result = function(*values)
    error = _rounding(result)
    for index, (value, operand_error) in enumerate(operands):
        if operand_error:
            with contextlib.suppress(ArithmeticError, ValueError):
                moved = function(*values[:index], value + operand_error, *values[index + 1 :])
                error += abs(moved - result)
    return result, error
