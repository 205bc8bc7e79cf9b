"""Telling what a command wrote from what its folder held before it started."""

import contextlib
import glob
import hashlib
import os
import re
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
    """A file that the deck, a chain or a donor brought. It stays, as it may be an input."""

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


def matches_of(pattern: str, folder: Path) -> list[str]:
    """The names in a folder that a pattern stands for. One that exists stands for itself."""
    if os.path.exists(folder / pattern) or not re.search(r"[*?[]", pattern):
        return [pattern]
    return glob.glob(pattern, root_dir=folder, recursive=True)


class OwnFiles:
    """The files of an evaluation's folder that mfray reads. Made before the command starts."""

    def __init__(self, folder: Path, patterns: set[str]) -> None:
        self.folder = folder
        names = {os.path.normpath(name) for each in patterns for name in self.matches(each)}
        self._brought = {name: BroughtFile(folder / name) for name in names}

    def matches(self, pattern: str) -> list[str]:
        """The plain files that a name or pattern stands for, whoever wrote them."""
        return [name for name in matches_of(pattern, self.folder) if (self.folder / name).is_file()]

    def newest(self, pattern: str) -> str:
        """The match that the command wrote last, or else an old one, or else the pattern."""
        if len(names := self.matches(pattern)) < 2:
            return names[0] if names else pattern
        ranks = {}
        for name in names:
            with contextlib.suppress(FileNotFoundError):  # a running solver may purge old ones
                numbers = [*map(float, re.findall(r"\d+(?:\.\d+)?", name))]  # for coarse clocks
                written = (self.folder / name).stat().st_mtime_ns
                ranks[name] = self.own_part(name) is not None, written, numbers, name
        return max(ranks, key=ranks.__getitem__, default=pattern)

    def close(self) -> None:
        """Let go of the files."""
        for file in self._brought.values():
            file.close()

    def own_part(self, name: str) -> Start | None:
        """Where the command's own part of an existing file begins, or None if it has none."""
        brought = self._brought.get(os.path.normpath(name))
        return brought.own_part() if brought else Start()
