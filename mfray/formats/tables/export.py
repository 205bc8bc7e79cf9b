"""A run's evaluations as a table."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, TextIO

from mfray.problem.placeholders import spelled
from mfray.problem.problem import Problem
from mfray.records import Reading

FIRST_COLUMNS = (
    *("evaluation", "point", "simulator", "fidelity", "seed", "status"),
    *("cost", "seconds", "started", "finished", "node"),
)
RESTARTED_FROM = "restarted_from"


def columns(problem: Problem) -> list[str]:
    """The titles of an export."""
    inputs = [f"x.{name}" for name in problem.inputs if name != "seed"]
    outputs = [f"y.{name}" for name in _outputs(problem)]
    return [*FIRST_COLUMNS, *inputs, *outputs, *_last_columns(problem)]


def _last_columns(problem: Problem) -> list[str]:
    has_cases = any(simulator.cases for simulator in problem.simulators.values())
    applies = {"case": has_cases, RESTARTED_FROM: bool(problem.restart_stages)}
    return [title for title in applies if applies[title]]


def _outputs(problem: Problem) -> list[str]:
    """The cases of an output share its column."""
    owners = problem.simulator_of.items()
    return list(dict.fromkeys(problem.simulators[owner].bare(name) for name, owner in owners))


def rows(
    problem: Problem, points: Sequence[dict[str, Any]], readings: Iterable[Reading]
) -> Iterator[list[Any]]:
    """A row per reading, by evaluation. A later report starts where the one before finished."""
    previous: Reading | None = None
    inputs = [*problem.variables, *problem.uncertain]
    names, last_columns = _outputs(problem), _last_columns(problem)
    for reading in sorted(readings, key=lambda reading: reading.evaluation.number):
        evaluation, simulator = reading.evaluation, problem.simulators[reading.stage.simulator]
        outputs = {simulator.bare(name): value for name, value in reading.outputs.items()}
        started = evaluation.started
        if previous is not None and previous.evaluation.number == evaluation.number:
            started = previous.finished
        previous = reading
        last = {"case": simulator.case, RESTARTED_FROM: evaluation.donor}
        yield [
            evaluation.number,
            evaluation.point,
            simulator.bare(reading.stage.simulator),
            simulator.listed_fidelity(reading.level),
            evaluation.seed,
            reading.status,
            reading.cost,
            round(reading.seconds, 6),
            _timestamp(started),
            _timestamp(reading.finished),
            reading.node,
            *map(problem.conditions.active(points[evaluation.point - 1]).get, inputs),
            *map(outputs.get, names),
            *map(last.get, last_columns),
        ]


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")


def write_csv(file: TextIO, header: list[str], body: Iterable[list[Any]]) -> None:
    """Write a header and rows as CSV that is safe to open in a spreadsheet."""
    file.write(_line(header))
    file.writelines(_line(map(cell_of, row)) for row in body)


def _line(cells: Iterable[str]) -> str:
    """Before Python 3.13, `csv` quotes a carriage return only if its own line end has one."""
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def cell_of(value: Any) -> str:
    """A value as a cell. An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r", "'")):
        return "'" + value
    return "" if value is None else spelled(value)
