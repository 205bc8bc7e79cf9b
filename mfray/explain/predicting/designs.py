"""The designs that a user asks about, from Python's tables, a command line or a file."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real as Number
from pathlib import Path
from typing import Any

import numpy as np

from mfray.errors import InputError, advice, nearest, shown, under_key
from mfray.formats.tables.columns import Columns
from mfray.formats.tables.labels import Labels
from mfray.problem import schema
from mfray.problem.placeholders import spelled
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice, Integer, Real, Variable
from mfray.records import Value
from mfray.tables import numerals, sheet

Design = dict[str, Value]  # every variable, and the uncertain inputs that were given


def designs_in(x: Any, problem: Problem) -> Design | list[Design]:
    """One design, or a list of them if `x` is a table. `Result.predict` lists the forms."""
    if hasattr(x, "to_dict"):  # of pandas: a DataFrame, or one of its rows
        if x.ndim == 1:
            return _design(_own_columns(x.to_dict(), problem), problem)
        x = x.to_dict("records")
    if isinstance(x, Mapping):
        return _from_columns(_flat(x, problem), problem)
    if isinstance(x, str | bytes) or not isinstance(x, Sequence | np.ndarray) or np.isscalar(x):
        raise schema.refuse(x, "a dict from variables to values, or a table of them", "x")
    rows = x.tolist() if isinstance(x, np.ndarray) else x
    if not isinstance(rows, Sequence) or (rows and not any(map(_is_row, rows))):
        return _design(
            _by_position(rows if isinstance(rows, Sequence) else [rows], problem), problem
        )
    return _table([(f"row {at}", row) for at, row in enumerate(rows)], problem)


def designs_in_file(path: Path, problem: Problem) -> list[Design]:
    """The rows of a CSV file or a workbook, which is read as a warm start's table is."""
    columns = Columns(problem)
    try:
        table = sheet.read(path, columns.recognises)
        columns.find_in(table)
        needed = (n for n, v in problem.variables.items() if not (v.when or n in problem.constants))
        for name in needed:
            columns.require(name)
        texts = {
            n: [*(_cell(row, at) for _, row in table.rows)] for n, at in columns.inputs.items()
        }
        texts.pop("seed", None)
        numeric = [n for n in texts if not isinstance(problem.variables.get(n), Choice)]
        anywhere = numerals.marks_shown(cell for name in numeric for cell in texts[name])
        values: dict[str, list[Any]] = dict(texts)
        for name in numeric:
            marks = numerals.marks_shown(texts[name]) or anywhere
            numbers = (numerals.number(cell, marks, table.separator) for cell in texts[name])
            values[name] = [
                c if n is None else n for n, c in zip(numbers, texts[name], strict=True)
            ]
        rows = [(w, {n: values[n][at] for n in values}) for at, (w, _) in enumerate(table.rows)]
        return _table(rows, problem)
    except InputError as error:
        raise InputError(str(error), source=str(path)) from None


def _cell(row: Sequence[str], at: int) -> str:
    return row[at] if at < len(row) else ""


def _is_row(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple | np.ndarray)


def _table(rows: Sequence[tuple[str, Any]], problem: Problem) -> list[Design]:
    designs = []
    for where, row in rows:
        try:
            read = _own_columns if isinstance(row, Mapping) else _by_position
            designs.append(_design(read(row, problem), problem))
        except InputError as error:
            raise InputError(str(error), source=where) from None
    return designs


def _own_columns(row: Mapping[Any, Any], problem: Problem) -> dict[str, Any]:
    """A table may have other columns, and may title them as an export does."""
    known = {*problem.layout.declared["variables"], *problem.variables, *problem.uncertain}
    own = {name: row[key] for name in known for key in (name, f"x.{name}") if key in row}
    own = _flat(own, problem)
    others = [str(key) for key in row if str(key).removeprefix("x.") not in known]
    for name, variable in problem.variables.items():
        is_needed = not (name in own or variable.when or name in problem.constants)
        if is_needed and (close := nearest(name, others)):
            raise InputError(f"missing. Is it {shown(close)}? Then rename that.", [name])
    return own


def _by_position(row: Any, problem: Problem) -> dict[str, Any]:
    if not _is_row(row) or len(row) != len(problem.variables):
        names = shown([*problem.variables])
        raise schema.refuse(row, f"a dict, or a value for each variable in this order: {names}")
    return dict(zip(problem.variables, row, strict=True))


def _flat(x: Mapping[Any, Any], problem: Problem) -> dict[str, Any]:
    """With each entry of a vector under its own name. An entry that is named overrides."""
    declared, flat = problem.layout.declared["variables"], dict[str, Any]()
    for name, value in x.items():
        if name not in (*declared, *problem.variables, *problem.uncertain):
            hint = advice(name, [*declared, *problem.uncertain])
            raise InputError(f"{shown(name)} is no variable. {hint}")
        if name in declared and (entries := problem.layout.vectors.get(name)):
            if _is_absent(value):
                continue
            values = np.array(value, dtype=object)
            if values.ndim not in (1, 2) or values.shape[-1] != len(entries):
                raise schema.refuse(value, f"a list of {len(entries)} values", name)
            flat = dict(zip(entries, values.T.tolist(), strict=True)) | flat
        else:
            flat[name] = value
    return flat


def _from_columns(x: Mapping[str, Any], problem: Problem) -> Design | list[Design]:
    """Where some values are lists, a design for each of their entries."""
    columns = {name: list(values) for name, values in x.items() if np.ndim(values)}
    if not columns:
        return _design(x, problem)
    lengths = {name: len(values) for name, values in columns.items()}
    if len({*lengths.values()}) > 1:
        raise InputError(f"the lists differ in length: {shown(lengths)}.", ["x"])
    rows = (
        {**x, **dict(zip(columns, row, strict=True))} for row in zip(*columns.values(), strict=True)
    )
    return _table([(f"row {at}", row) for at, row in enumerate(rows)], problem)


def _is_absent(value: Any) -> bool:
    is_nan = isinstance(value, float | np.floating) and math.isnan(value)
    is_blank = isinstance(value, str) and not value.strip()
    return value is None or is_nan or is_blank or type(value).__name__ == "NAType"


def _design(given: Mapping[str, Any], problem: Problem) -> Design:
    """An inactive variable's value may be anything."""
    x, faults = dict(problem.constants), {}
    for name, variable in problem.layout.variables.items():  # without the simulators' rounding
        try:
            if not _is_absent(given.get(name)):
                x[name] = _value(variable, given[name])
            elif name not in x:
                raise InputError("missing. Give a value for each variable.")
        except InputError as error:
            faults[name] = error.under(name)
    inactive = problem.conditions.inactive(x)
    for name in faults:
        if name not in inactive:
            raise faults[name]
    x = problem.conditions.canonical(x)
    for name in problem.uncertain:
        if not _is_absent(given.get(name)):
            with under_key(name):
                x[name] = _number(given[name])
    return {name: x[name] for name in problem.inputs if name in x}


def _value(variable: Variable, value: Any) -> Value:
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if not isinstance(variable, Choice):
        return _on_its_scale(variable, _number(value))
    if isinstance(value, str | int | float):
        if value in variable.values:
            return variable.values[variable.values.index(value)]
        if (found := Labels(variable.values).find(spelled(value))) is not None:
            return found
    raise InputError(f"found {shown(value)}. {advice(value, map(spelled, variable.values))}")


def _number(value: Any) -> float:
    number: Any = numerals.number(value, {"."}, ",") if isinstance(value, str) else value
    is_number = isinstance(number, Number)
    if not (is_number and abs(number) < 1e300):
        raise schema.refuse(value, "a finite number")
    return float(number)


def _on_its_scale(variable: Real | Integer, value: float) -> Value:
    if variable.fixed is not None:
        if not math.isclose(value, variable.fixed, rel_tol=1e-9):
            raise InputError(f"found {value:g}, but the run has kept it fixed at {variable.fixed}.")
        return variable.fixed
    lower, upper = variable.ends
    if variable.periodic and not lower <= value <= upper:
        value = lower + (value - lower) % (upper - lower)
    if variable.scale == "log" and value <= 0:
        raise schema.refuse(value, "a number above 0, since its scale is logarithmic")
    if not (variable.discrete or isinstance(variable, Integer)):
        return value
    allowed = variable.value_at(variable.coordinate_of(value))
    if not math.isclose(allowed, value, rel_tol=1e-9, abs_tol=1e-9 * (variable.step or 0)):
        raise InputError(f"found {value:.10g}, which it cannot take. The nearest is {allowed}.")
    return allowed
