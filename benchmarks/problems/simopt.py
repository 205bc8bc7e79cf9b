"""Noisy problems of SimOpt. Infinite bounds are replaced for all solvers alike."""

import math

import numpy as np

from benchmarks.problems.base import TestProblem

BUDGET, JUDGING = 1000, 1000  # replications
# By name: the upper bound in place of an infinite one, and whether it is held out from tuning.
PROBLEMS = {
    "CNTNEWS-1": (1, False),
    "SSCONT-1": (2000, False),
    "PARAMESTI-1": (10, False),
    "SAN-1": (20, False),
    "FACSIZE-1": (500, False),
    "DYNAMNEWS-1": (10, False),
    "CONTAM-2": (1, False),
    "SAN-2": (20, False),
    "MM1-1": (10, False),
    "IRONORECONT-1": (200, False),
    "FIXEDSAN-1": (20, True),
}


class Model:
    """One replication: the minimised objective, and constraints whose means are wanted below 0."""

    def __init__(self, name: str) -> None:
        from simopt.directory import problem_directory

        self.problem = problem = problem_directory[name](fixed_factors={"budget": BUDGET})
        self.lower = np.array(problem.lower_bounds, dtype=float)
        self.upper = np.minimum(problem.upper_bounds, PROBLEMS[name][0]).astype(float)
        self.start = np.array(problem.factors["initial_solution"], dtype=float)

    def __call__(self, x, seed: int) -> list[float]:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        solution, count = Solution(tuple(x), self.problem), self.problem.model.n_rngs
        states = np.random.default_rng(seed).integers(1, 2**31, (count, 6)).tolist()
        solution.attach_rngs([MRG32k3a(tuple(state)) for state in states], copy=False)
        self.problem.simulate(solution, 1)
        limits = solution.stoch_constraints[0] if self.problem.n_stochastic_constraints else []
        return [-self.problem.minmax[0] * solution.objectives[0, 0], *limits]

    def mean(self, x, first: int, count: int) -> np.ndarray:
        return np.mean([self(x, first + at) for at in range(count)], axis=0)

    def test(self, function) -> TestProblem:
        box = self.lower.tolist(), self.upper.tolist(), self.start.tolist()
        return TestProblem("simopt", function, *box, math.nan, False)

    def judged(self, x) -> float:
        """The mean objective, or infinity if a constraint is violated by two standard errors."""
        if x is None:
            return math.inf
        values = np.array([self(x, 2**40 + at) for at in range(JUDGING)])
        excess = values.mean(axis=0) - 2 * values.std(axis=0) / JUDGING**0.5
        return float(values[:, 0].mean()) if (excess[1:] <= 0).all() else math.inf
