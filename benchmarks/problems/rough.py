"""Problems of eight variables in the unit box, whose outputs jitter, wave or move in steps.

Each is drawn anew for each seed. What is to be found is the optimum of the smooth form.
"""

import zlib
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.stats import ortho_group

from benchmarks.problems.base import TestProblem

NAMES = ("beam", "bowl", "scatter", "stairs", "waves", "wall")
_SIZE, _START = 8, 0.95


def _jitter(x: np.ndarray, output: int = 0) -> float:
    """Arbitrary, but the same at the same point, as a mesher's effect is."""
    return np.random.default_rng([zlib.crc32(x.tobytes()), output]).uniform(-1, 1)


def problems(name: str, seed: int) -> tuple[TestProblem, TestProblem]:
    """The smooth form, and what a solver gets."""
    rng = np.random.default_rng(seed)
    turn, best = ortho_group.rvs(_SIZE, random_state=rng), rng.uniform(0.3, 0.7, _SIZE)
    prices, waves = rng.uniform(0.3, 3, _SIZE), rng.normal(size=(4, _SIZE))
    waves *= np.array([[8], [15], [30], [60]])

    def bowl(x):
        """It is 1 at the start."""
        heights = np.geomspace(1, 30, _SIZE)
        return heights @ (turn @ (x - best)) ** 2 / (heights @ (turn @ (_START - best)) ** 2)

    smooth, added = {
        "beam": (
            lambda x: [prices @ x, np.average((x + 0.05) ** -3, weights=prices[::-1]) / 12 - 1],
            lambda x: [0, 0.08 * _jitter(x)],
        ),
        "bowl": (lambda x: [bowl(x)], lambda x: [0.01 * _jitter(x)]),
        "scatter": (lambda x: [bowl(x)], lambda x: [0.3 * bowl(x) * _jitter(x)]),
        "stairs": (
            lambda x: [prices @ x, 1 - np.sqrt(x + 0.01).mean() / 0.6],
            lambda x: [prices @ (np.ceil(25 * x) / 25 - x), 0.015 * _jitter(x)],
        ),
        "waves": (lambda x: [bowl(x) ** 0.7], lambda x: [0.06 * np.sin(waves @ x).mean()]),
        "wall": (
            lambda x: [bowl(x), 0.75 - x[:4].mean() + 0.3 * ((x[4:] - 0.5) ** 2).mean()],
            lambda x: [0.005 * _jitter(x), 0.01 * _jitter(x, 1)],
        ),
    }[name]
    start, limits = np.full(_SIZE, _START), lambda x: -np.array([*smooth(x)[1:], -1])
    least = optimize.minimize(
        lambda x: smooth(x)[0],
        start,
        method="SLSQP",
        bounds=[(0, 1)] * _SIZE,
        constraints={"type": "ineq", "fun": limits},
    ).fun
    box = [0.0] * _SIZE, [1.0] * _SIZE, start.tolist()
    test = TestProblem(name, lambda *x: smooth(np.array(x)), *box, least, False, noisy=False)
    return test, replace(test, function=lambda *x: np.add(test.function(*x), added(np.array(x))))
