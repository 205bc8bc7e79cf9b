"""Telling whether a job has run on an edit of its simulator's files that has since been undone.

A job reads the files when it starts. An edit that stays is checked as any other, but one that is
gone by the time mfray looks would pass unseen.
"""

import contextlib
import os
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from mfray.simulators.fingerprints import OWN_AFTER, SimulatorFiles
from mfray.simulators.jobs import SimulatorSpec


class Expected(NamedTuple):
    """A file as a job should find it, and its `_stamp` when the job was made."""

    digest: str
    stamp: str


def edited_files(spec: SimulatorSpec, expected: Mapping[str, Expected]) -> list[str]:
    """In a job: the files that differ from what its task expects."""
    found = _files_of(spec).digests()
    wanted = {name: each.digest for name, each in expected.items()}
    return sorted(name for name in found | wanted if found.get(name) != wanted.get(name))


class Inputs:
    """A simulator's files on mfray's machine. Make it anew when they have a new version."""

    def __init__(self, spec: SimulatorSpec) -> None:
        self._here, self._files = Path(spec.here), _files_of(spec)
        self._version = self._files.digests()
        self._stamps, self._stamped_at = self._stamps_now(), 0.0
        self._touches: Counter[str] = Counter()  # during how many successive jobs

    def _stamps_now(self) -> dict[str, str]:
        return {name: _stamp(self._here / name) for name in self._version}

    def expected(self) -> dict[str, Expected]:
        """For a new job's task."""
        return {n: Expected(self._version[n], stamp) for n, stamp in self._stamps_now().items()}

    def note_end(self, created: float) -> None:
        """Count the files that were touched during a job. Jobs that overlap count as one."""
        if created >= self._stamped_at:
            before, self._stamps, self._stamped_at = self._stamps, self._stamps_now(), time.time()
            touched = (name for name in before if before[name] != self._stamps[name])
            self._touches = Counter({name: self._touches[name] + 1 for name in touched})

    def undone(self, edited: Iterable[str], expected: Mapping[str, Expected]) -> list[str]:
        """Of the files that a job has found edited, those that are as expected again."""
        now = self._files.digests()
        return [name for name in edited if self._is_undone(name, now.get(name), expected.get(name))]

    def _is_undone(self, name: str, digest: str | None, expected: Expected | None) -> bool:
        if digest != (expected.digest if expected else None):
            return False
        path = self._here / name
        is_input = self._files.is_listed(name) or self._files.is_code(name)
        if is_input and path.resolve().is_relative_to(self._here.resolve()):
            return True
        # A node may have its own copy of another file, and a simulator may write one itself.
        is_own = not is_input and self._touches[name] >= OWN_AFTER
        return expected is not None and expected.stamp != _stamp(path) and not is_own


def _files_of(spec: SimulatorSpec) -> SimulatorFiles:
    return SimulatorFiles(spec, spec.function if isinstance(spec.function, str) else None)


def _stamp(path: Path) -> str:
    """A text that changes whenever the file is written or replaced, or a link on the way to it."""
    with contextlib.suppress(OSError):
        links = [each.lstat() for each in (path, *path.parents) if os.path.islink(each)]
        return " ".join(f"{each.st_ino}:{each.st_ctime_ns}" for each in [path.stat(), *links])
    return ""
