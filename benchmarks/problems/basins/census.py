"""A problem's basins, by a multistart that owes nothing to the solvers being compared."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from benchmarks.problems.base import TestProblem
from benchmarks.problems.optima import Found, descend, in_unit_box

MOVE = 0.1  # of a range, the limit on a step, so that a descent does not leap between basins
SAME = 1e-4  # the relative difference within which two optima count as one


@dataclass
class Basin:
    value: float
    x: list[float]
    share: float  # of the descents, that ended with this value


def _nearest_feasible(test: TestProblem, x: np.ndarray) -> np.ndarray:
    lower, width = np.array(test.lower), np.subtract(test.upper, test.lower)
    arguments = in_unit_box(replace(test, start=x), test.function)
    arguments["fun"] = lambda unit: ((unit - arguments["x0"]) ** 2).sum()
    return lower + width * optimize.minimize(**arguments, method="SLSQP").x.clip(0, 1)


def _walk(test: TestProblem, x: np.ndarray, fixed: tuple[int, ...]) -> Found:
    reach = MOVE * np.subtract(test.upper, test.lower)
    reach[list(fixed)] = 0
    value = math.inf
    while True:
        box = np.maximum(x - reach, test.lower), np.minimum(x + reach, test.upper)
        next_value, next_x = descend(test, x, *box)
        if next_value >= value - 1e-7:
            return value, x
        value, x = next_value, next_x


def local_optimum(test: TestProblem, start: np.ndarray) -> Found:
    """By SLSQP within move limits. Choices are kept, and integers are relaxed and then rounded."""
    x, whole = np.array(start), list(test.integers)
    if not test.is_feasible(test.function(*x)):
        x = _nearest_feasible(test, x)
    x[whole] = x[whole].round()
    value, x = _walk(test, x, test.choices)
    if test.integers == test.choices:
        return value, x
    x[whole] = x[whole].round()
    return _walk(test, x, test.integers)


def _settled(test: TestProblem, value: float, x: np.ndarray, rng: np.random.Generator) -> Found:
    """SLSQP can stall at a kink or a saddle, from which a nudged start goes on."""
    spread = 0.005 * np.subtract(test.upper, test.lower)
    for _ in range(3):
        found = local_optimum(test, rng.normal(x, spread).clip(test.lower, test.upper))
        if found[0] < value and not _is_same(found[0], value):
            return _settled(test, *found, rng)
    return value, x


def _is_same(value: float, other: float) -> bool:
    return math.isclose(value, other, rel_tol=SAME, abs_tol=SAME)


def basins_of(test: TestProblem, starts: int, seed: int = 0) -> list[Basin]:
    """From uniform starts, the best first. Mirror images of a basin count as that basin."""
    rng, basins = np.random.default_rng(seed), []

    def known(value: float) -> Basin | None:
        return next((basin for basin in basins if _is_same(basin.value, value)), None)

    for start in rng.uniform(test.lower, test.upper, (starts, len(test.start))):
        for index in test.integers:
            start[index] = rng.integers(test.lower[index], test.upper[index], endpoint=True)
        value, x = local_optimum(test, start)
        if value == math.inf:
            continue
        if not known(value):
            value, x = _settled(test, value, x, rng)
        if basin := known(value):
            basin.share += 1 / starts
        else:
            basins.append(Basin(value, x.tolist(), 1 / starts))
    return sorted(basins, key=lambda basin: basin.value)
