"""Telling what a command wrote from what its folder held before it started."""

import hashlib
import os
import time
from pathlib import Path
from typing import BinaryIO, NamedTuple

_CHUNK_BYTES = 2**20
_BACKDATED_NS = 10 * 10**9  # more than the coarsest file system's tick
_YEAR_NS = 365 * 86400 * 10**9
_MORE_OF_A_NUMBER = b"0123456789."


class Start(NamedTuple):
    """Where the command's own part of a file begins, after so many bytes and line ends."""

    offset: int = 0
    lines: int = 0


class BroughtFile:
    """A file as `files`, `templates` or a chain left it. It stays, as it may be an input."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # Held open, so that a file that replaces it cannot get the same inode.
        self._file = path.open("rb")
        self._size = os.fstat(self._file.fileno()).st_size
        self._digest, self._lines = _summary(self._file, self._size)
        # A write then changes the one time however soon it comes, and only a touch the other.
        now = time.time_ns()
        os.utime(path, ns=(now + _YEAR_NS, min(path.stat().st_mtime_ns, now) - _BACKDATED_NS))
        self._before = path.stat()

    def close(self) -> None:
        """Let go of the file."""
        self._file.close()

    def own_part(self) -> Start | None:
        """Where the command's own part begins, or None if it has written nothing.

        A longer file that begins with all the old bytes has been appended to, even if by writing
        it anew. The very same bytes count if they were written again.
        """
        now, before = self._path.stat(), self._before
        is_same_file = os.path.samestat(now, before)
        if is_same_file and (now.st_mtime_ns, now.st_size) == (before.st_mtime_ns, self._size):
            return None
        with self._path.open("rb") as file:
            if not self._size or _summary(file, self._size)[0] != self._digest:
                return Start()
            if now.st_size == self._size:
                was_only_touched = is_same_file and now.st_atime_ns == now.st_mtime_ns
                return None if was_only_touched else Start()
            file.seek(self._size - 1)
            if all(byte in _MORE_OF_A_NUMBER for byte in file.read(2)):
                file.readline(_CHUNK_BYTES)  # 100 has become 100.5, of which .5 is no answer
                return Start(file.tell(), self._lines + 1)
        return Start(self._size, self._lines)


def _summary(file: BinaryIO, size: int) -> tuple[bytes, int]:
    """The digest of the first bytes, and the number of line ends among them."""
    digest, lines = hashlib.sha256(), 0
    while chunk := file.read(min(size, _CHUNK_BYTES)):
        digest.update(chunk)
        size, lines = size - len(chunk), lines + chunk.count(b"\n")
    return digest.digest(), lines


class OwnFiles:
    """The files of an evaluation's folder that mfray reads. Made before the command starts."""

    def __init__(self, folder: Path, names: set[str]) -> None:
        self.folder = folder
        self._brought = {n: BroughtFile(folder / n) for n in names if (folder / n).is_file()}

    def close(self) -> None:
        """Let go of the files."""
        for file in self._brought.values():
            file.close()

    def own_part(self, name: str) -> Start | None:
        """Where the command's own part of an existing file begins, or None if it has none."""
        return self._brought[name].own_part() if name in self._brought else Start()
