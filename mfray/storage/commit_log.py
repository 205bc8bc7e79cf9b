"""The file to which a live run appends its commits, one line of JSON each."""

import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Change = tuple[str, list[Any]]  # a table and its new row, or "interruption" and its values
_SYNCED = b"[]\n"  # says that all before it has reached the disk


class Damaged(Exception):
    """The error that a part of a journal cannot be read. The text says what is wrong."""


class CommitLog:
    """A new, empty log beside a journal. No other process will ever write to it."""

    def __init__(self, journal: Path) -> None:
        self.token = secrets.token_hex(8)
        self.path = path_of(journal, self.token)
        self._file = self.path.open("xb", buffering=0)
        self.size = self._synced_size = 0

    def append(self, changes: list[Change]) -> None:
        """Add a commit. Once this returns, no kill of any process can lose it."""
        self._write(json.dumps(changes, separators=(",", ":")).encode() + b"\n")

    def _write(self, line: bytes) -> None:
        self._file.seek(self.size)  # over whatever a full disk has left of the last one
        rest = memoryview(line)
        while rest:
            rest = rest[self._file.write(rest) :]
        self.size += len(line)

    def sync(self) -> None:
        """Have the disk or the file server take all commits, so that other machines see them."""
        if self._synced_size < self.size:
            os.fsync(self._file.fileno())
            self._write(_SYNCED)
            self._synced_size = self.size

    def close(self) -> None:
        """Close the file, which stays."""
        self._file.close()


def path_of(journal: Path, token: str) -> Path:
    """The log with this token, or with "*" the pattern of all."""
    return journal.with_suffix(f".{token}.log")


def changes_in(content: bytes, *, skips_damage: bool = False) -> Iterator[Change]:
    """Those of each whole commit. A torn end, which a kill or a power cut leaves, is no damage."""
    lines = content.splitlines(keepends=True)
    for at, line in enumerate(lines):
        try:
            commit = [(str(table), list(row)) for table, row in json.loads(line)]
        except (ValueError, TypeError):
            if skips_damage:
                continue
            if _SYNCED in lines[at:]:
                raise Damaged(f"line {at + 1} of its log is garbled") from None
            return
        yield from commit
