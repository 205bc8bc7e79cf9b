"""The records of a run that has no folder. Readers get a temporary one."""

import contextlib
import tempfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

from mfray.storage.folder import RunFolder

JournalSource = Callable[[RunFolder], None]  # writes a run's journal into an empty folder


@contextlib.contextmanager
def unpacked(source: JournalSource) -> Iterator[RunFolder]:
    """A folder with the journal, for as long as this context lasts."""
    with tempfile.TemporaryDirectory(prefix="mfray-") as path:
        source(folder := RunFolder(path))
        yield folder


@dataclass(frozen=True)
class PackedJournal:
    """A `JournalSource` that holds the file itself, and so can be copied to other processes."""

    content: bytes = field(repr=False)

    @classmethod
    def of(cls, source: JournalSource) -> Self:
        """The journal that a source has now."""
        with unpacked(source) as folder:
            return cls(zlib.compress(folder.journal_path.read_bytes(), 1))

    def __call__(self, folder: RunFolder) -> None:
        folder.journal_path.write_bytes(zlib.decompress(self.content))
