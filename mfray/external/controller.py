"""The controller of ask and tell, which does not insist on points that were tested elsewhere."""

from collections.abc import Iterable

from mfray.engine.evaluator import Evaluator
from mfray.interruption.controller import Controller, Submission
from mfray.interruption.policy import Cutoff, Intent
from mfray.problem.space import Space
from mfray.records import Evaluation, Point, Stage
from mfray.storage.journal import Journal

_CHANGED = "changed_trials"


def note_change(journal: Journal, asked: Evaluation) -> None:
    """Keep what a trial had asked for, before its record is replaced by what was tested."""
    journal.append(_CHANGED, [asked.number, asked.point, asked.stage])


class ExternalController(Controller):
    """Such a point comes back as given up. Only if the search wants it again is it asked for."""

    def __init__(self, evaluator: Evaluator, space: Space, journal: Journal) -> None:
        super().__init__(evaluator, space)
        points = (self.history.point(number) for _, number, _ in journal.entries(_CHANGED))
        self._replaced = {
            p for p in points if p.interruption and p.interruption.cause == "obsolete"
        }

    def submit(
        self,
        point: Point,
        intent: Intent = Intent.TRY,
        purpose: str = "search",
        cutoff: Cutoff | None = None,
    ) -> None:
        if not self._gives_up(point):
            super().submit(point, intent, purpose, cutoff)

    def submit_stages(self, point: Point, stages: Iterable[Stage], purpose: str = "search") -> None:
        if not self._gives_up(point):
            super().submit_stages(point, stages, purpose)

    def _reopen(self, point: Point, trial: Submission, *, has_news: bool) -> None:
        if not self._gives_up(point):
            super()._reopen(point, trial, has_news=has_news)

    def _gives_up(self, point: Point) -> bool:
        if point not in self._replaced:
            return False
        self._replaced.remove(point)
        self.defer([point])
        return True
