"""Earlier results, from a run, a table or a DataFrame, as the prior points that a run starts with.

`interruption/prior_results.py` says what becomes of them.
"""

import csv
import io
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mfray.engine.metadata import RunMetadata
from mfray.errors import InputError, shown
from mfray.formats.tables.columns import Columns
from mfray.formats.tables.export import cell_of
from mfray.formats.tables.prior_table import PriorTable
from mfray.problem.problem import Problem
from mfray.records import PriorPoint, Stage
from mfray.results.result import Result, result_in
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal
from mfray.study import stored_study
from mfray.study.study import Study
from mfray.tables import sheet
from mfray.tables.text import folded

if TYPE_CHECKING:
    import pandas
    from scipy.optimize import OptimizeResult

Source: TypeAlias = "str | os.PathLike[str] | Result | OptimizeResult | pandas.DataFrame"


@dataclass(frozen=True)
class WarmStart:
    """The prior points that were read from one run or table."""

    source: str
    prior_points: list[PriorPoint]
    account: str  # of what was left out or taken for something else, if anything was

    def enter(self, journal: Journal) -> None:
        """Add to the journal those points that it lacks, and the note on what was left out."""
        metadata = RunMetadata(journal)
        known = {(each.values, each.stage): each.outputs for each in metadata.prior_points()}
        new = [p for p in self.prior_points if known.get((p.values, p.stage)) != p.outputs]
        for prior_point in new:
            metadata.add_prior_point(prior_point)
        if new:
            metadata.state("method").save(None)  # a resumed method starts from the best point
            metadata.withdraw_note(f"warm_start.from.{self.source}")
        if self.account:
            metadata.note(f"warm_start.from.{self.source}", self.account)


def read(source: Source, study: Study) -> WarmStart:
    """The warm start that a run, its result, a table or a DataFrame gives this study."""
    name, problem = _name_of(source), study.problem
    columns = Columns(problem)
    try:
        cells = _sheet_of(source, columns, problem)
        columns.find_in(cells)
        table = PriorTable(cells, columns, problem)
        if not table.prior_points:
            why = f": {table.skipped}" if cells.rows else ", since it has none"
            raise InputError(f"no row can be used for a warm start{why}.{cells.encoding_advice}")
    except InputError as error:
        raise error.in_source(name) from None
    account = _account(name, table, columns, problem)
    return WarmStart(name, table.prior_points, account and account + cells.encoding_advice)


def _name_of(source: Any) -> str:
    if result := result_in(source):
        return result.run or "the given result"
    if hasattr(source, "to_csv") and hasattr(source, "columns"):
        return "the given DataFrame"
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        text = f"found {shown(source)}, expected a path, a result or a DataFrame."
        raise InputError(text, ["warm_start"])
    return str(os.fspath(source))


def _sheet_of(source: Any, columns: Columns, problem: Problem) -> sheet.Sheet:
    if result := result_in(source):
        with result.records() as folder:
            return _sheet_of_run(folder)
    if not isinstance(source, str | os.PathLike):
        return _by_case(_sheet_of_frame(source), problem)
    path = Path(source)
    if os.path.isdir(path) or path.name == "journal.sqlite":
        return _sheet_of_run(RunFolder.existing(path if path.is_dir() else path.parent))
    return _by_case(sheet.read(path, columns.recognises), problem)


def _sheet_of_frame(frame: "pandas.DataFrame") -> sheet.Sheet:
    """As its CSV. An index with a name is a column too, and a column of lists is a vector."""
    import pandas

    if frame.columns.nlevels > 1:
        raise InputError("its columns have several levels. Give each column one name.")
    labels = [f"row {label}" for label in frame.index]
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    parts: list[pandas.DataFrame] = [frame[[]]]
    for title, column in frame.items():
        if lists := {row: [*cell] for row, cell in column.items() if np.ndim(cell)}:
            stem, at, case = str(title).partition("@")
            entries = pandas.DataFrame.from_dict(lists, orient="index")
            parts.append(entries.add_prefix(f"{stem}[").add_suffix(f"]{at}{case}"))
        else:
            parts.append(column.to_frame())
    text = pandas.concat(parts, axis=1).to_csv(index=False, lineterminator="\r\n")
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    return sheet.Sheet(header, [*zip(labels, rows, strict=False)])


def _by_case(table: sheet.Sheet, problem: Problem) -> sheet.Sheet:
    """A table with a case column, as an export has, with a column for each output and case."""
    titles = [folded(title) for title in table.header]
    cases = {each.case for each in problem.simulators.values() if each.case}
    if "case" not in titles or not cases:
        return table
    spread = [
        (at, f"{title}@{case}", case)
        for at, title in enumerate(table.header)
        for case in sorted(cases)
        if f"{title.removeprefix('y.')}@{case}" in problem.simulator_of
    ]
    rows = []
    for where, row in table.rows:
        cells = [*row, *[""] * len(titles)][: len(titles)]
        own = cells[titles.index("case")].strip()
        if own and "simulator" in titles:
            cells[titles.index("simulator")] += f"@{own}"
        rows.append((where, cells + [cells[at] * (case == own) for at, _, case in spread]))
    return replace(table, header=[*table.header, *(each[1] for each in spread)], rows=rows)


def _sheet_of_run(folder: RunFolder) -> sheet.Sheet:
    """As its export, after the rows of its own warm start. Its study's files need not exist."""
    with folder.reading() as journal:
        prior_points = RunMetadata(journal).prior_points()
        points, readings = [x for x, _ in journal.points()], list(journal.readings())
        problem = stored_study.load(folder, journal).problem
    inputs, outputs = problem.inputs, list(problem.simulator_of)

    def cells(values: Any, stage: Stage | None, status: str, known: dict[str, Any]) -> list[str]:
        own = [*(stage or (None, None)), stage and problem.fidelity_of(stage), status]
        return [*map(cell_of, [*own, *values, *map(known.get, outputs)])]

    rows = []
    for values, stage, known in prior_points:  # which have no seed if the run has turned noisy
        rows.append(("its own warm start", cells((*values, 0)[: len(inputs)], stage, "ok", known)))
    for each in sorted(readings, key=lambda reading: reading.evaluation.number):
        x, where = points[each.evaluation.point - 1], f"evaluation {each.evaluation.number}"
        if each.evaluation.purpose != "noise" and each.evaluation.donor is None:
            rows.append((where, cells(x.values(), each.stage, each.status, each.outputs)))
    header = ["simulator", "cost", "fidelity", "status"]  # the level ranks fidelities as cost does
    header += [*(f"x.{name}" for name in inputs), *(f"y.{name}" for name in outputs)]
    return sheet.Sheet(header, rows)


def _account(source: str, table: PriorTable, columns: Columns, problem: Problem) -> str:
    total = table.used + table.skipped.counts.total()
    sentences = [f"Warm start from {source}: {table.used} of {total} rows used.", *table.stand_ins]
    if table.skipped.counts:
        sentences.append(f"Skipped: {table.skipped}.")
    if table.unreadable.counts:
        sentences.append(f"Values that are no numbers, taken as missing: {table.unreadable}.")
    needed = (name for names in problem.required.values() for name in names)
    known = {*columns.outputs, *(name for point in table.prior_points for name in point.outputs)}
    if absent := [name for name in needed if name not in known]:
        unused = f" Columns not used: {shown(columns.unused)}." if columns.unused else ""
        sentences.append(f"It has no column for {', '.join(absent)}.{unused}")
    return " ".join(sentences) if len(sentences) > 1 else ""
