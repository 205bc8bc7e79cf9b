"""The end of a run under noise: a round of finalists, and fresh runs of the one that is chosen."""

from collections import deque
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import zip_longest

from mfray.interruption.controller import Controller
from mfray.methods.search.noisy.confirmation import publish_confirmed
from mfray.methods.search.noisy.crashes import has_failed
from mfray.methods.search.noisy.planning import NoisyPlanning, Question
from mfray.methods.search.noisy.region import NoisyRegion
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.replications import (
    CONFIRMATION,
    by_design,
    confirmations,
    design_of,
)
from mfray.methods.search.noisy.rounds import new_points
from mfray.methods.search.noisy.search import Outcome
from mfray.methods.search.noisy.steps import NoisyPlan
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics.hypervolume import spread_over
from mfray.records import Computed, Point, Value


class _Next(Enum):
    FINALISTS = auto()
    CHOICE = auto()
    FIRST_RUNS = auto()
    RETREAT = auto()
    SAFER_RUNS = auto()
    MORE_RUNS = auto()  # of the only design that there is
    END = auto()


@dataclass(eq=False)
class FreshRuns:
    """After an early crash, the rest of the runs go to a safer design.

    That happens once: with more tries, an unreliable design would pass by luck.
    """

    _controller: Controller
    _sampling: Replicated
    _planning: NoisyPlanning
    _region: NoisyRegion
    _next: _Next = _Next.FINALISTS
    _waiting: deque[Point] = field(default_factory=deque)
    _open: set[Point] = field(default_factory=set)
    _chosen: dict[str, Value] | None = None  # the design that it may still retreat from
    _is_cut_short: bool = False  # the first runs, by a crash
    _least_left: int = 0  # of the runs, for a retreat to be worth it

    def __post_init__(self) -> None:
        self._problem, self._space = self._controller.problem, self._controller.space
        self._allowance = self._sampling.allowance

    def skip_finalists(self) -> None:
        """Choose among the designs that have run, with no further round."""
        self._next = _Next.CHOICE

    def add_to(self, designs: list[dict[str, Value]]) -> None:
        """Choose nothing, and give what is left to these designs."""
        if designs:
            self._queue(designs)
        self._next = _Next.END

    def run_the_only_design(self, *, has_runs: bool) -> None:
        """With no free variable, every run is a fresh one. The first show what one costs."""
        if not has_runs:
            self._queue([self._space.decode([])], NOISE.least_confirming)
        self._next = _Next.MORE_RUNS

    def advance(self) -> Outcome | None:
        """Begin the next round, plan or runs, or say why there are none."""
        if self._submit():
            return Outcome.WAITING
        plan, region = self._planning.plan, self._region
        match self._next:
            case _Next.FINALISTS:
                if plan and self._sampling.affords_a_round and not self._problem.has_front:
                    left = self._sampling.runs_left()
                    finalists = plan.designs[: left // NOISE.least_seeds]
                    self._sampling.begin_round(finalists, left // len(finalists))
                self._next = _Next.CHOICE
            case _Next.CHOICE:
                self._planning.ask(Question(region.centre, region.radius, 0.0))
                self._next = _Next.FIRST_RUNS
            case _Next.FIRST_RUNS if plan and self._planning.is_fresh:
                self._confirm(plan)
                self._next = _Next.RETREAT
            case _Next.RETREAT if self._may_retreat():
                publish_confirmed(self._controller.evaluator)
                reach = max(region.radius, NOISE.first_radius)
                self._planning.ask(Question(region.centre, region.radius, reach))
                self._next, self._chosen = _Next.SAFER_RUNS, None
            case _Next.RETREAT if self._chosen and self._is_cut_short:  # perhaps by an outage
                self.add_to([self._chosen])
                self._chosen = None
            case _Next.SAFER_RUNS if plan and self._planning.is_fresh:
                self.add_to([self._space.decode(plan.designs[0])])
            case _Next.MORE_RUNS:
                most = NOISE.most_confirming - self._controller.history.points_completed
                self._queue([self._space.decode([])], min(self._allowance.left(), most))
                self._next = _Next.END
            case _:
                return Outcome.SPENT
        return None

    def observe(self, event: Point | Computed) -> None:
        """Take in any event of the run."""
        if isinstance(event, Point) and event in self._open:
            self._open.remove(event)
            if has_failed(event) and self._may_retreat():
                self._waiting.clear()
                self._is_cut_short = True

    def _confirm(self, plan: NoisyPlan) -> None:
        if self._problem.has_front:
            objectives = plan.means[:, self._controller.policy.outputs.objectives]
            rows = spread_over(objectives, self._sampling.answer_size())
            return self._queue([self._space.decode(place) for place in plan.designs[rows]])
        self._chosen = self._space.decode(plan.designs[0])
        self._least_left = max(self._allowance.left() // 2, NOISE.least_confirming)
        self._queue([self._chosen])

    def _may_retreat(self) -> bool:
        if self._chosen is None or self._allowance.left() < self._least_left:
            return False
        points = by_design(self._controller.history)[design_of(self._problem, self._chosen)]
        return any(map(has_failed, points)) and self._planning.risk(self._region.centre) is not None

    def _queue(self, designs: list[dict[str, Value]], runs: int | None = None) -> None:
        """So many more runs of each design, or its share of what is left, one after another.

        Those that a stop left undone come first.
        """
        if runs is None:
            runs = min(self._allowance.left(), 2 * self._sampling.kept_back()) // len(designs)
        begun = confirmations(self._controller.history)[-1]
        fresh = [begun.get(design_of(self._problem, x), []) for x in designs]
        undone = [[point for point in row if not point.settled] for row in fresh]
        runs = max(runs - max(map(len, undone)), NOISE.least_confirming - min(map(len, fresh)))
        columns = *zip_longest(*undone), *zip_longest(*new_points(self._controller, designs, runs))
        self._waiting = deque(point for column in columns for point in column if point)

    def _submit(self) -> bool:
        """Says whether any run is open."""
        controller, stages = self._controller, self._problem.last_stages
        # No more are open than can run, so that a crash's retry does not queue behind the rest.
        while self._waiting and len(self._open) < controller.evaluator.most_workers:
            if not self._allowance.holds_retries():
                break
            self._open.add(point := self._waiting.popleft())
            controller.submit_stages(point, stages, CONFIRMATION)
        if not self._open:
            self._waiting.clear()
        return bool(self._open)
