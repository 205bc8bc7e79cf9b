"""How often the 95 % bands of `predict` hold fresh points, after a sweep or an optimisation.

python -m benchmarks predictions [sweeps] [optimisations] [--tuning] [--only NAME ...] [--seeds 5]

Without --tuning it takes the functions on which no constant was chosen. The width is the band's
median, and the miss the root mean square, both over the output's standard deviation in the box.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_parts, is_chosen
from mfray.backends.simulated import SimulatedBackend
from mfray.engine.history import History
from mfray.explain.predicting.designs import designs_in
from mfray.explain.predicting.predictor import Predictor
from mfray.solver.loop import solve_in_memory

FRESH_POINTS = 400
NEAR = 0.03  # of the ranges: the standard deviation of the fresh points around the answer
PI = np.pi


@dataclass(frozen=True)
class Function:
    """A function of rows in the unit box, with noise of this standard deviation."""

    kind: str
    dimension: int
    formula: Callable[[np.ndarray], np.ndarray]
    held_out: bool = False
    noise: float = 0.0

    def at(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.formula(x.T) + self.noise * rng.standard_normal(len(x))


def branin(x):
    a, b = 15 * x[0] - 5, 15 * x[1]
    return (b - 5.1 * a**2 / (4 * PI**2) + 5 * a / PI - 6) ** 2 + 10 * (1 - 1 / (8 * PI)) * np.cos(
        a
    )


def ishigami(x):
    a, b, c = 2 * PI * x - PI
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def friedman(x):
    return 10 * np.sin(PI * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def rosenbrock(x):
    x = 4 * x - 2
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def camel(x):
    a, b = 4 * x[0] - 2, 2 * x[1] - 1
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def beam(x):
    """The tip deflection of a cantilever, from its width, height, length and load."""
    return (1 + x[3]) * (1 + x[2]) ** 3 / ((0.2 + x[0]) * (0.2 + x[1]) ** 3)


def resonance(x):
    ratio, damping = 0.3 + 1.5 * x[0], 0.05 + 0.3 * x[1]
    return -(1 + x[2]) / np.hypot(1 - ratio**2, 2 * damping * ratio)


def pipe(x):
    """A pressure drop whose friction factor changes its law at the onset of turbulence."""
    speed, bore, viscosity = 0.2 + 2 * x[0], 0.5 + x[1], 0.5 + x[2]
    reynolds = 2500 * speed * bore / viscosity
    friction = np.maximum(64 / reynolds, 0.316 * reynolds**-0.25)
    return friction * (1 + x[3]) * (1 + 0.2 * x[4]) * speed**2 / bore


def ramp(x):
    return np.linspace(0.2, 0.8, len(x))[:, None]


FUNCTIONS = {
    "branin": Function("smooth", 2, branin),
    "ishigami": Function("smooth", 3, ishigami),
    "friedman": Function("smooth", 10, friedman),
    "bump": Function("smooth", 5, lambda x: -np.exp(-3 * ((x - ramp(x)) ** 2).sum(axis=0))),
    "absolute": Function("kinked", 2, lambda x: abs(x[0] - 0.3) + 2 * abs(x[1] - x[0] ** 2)),
    "largest": Function("kinked", 6, lambda x: abs(x - ramp(x)).max(axis=0)),
    "rosenbrock": Function("steep", 4, rosenbrock),
    "front": Function("steep", 2, lambda x: np.tanh(20 * (x[0] + x[1] - 0.9)) + (x[1] - 0.4) ** 2),
    "beam": Function("steep", 4, lambda x: beam(x) + 20 * x[0] * x[1]),
    "noisy bowl": Function("noisy", 3, lambda x: ((x - ramp(x)) ** 2).sum(axis=0), noise=0.05),
    "camel": Function("smooth", 2, camel, True),
    "waves": Function("smooth", 4, lambda x: np.cos(1 + (5 * ramp(x) * x).sum(axis=0)), True),
    "peaks": Function("smooth", 8, lambda x: -(1 / (1 + (x - ramp(x)) ** 2)).prod(axis=0), True),
    "pipe": Function("kinked", 5, pipe, True),
    "cone": Function("kinked", 3, lambda x: np.linalg.norm(x - ramp(x), axis=0), True),
    "hinges": Function("kinked", 10, lambda x: np.maximum(x - ramp(x), -x / 4).sum(axis=0), True),
    "resonance": Function("steep", 3, resonance, True),
    "corner": Function("steep", 6, lambda x: (1 + (ramp(x) * x).sum(axis=0)) ** -7.0, True),
    "step": Function("steep", 2, lambda x: (x[0] > 0.6) + (x[0] - 0.2) ** 2 + x[1] ** 2, True),
    "noisy branin": Function("noisy", 2, branin, True, noise=5.0),
    "noisy friedman": Function("noisy", 7, friedman, True, noise=1.0),
}


def history_of(function: Function, seed: int, **study) -> tuple[np.ndarray, History]:
    """The answer and the records of a run on the simulated clock."""

    def simulator(x, seed):
        return float(function.at(np.array([x["x"]]), np.random.default_rng(seed))[0])

    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1, size=function.dimension)},
        minimize="f",
        simulators={"model": mfray.Simulator(simulator, outputs=["f"], noisy=function.noise > 0)},
    )
    study = mfray.Study(problem=problem, seed=seed, **study)
    result, history = solve_in_memory(study, SimulatedBackend(problem, 1, 0.0, seed))
    return np.array(result.x["x"] if result.x else []), history


def scores(function: Function, history: History, places: np.ndarray, seed: int) -> list[float]:
    """The shares within the band and called far, the band's width, and the miss."""
    rng = np.random.default_rng([seed, 1])
    unit = function.at(rng.random((2000, function.dimension)), rng).std()
    found = Predictor(history).at(designs_in({"x": places}, history.problem))
    fresh, f = function.at(places, rng), found["f"]
    is_within = (f.low <= fresh) & (fresh <= f.high)
    miss = np.sqrt(np.mean((f.mean - fresh) ** 2))
    return [is_within.mean(), found.far.mean(), np.median(f.high - f.low) / unit, miss / unit]


def _chosen(options: argparse.Namespace) -> dict[str, Function]:
    return {n: f for n, f in FUNCTIONS.items() if is_chosen(options, f.held_out, n, f.kind)}


def _table(title: str, by_function: dict[str, list[list[float]]]) -> Table:
    columns = ("kind", "variables", "covered, %", "worst seed, %", "far, %", "width", "miss")
    table = Table(title, *columns)
    every = [run for runs in by_function.values() for run in runs]
    for name, runs in (by_function | {"all": every}).items():
        covered, far, width, miss = np.transpose(runs)
        shares = np.round(100 * np.array([covered.mean(), covered.min(), far.mean()]), 1)
        sizes = (float(f"{np.median(each):.2g}") for each in (width, miss))
        own = FUNCTIONS.get(name)
        table.add(name, own and own.kind, own and own.dimension, *shares, *sizes)
    return table


def sweeps(options: argparse.Namespace) -> Iterator[Table]:
    for per_variable in options.samples:
        found = {}
        for name, function in _chosen(options).items():
            found[name] = []
            for seed in range(1, options.seeds + 1):
                method = mfray.Sweep(samples=per_variable * function.dimension)
                _, history = history_of(function, seed, method=method)
                places = np.random.default_rng([seed, 2]).random((FRESH_POINTS, function.dimension))
                found[name].append(scores(function, history, places, seed))
        yield _table(f"after a sweep of {per_variable} per variable", found)


def optimisations(options: argparse.Namespace) -> Iterator[Table]:
    anywhere, near = {}, {}
    for name, function in _chosen(options).items():
        anywhere[name], near[name] = [], []
        for seed in range(1, options.seeds + 1):
            budget = {"evaluations": (30 if function.noise else 12) * (function.dimension + 1)}
            best, history = history_of(function, seed, budget=budget)
            rng, shape = np.random.default_rng([seed, 2]), (FRESH_POINTS, function.dimension)
            anywhere[name].append(scores(function, history, rng.random(shape), seed))
            around = np.clip(best + NEAR * rng.standard_normal(shape), 0, 1)
            near[name].append(scores(function, history, around, seed))
    yield _table("after an optimisation, anywhere", anywhere)
    yield _table("after an optimisation, near the answer", near)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, sweeps, optimisations)
    add = parser.add_argument
    add("--tuning", action="store_true", help="the functions on which the constants were chosen")
    add("--only", nargs="+", default=[], help="functions, or kinds of them")
    add("--seeds", type=int, default=5)
    add("--samples", type=int, nargs="+", default=[10, 30], help="of a sweep, per variable")


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield from part(options)
