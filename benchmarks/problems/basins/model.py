"""A problem with several basins: its smooth form, and what a solver sees of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.problems.base import Function, TestProblem

TOLERANCE = 1e-6  # by which any solver may miss a constraint


@dataclass(frozen=True)
class Model:
    smooth: TestProblem  # with every constraint as a number, defined in the whole box
    verdicts: int  # how many of the first constraints only say yes or no
    hidden: int  # how many of the last constraints are not reported, and crash it where broken

    @property
    def name(self) -> str:
        return self.smooth.name

    def reported(self, values: Sequence[float]) -> list[float]:
        """What the simulator answers where the smooth form has these values."""
        shown = list(values[: len(values) - self.hidden])
        if any(excess > TOLERANCE for excess in values[len(shown) :]):
            return [math.nan] * len(shown)
        for index in range(1, 1 + self.verdicts):
            shown[index] = float(shown[index] > TOLERANCE)
        return shown

    def posed(self, smooth: Function | None = None) -> TestProblem:
        """What a solver gets, of this smooth function or else of the model's own."""
        smooth = smooth or self.smooth.function
        return replace(self.smooth, function=lambda *x: self.reported(smooth(*x)))


def model(
    lower: float | Sequence[float],
    upper: float | Sequence[float],
    start: Sequence[float],
    verdicts: int = 0,
    hidden: int = 0,
    integers: tuple[int, ...] = (),
    choices: tuple[int, ...] = (),
) -> Callable[[Callable], Model]:
    """For a function of an array, which returns the objective and then constraints below zero."""

    def build(function: Callable) -> Model:
        def outputs(*x: float) -> list[float]:
            return [float(value) for value in function(np.array(x, dtype=float))]

        box = (np.broadcast_to(x, len(start)).astype(float).tolist() for x in (lower, upper, start))
        discrete = {"integers": integers + choices, "choices": choices}
        smooth = TestProblem(
            function.__name__, outputs, *box, math.nan, False, tolerance=TOLERANCE, **discrete
        )
        return Model(smooth, verdicts, hidden)

    return build
