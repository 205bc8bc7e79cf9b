"""Earlier results, from a run or a table, as the prior points that a run starts with.

`interruption/prior_results.py` says what becomes of them.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mfray.engine.metadata import RunMetadata
from mfray.errors import InputError, shown
from mfray.formats.tables.columns import Columns
from mfray.formats.tables.export import cell_of
from mfray.formats.tables.prior_table import PriorTable
from mfray.problem.problem import Problem
from mfray.records import PriorPoint, Stage
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal
from mfray.study import stored_study
from mfray.study.study import Study
from mfray.tables import sheet
from mfray.tables.text import folded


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


def read(source: str | os.PathLike[str], study: Study) -> WarmStart:
    """The warm start that a run folder or a table gives this study."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"found {shown(source)}, expected a path.", ["warm_start"])
    name, path, problem = os.fspath(source), Path(source), study.problem
    columns = Columns(problem)
    try:
        if os.path.isdir(path) or path.name == "journal.sqlite":
            cells = _sheet_of_run(RunFolder.existing(path if path.is_dir() else path.parent))
        else:
            cells = _by_case(sheet.read(path, columns.recognises), problem)
        columns.find_in(cells)
        table = PriorTable(cells, columns, problem)
        if not table.prior_points:
            why = f": {table.skipped}" if cells.rows else ", since it has none"
            raise InputError(f"no row can be used for a warm start{why}.{cells.encoding_advice}")
    except InputError as error:
        raise error.in_source(name) from None
    account = _account(name, table, columns, problem)
    return WarmStart(name, table.prior_points, account and account + cells.encoding_advice)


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
        if each.evaluation.purpose != "noise":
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
