"""Barnes's problem, and the trust-region paper's CUTE problems: seven written, seven loaded.

Each function gives the objective, then constraints that are wanted at or below zero, and last
its equalities. `python -m benchmarks.problems.cute` checks the optima with SLSQP.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

import mfray
from benchmarks.problems.base import Function
from benchmarks.problems.published import PROBLEMS


@dataclass(frozen=True)
class SmoothProblem:
    function: Function
    lower: Sequence[float]
    upper: Sequence[float]
    start: Sequence[float]
    optima: Sequence[float]
    paper_count: int  # the paper's best number of true evaluations
    equalities: int = 0
    derivatives: Callable | None = None

    def jacobian(self, x: Sequence[float]) -> np.ndarray:
        """Unless they are given, by complex steps, which are exact to rounding."""
        if self.derivatives:
            return self.derivatives(np.array(x))
        return np.imag([self.function(*(x + 1e-30j * axis)) for axis in np.eye(len(x))]).T * 1e30

    def problem(self, *, gradients: bool) -> mfray.Problem:
        names = ["f", *(f"g{index}" for index in range(1, len(self.function(*self.start))))]

        def simulate(named):
            x = list(named.values())
            values = self.function(*x)
            return (
                (values, dict(zip(names, self.jacobian(x), strict=True))) if gradients else values
            )

        ranges = enumerate(zip(self.lower, self.upper, self.start, strict=True))
        equal = names[len(names) - self.equalities :]
        return mfray.Problem(
            variables={f"x{i}": mfray.Real(low, high, start=at) for i, (low, high, at) in ranges},
            minimize="f",
            constraints={name: {"equals" if name in equal else "max": 0} for name in names[1:]},
            simulators={"model": mfray.Simulator(simulate, outputs=names, gradients=gradients)},
        )

    def is_solved_by(self, objective: float) -> bool:
        return any(abs(objective - each) <= 1e-4 * abs(each) for each in self.optima)


_BARNES = [  # the coefficient of x^i y^j
    [75.196, -6.8306, 0.25645, -3.4604e-3, 1.3514e-5],
    [-3.8112, 0.030234, 3.4054e-4, -1.6638e-6, 0],
    [0.12694, -1.28134e-3, -5.2375e-6, 0, 0],
    [-2.0567e-3, 3.5256e-5, -6.3e-8, 7e-10, 0],
    [1.0345e-5, -2.266e-7, 0, 0, 0],
]


def barnes(x, y):
    surface = np.polynomial.polynomial.polyval2d(x, y, _BARNES)
    return (
        surface - 28.106 / (y + 1) - 2.8673 * np.exp(x * y / 2000),
        1 - x * y / 700,
        x**2 / 625 - y / 5,
        x / 500 - 0.11 - (y / 50 - 1) ** 2,
    )


def hs73(*values):
    x = np.array(values)
    scatter = np.sqrt(x**2 @ [0.28, 0.19, 20.5, 0.62])
    return (
        x @ [24.55, 26.75, 39, 40.5],
        5 - x @ [2.3, 5.6, 11.1, 1.3],
        21 + 1.645 * scatter - x @ [12, 11.9, 41.8, 52.1],
        x.sum() - 1,
    )


def hs114(olefin, recycle, acid, alkylate, makeup, strength, octane, ratio, dilution, f4):
    fits = [
        (dilution, 35.82 - 0.222 * f4, 0.9),
        (f4, 3 * octane - 133, 0.99),
        (alkylate, olefin * (1.12 + 0.13167 * ratio - 0.00667 * ratio**2), 0.99),
        (octane, 57.425 + 1.098 * ratio - 0.038 * ratio**2 + 0.325 * strength, 0.99),
    ]
    return (
        5.04 * olefin + 0.035 * recycle + 10 * acid + 3.36 * makeup - 0.063 * alkylate * octane,
        *(gap for value, fit, share in fits for gap in (share * value - fit, fit - value / share)),
        98000 * acid / (alkylate * dilution + 1000 * acid) - strength,
        (recycle + makeup) / olefin - ratio,
        1.22 * alkylate - olefin - makeup,
    )


def hs116(a, b, c, d, e, f, g, h, i, j, *areas):
    stages = list(zip((a, b, c), (d, e, f), (h, i, j), areas, strict=True))
    return (
        sum(areas),
        *(b - c, a - b, 0.002 * (g - h) - 1, 50 - sum(areas), sum(areas) - 250),
        *(flow * (1.262626 - 1.231059 * y) - area for y, _, flow, area in stages),
        *(0.03475 * y + 0.975 * y * x - 0.00975 * y**2 - x for y, x, _, _ in stages),
        a * h + d * g - d * h - e * g,
        0.002 * (b * i + e * h - a * h - f * i) + e + f - 1,
        c * j + f * i + 500 * b - 500 * f - b * i - b * j,
        0.9 + 0.002 * (b * j - c * j) - b,
    )


def pentagon(*values):
    """CUTE's form: three points in a pentagon repel each other."""
    corners, angles = np.reshape(values, (3, 2)), 2 * np.pi * np.arange(5) / 5
    squares = ((corners - np.roll(corners, 1, axis=0)) ** 2).sum(axis=1)
    return (squares**-8.0).sum(), *(corners @ [np.cos(angles), np.sin(angles)] - 1).ravel()


def heart8(a, b, c, d, t, u, v, w):
    """Two dipoles' moments: p r^k + q s^k is given for k up to 3, in complex numbers."""
    residuals = []
    for real, imaginary in [(-0.69, -0.044), (-1.57, -1.31), (-2.65, 2.0), (-12.6, 9.48)]:
        residuals += [a + b - real, c + d - imaginary]
        a, c, b, d = a * t - c * v, a * v + c * t, b * u - d * w, b * w + d * u
    return 0 * t, *residuals


def _known(name, count):
    test = PROBLEMS[name]
    return SmoothProblem(test.function, test.lower, test.upper, test.start, [test.optimum], count)


_BARNES_OPTIMA = [-31.63681, barnes(80, 80)[0]]
BARNES = {
    f"barnes {start}": SmoothProblem(barnes, [0, 0], [80, 80], start, _BARNES_OPTIMA, count)
    for start, count in [((30, 40), 32), ((65, 1), 31), ((10, 20), 37)]
}
CUTE = {
    "heart8": SmoothProblem(
        heart8, [-np.inf] * 8, [np.inf] * 8, [0, 1, 0, 1, 1, 1, 1, 1], [0], 83, 8
    ),
    "hs73": SmoothProblem(hs73, [0] * 4, [np.inf] * 4, [1] * 4, [29.894378], 24, 1),
    "hs93": _known("hs93", 66),
    "hs100": _known("hs100", 47),
    "hs114": SmoothProblem(
        hs114,
        [1e-5] * 5 + [85, 90, 3, 1.2, 145],
        [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162],
        [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
        [-1768.80696],
        67,
        3,
    ),
    "hs116": SmoothProblem(
        hs116,
        [0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
        [1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150],
        [0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150],
        [97.588409],
        39,
    ),
    "pentagon": SmoothProblem(
        pentagon, [-np.inf] * 6, [np.inf] * 6, [-1, 0, 0, -1, 1, 1], [1.36521631e-4], 40
    ),
}
LOADED = {  # the optimum, and the paper's count
    "AVGASA": (-4.6319256, 59),
    "CSFI1": (-49.0752, 45),
    "CSFI2": (55.0176, 44),
    "FCCU": (11.149109, 72),
    "HIMMELBK": (0.0518143, 27),
    "HS87": (8927.5977, 41),
    "LEWISPOL": (1.1268, 23),
}


def loaded(name: str) -> SmoothProblem:
    """From S2MPJ, through OptiProfiler."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    given, (optimum, count) = s2mpj_load(name), LOADED[name]

    def function(*values):
        x = np.array(values)
        limits = [given.cub(x), given.aub @ x - given.bub, given.ceq(x), given.aeq @ x - given.beq]
        return [given.fun(x), *np.concatenate(limits).tolist()]

    def derivatives(x):
        rows = [given.grad(x), given.jcub(x), given.aub, given.jceq(x), given.aeq]
        return np.vstack([np.reshape(each, (-1, len(x))) for each in rows])

    box = (each.tolist() for each in (given.xl, given.xu, np.clip(given.x0, given.xl, given.xu)))
    equalities = given.m_nonlinear_eq + given.m_linear_eq
    return SmoothProblem(function, *box, [optimum], count, equalities, derivatives)


if __name__ == "__main__":
    for name, test in (BARNES | CUTE | {name: loaded(name) for name in LOADED}).items():
        unit, size = np.maximum(np.abs(test.start), 1.0), abs(test.optima[0]) or 1
        count = len(test.function(*test.start)) - 1
        least = [-np.inf] * (count - test.equalities) + [0] * test.equalities
        found = optimize.minimize(
            lambda z, test=test, unit=unit, size=size: test.function(*z * unit)[0] / size,
            test.start / unit,
            bounds=optimize.Bounds(test.lower / unit, test.upper / unit),
            constraints=[
                optimize.NonlinearConstraint(
                    lambda z, test=test, unit=unit, at=at: test.function(*z * unit)[at], low, 0
                )
                for at, low in enumerate(least, 1)
            ],
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        print(f"{name:16} {found.fun * size:16.9g}", test.optima)
