"""The scoreboard's problems that are written here: S2MPJ's large ones are slow to evaluate, and its
small ones that are left are mostly twins of others.

Each returns the objective and then constraints that are wanted at or below zero.
"""

import functools
from math import cos, pi, sqrt

import numpy as np

from benchmarks.problems.base import TestProblem

WRITTEN: dict[str, TestProblem] = {}


def written(lower, upper, start):
    def register(function):
        box = (np.broadcast_to(x, len(start)).astype(float).tolist() for x in (lower, upper, start))

        def outputs(*x: float) -> list[float]:
            return np.hstack(function(np.array(x, dtype=float))).tolist()

        name = function.__name__
        WRITTEN[name] = TestProblem(name, outputs, *box, np.nan, False)
        return function

    return register


@functools.cache
def _rotation(size: int, seed: int) -> np.ndarray:
    q, r = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))
    return q * np.sign(np.diag(r))


# 20 to 125 variables.


@written(0, [1] * 10 + [pi] * 10, [0.5] * 10 + list(pi * np.arange(1, 11) / 11))
def polygon(x):
    """The largest polygon of 11 corners and a diameter of one, with one corner at the origin."""
    radii, angles = x.reshape(2, -1)
    corners, turns = radii * np.exp(1j * angles), np.diff(angles)
    spans = np.abs(corners[:, None] - corners)[np.triu_indices(len(corners), 1)]
    return -(radii[1:] * radii[:-1]) @ np.sin(turns) / 2, spans**2 - 1, -turns


@written(-2, 2, [-0.5, 0.5] * 12)
def broyden_chain(x):
    """A chained Rosenbrock function under Broyden's tridiagonal constraints, as in Luksan and
    Vlcek's chains."""
    valley = 100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2
    return valley.sum(), x[:-2] + 2 * x[2:] - (3 - 2 * x[1:-1]) * x[1:-1] - 1


@written([0] * 10 + [-1] * 10, [1] * 10 + [0.5] * 10, list(np.arange(1, 11) / 11) + [0] * 10)
def hanging_chain(x):
    """Ten unequal weights on a slack string between two hooks, above a sloping floor."""
    across, up = x.reshape(2, -1)
    links = np.diff([0, *across, 1]) ** 2 + np.diff([0, *up, 0]) ** 2
    return (1 + np.arange(10) % 3) @ up, links / 0.14**2 - 1, 0.2 * across - 0.55 - up


@written(-2, 2, [0] * 40)
def ellipsoids(x):
    """A turned quadratic with a condition number of 100, inside ten turned ellipsoids."""
    scales = np.geomspace(0.1, 1, len(x))
    centres = 0.3 * np.sin(np.outer(np.arange(1, 11), np.arange(1, len(x) + 1)))
    offsets = [scales * (_rotation(len(x), 1 + i) @ (x - at)) for i, at in enumerate(centres)]
    return np.sum((scales * (_rotation(len(x), 0) @ (x - 1))) ** 2), np.square(offsets).sum(1) - 2


def _links(side: int) -> np.ndarray:
    """Each row is the difference between two neighbours of a square grid."""
    steps, same = np.diff(np.eye(side), axis=0), np.eye(side)
    return np.vstack([np.kron(steps, same), np.kron(same, steps)])


_PLATE = _links(6)


@written(0.05, 3, [2] * 36)
def heat_plate(x):
    """The lightest plate, cooled along one edge, in which no heater or its neighbour overheats."""
    conductances = 2 / (np.abs(_PLATE) @ (1 / x))
    matrix = _PLATE.T * conductances @ _PLATE + np.diag(2 * x * (np.arange(36) < 6))
    heaters = [14, 23, 25, 33]
    temperatures = np.linalg.solve(matrix, np.eye(36)[:, heaters])[heaters]
    return x.sum(), (temperatures / np.where(np.eye(4), 0.9, 0.55)).ravel() - 1


@written(-0.5, 1.5, [0.7] * 30)
def van_der_pol(x):
    """The control that brings the oscillator to rest, with a limit on its speed."""
    position, speed, step, effort, speeds = 1.0, 0.0, 1 / 12, 0.0, []
    for control in np.repeat(x, 2).tolist():
        speed += step * ((1 - position**2) * speed - position + control)
        position += step * speed
        effort += step * (position**2 + speed**2 + control**2)
        speeds.append(speed)
    return effort, -0.25 - np.array(speeds[1::4])


_SPAN = np.linspace(0, 1, 7)
_RIM = np.outer(4 * _SPAN * (1 - _SPAN), 0.5 + 0.5 * _SPAN)


@written(np.pad(np.full((2, 2), 0.9), ((1, 2), (2, 1))).ravel(), 1.5, [1] * 25)
def soap_film(x):
    """The least surface on a bent frame and over an obstacle. It has bounds alone."""
    heights = _RIM.copy()
    heights[1:-1, 1:-1] = x.reshape(5, 5)
    down, across = 6 * np.diff(heights, axis=0), 6 * np.diff(heights, axis=1)
    triangles = [down[:, :-1] ** 2 + across[:-1] ** 2, down[:, 1:] ** 2 + across[1:] ** 2]
    return (np.sqrt(1 + np.array(triangles)).mean(),)


class _Ladder:
    """A plane truss of cross-braced bays, fixed at one end. It runs along the first axis."""

    def __init__(self, bays: int, length: float, width: float) -> None:
        joints = np.array([(length * (i // 2), width * (i % 2)) for i in range(2 * bays + 2)])
        bay = np.array([(0, 2), (1, 3), (2, 3), (0, 3), (1, 2)])  # chords, rung, diagonals
        ends = np.vstack([bay + 2 * index for index in range(bays)])
        spans = joints[ends[:, 1]] - joints[ends[:, 0]]
        self.lengths = np.linalg.norm(spans, axis=1)
        signs = np.eye(len(joints))[ends[:, 1]] - np.eye(len(joints))[ends[:, 0]]
        strains = signs[:, :, None] * (spans / self.lengths[:, None] ** 2)[:, None]
        self._strains = strains[:, 2:].reshape(len(ends), -1)

    def solve(self, stiffnesses: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free joints' displacements, two for each, and the bars' strains."""
        matrix = self._strains.T * (stiffnesses * self.lengths) @ self._strains
        moves = np.linalg.solve(matrix, loads)
        return moves, self._strains @ moves


_TOWER, _TEN_BARS = _Ladder(25, 1, 2.5), _Ladder(2, 360, 360)


@written(0.05, 2, [1.6] * 125)
def tower(x):
    """The lightest tower of 25 storeys, with limits on sway, drifts and the columns' stresses."""
    moves, strains = _TOWER.solve(x, np.tile([-1e-3, 1e-3], 50))
    sways = moves[1::4]
    columns = strains.reshape(25, 5)[:, :2].ravel()
    drifts = np.diff(sways, prepend=0)
    return _TOWER.lengths @ x, sways[-1] / 60 - 1, drifts / 3 - 1, (columns / 0.19) ** 2 - 1


@written([1] * 25 + [5] * 25, [10] * 25 + [100] * 25, [5] * 25 + [60] * 25)
def stepped_beam(x):
    """Vanderplaats's cantilever: widths and heights under stress, shape and deflection limits."""
    widths, heights = x.reshape(2, -1)
    arms, load = np.linspace(500, 0, len(widths) + 1), 50_000
    deflection = load / 2e7 * (-np.diff(arms**3) / 3) @ (12 / (widths * heights**3))
    stresses = 6 * load * arms[:-1] / (widths * heights**2)
    volume = 500 * np.mean(widths * heights)
    return volume, stresses / 14_000 - 1, heights / (20 * widths) - 1, deflection / 2.5 - 1


# Many constraints.


@written(1, 2, [1.5] * 12)
def cam(x):
    """The convex cam of the COPS set that opens a valve most, with a limit on its curvature."""
    angle, r = 2 * pi / (5 * (len(x) + 1)), np.array([1, 1, *x, 2, x[-1]])
    dents = 2 * cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:])
    slopes = np.diff(r[1:-1]) / angle
    return -pi * x.mean(), dents, slopes - 1.5, -slopes - 1.5


@written(0.1, 35, [25] * 10)
def ten_bars(x):
    """The ten-bar truss, in inches and kips. Its published optimum is 5060.85 lb."""
    moves, strains = _TEN_BARS.solve(1e4 * x, np.tile([0, -100, 0, 0], 2))
    used = np.concatenate([1e4 * strains / 25, moves / 2])
    return 0.1 * _TEN_BARS.lengths @ x, used - 1, -used - 1


# Feasible starts, for yes-or-no constraints.


@written([20, 1, 20, 0.1], [50, 10, 50, 60], [35, 2, 35, 1.5])
def compressor(x):
    """A gas pipeline's cost. Its published optimum is 2,964,895."""
    spacing, ratio, diameter, slack = x
    cost = 8.61e5 * sqrt(spacing / slack) * ratio / diameter ** (2 / 3) + 3.69e4 * diameter
    return cost + (7.72e8 * ratio**0.219 - 765.43e6) / spacing, (slack + 1) / ratio**2 - 1


@written(0.2, 3, [2] * 6)
def shaft(x):
    """The lightest stepped shaft with a limit on its twist and on its sag."""
    middles = (np.arange(6) + 0.5) / 6
    twist, sag = np.mean((1.5 - middles) / x**4), np.mean(np.sin(pi * middles) ** 2 / x**4)
    return x @ x, twist - 1, sag / 0.42 - 1


@written(0.1, [2, 10, 10, 2], [0.5, 5, 8, 0.8])
def welded_beam(x):
    """Its published optimum is 1.724852."""
    weld, length, height, width = x
    radius = np.hypot(length, weld + height) / 2
    inertia = 2 * sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, turning = 6000 / (sqrt(2) * weld * length), 6000 * (14 + length / 2) * radius / inertia
    shear = sqrt(direct**2 + direct * turning * length / radius + turning**2)
    buckling = 4.013 * 5e6 * height * width**3 / 196 * (1 - height / 28 * sqrt(30 / 48))
    return (
        1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        shear / 13_600 - 1,
        504_000 / (width * height**2) / 30_000 - 1,
        weld - width,
        2.1952 / (height**3 * width) / 0.25 - 1,
        1 - buckling / 6000,
    )


# The last constraint is curved, holds at the start, is active at the optimum, and is broken in a
# third to a half of the box.


@written([0.1, 0.1, 10, 10], [3, 3, 100, 200], [2, 1.5, 70, 120])
def pressure_vessel(x):
    """With continuous thicknesses. Its published optimum is 5885.33."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    return cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000


@written(-30, 30, [0] * 8)
def trid(x):
    return np.sum((x - 1) ** 2) - x[1:] @ x[:-1], x.mean() + x.var() / 30 - 10


@written(-1.5, 0.5, [-1] * 6)
def broyden(x):
    padded = np.pad(x, 1)
    residuals = (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1
    return residuals @ residuals, x.mean() - 0.8 * x.var() + 0.7


# Several basins. A descent from the start ends in one that is not the best.


@written(0, 10, [8.5, 7, 7.5, 9])
def shekel(x):
    centres = [[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7] * 2]
    return (-np.sum(1 / (np.sum((x - centres) ** 2, axis=1) + np.array([1, 2, 2, 4, 4]) / 10)),)


_WELLS = np.random.default_rng(0).uniform(0.1, 0.9, (5, 6))


@written(0, 1, 0.6 * _WELLS[0] + 0.2)
def wells(x):
    """Five turned Gaussian wells of unequal depth, and a ball that cuts into them."""
    scales = np.geomspace(1.5, 4, len(x))
    offsets = [scales * (_rotation(len(x), i) @ (x - at)) for i, at in enumerate(_WELLS)]
    depths = np.linspace(1, 2, len(_WELLS)) * np.exp(-2 * np.square(offsets).sum(axis=1))
    return -depths.sum(), np.sum((x - 0.5) ** 2) - 0.25


@written(-6, 6, _rotation(4, 0).T @ [2, -2, 2, 2])
def styblinski_tang(x):
    """Turned, so that its 16 basins cannot be searched one variable at a time."""
    z = _rotation(len(x), 0) @ x
    return (np.sum(z**4 - 16 * z**2 + 5 * z) / 2,)


# For a cheap fidelity.


@written([0.5, 0.45, 0.5, 0.5, 0.875, 0.4, 0.4], [1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2], [1] * 7)
def side_impact(x):
    """A car's weight, under the fitted responses to a crash from the side."""
    a, b, c, d, e, f, g = x
    responses = [
        1.16 - 0.3717 * b * d - 0.0092928 * c,
        0.261 - 0.0159 * a * b - 0.06486 * a - 0.019 * b * g + 0.0144 * c * e + 0.0154464 * f,
        0.74 - 0.61 * b - 0.031296 * c - 0.031872 * g + 0.227 * b**2,
        28.98 + 3.818 * c - 4.2 * a * b + 1.27296 * f - 2.68065 * g,
        35.31728 + 2.95 * c - 5.057 * a * b - 3.795 * b - 3.4431 * g,
        46.36 - 9.9 * b - 4.4505 * a,
        4.72 - 0.5 * d - 0.19 * b * c,
        10.58 - 0.674 * a * b - 0.67275 * b,
        16.45 - 0.489 * c * g - 0.843 * e * f,
    ]
    weight = 1.98 + x @ [4.9, 6.67, 6.98, 4.01, 1.78, 1e-5, 2.73]
    return weight, responses - np.array([1, 0.32, 0.32, 32, 32, 32, 4, 9.9, 15.7])


_POWERS = np.random.default_rng(0).uniform(-1, 1, (6, 8, 9))


@written(0.2, 5, [1] * 9)
def posynomials(x):
    """A geometric programme with random powers, in which each output has eight terms."""
    sums = np.exp(_POWERS @ np.log(x)).mean(axis=1)
    return sums[0], sums[1:] - 1.2
