"""The ensembles paper's seven analytic problems, and rough ones like real simulators.

HS114, MAD6 and PENTAGON are in Luksan and Vlcek's minimax form, less the variables that their
equalities fix. The paper does not print its further starts, so those here are drawn around the
standard one. `python -m benchmarks.problems.ensemble` checks the minimax problems' optima.
"""

import functools
import zlib
from dataclasses import replace

import numpy as np
from scipy import optimize

from benchmarks.problems.base import TestProblem
from benchmarks.problems.published import PROBLEMS


def g2(*values):
    x = np.array(values)
    waves = np.cos(x) ** 2
    size = np.sqrt(np.arange(1, len(x) + 1) @ x**2) or 1e-300
    return -abs(waves @ waves - 2 * waves.prod()) / size, 0.75 - x.prod(), x.sum() - 7.5 * len(x)


def _hs114(olefin, recycle, acid, makeup, strength, octane, ratio, dilution, f4):
    alkylate = (olefin + makeup) / 1.22
    cost = 5.04 * olefin + 0.035 * recycle + 10 * acid + 3.36 * makeup - 0.063 * alkylate * octane

    def within(value, fitted, share):
        return [share * value - fitted, fitted - value / share]

    penalised = within(alkylate, olefin * (1.12 + 0.13167 * ratio - 0.00667 * ratio**2), 0.99)
    penalised += within(octane, 57.425 + 1.098 * ratio - 0.038 * ratio**2 + 0.325 * strength, 0.99)
    for gap in (
        98000 * acid / (alkylate * dilution + 1000 * acid) - strength,
        (recycle + makeup) / olefin - ratio,
    ):
        penalised += [gap, -gap]
    limits = within(dilution, 35.82 - 0.222 * f4, 0.9) + within(f4, 3 * octane - 133, 0.99)
    return cost + 500 * np.array([0, *penalised]), limits


def _mad6(a, b, c, d, e):
    antennas = np.array([a, b, c, d, e, d + 1, 3.5])
    sines = np.sin(np.radians(8.5 + 0.5 * np.arange(1, 164)))
    pattern = (1 + 2 * np.cos(2 * np.pi * np.outer(sines, antennas)).sum(axis=1)) / 15
    return np.concatenate([pattern, -pattern]), 0.4 - np.diff(antennas, prepend=0)


def _pentagon(*values):
    corners, angles = np.reshape(values, (3, 2)), 2 * np.pi * np.arange(5) / 5
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1)
    return -sides, (corners @ [np.cos(angles), np.sin(angles)] - 1).ravel()


MINIMAX = {"hs114": _hs114, "mad6": _mad6, "pentagon": _pentagon}


def _largest(name):
    def function(*x):
        pieces, limits = MINIMAX[name](*x)
        return [pieces.max(), *limits]

    return function


def _test(name, function, lower, upper, start, optimum=np.nan, held_out=False):
    bounds = (np.broadcast_to(end, len(start)).astype(float).tolist() for end in (lower, upper))
    return TestProblem(name, function, *bounds, start, optimum, held_out)


def _with_starts(test, count):
    rng, width = np.random.default_rng(0), np.subtract(test.upper, test.lower)
    starts = test.start + 0.1 * width * rng.uniform(-1, 1, (count - 1, len(width)))
    return [test] + [
        replace(test, name=f"{test.name}-{index}", start=start)
        for index, start in enumerate(np.clip(starts, test.lower, test.upper).tolist(), 2)
    ]


_HS114 = (
    [1e-5] * 4 + [85, 90, 3, 1.2, 145],
    [2000, 16000, 120, 2000, 93, 95, 12, 4, 162],
    [1745, 12000, 110, 1974, 89.2, 92.8, 8, 3.6, 145],
)
PAPER = {
    each.name: each
    for test, starts in [
        (_test("g2", g2, 0, 10, [5] * 10, -0.7473104), 1),
        (PROBLEMS["hs19"], 1),
        (PROBLEMS["hs83"], 4),
        (_test("hs114", _largest("hs114"), *_HS114, -1768.807), 3),
        (_test("mad6", _largest("mad6"), 0, 3.5, [0.5, 1, 1.5, 2, 2.5], 0.10183089), 4),
        (_test("pentagon", _largest("pentagon"), -2, 2, [-1, 0, 0, -1, 1, 1], -1.8596187), 1),
        (PROBLEMS["snake"], 1),
    ]
    for each in _with_starts(test, starts)
}

ROUGH: dict[str, TestProblem] = {}


def rough(lower, upper, start):
    """Every third problem is held out. NaN for every output is a crash."""

    def register(function):
        name, held_out = function.__name__, len(ROUGH) % 3 == 2

        def spread(*x):
            return function(np.array(x))

        ROUGH[name] = _test(name, spread, lower, upper, start, held_out=held_out)
        return function

    return register


@functools.cache
def _rotation(dimension):
    return np.linalg.qr(np.random.default_rng(dimension).normal(size=(dimension, dimension)))[0]


def _turned(x):
    """In fixed oblique coordinates, so that no kink or step follows an axis."""
    return _rotation(len(x)) @ x


def _chance(x):
    return zlib.crc32(x.tobytes()) / 2**32


@rough(-5, 5, [3, -3, 3, -3, 3, -3])
def kinks(x):
    return np.abs(_turned(x - 1)) @ [1, 1.5, 2, 3, 4, 6], x.sum() - 4


@rough(-5, 5, [-3, 4, -2, 3, -4])
def steps(x):
    y = _turned(x - 0.7)
    return np.floor(10 * np.abs(y)) @ [1, 2, 3, 4, 5] / 10 + 0.05 * y @ y, np.floor(x @ x) - 60


@rough(-10, 10, [1, 2, 0, 4, 0, 1, 1])
def pass_or_fail(x):
    objective, *limits = PROBLEMS["hs100"].function(*x)
    return objective, *(float(limit > 0) for limit in limits)


@rough(-10, 10, [0, 0, 0, 0])
def yes_or_no(x):
    objective, *limits = PROBLEMS["hs43"].function(*x)
    return objective, *(float(limit > 0) for limit in limits)


@rough(0, 1, [0.2, 0.8, 0.2, 0.8, 0.2, 0.2])
def half_crashes(x):
    y = _turned(x - 0.5)
    if x.sum() + y[0] ** 2 - y[1] ** 2 > 3:
        return np.nan, np.nan
    return (x - 0.75) ** 2 @ [1, 2, 3, 1, 2, 3], x[0] * x[1] - 0.12


@rough(-4, 4, [2, 2, 2, 2, 2])
def worst_case(x):
    a, b = x[:-1], x[1:]
    cases = [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)]
    return np.max(cases, axis=0).sum(), np.abs(x).max() + x.mean() - 4.5


@rough(0, 1, [0.5, 0.4, 0.6, 0.5, 0.3, 0.5, 0.6, 0.4])
def plant(x):
    """Crashes on about half the box, and has kinks, a step and two yes/no constraints."""
    y = _turned(x - 0.5)
    if x[0] + x[1] > 1.3 or x[2] < 0.25 * x[3] + 0.1 or y[0] > 0.3:
        return [np.nan] * 5
    output = min(x[0] + 2 * x[1], 3 * x[4]) + np.sqrt(x[5] * x[6] + 0.01) + 0.5 * x[3]
    spending = x[2] + x[4] ** 2 + np.abs(y[1:4]).sum() / 2 + 0.1 * np.ceil(4 * x[7])
    checks = float(x[5] + x[6] ** 2 > 1.35), float(x[4] - x[7] > 0.45)
    return spending - output, *checks, x @ x - 3, x[3] - x[0] - 0.3


@rough(-3, 3, [2, -2, 2, -2, 2])
def mesh_noise(x):
    y = _turned(x - 0.5)
    clean = y**2 @ [1, 2, 4, 8, 16] + 1
    return clean * (1 + 0.02 * _chance(x)), x[0] + x[1] - 0.5 + 0.02 * _chance(-x)


@rough(0, 1, [0.9, 0.9, 0.9, 0.9, 0.9, 0.9])
def unreliable(x):
    """Fails at random on a third of its points, and everywhere in a ball around the origin."""
    if x @ x < 1.5 or (_chance(x) < 1 / 3 and x.min() != 0.9):
        return np.nan, np.nan
    return x @ [1, 1.2, 1.4, 1.6, 1.8, 2] + 4 * np.abs(np.diff(x)).max(), 0.2 - x[0] * x[5]


def minimax_optimum(name):
    """By SLSQP on the smooth form, with the largest piece as one more variable."""
    test = PAPER[name]
    lower, width = np.array(test.lower), np.subtract(test.upper, test.lower)

    def slack(z):
        pieces, limits = MINIMAX[name](*(lower + width * z[:-1]))
        return np.concatenate([z[-1] - pieces / abs(test.optimum), -np.array(limits)])

    result = optimize.minimize(
        lambda z: z[-1],
        [*(test.start - lower) / width, 1],
        bounds=[(0, 1)] * len(lower) + [(None, None)],
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return result.fun * abs(test.optimum)


if __name__ == "__main__":
    for name in MINIMAX:
        print(f"{name:10} {PAPER[name].optimum:14.8g} {minimax_optimum(name):14.8g}")
    peak = [3.1239, 3.0692, 3.0143, 2.9576, 1.466, 0.3681, 0.3635, 0.3591, 0.355, 0.351]
    print(f"{'g2':10} {PAPER['g2'].optimum:14.8g} {g2(*peak)[0]:14.8g}")
