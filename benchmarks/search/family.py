"""The adaptive policy against "off", with cheap fidelities that help, mislead or lie.

    python -m benchmarks family [--seeds 10] [--families honest biased ...]

Six problems get three fidelities with costs 0.01, 0.1 and 1, or for "a-tenth" the last two, which
are honest. The figure is the cost at which a verified feasible point is within 1 % of the optimum;
an unsolved run costs infinity.
"""

import argparse
import math
import statistics
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mfray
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


def run(options: argparse.Namespace) -> None:
    runs = [(name, seed) for name in NAMES for seed in range(1, options.seeds + 1)]
    with ProcessPoolExecutor(options.jobs) as pool:
        futures = {
            family: [pool.submit(cost_to_solve, name, family, seed) for name, seed in runs]
            for family in ["off", *options.families]
        }
    costs = {family: np.array([f.result() for f in each]) for family, each in futures.items()}
    print("| low fidelities | median cost | against off, median of ratios | solved |", *NAMES)
    for family, each in costs.items():
        by_problem = np.median(each.reshape(len(NAMES), -1), axis=1).round(1)
        ratio, solved = statistics.median(each / costs["off"]), np.isfinite(each).sum()
        print(
            f"| {family} | {np.median(each):.1f} | {ratio:.2f} | {solved} of {len(runs)} |",
            *by_problem,
        )
