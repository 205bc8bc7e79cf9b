"""An FMU's inputs over time, from a table, as FMPy takes them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mfray.errors import InputError, SimulatorFailure, nearest, shown
from mfray.simulators.fmu.model import Model
from mfray.tables import numerals, sheet

TIME = "time"
Signals = dict[str, list[float]]  # by the FMU's names, with `TIME` first


def read(path: Path, model: Model) -> Signals:
    """The first column, and those that are named as inputs. Raises `SimulatorFailure`."""
    try:
        return _read(path, model)
    except InputError as error:
        raise SimulatorFailure(f"in {path.name}, {error.text.rstrip('.')}") from None


def _read(path: Path, model: Model) -> Signals:
    inputs = [
        name
        for name, each in model.scalars.items()
        if name == each.variable.name and each.is_numeric and each.is_settable
        if each.variable.causality == "input" or each.variable.variability == "tunable"
    ]
    table = sheet.read(path, lambda cell: cell.strip() in inputs)
    titles = [each.strip() for each in table.header]
    for title in (each for each in titles[1:] if each not in model.scalars):
        if match := nearest(title, (each for each in inputs if each not in titles), cutoff=0.8):
            raise InputError(f"the column {shown(title)} is no input. Did you mean {shown(match)}?")
    columns = {title: at for at, title in enumerate(titles) if at and title in inputs}
    if not columns or not table.rows:
        listed = ", ".join(inputs[:20]) or "it has none"
        raise InputError(f"expected rows of times, and a column for an input of the FMU: {listed}")
    marks = numerals.marks_shown(cell for _, cells in table.rows for cell in cells)
    signals: Signals = {name: [] for name in (TIME, *columns)}
    for where, cells in table.rows:
        for name, at in ({TIME: 0} | columns).items():
            value = numerals.number(cells[at], marks, table.separator) if cells[at:] else None
            if value is None or not math.isfinite(value):
                raise InputError(f"{where} has no number for {titles[at]}")
            signals[name].append(value)
        if signals[TIME][-2:] != sorted(signals[TIME][-2:]):
            raise InputError(f"{titles[0]} falls at {where}. The first column must be the time")
    # FMPy cannot hold the discrete inputs of a lone row.
    return (
        {name: values * 2 for name, values in signals.items()} if len(table.rows) == 1 else signals
    )


def with_stops(signals: Signals, stops: Sequence[float], model: Model) -> NDArray[np.void]:
    """The signals with two rows at each of these times, since FMPy stops where a time repeats."""
    times = np.array(signals[TIME])
    added = np.repeat(stops, 2)
    order = np.argsort(np.concatenate([times, added]), kind="stable")
    table = np.zeros(len(order), dtype=[(name, float) for name in signals])
    for name, values in signals.items():
        if name == TIME:
            between = added
        elif model.scalars[name].is_continuous:
            between = np.interp(added, times, values)
        else:
            between = np.take(values, np.searchsorted(times, added, "right") - 1, mode="clip")
        table[name] = np.concatenate([values, between])[order]
    return table
