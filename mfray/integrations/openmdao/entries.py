"""An OpenMDAO model's design variables and responses, entry by entry, as a problem.

Values stay unscaled, in the units given to `add_design_var` and the like, so that results read as
the model does. Of a scaling, the search needs only what it cannot work out from the data: an
objective's sign, a constraint's tolerance, and the size of a variable that lacks a bound.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfray.errors import InputError, under_key
from mfray.integrations.adapter import problem_of
from mfray.problem.names import RESERVED_NAMES
from mfray.problem.variables import NO_BOUND

_Metas = Mapping[str, Mapping[str, Any]]
_Values = Mapping[str, Any]


@dataclass(frozen=True)
class _Entry:
    """One number of a quantity. Its scaled value is (value + adder) * scaler."""

    quantity: str
    position: int
    label: str
    value: float
    lower: float
    upper: float
    equals: float
    scaler: float
    adder: float
    is_discrete: bool

    @property
    def is_scaled(self) -> bool:
        """Whether, as a design variable, it is searched in its scaled form."""
        is_unbounded = math.isinf(self.upper - self.lower)
        return is_unbounded and not self.is_discrete and (self.scaler, self.adder) != (1, 0)


class Entries:
    """`problem` has a variable or an output for each entry. The metadata are the driver's."""

    def __init__(
        self,
        design_vars: tuple[_Metas, _Values],
        objectives: tuple[_Metas, _Values],
        constraints: tuple[_Metas, _Values],
        tolerance: float,
    ) -> None:
        _check_indices(design_vars[0], are_set=True)
        _check_indices({**objectives[0], **constraints[0]}, are_set=False)
        self._taken = set(RESERVED_NAMES)
        self._shapes = {name: np.shape(value) for name, value in design_vars[1].items()}
        self._variables = {
            self._name(each.label + " (scaled)" * each.is_scaled): each
            for each in _entries(*design_vars)
        }
        self._objectives = {self._name(each.label): each for each in _entries(*objectives)}
        limited = (each for each in _entries(*constraints) if _limits(each, tolerance))
        self._constraints = {self._name(each.label): each for each in limited}
        tables = {}
        for name, each in self._variables.items():
            with under_key(each.label):
                tables[name] = _variable(each)
        self.problem = problem_of(
            tables,
            {name: each.scaler < 0 for name, each in self._objectives.items()},
            {name: _limits(each, tolerance) for name, each in self._constraints.items()},
        )

    def _name(self, label: str) -> str:
        """A design variable may be the objective too, and a problem has one namespace."""
        while label in self._taken:
            label += "_"
        self._taken.add(label)
        return label

    def design_at(self, x: _Values) -> dict[str, Any]:
        """Each design variable's unscaled value at a point."""
        found: dict[str, list[Any]] = {name: [] for name in self._shapes}
        for name, each in self._variables.items():
            value = x[name] / each.scaler - each.adder if each.is_scaled else x[name]
            found[each.quantity].append(min(max(value, each.lower), each.upper))
        return {name: np.reshape(values, self._shapes[name]) for name, values in found.items()}

    def outputs_of(self, objectives: _Values, constraints: _Values) -> dict[str, float]:
        """The problem's outputs, from the driver's unscaled values."""
        kinds = (self._objectives, objectives), (self._constraints, constraints)
        return {
            name: float(np.ravel(values[each.quantity])[each.position])
            for entries, values in kinds
            for name, each in entries.items()
        }


def _check_indices(metas: _Metas, *, are_set: bool) -> None:
    """OpenMDAO takes a row's number for an entry's, and cannot set entries by row and column."""
    for name, meta in metas.items():
        if (indices := meta["indices"]) is not None:
            has_columns = are_set and isinstance(indices(), tuple) and len(indices()) > 1
            if has_columns or indices.as_array().size != meta["size"]:
                text = "its indices count rows or columns. Count entries, with flat_indices=True."
                raise InputError(text, [name])


def _entries(metas: _Metas, values: _Values) -> Iterator[_Entry]:
    for name, meta in metas.items():
        own = np.ravel(values[name])
        defaults = {"lower": -math.inf, "upper": math.inf, "equals": math.nan}
        defaults |= {"total_scaler": 1.0, "total_adder": 0.0}
        columns = [
            np.broadcast_to(default if meta.get(key) is None else np.ravel(meta[key]), own.size)
            for key, default in defaults.items()
        ]
        for at, row in enumerate(np.array([own, *columns], float).T.tolist()):
            value, lower, upper, equals, scaler, adder = row
            ends = (
                -math.inf if lower <= -NO_BOUND else lower,
                math.inf if upper >= NO_BOUND else upper,
            )
            label = name if own.size == 1 else f"{name}[{at}]"
            yield _Entry(name, at, label, value, *ends, equals, scaler, adder, meta["discrete"])


def _variable(entry: _Entry) -> dict[str, Any]:
    lower, upper = entry.lower, entry.upper
    if entry.is_discrete:
        lower, upper = float(np.ceil(lower)), float(np.floor(upper))
    if lower > upper:
        raise InputError(f"no value lies from {entry.lower:g} up to {entry.upper:g}.")
    kind = {"type": "integer" if entry.is_discrete else "real"}
    if lower == upper:
        return kind | {"fixed": lower}
    start = min(max(entry.value, lower), upper)
    if entry.is_scaled:
        lower, upper, start = (
            (each + entry.adder) * entry.scaler for each in (lower, upper, start)
        )
    return kind | {"bounds": sorted([lower, upper]), "start": start}


def _limits(entry: _Entry, tolerance: float) -> dict[str, float]:
    """Nothing for an entry that has no finite limit."""
    equals = entry.lower if entry.lower == entry.upper else entry.equals
    if math.isfinite(equals):
        return {"equals": equals, "tolerance": tolerance / abs(entry.scaler)}
    ends = {"min": entry.lower, "max": entry.upper}
    return {side: end for side, end in ends.items() if math.isfinite(end)}
