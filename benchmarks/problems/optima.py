"""Optima of smooth problems, by a route that owes nothing to the solvers being compared."""

import math

import numpy as np
from scipy import optimize

from benchmarks.problems.base import TestProblem

Found = tuple[float, np.ndarray | None]


def in_unit_box(test: TestProblem, function) -> dict:
    """Arguments for `scipy.optimize.minimize`. `function` is called once for each point."""
    lower, width, seen = np.array(test.lower), np.subtract(test.upper, test.lower), {}

    def values(unit: np.ndarray) -> np.ndarray:
        if (key := unit.tobytes()) not in seen:
            seen[key] = np.array(function(*(lower + width * np.clip(unit, 0, 1))), dtype=float)
        return seen[key]

    count, constraints = len(test.outputs) - test.equalities, []
    if count > 1:
        constraints.append({"type": "ineq", "fun": lambda unit: -values(unit)[1:count]})
    if test.equalities:
        constraints.append({"type": "eq", "fun": lambda unit: values(unit)[count:]})
    return {
        "fun": lambda unit: values(unit)[0],
        "x0": (test.start - lower) / width,
        "bounds": optimize.Bounds(np.zeros(len(width)), np.ones(len(width))),
        "constraints": constraints,
    }


def descend(test: TestProblem, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Found:
    origin, width = np.array(test.lower), np.subtract(test.upper, test.lower)
    x, best = np.clip(start, lower, upper), (math.inf, None)
    for _ in range(3):  # scaled afresh each time, since SLSQP gives up on large values
        sizes = np.maximum(np.abs(test.function(*x)), 1)
        arguments = in_unit_box(test, lambda *x, sizes=sizes: test.function(*x) / sizes)
        arguments["bounds"] = optimize.Bounds((lower - origin) / width, (upper - origin) / width)
        arguments["x0"] = (x - origin) / width
        options = {"ftol": 1e-12, "maxiter": max(100, 10 * len(x)), "eps": 1e-9}
        x = origin + width * optimize.minimize(**arguments, method="SLSQP", options=options).x
        x = np.clip(np.nan_to_num(x), lower, upper)
        if test.is_feasible(values := test.function(*x)):
            is_settled = values[0] > best[0] - 1e-8 * abs(values[0])
            best = min(best, (values[0], x), key=lambda each: each[0])
            if is_settled or sizes.max() < 10:
                break
    return best


def _branch(test: TestProblem, relaxed: Found, best: Found) -> Found:
    """Branch and bound on local solutions, which is exact where the problem is convex."""
    whole = list(test.integers)
    waiting = [(*relaxed, np.array(test.lower), np.array(test.upper))]
    while waiting:
        waiting.sort(key=lambda each: -round(each[0], 6))  # of equals, the deepest is next
        value, x, lower, upper = waiting.pop()
        if value >= best[0] - 1e-6:
            break
        gaps = np.abs(x[whole] - x[whole].round())
        if gaps.max(initial=0) < 1e-9:
            return value, x
        index = whole[gaps.argmax()]
        below, above = upper.copy(), lower.copy()
        below[index], above[index] = math.floor(x[index]), math.ceil(x[index])
        for box in ((lower, below), (above, upper)):
            # SLSQP can miss a feasible point from one start, which would prune the branch.
            tries = (descend(test, start, *box) for start in (x, test.start, box[0], box[1]))
            found = next((each for each in tries if each[1] is not None), (math.inf, None))
            waiting.append((*found, *box))
    return best


def optimum(test: TestProblem, starts: int = 20) -> tuple[float, list[float]]:
    """The best of SLSQP from the start and from random points, over the integers' values too."""
    lower, upper = np.array(test.lower), np.array(test.upper)
    places = [test.start, *np.random.default_rng(0).uniform(lower, upper, (starts, len(lower)))]
    found = [descend(test, np.array(place), lower, upper) for place in places]
    best, basins = (math.inf, None), {float(f"{each[0]:.4e}"): each for each in found}
    for key in sorted(basins)[:4]:
        best = _branch(test, basins[key], best)
    assert best[1] is not None, f"found no feasible point of {test.name}"
    return float(best[0]), best[1].tolist()
