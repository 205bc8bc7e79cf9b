"""Problems under uncertainty: two from the chance-constraints paper, and two of our own.

Each function takes a design and rows of samples, and gives the objective and then constraints that
are wanted at or below zero. `python -m benchmarks.problems.chance` finds the optima.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

import mfray


@dataclass(frozen=True)
class ChanceProblem:
    function: Callable[..., Sequence[np.ndarray]]
    bounds: Sequence[tuple[float, float]]
    distributions: Sequence
    costs: Sequence[float]  # of each constraint's simulator
    optimum: float = np.nan
    reliability: float = 0.95

    @property
    def names(self) -> list[str]:
        return ["f", *(f"g{index}" for index in range(1, len(self.costs) + 1))]

    def problem(self) -> mfray.Problem:
        """Each output has its own simulator. As in the paper, only the constraints' cost counts."""

        def simulator(index):
            def simulate(named):
                design, sample = np.split(np.array(list(named.values())), [len(self.bounds)])
                return self.function(design, sample)[index]

            cost = self.costs[index - 1] if index else 1e-9
            return mfray.Simulator(simulate, outputs=[self.names[index]], costs=[cost])

        return mfray.Problem(
            variables={f"x{i}": mfray.Real(*ends) for i, ends in enumerate(self.bounds)},
            uncertain={f"u{i}": each for i, each in enumerate(self.distributions)},
            reliability=self.reliability,
            minimize="f",
            constraints={name: {"max": 0} for name in self.names[1:]},
            simulators={f"code {name}": simulator(i) for i, name in enumerate(self.names)},
        )

    def samples(self, count: int, seed: int = 0) -> np.ndarray:
        rng = np.random.default_rng(seed)
        return np.array([each.rvs(count, random_state=rng) for each in self.distributions])

    @functools.cached_property
    def _million(self) -> np.ndarray:
        return self.samples(10**6)

    def truth(self, design: Sequence[float]) -> tuple[float, float]:
        """The mean objective and the reliability."""
        objective, *limits = self.function(np.array(design), self._million)
        return float(np.mean(objective)), float(np.mean(np.max(limits, axis=0) <= 0))


def _problem_29(x, u):
    (x,), (u,) = x, u
    return (
        (x - 10) ** 3 + (u - 20) ** 3,
        500 - (x - 5) ** 2 - (u - 5) ** 2,
        (x - 6) ** 2 + (u - 5) ** 2 - 9000,
    )


def _problem_21(x, u):
    objective = (
        5 * x @ x - u[0] ** 2 - u[1] ** 2 + x[0] * (u[1] - u[0] + 5) + x[1] * (u[0] - u[1] + 3)
    )
    first = -(x[0] ** 2) + 5 * x[1] - u[0] + u[1] ** 2 - 1
    return objective, first, first * (x[0] + 5) / 5 - u[0] - 1


def _beam(x, u):
    """A cantilever. Stress and deflection are active; shear, buckling and frequency are not."""
    (width, height), (side, down, strength, young) = x, u
    stress = 600 * (down / (width * height**2) + side / (width**2 * height))
    sag = 4e6 / (young * width * height) * np.hypot(down / height**2, side / width**2)
    return (
        width * height + 0 * side,
        stress / strength - 1,
        sag / 2.25 - 1,
        1.5 * np.hypot(side, down) / (width * height) / (0.03 * strength) - 1,
        down / (2e-5 * young * height * width**3) - 1,
        1 - width * np.sqrt(young) / 6000,
    )


def _rotor(x, u):
    """Only of the rotor's size: 20 design variables, 7 uncertain inputs and 5 constraints."""
    rng = np.random.default_rng(0)
    turns, mixes = rng.normal(size=(6, 20)) / 3, rng.normal(size=(6, 7)) / 4
    sums = ((turns @ (x - 0.5)) + (mixes @ (u - 0.5)).T).T
    return (
        (x - 0.5) @ (x - 0.5) + np.sin(sums[0]) - 2 * sums[1:].mean(axis=0),
        *(sums[1:] + 0.3 * sums[1:] ** 2 - 0.3),
    )


PROBLEMS = {
    "29": ChanceProblem(_problem_29, [(13, 100)], [stats.uniform(0, 100)], [1, 1], 107_202),
    "21": ChanceProblem(_problem_21, [(-5, 5)] * 2, [stats.uniform(-5, 10)] * 2, [1, 1], 62.9),
    "beam": ChanceProblem(
        _beam,
        [(1.5, 4), (2, 5)],
        [stats.norm(*each) for each in [(500, 100), (1000, 100), (4e4, 2e3), (2.9e7, 1.45e6)]],
        [2, 1, 5, 10, 3],
        8.794,
    ),
    "rotor": ChanceProblem(_rotor, [(0, 1)] * 20, [stats.uniform()] * 7, [1] * 5, reliability=0.9),
}

if __name__ == "__main__":
    for name, start in [("29", [30]), ("21", [-3, -4]), ("beam", [3, 4])]:
        test = PROBLEMS[name]

        def slack(x, test=test):
            return -np.quantile(
                np.max(test.function(x, test._million)[1:], axis=0), test.reliability
            )

        found = optimize.minimize(
            lambda x, test=test, start=start: test.truth(x)[0] / test.truth(start)[0],
            start,
            constraints={"type": "ineq", "fun": slack},
            method="SLSQP",
            options={"eps": 1e-2, "maxiter": 15},
        )
        holds = [np.mean(each <= 0) for each in test.function(found.x, test._million)[1:]]
        print(name, found.x, test.truth(found.x), "each holds:", *holds)
