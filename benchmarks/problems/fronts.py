"""Constrained problems with several objectives, from pymoo or written from their formulas.

The CRE problems are those of Tanabe and Ishibuchi (2020). Every third problem is held out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymoo.problems import get_problem

import mfray
from benchmarks.problems.published import speed_reducer


@dataclass(frozen=True)
class FrontProblem:
    name: str
    function: Callable  # from x to the objectives and then constraints, wanted at or below zero
    objectives: int
    lower: np.ndarray
    upper: np.ndarray
    integers: tuple[int, ...] = ()

    def __call__(self, x) -> np.ndarray:
        x = np.where(np.isin(np.arange(len(x)), self.integers), np.round(x), x)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.array(self.function(*x), dtype=float), nan=1e15, posinf=1e15)


def from_pymoo(name: str, **keys) -> FrontProblem:
    problem = get_problem(name, **keys)

    def function(*x):
        return np.concatenate(problem.evaluate(np.array(x), return_values_of=["F", "G"]))

    return FrontProblem(name, function, problem.n_obj, problem.xl * 1.0, problem.xu * 1.0)


def written(name, objectives, lower, upper, function, integers=()) -> FrontProblem:
    return FrontProblem(name, function, objectives, *np.array([lower, upper], float), integers)


def constr(a, b):
    return a, (1 + b) / a, 6 - b - 9 * a, 1 + b - 9 * a


def kita(a, b):
    return a * a - b, -a / 2 - b - 1, a / 6 + b - 6.5, a / 2 + b - 7.5, 5 * a + b - 30


def two_bars(first, second, height):
    long, short = np.hypot(4, height), np.hypot(1, height)
    volume, stress = first * long + second * short, 20 * long / (first * height)
    return volume, stress, volume - 0.1, stress - 1e5, 80 * short / (height * second) - 1e5


def disc_brake(inner, outer, force, surfaces):
    area, volume = outer**2 - inner**2, outer**3 - inner**3
    mass, time = 4.9e-5 * area * (surfaces - 1), 9.82e6 * area / (force * surfaces * volume)
    pressure, heat = force / (3.14 * area), 2.22e-3 * force * volume / area**2
    torque = 2.66e-2 * force * surfaces * volume / area
    return mass, time, 20 - outer + inner, pressure - 0.4, heat - 1, 900 - torque


def reducer(*x):
    weight, *limits = speed_reducer(*x)
    stress = np.sqrt((745 * x[3] / (x[1] * x[2])) ** 2 + 1.69e7) / (0.1 * x[5] ** 3)
    other = np.sqrt((745 * x[4] / (x[1] * x[2])) ** 2 + 1.575e8) / (0.1 * x[6] ** 3)
    return weight, stress, *limits[:4], *limits[6:], stress - 1300, other - 1100


def gear_train(a, b, c, d):
    error = abs(6.931 - c * d / (a * b))
    return error, max(a, b, c, d), error / 6.931 - 0.5


def ship(length, beam, depth, draught, knots, block):
    weight, froude = (
        1.025 * length * beam * draught * block,
        0.5144 * knots / (9.8065 * length) ** 0.5,
    )
    drag = np.polyval([4977.06, -8105.61, 4456.51], block)
    drag += froude * np.polyval([-10847.2, 12817.0, -6960.32], block)
    power = weight ** (2 / 3) * knots**3 / drag
    outfit = length**0.8 * beam**0.6 * depth**0.3 * block**0.1
    steel = 0.034 * length**1.7 * beam**0.7 * depth**0.4 * block**0.5
    empty = steel + outfit + 0.17 * power**0.9
    load, days, fuel = weight - empty, 5000 / 24 * knots, 0.19 * power * 0.024 + 0.2
    cargo = load - fuel * (days + 5) - 2 * load**0.5
    trips = 350 / (days + 2 * (cargo / 8000 + 0.5))
    costs = 0.26 * (2000 * steel**0.85 + 3500 * outfit + 2400 * power**0.8) + 40000 * load**0.3
    costs += (105 * fuel * days + 6.3 * load**0.8) * trips
    stability = 0.53 * draught + (0.085 * block - 0.002) * beam**2 / (draught * block)
    shape = 6 - length / beam, length / depth - 15, length / draught - 19
    afloat = draught - 0.45 * load**0.31, draught - 0.7 * depth - 0.7, load - 5e5, 3000 - load
    upright = 0.07 * beam - stability + 1 + 0.52 * depth
    return costs / (cargo * trips), empty, -cargo * trips, *shape, *afloat, froude - 0.32, upright


def storm_drains(storage, treatment, overflow):
    scarcity = 1 / (storage * treatment)
    costs = 106780.37 * (treatment + overflow) + 61704.67, 3000 * storage
    costs += (305700 * 2289 * treatment / (0.06 * 2289) ** 0.65,)
    damage = 250 * 2289 * np.exp(-39.75 * treatment + 9.9 * overflow + 2.74)
    loss = 25 * (1.39 * scarcity + 4940 * overflow - 80)
    table = [(0.00139, 4.94, -1.08), (0.000306, 1.082, -1.0986), (12.307, 49408.24, -45948.98)]
    table += [(2.098, 8046.33, -16696.71), (2.138, 7883.39, -10705.04), (0.164, 631.13, -604.48)]
    last = 0.417 / scarcity + 1721.26 * overflow - 2136.54
    return *costs, damage, loss, *(np.array(table) @ [scarcity, overflow, 1]), last


PROBLEMS = [
    from_pymoo("bnh"),
    from_pymoo("osy"),
    from_pymoo("srn"),
    from_pymoo("tnk"),
    written("constr", 2, [0.1, 0], [1, 5], constr),
    written("kita", 2, [0, 0], [7, 7], kita),
    from_pymoo("ctp1"),
    written("CRE21", 2, [1e-5, 1e-5, 1], [100, 100, 3], two_bars),
    from_pymoo("truss2d"),
    from_pymoo("welded_beam"),  # CRE22
    from_pymoo("carside"),  # CRE31
    written("CRE23", 2, [55, 75, 1000, 11], [80, 110, 3000, 20], disc_brake),
    written("CRE25", 2, [12] * 4, [60] * 4, gear_train, (0, 1, 2, 3)),
    written("CRE51", 5, [0.01] * 3, [0.45, 0.1, 0.1], storm_drains),
    written("CRE32", 3, [150, 20, 13, 10, 14, 0.63], [274.32, 32.31, 25, 11.71, 18, 0.75], ship),
    from_pymoo("c2dtlz2", n_var=5, n_obj=2),
    written(
        "CRE24",
        2,
        [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
        [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        reducer,
        (2,),
    ),
]
HELD_OUT = {problem.name for problem in PROBLEMS[2::3]} | {"CRE24"}


def as_mfray(problem: FrontProblem, honest: bool) -> mfray.Problem:
    width = problem.upper - problem.lower
    samples = problem.lower + width * np.random.default_rng(0).random((50, len(width)))
    sizes = np.median(np.abs(np.diff([*map(problem, samples)], axis=0)), axis=0)

    def function(x, fidelity=1):
        place = np.array([*x.values()])
        waves = np.sin(2 * ((place - problem.lower) / width).mean() + np.arange(len(sizes)))
        return problem(place) + {0.01: 0.05, 0.1: 0.01, 1: 0}[fidelity] * sizes * waves

    names, costs = [f"y{at}" for at in range(len(sizes))], [0.01, 0.1, 1][-3 if honest else -1 :]
    ends = enumerate(zip(problem.lower.tolist(), problem.upper.tolist(), strict=True))
    kinds = {False: mfray.Real, True: mfray.Integer}
    return mfray.Problem(
        variables={f"x{at}": kinds[at in problem.integers](*each) for at, each in ends},
        minimize=names[: problem.objectives],
        constraints={name: {"max": 0} for name in names[problem.objectives :]},
        simulators={
            "model": mfray.Simulator(function, outputs=names, fidelities=costs, costs=costs)
        },
    )
