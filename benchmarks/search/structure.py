"""What declaring cases and chains saves, on the simulated clock.

    python -m benchmarks structure [cases] [chains] [codes] [--seeds N] [--workers N]

Each problem is solved twice with the defaults: as one simulator, and with its structure declared.
The figure is the cost at which a verified point has closed all but 1e-3 of the gap to the optimum.
"""

import argparse
import math
import statistics
from collections.abc import Iterator

import mfray
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_parts
from benchmarks.problems.base import TestProblem, target_of
from benchmarks.problems.published import PROBLEMS, cantilever
from benchmarks.problems.structured import (
    cases_of,
    chain_of,
    codes_of,
    loaded_beam,
    solved,
    with_eight_cases,
)
from benchmarks.problems.written import WRITTEN
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory


def cost_to_solve(test: TestProblem, problem: mfray.Problem, seed: int, workers: int) -> float:
    budget = {"cost": 60 * (len(test.start) + 1), "target": target_of(test)}
    study = mfray.Study(problem=problem, budget=budget, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(problem, workers, 0.3, seed))
    return result.cost if result.status == "target" else math.inf


def compare(title: str, tests: list[TestProblem], structured, options: argparse.Namespace) -> Table:
    table, ratios = Table(title, "variables", "as one simulator", "declared", "ratio"), []
    seeds = range(1, options.seeds + 1)
    for test in tests:
        whole, declared = (
            [cost_to_solve(test, problem, seed, options.workers) for seed in seeds]
            for problem in (test.problem(costs=[1]), structured(test))
        )
        ratios.append(statistics.median(declared) / statistics.median(whole))
        table.add(test.name, len(test.start), whole, declared, ratios[-1])
    table.add("median", None, None, None, statistics.median(ratios))
    return table


def cases(options: argparse.Namespace) -> Table:
    governing = {"hs43": (1, 3), "hs93": (1, 2), "hs100": (1, 4)}
    tests = [loaded_beam(6), loaded_beam(12), *map(with_eight_cases, governing, governing.values())]
    return compare("cases", tests, cases_of, options)


def mixed_tests() -> list[TestProblem]:
    tests = [PROBLEMS[name] for name in ("hs29", "hs64", "hs93", "hs100", "hs104")]
    tests += [cantilever(9), *(solved(WRITTEN[name]) for name in ("ten_bars", "posynomials"))]
    return tests


def chains(options: argparse.Namespace) -> Table:
    return compare("chain", mixed_tests(), chain_of, options)


def codes(options: argparse.Namespace) -> Table:
    return compare("codes", mixed_tests(), codes_of, options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, cases, chains, codes)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield part(options)
