"""A test problem, how it is posed to mfray, and the value at which it counts as solved."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import mfray

Function = Callable[..., Sequence[float]]


@dataclass(frozen=True, eq=False)
class TestProblem:
    name: str
    function: Function
    lower: Sequence[float]
    upper: Sequence[float]
    start: Sequence[float]
    optimum: float
    held_out: bool
    equalities: int = 0  # how many of the last constraints are wanted at zero
    integers: tuple[int, ...] = ()  # the positions of such variables
    tolerance: float = 1e-13  # NOMAD's own notion of feasible
    noisy: bool | None = None  # what mfray is told of the simulator
    choices: tuple[int, ...] = ()  # those of the integers whose values have no order

    def excess(self, values: Sequence[float]) -> np.ndarray:
        """Of each constraint over its limit."""
        limits = np.array(values[1:], dtype=float)
        return np.where(np.arange(len(limits))[::-1] < self.equalities, np.abs(limits), limits)

    def is_feasible(self, values: Sequence[float]) -> bool:
        return bool(np.isfinite(values).all() and (self.excess(values) <= self.tolerance).all())

    @property
    def outputs(self) -> list[str]:
        return ["f", *(f"g{index}" for index in range(1, len(self.function(*self.start))))]

    @property
    def sizes(self) -> np.ndarray:
        """Of the outputs at the start, and at least 1."""
        return np.maximum(np.abs(self.function(*self.start)), 1)

    @property
    def unit_start(self) -> np.ndarray:
        """The start, with the box scaled to the unit box."""
        return np.subtract(self.start, self.lower) / np.subtract(self.upper, self.lower)

    @property
    def variables(self) -> dict:
        ranges = enumerate(zip(self.lower, self.upper, self.start, strict=True))
        return {f"x{i}": self._variable(i, *each) for i, each in ranges}

    def _variable(self, index: int, low: float, high: float, start: float):
        if index in self.choices:
            return mfray.Choice(list(range(round(low), round(high) + 1)), start=round(start))
        return (mfray.Integer if index in self.integers else mfray.Real)(low, high, start=start)

    def problem(
        self, function: Callable[..., object] | None = None, **simulator: object
    ) -> mfray.Problem:
        function = function or (lambda x: self.function(*x.values()))
        simulator = {"noisy": self.noisy} | simulator
        names = self.outputs[1:]
        limits = [{"max": 0}] * (len(names) - self.equalities) + [{"equals": 0}] * self.equalities
        return mfray.Problem(
            variables=self.variables,
            minimize="f",
            constraints={
                n: mfray.Constraint(**each) for n, each in zip(names, limits, strict=True)
            },
            simulators={"model": mfray.Simulator(function, outputs=self.outputs, **simulator)},
        )


@functools.cache
def _reference(test: TestProblem) -> float:
    if test.is_feasible(values := test.function(*test.start)):
        return values[0]
    rng, count = np.random.default_rng(0), 0 if test.equalities else 20_000
    samples = (
        test.function(*x) for x in rng.uniform(test.lower, test.upper, (count, len(test.start)))
    )
    feasible = [each[0] for each in itertools.islice(filter(test.is_feasible, samples), 9)]
    return np.median(feasible) if feasible else test.optimum + (abs(test.optimum) or 1)


def target_of(test: TestProblem, tolerance: float = 1e-3) -> float:
    """What closes all but `tolerance` of the gap between a reference value and the optimum.

    The reference is the start's objective, or for an infeasible start the median objective of the
    first feasible points that plain random search finds, or failing that, the optimum plus its
    own magnitude. It depends on no solver.
    """
    return float(test.optimum + tolerance * (_reference(test) - test.optimum))
