"""Where a method looks first, if it has no usable start."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.sampling import draw
from mfray.numerics import Array
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Point


@dataclass(frozen=True)
class DesignTuning:
    """The constants of the start designs."""

    size: Callable[[int], int] = lambda n: 2 * (n + 1)  # for n variables, or one for each worker
    budget_share: float = 0.2  # the most that one design spends
    most_fruitless: int = 6  # designs in a row without a new point, each twice as large
    powell_evaluations: int = 5000  # of the expressions, where they exclude every sample


DESIGN = DesignTuning()


class StartSearch(ABC):
    """A search for a verified point by other means than designs, in rounds."""

    @property
    @abstractmethod
    def is_under_way(self) -> bool:
        """Whether a stop has come in the middle of a round."""

    @abstractmethod
    def follow(self) -> Point | None:
        """Go one round, if it is due. Returns a verified point, once there is one."""


@dataclass(eq=False)
class StartDesigns:
    """Designs over the whole box, for a method that has no usable start.

    Before each, `search` may look for a verified point by other means.
    """

    _controller: Controller
    search: StartSearch
    _paid: int | None = None  # the last evaluation before the last design
    fruitless: int = 0  # designs in a row that led to no evaluation

    def draw(self) -> list[Point]:
        """The next design. Raises `RunEnded` once ever larger ones have nothing new in them."""
        controller, space = self._controller, self._controller.space
        if found := self.search.follow():
            return [found]
        paid = controller.history.last_evaluation
        self.fruitless = self.fruitless + 1 if paid == self._paid else 0
        self._paid = paid
        if not space.dimension or self.fruitless >= DESIGN.most_fruitless:
            raise RunEnded("exhausted", "Found no point at which all outputs can be computed.")
        wanted = max(DESIGN.size(space.dimension), controller.evaluator.workers)
        size = max(controller.affordable_points(DESIGN.budget_share, wanted), 1)
        lower, upper = space.sample_lower, space.sample_upper
        stream = f"start {paid} {self.fruitless}"
        rows = draw(controller, lower, upper, size << self.fruitless, stream)[:size]
        # Where expressions exclude every sample, any point will do to search from.
        fallback = space.snap(lower + (upper - lower) / (self.fruitless + 2)).tolist()
        if not rows and self.fruitless == DESIGN.most_fruitless - 1:
            fallback = least_excluded(controller.problem, space).tolist()
        return [controller.point_at(row) for row in rows or [fallback]]


def least_excluded(problem: Problem, space: Space) -> Array:
    """Where the expressions are violated least, for when no sample has met them."""
    from scipy.optimize import minimize  # slow to import, and seldom needed

    def violation(coordinates: Array) -> float:
        values = problem.expression_values(space.values_at(space.snap(coordinates)))
        return min(problem.violation(values), 1e100)

    start = space.middle if space.start is None else space.start
    if not space.dimension:
        return start
    bounds = list(zip(space.sample_lower, space.sample_upper, strict=True))
    options = {"maxfev": DESIGN.powell_evaluations}
    return space.snap(minimize(violation, start, method="Powell", bounds=bounds, options=options).x)
