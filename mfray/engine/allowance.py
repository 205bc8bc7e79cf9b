"""What the budget still pays for, beside all that is under way."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from mfray.engine import costs
from mfray.engine.history import History
from mfray.engine.running import Running
from mfray.problem.budget import Budget
from mfray.records import Stage


@dataclass(frozen=True, slots=True)
class Allowance:
    """A budget, against a run's records and its running evaluations."""

    budget: Budget
    history: History
    running: Collection[Running]

    def refusal(self, stage: Stage, reserved: Sequence[Stage] = (), kept_back: int = 0) -> str:
        """Why the budget does not cover this stage, or nothing if it does.

        It must also cover the `reserved` stages, and `kept_back` evaluations more.
        """
        budget, history = self.budget, self.history
        taken = history.evaluations + len(reserved) + kept_back
        if budget.evaluations is not None and taken >= budget.evaluations:
            return f"Evaluation budget of {budget.evaluations} reached."
        if budget.cost is not None:
            cost = self._cost_with([stage, *reserved])
            if cost > budget.cost * (1 + 1e-9) or history.cost >= budget.cost:
                return f"Cost budget of {budget.cost:g} reached."
        return ""

    def covers(self, stages: Sequence[Stage]) -> bool:
        """Whether the budget covers all of these stages."""
        evaluations = self.history.evaluations + len(stages)
        is_within = self.budget.share_used(evaluations, self._cost_with(stages), 0) <= 1 + 1e-9
        return is_within and not any(map(self.refusal, stages))

    def _cost_with(self, stages: Iterable[Stage]) -> float:
        """The run's cost once what runs now, and these stages, have been paid for."""
        history = self.history
        committed = sum(each.committed_cost for each in self.running)
        return history.cost + committed + sum(costs.declared_cost(history, s) for s in stages)

    @property
    def has_met_target(self) -> bool:
        """Whether the best feasible point is good enough. One sample of a design proves nothing."""
        best, problem, target = self.history.best, self.history.problem, self.budget.target
        if target is None or best is None or not best.feasible or problem.is_sampled:
            return False
        return best.objective <= problem.sign * target
