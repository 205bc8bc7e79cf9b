"""Evaluations that are under way, and turning their outcomes into readings."""

from collections import Counter
from dataclasses import dataclass, replace

from mfray.engine import costs
from mfray.engine.history import History, Work
from mfray.engine.job_building import in_problems_names
from mfray.engine.queue import Request
from mfray.records import Evaluation, Point, Reading
from mfray.simulators.jobs import PREEMPTED, TRY_LATER, Outcome

_LOSSES_FORGIVEN = 4  # a long evaluation on spot machines may well lose a few in a row


@dataclass(eq=False, slots=True)
class Running:
    """An evaluation that has started and not ended."""

    request: Request
    evaluation: Evaluation
    level: int  # the one that it is working on
    committed_cost: float  # still to be paid
    known: Point  # as it was at the start
    job_name: str = ""  # if it is a batch job
    wanted: bool = True
    cancelled: bool = False

    @classmethod
    def of(
        cls,
        history: History,
        request: Request,
        evaluation: Evaluation,
        level: int,
        job_name: str = "",
    ) -> "Running":
        """One that works on this level, and has paid for any before it."""
        stage = evaluation.stage
        declared = history.problem.simulators[stage.simulator].costs
        paid = declared[level - 1] if declared and level > stage.level else 0.0
        committed = costs.declared_cost(history, stage) - paid
        return cls(request, evaluation, level, committed, request.known, job_name)

    def reading_of(self, outcome: Outcome, history: History, now: float) -> Reading:
        """One of its outcomes, in the problem's names and with its cost."""
        outcome = in_problems_names(history.problem, self.known, self.request.stage, outcome)
        cost = costs.charge(history, self.evaluation, outcome)
        result = outcome.level, outcome.status, outcome.final, outcome.outputs
        spent, details = (cost, outcome.seconds, now), (outcome.node, outcome.error, outcome.log)
        return Reading(
            self.evaluation, *result, *spent, *details, outcome.gradients, outcome.sources
        )


class Losses:
    """How often each piece of work has been lost."""

    def __init__(self) -> None:
        self._counts: Counter[Work] = Counter()

    def judged(self, outcome: Outcome, running: Running) -> Outcome:
        """The outcome, but a point that keeps killing its worker has failed."""
        is_blameless = outcome.error.startswith((TRY_LATER, PREEMPTED))
        if outcome.status == "lost" and running.wanted and not is_blameless:
            self._counts[running.request.key] += 1
            if self._counts[running.request.key] > _LOSSES_FORGIVEN:
                error = f"it was lost {_LOSSES_FORGIVEN + 1} times in a row: {outcome.error}"
                return replace(outcome, status="failed", error=error)
        return outcome
