"""Constrained test problems with published optima.

HS numbers are those of Hock and Schittkowski (1981), and G numbers those of the CEC 2006 suite.
Infinite bounds are replaced by wide finite ones. Each function returns the objective and then
constraints that are wanted at or below zero. `python -m benchmarks.problems.published` checks every
optimum with SLSQP. Problems marked `held_out` are not used for tuning.
"""

import functools
from math import exp, pi, sin, sqrt

import numpy as np
from scipy import optimize

from benchmarks.problems.base import TestProblem

PROBLEMS: dict[str, TestProblem] = {}


def problem(lower, upper, start, optimum):
    """Every third problem, in the order of this file, is held out."""

    def register(function):
        bounds = (np.broadcast_to(end, len(start)).astype(float).tolist() for end in (lower, upper))
        name, held_out = function.__name__, len(PROBLEMS) % 3 == 2
        PROBLEMS[name] = TestProblem(name, function, *bounds, start, optimum, held_out)
        return function

    return register


@problem(-20, 20, [-10, 10], -1)
def hs10(a, b):
    return a - b, 3 * a**2 - 2 * a * b + b**2 - 1


@problem(-10, 10, [0, 0], -30)
def hs12(a, b):
    return a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, 4 * a**2 + b**2 - 25


@problem([2, 0], 50, [2, 2], 5)
def hs18(a, b):
    return a**2 / 100 + b**2, 25 - a * b, 25 - a**2 - b**2


@problem([13, 0], 100, [20.1, 5.84], -6961.81388)
def hs19(a, b):
    return (
        (a - 10) ** 3 + (b - 20) ** 3,
        100 - (a - 5) ** 2 - (b - 5) ** 2,
        (b - 5) ** 2 + (a - 6) ** 2 - 82.81,
    )


@problem(-50, 50, [3, 1], 2)
def hs23(a, b):
    return a**2 + b**2, 1 - a - b, 1 - a**2 - b**2, 9 - 9 * a**2 - b**2, b - a**2, a - b**2


@problem(0, 6, [1, 0.5], -1)
def hs24(a, b):
    root = sqrt(3)
    return ((a - 3) ** 2 - 9) * b**3 / (27 * root), b - a / root, -a - root * b, a + root * b - 6


@problem(-10, 10, [1, 1, 1], -16 * sqrt(2))
def hs29(a, b, c):
    return -a * b * c, a**2 + 2 * b**2 + 4 * c**2 - 48


@problem(0, [10, 10, 10], [0, 1.05, 2.9], -0.834032445)
def hs34(a, b, c):
    return -a, exp(a) - b, exp(b) - c


@problem(0, 42, [10, 10, 10], -3456)
def hs37(a, b, c):
    return -a * b * c, a + 2 * b + 2 * c - 72


@problem(-10, 10, [0, 0, 0, 0], -44)
def hs43(a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


@problem(1, 500, [1, 1, 1], 6299.842428)
def hs64(a, b, c):
    objective = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return objective, 4 / a + 32 / b + 120 / c - 1


@problem([-4.5, -4.5, -5], [4.5, 4.5, 5], [-4.5, 4.5, 0], 0.9535288567)
def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2 - 48


@problem(0, 5, [0.5] * 4, -4.681818181)
def hs76(a, b, c, d):
    return (
        a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d,
        a + 2 * b + c + d - 5,
        3 * a + b + 2 * c - d - 4,
        1.5 - b - 4 * c,
    )


@problem([78, 33, 27, 27, 27], [102, 45, 45, 45, 45], [78, 33, 27, 27, 27], -30665.53867)
def hs83(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    objective = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return objective, -u, u - 92, 90 - v, v - 110, 20 - w, w - 25


@problem(0, [10, 10, 20, 20, 2, 2], [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961)
def hs93(a, b, c, d, e, f):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    return (
        0.0204 * first + 0.0187 * second + 0.0607 * first * e**2 + 0.0437 * second * f**2,
        2.07 - 0.001 * a * b * c * d * e * f,
        0.00062 * first * e**2 + 0.00058 * second * f**2 - 1,
    )


@problem(-10, 10, [1, 2, 0, 4, 0, 1, 1], 680.6300573)
def hs100(a, b, c, d, e, f, g):
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    )


@problem(0.1, 10, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396)
def hs104(a, b, c, d, e, f, g, h):
    return (
        0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b,
        0.0588 * e * g + 0.1 * a - 1,
        0.0588 * f * h + 0.1 * a + 0.1 * b - 1,
        4 * c / e + 2 / (c**0.71 * e) + 0.0588 * g / c**1.3 - 1,
        4 * d / f + 2 / (d**0.71 * f) + 0.0588 * h / d**1.3 - 1,
    )


@problem(
    [100, 1000, 1000, 10, 10, 10, 10, 10],
    [10000] * 3 + [1000] * 5,
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.24802,
)
def hs106(a, b, c, d, e, f, g, h):
    return (
        a + b + c,
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * e + b * d - b * g - 1250 * d,
        1250000 + c * e - c * h - 2500 * e,
    )


@problem(-10, 10, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091)
def hs113(a, b, c, d, e, f, g, h, i, j):
    objective = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2
    objective += (e - 3) ** 2 + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2
    return (
        objective + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    )


@problem([0.05, 0.25, 2], [2, 1.3, 15], [1, 0.8, 8], 0.012665233)
def spring(wire, coil, turns):
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil - wire or 1e-12) * wire**3)
    return (
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    )


@problem(
    [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
    [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
    [3.1, 0.75, 22, 7.8, 7.8, 3.4, 5.25],
    2994.4711,
)
def speed_reducer(a, b, c, d, e, f, g):
    objective = 0.7854 * a * b**2 * (3.3333 * c**2 + 14.9334 * c - 43.0934)
    objective += (
        -1.508 * a * (f**2 + g**2) + 7.4777 * (f**3 + g**3) + 0.7854 * (d * f**2 + e * g**2)
    )
    return (
        objective,
        27 / (a * b**2 * c) - 1,
        397.5 / (a * b**2 * c**2) - 1,
        1.93 * d**3 / (b * c * f**4) - 1,
        1.93 * e**3 / (b * c * g**4) - 1,
        sqrt((745 * d / (b * c)) ** 2 + 16.9e6) / (110 * f**3) - 1,
        sqrt((745 * e / (b * c)) ** 2 + 157.5e6) / (85 * g**3) - 1,
        b * c / 40 - 1,
        5 * b / a - 1,
        a / (12 * b) - 1,
        (1.5 * f + 1.9) / d - 1,
        (1.1 * g + 1.9) / e - 1,
    )


@problem(0.1, 10, [1.5, 4.5], -0.0958250414)
def g08(a, b):
    objective = -(sin(2 * pi * a) ** 3) * sin(2 * pi * b) / (a**3 * (a + b))
    return objective, a**2 - b + 1, 1 - a + (b - 4) ** 2


@problem(-20, 20, [10] + [0] * 9, -9)
def crescent(*x):
    """Audet and Dennis (2009), with 10 variables."""
    return x[-1], sum((v - 1) ** 2 for v in x) - 100, 100 - sum((v + 1) ** 2 for v in x)


@problem([-5, -15], [30, 15], [0, -10], 0.0809767)
def snake(a, b):
    """Audet and Dennis (2009)."""
    return sqrt((a - 20) ** 2 + (b - 1) ** 2), sin(a) - 0.1 - b, b - sin(a)


def cantilever(segments: int = 20) -> TestProblem:
    """Svanberg's beam: the least weight for a limited deflection, which has a closed form."""
    shares = np.diff(np.arange(segments + 1.0) ** 3) / segments**3
    heights = shares**0.25 * (shares**0.25).sum() ** (1 / 3)

    def function(*x: float) -> list[float]:
        return [sum(x), float(shares @ np.array(x) ** -3.0) - 1]

    box = [0.1] * segments, [4.0] * segments
    return TestProblem("cantilever", function, *box, [2.0] * segments, heights.sum(), False)


@functools.cache
def locate(name: str) -> tuple[list[float], float]:
    """The best point that SLSQP finds from several starts, and its objective."""
    test, rng, best, where = PROBLEMS[name], np.random.default_rng(0), np.inf, []
    limits = {"type": "ineq", "fun": lambda x: -np.array(test.function(*x)[1:])}
    for attempt in range(60):
        result = optimize.minimize(
            lambda x: test.function(*x)[0] / abs(test.optimum),
            rng.uniform(test.lower, test.upper) if attempt else test.start,
            bounds=optimize.Bounds(test.lower, test.upper),
            constraints=limits,
            method="SLSQP",
            options={"ftol": 1e-13, "maxiter": 300},
        )
        objective, *constraints = test.function(*result.x)
        if max(constraints) < 1e-6 and objective < best - 1e-7 * abs(objective):
            best, where = objective, result.x.tolist()
        if best < test.optimum + 1e-5 * abs(test.optimum) and attempt > 5:
            break
    return where, best


if __name__ == "__main__":
    for test in PROBLEMS.values():
        start = "feasible" if max(test.function(*test.start)[1:]) <= 0 else "infeasible"
        print(f"{test.name:14} {test.optimum:14.8g} {locate(test.name)[1]:14.8g}  {start} start")
