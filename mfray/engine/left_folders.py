"""The files that a simulator leaves for those that need it."""

import contextlib
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from mfray.engine.history import History
from mfray.records import Evaluation, Point, Stage
from mfray.storage import drafts

_KEPT = 256  # of the folders that serve one point alone


class LeftFolders:
    """A folder for each needed stage and its inputs. One that is gone is built again."""

    def __init__(self, path: Path, history: History) -> None:
        self._path, self._history = path, history
        self._recent = dict.fromkeys(sorted(path.glob("*-point*"), key=lambda p: p.stat().st_mtime))

    def follow(self, history: History) -> None:
        """Go on with a history that has been read anew. Under noise, folders go by inputs."""
        former, self._history = LeftFolders(self._path, self._history), history
        if former._history.problem.inputs == history.problem.inputs:
            return
        for old, new in zip(former._history.points, history.points, strict=True):
            for stage in (
                each for each in new.readings if each.simulator in history.problem.needed
            ):
                with contextlib.suppress(OSError):  # then it is built again
                    former.of(old, stage).rename(self.of(new, stage))

    def of(self, point: Point, stage: Stage) -> Path:
        """Where it is, or will be."""
        _, inputs = self._history.work(point, stage)
        name = re.sub(r"[^\w@]", "_", stage.simulator)[:60]
        declared = self._history.problem.declared_name(stage.simulator)
        work = repr((stage, inputs))
        if version := self._history.findings.outdated_until.get(declared):
            work += f" after {version}"
        digest = hashlib.sha256(work.encode()).hexdigest()[:16]
        owner = f"point{inputs}-" if isinstance(inputs, int) else ""
        return self._path / f"{name}-{owner}{digest}"

    def of_repeat(self, evaluation: Evaluation) -> Path:
        """The one that a repeat leaves, which serves the rest of that repeat alone."""
        return self._path / f"repeat-point{evaluation.point}-{evaluation.number}"

    def use(self, folders: Iterable[Path]) -> None:
        """Note that a job reads or writes these, and remove the least recently used."""
        for folder in (each for each in folders if "-point" in each.name):
            self._recent[folder] = self._recent.pop(folder, None)
        while len(self._recent) > _KEPT:
            del self._recent[oldest := next(iter(self._recent))]
            drafts.remove_whole(oldest)
