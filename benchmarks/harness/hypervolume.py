"""Counts a run's evaluations until its front has 95 % of the best known hypervolume."""

import math
import time

import moocore
import numpy as np

from benchmarks.problems.fronts import FrontProblem

SECONDS = 30  # of CPU, after which a peer's run is cut


class Done(Exception):
    pass


class FrontLedger:
    """Counts evaluations, and raises `Done` at the goal or the limit."""

    def __init__(self, problem: FrontProblem, best: dict | None, limit: int) -> None:
        self.problem, self._best, self.limit = problem, best, limit
        self.count, self.solved, self.feasible = 0, math.inf, []
        self._began = time.process_time()

    def is_enough(self, values) -> bool:
        scaled = (np.array(values) - self._best["ideal"]) / self._best["width"]
        return moocore.hypervolume(scaled, ref=1.1) >= 0.95 * self._best["volume"]

    def __call__(self, x) -> np.ndarray:
        values, size = self.problem(x), self.problem.objectives
        self.count += 1
        if values[size:].max() <= 0:
            self.feasible.append(values[:size])
            if self._best:
                self.feasible = [*moocore.filter_dominated(np.array(self.feasible))]
                self.solved = self.count if self.is_enough(self.feasible) else math.inf
        is_slow = self._best and time.process_time() - self._began > SECONDS
        if self.solved < math.inf or self.count >= self.limit or is_slow:
            raise Done
        return values
