"""The design's variables and constraints: which are at their limits, and their tables."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfray.problem.constraints import Constraint
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice, Variable
from mfray.report import fit
from mfray.report.blocks import Block, Gauge, Table, Tag, percent
from mfray.report.snapshot import Snapshot
from mfray.results.answer import violated_first
from mfray.results.printing import limited, listed, number

NEAR_LIMIT = 0.01
_NEAR_BOUND = 1e-4  # of the range of a continuous variable
_LONG_TABLE, _LONGEST_OPEN_TABLE = 12, 24
_MOST_VIOLATED = 100  # that are not folded away
_LONGEST_VECTOR = 24  # beside measurements, where a case without any has a value for each


def bound_reached(variable: Variable, value: Any) -> str | None:
    """Which bound the value is at, if any. On a grid, the last value before it counts."""
    if isinstance(variable, Choice) or variable.fixed is not None or variable.periodic:
        return None
    (lower, upper), at = variable.coordinate_bounds, variable.coordinate_of(value)
    near = 0 if variable.discrete or math.isinf(upper - lower) else _NEAR_BOUND * (upper - lower)
    return "lower" if at - lower <= near else "upper" if upper - at <= near else None


def state_of(name: str, run: Snapshot) -> str:
    """A declared constraint's state at the answer: unknown, violated, active or met."""
    return _state(*_governing(name, run), run)


def state_of_output(name: str, run: Snapshot) -> str:
    """The same for one limited output, which may be an entry of a vector or one case."""
    return _state(name, run.outputs.get(name), run.problem.constraints[name], run)


def slack_of(name: str, run: Snapshot) -> float:
    """How far a declared inequality is from its nearer limit, as a share of that limit."""
    name, value, constraint = _governing(name, run)
    return math.inf if value is None else _slack(name, value, constraint, run)


def _governing(name: str, run: Snapshot) -> tuple[str, float | None, Constraint]:
    entry = run.result.constraints[name]
    return entry.get("governing") or name, entry["value"], run.constraints[name]


def _state(name: str, value: float | None, constraint: Constraint, run: Snapshot) -> str:
    if value is None:
        return "unknown"
    if constraint.excess(value) > 0:
        return "violated"
    if constraint.equals is not None or _slack(name, value, constraint, run) <= NEAR_LIMIT:
        return "active"
    return "met"


def _slack(name: str, value: float, constraint: Constraint, run: Snapshot) -> float:
    sides = [side for side in (constraint.min, constraint.max) if side is not None]
    limit = min(sides, key=lambda side: abs(side - value))
    size = abs(limit) or _typical_excess(name, constraint, run)
    scale = min(size, (max(sides) - min(sides)) or math.inf)
    return float(abs(value - limit) / scale) if scale else 0.0


def _typical_excess(name: str, constraint: Constraint, run: Snapshot) -> float:
    """A size for a limit of zero, from the run's own values."""
    values = (point.values.get(name) for point in run.history.points)
    known = np.array([value for value in values if value is not None])
    lower, upper = constraint.limits
    excesses = np.maximum(lower - known, known - upper).tolist()
    violations = [excess for excess in excesses if excess > 0]  # which may be huge
    return float(max(-min(excesses, default=0.0), statistics.median_low(violations or [0.0])))


def tables(run: Snapshot) -> list[Block]:
    """The tables of the answer's variables, constraints and other outputs."""
    parts = [*_split(_variables(run), "variables"), *_split(_constraints(run), "constraints")]
    return [table for table in [*parts, _outputs(run)] if table.rows]


def _split(table: Table, noun: str) -> list[Table]:
    """A long table shows the rows that call for attention, and folds the others away."""
    if len(table.rows) <= _LONGEST_OPEN_TABLE:
        return [table]
    rows = sorted(table.rows, key=_urgency)  # which keeps the violated ones in their order
    count = max(_LONG_TABLE, min(sum(_urgency(row) == 0 for row in rows), _MOST_VIOLATED))
    shown, others = rows[:count], rows[count:]
    folded = f"{len(others)} more {noun}"
    if violated := sum(_urgency(row) == 0 for row in others):
        folded += f", of which {violated} violated"
    parts = [replace(table, rows=shown), replace(table, rows=others, folded=folded)]
    return [part for part in parts if part.rows]


def _urgency(row: Sequence[Any]) -> int:
    styles = {cell.style for cell in row if isinstance(cell, Tag)} - {"met"}
    return 0 if "violated" in styles else 1 if styles else 2


def limit_tables(entries: Mapping[str, dict[str, Any]], problem: Problem) -> list[Table]:
    """Any design's constraints with their margins, the violated ones first."""
    rows = [
        [
            entry.get("governing") or name,
            limited(entry),
            entry["limit"],
            number(entry["margin"], 3),
            Tag("violated", "violated") if (entry["margin"] or 0) < 0 else "",
        ]
        for name, entry in violated_first(entries, problem).items()
    ]
    header = ["constraint", "value", "limit", "margin", ""]
    return _split(Table(header, rows, words=[""]), "constraints") if rows else []


def _variables(run: Snapshot) -> Table:
    x, start, rows = run.x, run.start.x if run.start else {}, []
    calibration = run.result.calibration
    for name in x:
        variable = run.problem.variables[name]
        side = bound_reached(variable, x[name])
        values = [number(point[name], 10) for point in (x, start) if point]
        if calibration:
            error = calibration["parameters"].get(name, {}).get("error")
            values = [fit.value_text(x[name], error), *fit.error_cells(name, calibration)]
        tag = Tag(f"at its {side} bound", "active") if side else ""
        rows.append([name, *values, _range(variable, x[name], start.get(name)), tag])
    header = ["variable", "value", "range", ""]
    if start:
        header[2:3] = ["start", "range (● value, ○ start)"]
    if calibration:
        header[:-2] = ["parameter", "value", *fit.error_titles(calibration)]
    return Table(header, rows, words=header[-2:])


def _range(variable: Variable, value: Any, start: Any) -> Gauge | str:
    if variable.fixed is not None:
        return "fixed"
    if isinstance(variable, Choice):
        return "one of " + listed([str(choice) for choice in variable.choices])
    lower, upper = variable.ends
    if math.isinf(upper - lower) or lower == upper:
        return f"{number(lower)} to {number(upper)}"
    scale = (
        variable.coordinate_of
        if variable.values
        else math.log
        if variable.scale == "log"
        else float
    )

    def share(each: float) -> float:
        return (scale(each) - scale(lower)) / (scale(upper) - scale(lower))

    return Gauge(
        number(lower), number(upper), share(value), None if start is None else share(start)
    )


def _constraints(run: Snapshot) -> Table:
    result, rows = run.result, []
    for name, entry in violated_first(result.constraints, run.problem).items():
        state, name = state_of(name, run), entry.get("governing") or name
        row: list[Any] = [name, limited(entry), entry["limit"]]
        if result.reliability:
            chance = result.reliability["constraints"].get(name)
            row.append("always" if chance is None else percent(chance))
            row.append(Tag(state, state) if chance is None else "")
        else:
            row.append(number(entry["margin"], 3))
            if result.multipliers is not None:
                row.append(number(result.multipliers.get(name), 4))
            row.append(Tag(state, state))
        rows.append(row)
    if result.reliability:
        return Table(["constraint", "mean", "limit", "holds", ""], rows, words=[""])
    multiplier = ["objective per unit of limit"] if result.multipliers is not None else []
    return Table(["constraint", "value", "limit", "margin", *multiplier, ""], rows, words=[""])


def _outputs(run: Snapshot) -> Table:
    shown = {*run.problem.objectives, *run.problem.constraints, *run.constraints}
    for each in run.problem.layout.fitted.values():  # they have their charts
        shown |= {each.key, each.output}
    outputs = (run.result.outputs or {}).items()
    rows = [[name, value] for name, value in outputs if name not in shown and value is not None]
    for row in rows:
        if isinstance(row[1], list) and len(row[1]) > _LONGEST_VECTOR and run.problem.fit:
            row[1] = f"{number(row[1][:_LONG_TABLE])}, … ({len(row[1]):,} values)"
    folded = f"{len(rows)} other outputs" if len(rows) > _LONG_TABLE else ""
    return Table(["other output", "mean" if run.result.reliability else "value"], rows, (), folded)
