"""What the controller asks of an interruption policy."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mfray.engine.history import History
from mfray.numerics import Array
from mfray.problem.outputs import Outputs
from mfray.records import Interruption, Point, Stage

Decision = Sequence[Stage] | Interruption


class Intent(IntEnum):
    """Why a method submits a point. Of two intents for one point, the higher holds."""

    SCREEN = 0  # for its cheap outputs only
    TRY = 1
    PROMISING = 2  # the method's best guess: it goes first, and gets the benefit of the doubt
    VERIFY = 3  # only a constraint that is never relaxed may stop it


@dataclass(frozen=True)
class Cutoff:
    """What a point must beat: a feasible incumbent's objective, or else its violation."""

    objective: float = math.inf
    violation: float = math.inf
    scales: Array | float = 1.0  # what each output's excess is divided by


@dataclass(eq=False)
class Memory:
    """What a policy knows that the records do not show."""

    overturned: int = 0  # audits that have cast doubt on earlier interruptions


class Policy:
    """The base policy, which interrupts nothing. Others override what they need."""

    is_adaptive = False  # whether cheap stages may run for what they teach
    speculates = False

    def __init__(self, history: History) -> None:
        self.history = history
        self.problem = history.problem
        self.outputs = Outputs(self.problem)
        self.memory = Memory()
        self.method_cutoff: Cutoff | None = None  # where the method's incumbent is not the best

    def restore(self, memory: Memory) -> None:
        """Go on from a memory that was saved."""
        self.memory = memory

    @property
    def overturned(self) -> int:
        return self.memory.overturned

    @property
    def cutoff(self) -> Cutoff:
        """What a point must beat: the method's own cutoff, or else the run's best point."""
        best = self.history.best
        if self.method_cutoff is not None or best is None:
            return self.method_cutoff or Cutoff()
        is_to_beat = best.feasible and not self.problem.has_front
        return Cutoff(best.objective if is_to_beat else math.inf, best.violation)

    @contextlib.contextmanager
    def against(self, cutoff: Cutoff | None) -> Iterator[None]:
        """Decide by this cutoff meanwhile, if there is one."""
        usual, self.method_cutoff = self.method_cutoff, cutoff or self.method_cutoff
        try:
            yield
        finally:
            self.method_cutoff = usual

    def decide(self, point: Point, intent: Intent) -> Decision:
        """The stages to run now, or why the point is given up.

        Asked after each new reading of a point that has passed the a-priori constraints, and
        whenever the cutoff moves.
        """
        return self.problem.last_stages

    def learn(self, point: Point) -> None:
        """Take in a point that has settled."""

    def estimate(self, points: Sequence[Point]) -> tuple[Array, Array]:
        """The true outputs as far as they can be told, and their errors: two of shape (p, m)."""
        values = np.array([self.outputs.exact(point) for point in points])
        return values, np.zeros(values.shape)

    @property
    def screenings(self) -> int:
        """How many points it is worth screening for each one that is verified."""
        return 0

    def audits(self, *, converged: bool) -> list[Point]:
        """Interrupted points that should be verified after all."""
        return []
