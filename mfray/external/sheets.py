"""Trials as a table with empty output columns, and the results from it once it is filled in."""

import math
from pathlib import Path
from typing import Any

from mfray.errors import InputError, shown
from mfray.external.optimizer import Answers, Trial
from mfray.formats.tables import numerals, sheet
from mfray.problem.problem import Problem

_FAILED = ("failed", "fail", "error", "crashed")


def _outputs(problem: Problem) -> list[str]:
    simulators = problem.simulators.values()
    return list(dict.fromkeys(each.bare(name) for each in simulators for name in each.outputs))


def as_rows(problem: Problem, trials: list[Trial]) -> tuple[list[str], list[list[Any]]]:
    """The header and a row for each trial."""
    values = [problem.layout.flat(trial.x) for trial in trials]
    names = list(dict.fromkeys([*problem.variables, *(name for each in values for name in each)]))
    outputs = [*(f"y.{name}" for name in _outputs(problem)), "status"]
    rows = [
        [trial.id, trial.simulator, trial.fidelity, *map(x.get, names), *[None] * len(outputs)]
        for trial, x in zip(trials, values, strict=True)
    ]
    return ["id", "simulator", "fidelity", *(f"x.{name}" for name in names), *outputs], rows


def answers_in(path: Path, problem: Problem) -> Answers:
    """Those of the rows that have any output, or the status failed."""
    outputs = _outputs(problem)
    titles = {sheet.folded(title): name for name in outputs for title in (name, f"y.{name}")}
    titles |= {"id": "\0id", "status": "\0status"}
    table = sheet.read(path, [*outputs, "id"], lambda title: sheet.folded(title) in titles)
    exact = {f"y.{name}": name for name in outputs}
    found = (
        (exact.get(t.strip()) or titles.get(sheet.folded(t)), at)
        for at, t in enumerate(table.header)
    )
    columns = {name: at for name, at in found if name}
    if "\0id" not in columns:
        raise InputError("it has no column id. Fill in the table that mfray ask printed.")
    rows = [
        (where, {n: "".join(row[at : at + 1]).strip() for n, at in columns.items()})
        for where, row in table.rows
    ]
    marks = numerals.marks_shown(
        cells[name] for _, cells in rows for name in cells if name in outputs
    )
    answers: dict[int, dict[str, float] | None] = {}
    for where, cells in rows:
        id, has_failed = cells.pop("\0id"), sheet.folded(cells.pop("\0status", "")) in _FAILED
        if not (has_failed or any(cells.values())):
            continue
        values = {
            n: numerals.number(cell, marks, table.separator) for n, cell in cells.items() if cell
        }
        for name in (name for name, value in values.items() if value is None and not has_failed):
            raise InputError(f"{where}: {name} is {shown(cells[name])}, expected a number.")
        number = numerals.number(id, {"."}, table.separator)
        if number is None or not math.isfinite(number) or number % 1 or int(number) in answers:
            raise InputError(
                f"{where}: found the id {shown(id)}, expected each trial's number once."
            )
        answers[int(number)] = None if has_failed else {n: v or 0.0 for n, v in values.items()}
    return answers
