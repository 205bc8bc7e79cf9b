"""Copying folders between machines, in batches that fit in memory."""

import itertools
import os
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

from mfray.simulators.jobs import SimulatorSpec

MOST_FILES, MOST_BYTES = 20_000, 2**30  # of a study's folder that is sent whole
_BATCH_BYTES = 4 * 2**20


class File(NamedTuple):
    """A file or a folder, by its path below some root."""

    name: str
    size: int
    mode: int
    modified: float


class Piece(NamedTuple):
    """A range of a file's bytes."""

    file: File
    offset: int
    length: int


def left_in(folder: Path, part: str = ".") -> list[File]:
    """The files of an evaluation that others need, with links followed. Raises `OSError`."""
    root = File(".", 0, folder.stat().st_mode, 0.0)
    return list(listing(folder, part, follows_links=True)) or [root]


def listing(
    root: Path, name: str = ".", *, for_study: bool = False, follows_links: bool = False
) -> Iterator[File]:
    """Everything at and below a name. A study's links are followed, and its clutter left out."""

    def walk(name: str, above: frozenset[tuple[int, int]]) -> Iterator[File]:
        try:
            status = os.stat(root / name, follow_symlinks=for_study or follows_links)
            is_folder, identity = stat.S_ISDIR(status.st_mode), (status.st_dev, status.st_ino)
            children = sorted(os.listdir(root / name)) if is_folder else []
        except OSError:
            return
        if stat.S_ISREG(status.st_mode) and os.access(root / name, os.R_OK):
            yield File(name, status.st_size, status.st_mode, status.st_mtime)
        if not is_folder or identity in above:
            return
        if not (for_study and above and _is_clutter(os.path.basename(name), children)):
            yield File(name, 0, status.st_mode, 0.0)
            for child in children:
                yield from walk(os.path.normpath(os.path.join(name, child)), above | {identity})

    return walk(name, frozenset())


def _is_clutter(folder: str, children: list[str]) -> bool:
    is_run_or_environment = {"journal.sqlite", "pyvenv.cfg", "conda-meta"}.intersection(children)
    return folder.startswith(".") or folder == "__pycache__" or bool(is_run_or_environment)


def batches(files: Iterable[File]) -> Iterator[list[Piece]]:
    """The files in pieces, grouped into batches of limited size."""
    batch: list[Piece] = []
    filled = 0
    for file in files:
        for offset in range(0, max(file.size, 1), _BATCH_BYTES):
            length = min(file.size - offset, _BATCH_BYTES)
            if filled + length > _BATCH_BYTES:
                yield batch
                batch, filled = [], 0
            batch.append(Piece(file, offset, length))
            filled += length
    if batch:
        yield batch


def read(root: Path, batch: Sequence[Piece]) -> list[bytes | None]:
    """Each piece's bytes, or None for a folder and for a file that has gone since it was listed."""
    contents: list[bytes | None] = []
    for file, offset, length in batch:
        try:
            with open(root / file.name, "rb") as source:
                source.seek(offset)
                contents.append(source.read(length))
        except (FileNotFoundError, IsADirectoryError):
            contents.append(None)
    return contents


def write(root: Path, batch: Sequence[Piece], contents: Sequence[bytes | None]) -> None:
    """Write what `read` returned, below another root."""
    for (file, offset, _), content in zip(batch, contents, strict=True):
        path = root / file.name
        (path if stat.S_ISDIR(file.mode) else path.parent).mkdir(parents=True, exist_ok=True)
        if content is not None:
            with open(path, "ab" if offset else "wb") as target:
                target.write(content)
            path.chmod(file.mode & 0o777 | stat.S_IWUSR)


@dataclass(frozen=True)
class Manifest:
    """A study's files. `root` holds the study's folder and all that the study names outside it."""

    root: Path
    here: Path
    files: tuple[File, ...]
    listed: float
    is_whole: bool  # else the folder is too large, and these are the named files alone

    @classmethod
    def of(cls, here: Path, named: Iterable[str]) -> Self:
        """The manifest of the study in `here`, which names these files."""
        listed, here = time.time(), here.resolve()
        paths = [os.path.normpath(here / name) for name in named]
        root = Path(os.path.commonpath([here, *paths]))
        everything = listing(root, os.path.relpath(here, root), for_study=True)
        files = list(itertools.islice(everything, MOST_FILES + 1))
        is_whole = len(files) <= MOST_FILES and sum(file.size for file in files) <= MOST_BYTES
        by_name = {file.name: file for file in (files if is_whole else files[:1])}
        for path in paths:
            found = listing(root, os.path.relpath(path, root), for_study=True)
            by_name.update((file.name, file) for file in found)
        return cls(root, here, tuple(by_name.values()), listed, is_whole)

    def is_in_place(self) -> bool:
        """Whether this machine sees the very files, as on a shared file system."""
        for file in self.files:
            try:
                status = os.stat(self.root / file.name)
            except OSError:
                return False
            is_same = (status.st_size, int(status.st_mtime)) == (file.size, int(file.modified))
            if not (is_same or stat.S_ISDIR(file.mode) or status.st_mtime >= self.listed - 1):
                return False
        return True

    def moved(self, spec: SimulatorSpec, root: Path) -> SimulatorSpec:
        """The spec for a copy of the files under another root."""
        here = root / self.here.relative_to(self.root)

        def move(path: str) -> str:
            is_inside = Path(path).is_relative_to(spec.here)
            return str(here / Path(path).relative_to(spec.here)) if is_inside else path

        return replace(spec, here=str(here), import_path=tuple(map(move, spec.import_path)))
