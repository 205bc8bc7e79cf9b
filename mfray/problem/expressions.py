"""Arithmetic on named values. The text is parsed into a list of operations and never run."""

import ast
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

from mfray.errors import InputError, advice, shown
from mfray.problem.calculators import RoundedValues, Values
from mfray.problem.operations import (
    FUNCTIONS,
    OPERATORS,
    REDUCERS,
    Entry,
    Instruction,
    Operation,
    Program,
    Reduction,
    Vector,
)

MAX_LENGTH = 20_000
# Below what Python's parser holds, which varies with its version and the depth of the call.
MAX_BRACKETS = 100
MAX_DEPTH = 2000
_TOO_DEEP = (
    f"found a chain of more than {MAX_DEPTH} operations, which is the limit. "
    "Group the terms of a long sum in brackets."
)
_CONSTANTS = {"pi": math.pi, "e": math.e}


class Expression(Entry):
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
        super().__init__(_Compiler(names, vectors or {}, text).program(_parse(text)), entry)

    @property
    def width(self) -> int:
        return self.program.width

    def entries(self, others: Mapping[str, float | str] | None = None) -> list[Entry]:
        """Each entry, or just one, with these names or numbers in the place of some names."""
        program = self.program.substituted(others) if others else self.program
        return [Entry(program, at) for at in range(max(self.width, 1))]

    def value(self, x: Mapping[str, Any]) -> float | None:
        """The value, or None where it is undefined, or where a name has none."""
        return Values(x).of(self)

    def evaluate(self, x: Mapping[str, Any]) -> tuple[float, float] | None:
        """The value and a bound on its rounding error, or None where it is undefined."""
        return RoundedValues(x).of(self)


class _Compiler:
    """From Python's syntax tree of a text to a program."""

    def __init__(
        self, names: Collection[str], vectors: Mapping[str, Sequence[str]], text: str
    ) -> None:
        self._names, self._vectors, self._is_ascii = names, vectors, text.isascii()

    def program(self, root: ast.expr) -> Program:
        width, instructions, pending = self._width(root), [], [(root, 0)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise InputError(_TOO_DEEP)
            instruction, operands = self._compile(node)
            instructions.append(instruction)
            pending.extend((operand, depth + 1) for operand in operands)
        return Program(tuple(reversed(instructions)), width)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """Python's parser normalises names, turning a micro sign into a Greek mu, for one."""
        names = (*self._vectors, *self._names)
        return {unicodedata.normalize("NFKC", name): name for name in names}

    def _dotted_name(self, node: ast.expr) -> str | None:
        """As an FMU has them: tank.level, pipe[2].flow, and tank.level@hot."""
        rest = ""
        while not isinstance(node, ast.Name):
            match node:
                case ast.Attribute(value=node, attr=part):
                    rest = f".{part}{rest}"
                case ast.Subscript(value=node, slice=ast.Constant(value=index)):
                    rest = f"[{index!r}]{rest}"
                case _:
                    return None
        spellings = node.id + rest, "@".join((node.id + rest).rsplit(".", 1))
        return next((n for n in spellings if n in self._names or n in self._vectors), None)

    def _name_of(self, node: ast.AST) -> str | None:
        """As in x, x[2] and x[2]@hot, whose @ has been parsed as a dot."""
        if isinstance(node, ast.Attribute | ast.Subscript) and (dotted := self._dotted_name(node)):
            return dotted
        entry = case = ""
        if isinstance(node, ast.Attribute):
            case, node = f"@{node.attr}", node.value
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            entry, node = f"[{node.slice.value!r}]", node.value
        if not isinstance(node, ast.Name):
            return None
        name = node.id + entry + case
        if name in self._names or name in self._vectors or (self._is_ascii and name in _CONSTANTS):
            return name
        return self._spellings.get(name, name)

    def _width(self, root: ast.expr) -> int:
        """The length of the vectors that no function has reduced, or 0 if there are none."""
        lengths, pending = {}, [root]
        while pending:
            if name := self._name_of(node := pending.pop()):
                lengths[len(self._vectors.get(name, ()))] = name
            elif not isinstance(node, ast.Call):
                pending += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            elif getattr(node.func, "id", None) not in REDUCERS:
                pending += node.args
        if len(sizes := sorted(lengths.keys() - {0})) > 1:
            found = " and ".join(f"{lengths[size]} has {size}" for size in sizes[:2])
            raise InputError(f"{found} entries. Use vectors of one length.")
        return max(sizes, default=0)

    def _compile(self, node: ast.expr) -> tuple[Instruction, list[ast.expr]]:
        """A node's instruction, and the operands that must be on the stack for it."""
        if name := self._name_of(node):
            if name in self._vectors:
                return Vector(self._vectors[name]), []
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
            case ast.BinOp(left, op, right) if type(op).__name__ in OPERATORS:
                return OPERATORS[type(op).__name__], [left, right]
            case ast.UnaryOp(op, operand) if type(op).__name__ in OPERATORS:
                return OPERATORS[type(op).__name__], [operand]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name in REDUCERS and any(map(self._width, arguments)):
                    return Reduction(REDUCERS[name], [*map(self.program, arguments)]), []
                return _call(name, len(arguments)), arguments
            case ast.Compare():
                raise InputError("found a comparison. Put the limit under min, max or equals.")
        raise InputError(
            f"found something other than arithmetic at character {node.col_offset + 1}. "
            "Use numbers, variables, + - * / **, brackets, and functions such as sqrt."
        )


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


def _call(name: str, arguments: int) -> Operation:
    if name in FUNCTIONS and arguments == 1:
        return FUNCTIONS[name]
    if name in REDUCERS and arguments >= 2:
        return REDUCERS[name]._replace(arguments=arguments)
    known = [*FUNCTIONS, *REDUCERS]
    if name not in known:
        raise InputError(f"{shown(name)} is no known function. {advice(name, known)}")
    wanted = "one argument" if name in FUNCTIONS else "two or more arguments, or a vector"
    raise InputError(f"{name} takes {wanted}, found {arguments}.")
