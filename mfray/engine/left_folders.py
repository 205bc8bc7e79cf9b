"""The files that a simulator leaves for those that need it."""

import hashlib
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from mfray.engine.history import History
from mfray.records import Point, Stage

_KEPT = 256  # of the folders that serve one point alone


class LeftFolders:
    """A folder for each needed stage and its inputs. One that is gone is built again."""

    def __init__(self, path: Path, history: History) -> None:
        self._path, self._history = path, history
        self._recent = dict.fromkeys(sorted(path.glob("*-point*"), key=lambda p: p.stat().st_mtime))

    def of(self, point: Point, stage: Stage) -> Path:
        """Where it is, or will be."""
        _, inputs = self._history.work(point, stage)
        name = re.sub(r"[^\w@]", "_", stage.simulator)[:60]
        digest = hashlib.sha256(repr((stage, inputs)).encode()).hexdigest()[:16]
        return self._path / f"{name}-{f'point{inputs}-' * isinstance(inputs, int)}{digest}"

    def use(self, folders: Iterable[Path]) -> None:
        """Note that a job reads or writes these, and remove the least recently used."""
        for folder in (each for each in folders if "-point" in each.name):
            self._recent[folder] = self._recent.pop(folder, None)
        while len(self._recent) > _KEPT:
            del self._recent[oldest := next(iter(self._recent))]
            shutil.rmtree(oldest, ignore_errors=True)
