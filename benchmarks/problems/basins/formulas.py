"""Published test functions, and landscapes of a chosen shape."""

from math import cos, exp, pi, sin

import numpy as np

from benchmarks.problems.basins.model import model


def _reflection(*normal: float) -> np.ndarray:
    """An orthogonal matrix that mixes all the variables."""
    return np.eye(len(normal)) - 2 * np.outer(normal, normal) / np.dot(normal, normal)


def _camel(a: float, b: float) -> float:
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


@model(-1, 1, [-0.4, 0.05])
def gomez(x):
    """Gomez and Levy's third problem: the six-hump camel on a grid of feasible islands."""
    a, b = x
    return _camel(a, b), 2 * sin(2 * pi * b) ** 2 - sin(4 * pi * a)


@model(0, 1, [0.9, 0.85])
def branin_islands(x):
    """After Parr and others: a tilted Branin function, feasible on three small islands."""
    a, b = 15 * x[0] - 5, 15 * x[1]
    valley = (b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6) ** 2
    u, v = 2 * x - 1
    height = _camel(u, v) + 3 * sin(6 * (1 - u)) + 3 * sin(6 * (1 - v))
    return valley + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10 + 5 * x[0], 6 - height


_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_SHAPES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


@model(0, 1, [0.3, 0.3, 0.4, 0.3, 0.3, 0.3], verdicts=2)
def hartmann(x):
    """Hartmann's function, with limits that cut into both wells and make the wider the poorer."""
    distances = (_HARTMANN_SHAPES * (x - _HARTMANN_CENTRES) ** 2).sum(axis=1)
    return -_HARTMANN_DEPTHS @ np.exp(-distances), x[4] + x[5] - 0.7, x[1] + x[3] - 1.35


@model([0, 0, 1, 0, 1, 0], [6, 6, 5, 6, 5, 10], [1, 2, 2, 5, 2, 5], integers=(2, 4))
def hesse(x):
    """Hesse's concave problem, whose minima are corners. Two variables are integers here."""
    a, b, c, d, e, f = x
    spread = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2
    spread += (e - 1) ** 2 + (f - 4) ** 2
    curved = 4 - (c - 3) ** 2 - d, 4 - (e - 3) ** 2 - f
    return -spread, *curved, a - 3 * b - 2, b - a - 2, a + b - 6, 2 - a - b


_WIDE = np.array([0.4, 0.55, 0.35, 0.6, 0.45, 0.4, 0.55])
_NARROW = np.array([0.8, 0.25, 0.75, 0.3, 0.7, 0.75, 0.3])
_NARROW_AXES = np.linspace(3, 6, 7)[:, None] * _reflection(1, 2, -1, 3, 1, -2, 2)


@model(0, 1, [0.2, 0.6, 0.3, 0.7, 0.2, 0.5, 0.4])
def narrow_well(x):
    """A deep, narrow well on the flank of a wide one. A plane cuts into both."""
    wide, narrow = (x - _WIDE) / 0.7, _NARROW_AXES @ (x - _NARROW)
    return -exp(-wide @ wide) - 1.2 / (1 + narrow @ narrow), x[0] + x[1] + x[6] - 1.3


_FUNNEL_AXES = _reflection(1, 2, -2, 3)


@model(-1.5, 1.5, [-1, 1, -1, 0.5])
def funnel(x):
    """A rotated bowl with Rastrigin's ripples, whose lowest dip is cut by a plane."""
    z = _FUNNEL_AXES @ (x - [0.5, -0.4, 0.6, -0.3])
    return z @ z + 0.7 * (1 - np.cos(5 * z)).sum(), x[0] + x[2] - 0.95


_WELL_AXES = _reflection(2, -1, 1, 3, -2, 1, 2, -1)


@model(-2, 2, [-0.5] * 8)
def double_wells(x):
    """A tilted double well along each of four oblique directions, and a bowl along the others."""
    z = _WELL_AXES @ x
    wells = (z[:4] ** 2 - 1) ** 2 + [0.45, -0.5, 0.55, -0.6] * z[:4]
    return wells.sum() + ((z[4:] - 0.4 * z[:4]) ** 2).sum(), x @ x - 9, z[4:].sum() + 0.5
