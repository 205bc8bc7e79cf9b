"""An evaluation's restart files: those that its donor left, and those that it leaves."""

import os
import re
import shutil
from collections.abc import Collection, Container, Iterator
from pathlib import Path

from mfray.simulators.brought import matches_of
from mfray.simulators.jobs import RESTART_FOLDER

_NUMBER = re.compile(r"\d[\d.]*(?:e[-+]?\d+)?")


def unpack(folder: Path, protected: Container[object] = ()) -> set[str]:
    """Move a donor's files to their places, except to protected ones, and return those places."""
    packed = folder / RESTART_FOLDER
    names = {name for name in _files_at(packed, os.curdir) if name not in protected}
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(packed / name, folder / name)
    shutil.rmtree(packed, ignore_errors=True)
    return names


class RestartFiles:
    """The matches of `restart_files` in a folder. Made before the simulator starts."""

    def __init__(self, folder: Path, patterns: Collection[str], inherited: set[str]) -> None:
        self._folder, self._patterns, self._inherited = folder, patterns, inherited
        self._before = self._stamps()

    def pack(self) -> None:
        """Gather those that the simulator has written, and those of its donor that still count.

        Other matches are this design's inputs, such as its mesh, and must reach no other design.
        A donor's file is superseded by a new one whose name differs only in numbers, as 280/U is
        by 295/U. Else each restart would hand on more.
        """
        stamps = self._stamps()
        written = {name for name, stamp in stamps.items() if stamp != self._before.get(name)}
        successors = {_NUMBER.sub("#", name) for name in stamps.keys() - self._before.keys()}
        inherited = {
            n for n in self._inherited & stamps.keys() if _NUMBER.sub("#", n) not in successors
        }
        for name in written | inherited:
            source, target = (self._folder / name).resolve(), self._folder / RESTART_FOLDER / name
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(source, target)
            except OSError:  # as between two file systems
                shutil.copy2(source, target)

    def _stamps(self) -> dict[str, tuple[int, int, int]]:
        stamps = {}
        for pattern in self._patterns:
            for match in matches_of(pattern, self._folder):
                for name in _files_at(self._folder, match):
                    status = (self._folder / name).stat()
                    stamps[name] = status.st_ino, status.st_mtime_ns, status.st_size
        return stamps


def _files_at(root: Path, name: str) -> Iterator[str]:
    """The plain files at and below a name, by their paths from the root."""
    paths = [root / name]
    paths += [Path(above, file) for above, _, files in os.walk(root / name) for file in files]
    return (os.path.relpath(path, root) for path in paths if path.is_file())
