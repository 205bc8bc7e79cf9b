"""The budget, counted in replications."""

from dataclasses import dataclass

from mfray.engine import costs
from mfray.interruption.controller import Controller
from mfray.methods.search.noisy.rounds import stages_of
from mfray.methods.search.noisy.tuning import NOISE


@dataclass(eq=False)
class Allowance:
    """What a replication takes, how many are left, and how many are kept for a confirmation."""

    _controller: Controller
    _budget: dict[str, float] | None = None
    _available: float = 1.0  # the share of the budget that was left when it last changed

    def __post_init__(self) -> None:
        self._evaluator, self._history = self._controller.evaluator, self._controller.history
        self._problem = self._controller.problem

    def renew(self) -> bool:
        """Take account of the budget. Says whether it is another than before."""
        if self._budget == (budget := self._evaluator.budget.as_table()):
            return False
        self._budget, self._available = budget, 1 - self._evaluator.share_used
        return True

    def share(self, source: int = 0) -> float:
        """Of the budget, that one replication takes."""
        history, stages = self._history, stages_of(self._controller, source)
        stages = [s for s in stages if "seed" in self._problem.inputs_of(s.simulator)] or stages
        cost = sum(costs.expected_cost(history, stage) for stage in stages)
        cost *= 1 if self._problem.has_declared_costs else NOISE.measured_margin
        pace = self._evaluator.seconds / history.points_evaluated if history.points_evaluated else 0
        share = self._evaluator.budget.share_used(len(stages), cost, NOISE.measured_margin * pace)
        return max(share, 1e-7)

    def left(self) -> int:
        """The replications that the budget still holds, beside simulators that run only once."""
        left, simulators = 1 - self._evaluator.share_used, len(self._problem.simulators)
        if simulators > 1:
            left -= self._evaluator.budget.share_used(simulators * NOISE.finalists, 0, 0)
        return int(left / self.share() + 1e-6)

    def kept_back(self, share: float) -> int:
        """The replications for a confirmation that should have this share of the budget."""
        share = min(share, NOISE.confirming_of_rest * self._available)
        least = NOISE.least_confirming + (NOISE.spare_runs if self._has_crashed() else 0)
        return int(min(max(share / self.share(), least), NOISE.most_confirming))

    def holds_retries(self) -> bool:
        """Whether one more run and each that is open could be retried, if any has crashed yet."""
        left = (1 - self._evaluator.share_used) / self.share() + 1e-6
        return not self._has_crashed() or left >= len(self._controller.open_points) + 2

    def _has_crashed(self) -> bool:
        """Whether any evaluation has, though its retry may have passed."""
        return bool(self._history.statuses["failed"] or self._history.statuses["timeout"])
