"""SciPy's arguments as a problem: variables x0, x1, ..., and one simulator for all functions."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import issparse

from mfray.errors import InputError, under_key
from mfray.integrations.scipy.functions import OBJECTIVE, Functions, VectorFunction, numbers_in
from mfray.numerics import Array
from mfray.problem import schema
from mfray.problem.constraints import Constraint
from mfray.problem.output_names import as_one_output
from mfray.problem.problem import Problem
from mfray.problem.simulator import Simulator
from mfray.problem.variables import NO_BOUND, Integer, Real, Variable
from mfray.tables.text import is_missing

_DWARFED = 1e-10  # a start below this share of a round bound shows that the bound is not meant


@dataclass(frozen=True)
class _Limits:
    """One of SciPy's constraints, of any kind: lower <= function(x, *args) <= upper."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Any
    upper: Any
    keep_feasible: Any = False
    matrix: Array | None = None


class ScipyProblem:
    """SciPy's arguments translated into `problem`. `start` is x0 within the bounds."""

    def __init__(
        self,
        objective: Callable[[Array], Any],
        x0: Any,
        bounds: Any,
        constraints: Any,
        integrality: Any,
        tolerance: float | None,
        noisy: bool | None = None,
    ) -> None:
        variables = _variables(start_of(x0), bounds, integrality)
        starts = [each.start if each.fixed is None else each.fixed for each in variables.values()]
        self.start = np.array(starts, float)
        self._tolerance = tolerance
        self._constraints: dict[str, Constraint] = {}
        self._vectors: list[VectorFunction] = []
        listed = constraints if schema.is_list(constraints) else filter(None, [constraints])
        for index, given in enumerate(listed):
            with under_key("constraints", index):
                self._add(f"constraint{index}", _limits(given, len(variables)))
        computed = [name for name, limit in self._constraints.items() if not limit.expression]
        outputs = [OBJECTIVE, *map(as_one_output, computed)]
        functions = Functions(objective, self._vectors, self.start.tolist())
        simulators = {"functions": Simulator(functions, outputs=outputs, noisy=noisy)}
        self.problem = Problem(
            variables=variables,
            minimize=OBJECTIVE,
            constraints=self._constraints,
            simulators=simulators,
        )

    def _add(self, name: str, limits: _Limits) -> None:
        # Only a call tells how many values there are. Its answer then serves for the start.
        at_start = numbers_in(limits.function(self.start.copy(), *limits.args))
        lower = one_each(limits.lower, len(at_start), "value", "lb")
        upper = one_each(limits.upper, len(at_start), "value", "ub")
        keep = one_each(limits.keep_feasible, len(at_start), "value", "keep_feasible")
        outputs, barriers = {}, {}
        for row in range(len(at_start)):
            if not (keys := _sides(lower[row], upper[row], at_start[row], row)):
                continue
            key, is_kept = f"{name}[{row}]", bool(keep[row]) and "equals" not in keys
            keys["tolerance"] = self._tolerance
            if is_kept and limits.matrix is not None:
                self._constraints[key] = Constraint(expression=_sum(limits.matrix[row]), **keys)
                continue
            self._constraints[key] = limit = Constraint(a_priori=is_kept, **keys)
            outputs[key] = row
            if is_kept:
                barriers[row] = limit.limits
        if outputs:
            vector = VectorFunction(limits.function, limits.args, at_start, outputs, barriers)
            self._vectors.append(vector)


def start_of(x0: Any) -> Array:
    """x0 as a vector."""
    start = np.atleast_1d(_numbers(x0, "x0"))
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise schema.refuse(start.tolist(), "finite numbers in one dimension", "x0")
    if start.size > schema.MAX_ENTRIES:
        raise schema.too_many("variables").under("x0")
    return start


def _numbers(value: Any, *key: str) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        if not np.iscomplexobj(value):
            return np.asarray(value, dtype=float)
    raise schema.refuse(value, "real numbers", *key)


def one_each(value: Any, count: int, what: str, *key: str) -> Array:
    """One number for all, or one for each."""
    numbers = _numbers(value, *key).ravel()
    if numbers.size not in (1, count):
        raise InputError(f"found {numbers.size} entries, expected one per {what}: {count}.", key)
    return np.broadcast_to(numbers, count)


def bounds_of(bounds: Any, x0: Array) -> tuple[Array, Array]:
    """The lower and the upper ones, from `Bounds` or a pair for each variable."""
    count = x0.size
    if bounds is None:
        bounds = Bounds()
    if isinstance(bounds, Bounds):
        lows, highs = bounds.lb, bounds.ub
    else:
        pairs = schema.checked(schema.NonEmpty[schema.NonEmpty[Any]], bounds)
        if any(len(pair) != 2 for pair in pairs):
            raise schema.refuse(bounds, "Bounds, or a pair (min, max) for each variable")
        lows, highs = (
            [one_each(end, 1, "end")[0] for end in ends] for ends in zip(*pairs, strict=True)
        )
    # None has become NaN.
    lower, upper = one_each(lows, count, "variable"), one_each(highs, count, "variable")
    for index in np.flatnonzero((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise InputError(f"no value lies from {lower[index]} up to {upper[index]}.", [int(index)])
    lower = np.where([*map(_is_no_bound, -lower, x0)], -math.inf, lower)
    return lower, np.where([*map(_is_no_bound, upper, x0)], math.inf, upper)


def _variables(x0: Array, bounds: Any, integrality: Any) -> dict[str, Variable]:
    with under_key("bounds"):
        lower, upper = bounds_of(bounds, x0)
    is_whole = one_each(
        0 if integrality is None else integrality, x0.size, "variable", "integrality"
    )
    if not np.isin(is_whole, (0, 1)).all():
        raise schema.refuse(is_whole.tolist(), "true or false for each", "integrality")
    if ((x0 < lower) | (x0 > upper)).any():
        text = "x0 is outside the bounds, and is moved onto them."
        warnings.warn(text, OptimizeWarning, stacklevel=4)
    variables: dict[str, Variable] = {}
    for index, (low, high, start) in enumerate(zip(lower, upper, x0, strict=True)):
        kind = Integer if is_whole[index] else Real
        if kind is Integer:
            if np.ceil(low) > high:
                raise InputError(f"no integer lies from {low} up to {high}.", ["bounds", index])
            low, high, start = np.ceil(low), np.floor(high), np.round(start)
        start = np.clip(start, low, high)
        keys = {"fixed": low} if low == high else {"bounds": (low, high), "start": start}
        variables[f"x{index}"] = kind(**keys)
    return variables


def _limits(given: Any, count: int) -> _Limits:
    if isinstance(given, NonlinearConstraint):
        return _Limits(given.fun, (), given.lb, given.ub, given.keep_feasible)
    if isinstance(given, Bounds):
        given = LinearConstraint(np.eye(count), given.lb, given.ub, given.keep_feasible)
    if isinstance(given, LinearConstraint):
        matrix = np.asarray(given.A.toarray() if issparse(given.A) else given.A, float)
        if matrix.shape[1] != count:
            raise InputError(f"A has {matrix.shape[1]} columns, but x0 has {count} entries.")
        return _Limits(np.dot, (matrix.T,), given.lb, given.ub, given.keep_feasible, matrix)
    if not isinstance(given, Mapping):
        raise schema.refuse(given, "a LinearConstraint, a NonlinearConstraint or a dict")
    kind = schema.checked(Literal["eq", "ineq"], str(given.get("type")).lower(), "type")
    if not callable(given.get("fun")):
        raise schema.refuse(given.get("fun"), "a function", "fun")
    args = given.get("args", ())
    args = tuple(args) if schema.is_list(args) else (args,)
    return _Limits(given["fun"], args, 0.0, 0.0 if kind == "eq" else math.inf)


def _sides(lower: float, upper: float, at_start: float, row: int) -> dict[str, Any]:
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise InputError(f"no value lies from lb = {lower} up to ub = {upper} in row {row}.")
    if lower == upper:
        return {"equals": lower}
    ends = {"min": lower, "max": upper}
    is_open = {"min": _is_no_bound(-lower, at_start), "max": _is_no_bound(upper, at_start)}
    return {side: end for side, end in ends.items() if not is_open[side]}


def _is_no_bound(upper: float, start: float) -> bool:
    """Whether an upper end stands for none: a huge round number that dwarfs the start's value."""
    if not math.isfinite(upper):
        return True
    is_round = upper >= NO_BOUND and (
        is_missing(upper, None) or f"{upper:e}".startswith("1.000000")
    )
    return bool(is_round and not abs(start) > _DWARFED * upper)


def _sum(coefficients: Array) -> str:
    terms = [f"{each!r} * x{index}" for index, each in enumerate(coefficients.tolist()) if each]
    return " + ".join(terms) or "0"
