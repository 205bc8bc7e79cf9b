"""A table for Python callers, which needs no data-frame library and suits any."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from mfray.engine.history import replay
from mfray.engine.metadata import RunMetadata
from mfray.engine.rereading import Rereading
from mfray.errors import InputError
from mfray.formats.tables import export
from mfray.results.answer import front_of
from mfray.results.printing import AnyPrinter, Printable
from mfray.storage.folder import RunFolder
from mfray.study.stored_study import load

if TYPE_CHECKING:
    import pandas

_SHOWN_AT_EACH_END = 5


class Rows(Printable, list[dict[str, Any]]):
    """A list with one dict per row, which prints as a table."""

    def __init__(self, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        super().__init__(dict(zip(columns, row, strict=True)) for row in rows)
        self.columns = list(columns)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The same table as a DataFrame. It needs `mfray[pandas]`."""
        try:
            import pandas
        except ImportError as error:
            text = "A DataFrame needs pandas. Install it with: pip install 'mfray[pandas]'"
            raise ImportError(text) from error
        return pandas.DataFrame(list(self), columns=self.columns)

    def print_to(self, printer: AnyPrinter) -> None:
        """Print the first and last rows."""
        shown: list[dict[str, Any]] = self
        if len(self) > 2 * _SHOWN_AT_EACH_END:
            gap = dict.fromkeys(self.columns, "...")
            shown = [*self[:_SHOWN_AT_EACH_END], gap, *self[-_SHOWN_AT_EACH_END:]]
        printer.table(self.columns, [[row.get(name) for name in self.columns] for row in shown])
        printer.line(f"[{len(self)} rows x {len(self.columns)} columns]")


def read_table(folder: RunFolder) -> tuple[list[str], Iterator[list[Any]]]:
    """The columns and the rows of a run's export."""
    live = folder.is_live
    with folder.reading() as journal:
        problem = load(folder, journal).problem
        points = [x for x, _ in journal.points()]
        readings = [*journal.readings(), *([] if live else journal.unfinished())]
        changes = RunMetadata(journal).changes
        if (rereading := Rereading(journal, problem)).is_needed:
            point = replay(journal, problem).point
            readings = [
                rereading.of(position, each, point(each.evaluation.point), guesses=False)
                for position, each in enumerate(readings)
            ]
    columns, rows = export.columns(problem), export.rows(problem, points, readings)
    if not (edits := [change for change in changes if change["key"].endswith(".version")]):
        return columns, rows

    def version(number: int, simulator: str) -> int:
        key = f"simulators.{simulator}.version"
        return 1 + sum(edit["key"] == key and edit["after"] < number for edit in edits)

    number, simulator = columns.index("evaluation"), columns.index("simulator")
    return [*columns, "version"], ([*row, version(row[number], row[simulator])] for row in rows)


def read_front(folder: RunFolder) -> tuple[list[str], Iterator[list[Any]]]:
    """The columns and a row for each design of a run's front."""
    with folder.reading() as journal:
        study, metadata = load(folder, journal), RunMetadata(journal)
        history = replay(journal, problem := study.problem)
    if not problem.has_front:
        text = "it has one objective, and so no front. mfray status shows its design."
        raise InputError(text, source=folder.name)
    header = [
        *(f"x.{name}" for name in problem.variables),
        *(f"y.{name}" for name in problem.outputs),
        "point",
    ]
    return header, (
        [
            *map(problem.conditions.active(p.x).get, problem.variables),
            *map(p.values.get, problem.outputs),
            p.number,
        ]
        for p in front_of(history, metadata.conclusions).of_interest
    )
