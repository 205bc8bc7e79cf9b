"""Trials as a table with empty output columns, and the results from it once it is filled in."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mfray.errors import InputError, advice, shown
from mfray.external.answers import ABANDONED, Answer
from mfray.external.cells import Cell
from mfray.external.trials import Trial
from mfray.formats.tables import statuses
from mfray.problem.problem import Problem
from mfray.tables import numerals, sheet
from mfray.tables.sheet import Sheet
from mfray.tables.text import folded
from mfray.tables.titles import match, recogniser, spellings

_LABELS = ("simulator", "fidelity", "case", "ticket")
_FAILURES = (*statuses.FAILED, *statuses.UNFINISHED)


def _outputs(problem: Problem) -> list[str]:
    simulators = problem.simulators.values()
    return list(dict.fromkeys(each.bare(name) for each in simulators for name in each.outputs))


def as_rows(problem: Problem, trials: list[Trial]) -> tuple[list[str], list[list[Any]]]:
    """The header and a row for each trial."""
    values = [problem.layout.flat(trial.x) for trial in trials]
    names = list(dict.fromkeys([*problem.variables, *(name for each in values for name in each)]))
    outputs = [*(f"y.{name}" for name in _outputs(problem)), "status"]
    labels = ["id", "simulator", "fidelity"] + (["seed"] if problem.is_noisy else [])
    rows = [
        [
            *(getattr(t, label) for label in labels),
            *map(x.get, names),
            t.ticket,
            *[None] * len(outputs),
        ]
        for t, x in zip(trials, values, strict=True)
    ]
    return [*labels, *(f"x.{name}" for name in names), "ticket", *outputs], rows


def answers_in(path: Path, problem: Problem) -> dict[int, Answer]:
    """By trial, those of the rows that have any output, or a status that ends them."""
    table, found = _read(path, problem)
    rows = [
        (
            where,
            {title: row[at] for title, at in found.items() if "".join(row[at : at + 1]).strip()},
        )
        for where, row in table.rows
    ]
    # A spreadsheet may leave the inputs as text, with another mark than it gives typed numbers.
    output_marks = _marks(rows, [title for title in found if title.startswith("y.")])
    input_marks = _marks(rows, [f"x.{name}" for name in _numeric_inputs(problem)]) or output_marks
    answers: dict[int, Answer] = {}
    for where, texts in rows:
        cells = {
            title: Cell(
                text,
                output_marks if title[:2] == "y." else input_marks,
                table.separator,
                may_be_rounded=True,
                encoding_advice=table.encoding_advice,
            )
            for title, text in texts.items()
        }
        try:
            if answer := _answer(where, cells, problem):
                answers[_id(texts.get("id", ""), table.separator, answers)] = answer
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return answers


def _read(path: Path, problem: Problem) -> tuple[Sheet, dict[str, int]]:
    """The table, and its columns by the titles that `as_rows` gives them."""
    given = (name for simulator in problem.simulators for name in problem.given_to(simulator))
    outputs = _outputs(problem)
    bare = {name: f"x.{name}" for name in (*problem.variables, *given)}
    titles = [*bare.values(), *(f"y.{name}" for name in outputs)]
    bare |= {name: f"y.{name}" for name in outputs}
    own = ["id", "status", *_LABELS]
    table = sheet.read(path, recogniser([*titles, *bare, *own]))
    free = {at: spellings(title) for at, title in enumerate(table.header)}
    found = match(table, free, {title: title for title in titles})
    unfound = {title: name for name, title in bare.items() if title not in found and name != "id"}
    found |= match(table, free, unfound)
    found |= match(table, free, {title: title for title in own})
    if "id" not in found:
        raise InputError("it has no column id. Fill in the table that mfray ask printed.")
    unknown = [title for title, *_ in free.values() if folded(title).startswith("x.")]
    if unknown and "ticket" not in found:
        text = f"this run has no input {shown(unknown[0])}. Is it another run's table?"
        raise InputError(text + table.encoding_advice)
    if not any(title.startswith("y.") for title in found) and "status" not in found:
        text = f"it has no column for an output, such as y.{outputs[0]}."
        raise InputError(text + table.encoding_advice)
    garbled = [title for title, *_ in free.values() if not title.isascii()]
    missed = [title for title in titles if title not in found and not title.isascii()]
    if table.encoding_advice and garbled and missed:
        raise InputError(f"it has no column {shown(missed[0])}.{table.encoding_advice}")
    return table, found


def _numeric_inputs(problem: Problem) -> list[str]:
    return [name for name, each in problem.variables.items() if each.type != "choice"]


def _marks(rows: list[tuple[str, dict[str, str]]], titles: Iterable[str]) -> set[str]:
    return numerals.marks_shown(texts[t] for t in titles for _, texts in rows if t in texts)


def _answer(where: str, cells: dict[str, Cell], problem: Problem) -> Answer | None:
    x = {title[2:]: cell for title, cell in cells.items() if title.startswith("x.")}
    y = {title[2:]: cell for title, cell in cells.items() if title.startswith("y.")}
    labels = {title: cells[title] for title in _LABELS if title in cells}
    status = folded(cells["status"].text) if "status" in cells else ""
    if status == ABANDONED and not y:
        ticket = {"ticket": labels["ticket"]} if "ticket" in labels else {}
        return Answer(None, status, labels=ticket, where=where)
    if status in _FAILURES:
        return Answer(None, status, x, labels, where=where)
    if status in (*statuses.AWAITED, ABANDONED) and y:
        raise InputError(f"it has outputs, but its status is {status}. Make that ok, or empty.")
    if status and status not in (*statuses.ANSWERED, *statuses.AWAITED):
        known = ["ok", "failed", "timeout", "cancelled", "lost", "invalid", ABANDONED]
        hint = advice(status, known)
        raise InputError(f"found the status {shown(cells['status'].text)}. {hint}")
    if not (y or (status in statuses.ANSWERED and _has_no_outputs(problem, labels))):
        return None
    outputs = {name: cell.number() for name, cell in y.items()}
    for name in (name for name, value in outputs.items() if value is None):
        raise InputError(f"{name} is {shown(y[name].text)}, expected a number.")
    return Answer(outputs, x=x, labels=labels, cells=y, where=where)


def _has_no_outputs(problem: Problem, labels: dict[str, Cell]) -> bool:
    """Whether the row's simulator only leaves something for others, as a mesher does."""
    cell, simulators = labels.get("simulator"), problem.simulators.items()
    return any(cell and not s.outputs and cell.shows(s.bare(name)) for name, s in simulators)


def _id(text: str, separator: str, seen: dict[int, Answer]) -> int:
    number = numerals.number(text.strip(), {"."}, separator)
    if number is None or not math.isfinite(number) or number % 1 or int(number) in seen:
        raise InputError(f"found the id {shown(text)}, expected each trial's number once.")
    return int(number)
