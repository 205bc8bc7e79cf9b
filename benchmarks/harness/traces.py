"""Runs on a test problem, each reduced to when its best value improved."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from benchmarks.problems.base import TestProblem


@dataclass
class Trace:
    cost: float = 0  # in evaluations at the last fidelity
    improvements: list[tuple[float, float]] = field(default_factory=list)  # cost and objective
    x: list[float] | None = None  # the best feasible point
    times: list[float] = field(default_factory=list)  # of the improvements, with several workers
    cut: float | str | None = None  # the CPU seconds at which a peer was stopped, or "crash"

    @property
    def final(self) -> float:
        return self.improvements[-1][1] if self.improvements else math.inf

    def cost_to(self, target: float) -> float:
        return next((cost for cost, value in self.improvements if value <= target), math.inf)

    def time_to(self, target: float) -> float:
        """In mean evaluations at the last fidelity, so that for one worker it is the cost."""
        if not self.times:
            return self.cost_to(target)
        timed = zip(self.times, self.improvements, strict=True)
        return next((time for time, (_, value) in timed if value <= target), math.inf)

    def until(self, cost: float) -> "Trace":
        """The improvements alone, had the run been stopped at this cost."""
        return Trace(min(cost, self.cost), [each for each in self.improvements if each[0] <= cost])

    def thinned(self, levels: Iterable[float]) -> "Trace":
        """With only the improvements that first reach one of the levels, and the last."""
        needed = {self.cost_to(level) for level in (*levels, self.final)}
        return replace(self, improvements=[each for each in self.improvements if each[0] in needed])


Run = tuple[str, int]  # a problem's name and a seed
Traces = dict[Run, Trace]


class Ledger:
    """Stands between a solver and the problem, so that every solver is counted the same way."""

    def __init__(self, test: TestProblem, budget: float, target: float | None) -> None:
        self.test, self.budget, self.target, self.trace = test, budget, target, Trace()

    @property
    def is_reached(self) -> bool:
        return self.target is not None and self.trace.final <= self.target

    @property
    def is_closed(self) -> bool:
        return self.is_reached or self.trace.cost >= self.budget

    def __call__(self, *given: float) -> list[float]:
        """Integers are rounded, for the solvers that know of none."""
        x = [float(round(at) if i in self.test.integers else at) for i, at in enumerate(given)]
        values = [float(value) for value in self.test.function(*x)]
        self.trace.cost += 1
        self.record(x, values)
        return values

    def record(self, x: list[float], values: list[float]) -> bool:
        """Whether the point is the best so far."""
        if is_best := self.test.is_feasible(values) and values[0] < self.trace.final:
            self.trace.improvements.append((self.trace.cost, values[0]))
            self.trace.x = x
        return is_best
