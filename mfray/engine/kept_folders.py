"""Which evaluations' folders stay with the run."""

from pathlib import Path

from mfray.backends.base import Backend
from mfray.engine.history import History, rank
from mfray.records import Point, Reading
from mfray.storage import drafts

_FAILURES_KEPT = 100


class KeptFolders:
    """The folders that `choice`, the study's `keep_folders`, keeps. One may arrive long after."""

    def __init__(self, path: Path, choice: str, history: History, backend: Backend) -> None:
        self._path, self._choice, self._history, self._backend = path, choice, history, backend
        self._failures = history.statuses["failed"] + history.statuses["timeout"]
        self._candidates: dict[int, Point] = {}  # by evaluation: the best point, or one that may be
        self._beaten: set[int] = set()
        for point in filter(None, [history.best, *history.front.points] * (choice == "best")):
            for reading in filter(self._is_true_answer, point.readings.values()):
                self._candidates[reading.evaluation.number] = point

    def follow(self, history: History) -> None:
        """Go on with a history that has been read anew, in which some readings may be outdated."""
        self._history, candidates, self._candidates = history, self._candidates, {}
        for number, old in candidates.items():
            point = history.point(old.number)
            if any(each.evaluation.number == number for each in point.readings.values()):
                self._candidates[number] = point
            else:
                self._beaten.add(number)

    def see(self, reading: Reading) -> None:
        """Have the folder of a command that has just ended kept or removed."""
        if reading.final and self._history.problem.has_folder(reading.stage.simulator):
            number = reading.evaluation.number
            destination = self._path / str(number) if self._keeps(reading) else None
            self._backend.release_folder(number, destination)

    def _keeps(self, reading: Reading) -> bool:
        if self._choice != "best":
            return self._choice == "all"
        if reading.status in ("failed", "timeout"):
            self._failures += 1
            return self._failures <= _FAILURES_KEPT
        point = self._history.point(reading.evaluation.point)
        if self._is_true_answer(reading) and self._may_be_best(point):
            self._candidates[reading.evaluation.number] = point
            return True
        return False

    def _is_true_answer(self, reading: Reading) -> bool:
        is_own = (
            self._history.point(reading.evaluation.point).readings.get(reading.stage) is reading
        )
        return (
            is_own and reading.status == "ok" and reading.stage in self._history.problem.last_stages
        )

    def _may_be_best(self, point: Point) -> bool:
        """Under uncertainty the answer is a design, and no single evaluation is."""
        best = self._history.best
        is_ahead = point.presumed and best is not None and rank(point) < rank(best)
        is_best = (
            point in self._history.front.points if self._history.front.points else point is best
        )
        is_in_play = is_best or is_ahead or not point.settled
        return is_in_play and not self._history.problem.is_sampled

    def tidy(self) -> None:
        """Remove the folders of points that have been beaten."""
        for number, point in list(self._candidates.items()):
            if not self._may_be_best(point):
                del self._candidates[number]
                self._beaten.add(number)
        for number in list(self._beaten):
            if (folder := self._path / str(number)).is_dir():
                drafts.remove_whole(folder)
                self._beaten.remove(number)
