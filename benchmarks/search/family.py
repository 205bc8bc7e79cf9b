"""The adaptive policy against "off", with cheap fidelities that help, mislead or lie.

    python -m benchmarks family [--seeds 10] [--families honest biased ...]

Six problems get three fidelities with costs 0.01, 0.1 and 1, or for "a-tenth" the last two, which
are honest. The figure is the cost at which a verified feasible point is within 1 % of the optimum;
an unsolved run costs infinity.
"""

import argparse
import functools
import math
from collections.abc import Iterator

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from benchmarks.harness.pool import gather
from benchmarks.problems.fidelities import COSTS, simulator_of
from benchmarks.problems.published import PROBLEMS, locate
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory

NAMES = ("hs19", "hs29", "hs43", "hs65", "hs83", "hs93")
FAMILIES = ("honest", "a-tenth", "biased", "useless", "deceptive", "locally-wrong")
BUDGET = 1000


def cost_to_solve(name: str, family: str, seed: int) -> float:
    test = PROBLEMS[name]
    function = simulator_of(test, locate(name)[0], family, seed)
    costs = {level: cost for level, cost in COSTS.items() if family != "a-tenth" or cost >= 0.1}
    study = mfray.Study(
        problem=test.problem(function, fidelities=list(costs), costs=list(costs.values())),
        interruption="off" if family == "off" else "adaptive",
        budget=mfray.Budget(cost=BUDGET, target=test.optimum + 0.01 * abs(test.optimum)),
        seed=seed,
    )
    result, _ = solve_in_memory(study, SimulatedBackend(study.problem))
    return result.cost if result.status == "target" else math.inf


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--families", nargs="+", default=FAMILIES)


def run(options: argparse.Namespace) -> Iterator[Table]:
    runs = [(name, seed) for name in NAMES for seed in range(1, options.seeds + 1)]
    ratio = "against off, median of ratios"
    table = Table("low fidelities", "median cost", ratio, f"solved of {len(runs)}", *NAMES)
    costs = {}
    for family in ["off", *options.families]:
        calls = {(n, seed): functools.partial(cost_to_solve, n, family, seed) for n, seed in runs}
        found = dict(gather(calls, options.jobs))
        own = costs[family] = np.array([found[run] for run in runs])
        by_problem = np.median(own.reshape(len(NAMES), -1), axis=1)
        ratios = own / costs["off"]
        table.add(family, np.median(own), np.median(ratios), np.isfinite(own).sum(), *by_problem)
    yield table
