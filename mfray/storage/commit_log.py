"""The file to which a live run appends its commits, one line of JSON each."""

import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfray.storage import drafts

Change = tuple[str, list[Any]]  # a table and its new row, or "interruption" and its values
_SYNCED = b"[]\n"  # says that all before it has reached the disk
_LENGTH_DIGITS = 15


def _first_line(length: int) -> bytes:
    """A commit of a fixed size, which says how many bytes the log has at least."""
    return f'[["meta",["synced","{length:{_LENGTH_DIGITS}}"]]]\n'.encode()


EMPTY_BYTES = len(_first_line(0))


class Damaged(Exception):
    """The error that a part of a journal cannot be read. The text says what is wrong."""


class CommitLog:
    """A new, empty log beside a journal. No other process will ever write to it."""

    def __init__(self, journal: Path) -> None:
        self.token = secrets.token_hex(8)
        self.path = path_of(journal, self.token)
        self._file = self.path.open("xb", buffering=0)
        self.size = self._synced_size = EMPTY_BYTES
        try:
            self._write_at(0, _first_line(EMPTY_BYTES))
            os.fsync(self._file.fileno())
        except OSError:
            self.discard()
            raise

    def append(self, changes: list[Change]) -> None:
        """Add a commit. Once this returns, no kill of any process can lose it."""
        self._write(json.dumps(changes, separators=(",", ":")).encode() + b"\n")

    def _write(self, line: bytes) -> None:
        self._write_at(self.size, line)  # over whatever a full disk has left of the last one
        self.size += len(line)

    def _write_at(self, offset: int, line: bytes) -> None:
        self._file.seek(offset)
        rest = memoryview(line)
        while rest:
            rest = rest[self._file.write(rest) :]

    def sync(self) -> None:
        """Have the disk or the file server take all commits, so that other machines see them."""
        if self._synced_size < self.size:
            os.fsync(self._file.fileno())
            self._write_at(0, _first_line(self.size))  # a mark at the end would be cut off with it
            self._write(_SYNCED)
            self._synced_size = self.size

    def close(self) -> None:
        """Close the file, which stays."""
        self._file.close()

    def discard(self) -> None:
        """Close and remove a log that no journal names."""
        self.close()
        drafts.remove(self.path)


def path_of(journal: Path, token: str) -> Path:
    """The log with this token, or with "*" the pattern of all."""
    return journal.with_suffix(f".{token}.log")


def commits_in(content: bytes, *, skips_damage: bool = False) -> Iterator[tuple[list[Change], int]]:
    """Each whole commit and where it ends. A kill or a power cut may leave a torn one last."""
    lines, end = content.splitlines(keepends=True), 0
    for at, line in enumerate(lines):
        end += len(line)
        try:
            commit = [(str(table), list(row)) for table, row in json.loads(line)]
        except (ValueError, TypeError):
            if skips_damage:
                continue
            if _SYNCED in lines[at:]:
                raise Damaged(f"line {at + 1} of its log is garbled") from None
            return
        yield commit, end
