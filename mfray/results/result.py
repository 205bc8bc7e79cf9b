"""Where a run stands: what `run`, `resume` and `status` print, and what Python callers get."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

from mfray.errors import InputError
from mfray.results.fields import ResultFields
from mfray.results.packed import JournalSource, PackedJournal, unpacked
from mfray.results.printing import as_html, as_text
from mfray.results.rows import Rows, read_table
from mfray.results.summary import print_summary
from mfray.storage.folder import RunFolder


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(ResultFields):
    """Where a run stands, and the way to its records. It prints as the summary."""

    def __post_init__(self) -> None:
        # `run` is as the user gave it, and a notebook may change its working folder later.
        with contextlib.suppress(OSError):
            vars(self)["_path"] = os.path.abspath(self.run)

    @classmethod
    def of(cls, summary: ResultFields, journal: JournalSource | None = None) -> Self:
        """A result with the same fields. `journal` gives the records of a run without a folder."""
        result = cls(**_fields_of(summary))
        vars(result)["_journal"] = journal
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and _fields_of(self) == _fields_of(other)

    def __getstate__(self) -> dict[str, Any]:
        journal = vars(self).get("_journal")
        return _fields_of(self) | {"_journal": journal and PackedJournal.of(journal)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """`run` is relative to the caller's working folder, not to the solver's."""
        vars(self).update(state)
        self.__post_init__()

    def folder(self, remedy: str) -> RunFolder:
        """The run folder. If the run has none, the error ends with this remedy."""
        if not self.run:
            raise InputError(f"this run has no folder, since it began without out=. {remedy}.")
        path = vars(self).get("_path", self.run)
        return RunFolder.existing(self.run if os.path.abspath(self.run) == path else path)

    @contextlib.contextmanager
    def records(self) -> Iterator[RunFolder]:
        """The run folder, or for a run without one, a temporary folder with its journal."""
        if journal := vars(self).get("_journal"):
            with unpacked(journal) as folder:
                yield folder
        else:
            yield self.folder("This copy of its result has no records")

    def packed(self) -> Self:
        """The same result with its records in memory, for a run whose folder is about to go."""
        with self.records() as folder, folder.reading() as journal:
            packed = PackedJournal.of(lambda copy: journal.copy_to(copy.journal_path))
        return self.of(replace(self, run=""), packed)

    @cached_property
    def history(self) -> Rows:
        """The rows of `mfray export`, as a list of dicts. They are read on first use."""
        with self.records() as folder:
            return Rows(*read_table(folder))

    def __str__(self) -> str:
        return as_text(partial(print_summary, self))

    def _repr_html_(self) -> str:
        return as_html(partial(print_summary, self, in_python=True))


def _fields_of(summary: ResultFields) -> dict[str, Any]:
    return {each.name: getattr(summary, each.name) for each in fields(summary)}


def result_in(given: Any) -> Result | None:
    """The result that a user's argument is, or that SciPy's result of a run holds."""
    found = getattr(given, "mfray_result", given)
    return found if isinstance(found, Result) else None
