"""Noisy simulators: problems of SimOpt against peers, and how often a claim of success is true.

    python -m benchmarks noise [simopt] [claims] [--solvers ...] [--seeds N]

It needs simoptlib 1.2.4. Each solver has 1,000 replications, and its design is judged on
fresh ones. Infinite bounds are replaced for all solvers alike. ASTRO-DF takes no stochastic
constraints. NOMAD and TPE get means of 10 replications on common seeds.
"""

import argparse
import math
import statistics
from collections.abc import Iterator

import numpy as np

import mfray
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.options import add_parts
from benchmarks.harness.store import Store
from benchmarks.peers.simopt import PEERS
from benchmarks.problems.simopt import BUDGET, PROBLEMS, Model
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory


def with_mfray(model: Model, seed: int):
    test = model.test(lambda *x: model(x, 0))
    problem = test.problem(lambda x, seed: model([*x.values()], seed), noisy=True, costs=[1])
    study = mfray.Study(problem=problem, budget={"evaluations": BUDGET}, seed=seed)
    return [*solve_in_memory(study, SimulatedBackend(problem))[0].x.values()]


SOLVERS = {"mfray": with_mfray} | PEERS


def judged(name: str, solver: str, seed: int) -> float:
    model, store = Model(name), Store("simopt" if solver in PEERS else None)
    key = f"{name} {solver} {seed}"
    return store.get_or_make(key, lambda: model.judged(SOLVERS[solver](model, seed)))


def simopt(options: argparse.Namespace) -> Table:
    columns = [label for solver in options.solvers for label in (solver, f"{solver} infeasible")]
    table = Table("median objective, and runs", *columns)
    for name, (_, is_held_out) in PROBLEMS.items():
        if (options.tuning and is_held_out) or name not in (options.only or [name]):
            continue
        cells = []
        for solver in options.solvers:
            values = [judged(name, solver, seed) for seed in range(1, options.seeds + 1)]
            cells += [statistics.median(values), sum(map(math.isinf, values))]
        table.add(name + " *" * is_held_out, *cells)
    return table


def claims(options: argparse.Namespace) -> Table:
    """The nearest point of a disc, with noise in both outputs, and skewed in the constraint."""

    def truth(x):
        return np.array([(x["a"] - 1) ** 2 + (x["b"] - 1) ** 2, x["a"] ** 2 + x["b"] ** 2])

    def model(x, seed):
        rng = np.random.default_rng([seed, int(abs(x["a"] + 3 * x["b"]) * 1e9)])
        noise = np.array([rng.normal(), (rng.gamma(4) - 4) * (0.5 + x["a"] ** 2)])
        return truth(x) + 0.1 * noise

    problem = mfray.Problem(
        variables={name: mfray.Real(-1, 2, start=0) for name in "ab"},
        minimize="f",
        constraints={"g": {"max": 1}},
        simulators={"model": mfray.Simulator(model, outputs=["f", "g"], noisy=True, costs=[1])},
    )
    claimed, covered, objectives = [], [], []
    for seed in range(options.runs):
        study = mfray.Study(problem=problem, budget={"evaluations": 150}, seed=seed)
        result, _ = solve_in_memory(study, SimulatedBackend(problem))
        true = truth(result.x)
        claimed += [true[1] <= 1] * result.success
        covered += [
            e["low"] <= v <= e["high"] for e, v in zip(result.intervals.values(), true, strict=True)
        ]
        objectives.append(true[0])
    figures = {
        "runs": options.runs,
        "runs that claim success": len(claimed),
        "% of those claims that are true": 100 * np.mean(claimed),
        "% of true means within their intervals": 100 * np.mean(covered),
        "median objective": np.median(objectives),
        "optimum": (2**0.5 - 1) ** 2,
    }
    return table_of("claims", figures)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, simopt, claims)
    parser.add_argument("--solvers", nargs="+", default=[*SOLVERS])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--tuning", action="store_true", help="leave out the held-out problems")
    parser.add_argument("--only", nargs="*", default=[], metavar="PROBLEM")


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield part(options)
