"""Several objectives: the cost until a run has 95 % of the best known hypervolume.

    python -m benchmarks fronts [SOLVER ...] [--tuning] [--seeds N] [--workers N] [--honest]

Objectives are scaled so that the best known front runs from 0 to 1, and the reference point is
1.1 in each. That front, from a long run of NSGA-II, and the peers' costs are kept in
benchmarks/stored. `--honest` gives mfray fidelities that cost 0.01 and 0.1.
"""

import argparse
import contextlib
import math
import statistics
import time
from collections.abc import Iterator

import moocore
import numpy as np

import mfray
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.hypervolume import Done, FrontLedger
from benchmarks.harness.store import Store
from benchmarks.peers.fronts import PEERS, nsga2
from benchmarks.problems.fronts import HELD_OUT, PROBLEMS, FrontProblem, as_mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import Solver, optimise, solve_in_memory
from mfray.storage.journal import Journal

LIMITS = {"mfray": 300, "mads": 300, "NSGA-II": 5000, "TPE": 300, "GP": 100, "DMulti-MADS": 1000}


def best_known(problem: FrontProblem) -> dict:
    try:
        nsga2(ledger := FrontLedger(problem, None, 20_000), 0, 100)
    except Done:
        front = moocore.filter_dominated(np.array(ledger.feasible))
    ideal, width = front.min(axis=0), np.ptp(front, axis=0)
    scaled = (front - ideal) / width
    volume = moocore.hypervolume(scaled, ref=1.1)
    return {"ideal": ideal.tolist(), "width": width.tolist(), "volume": volume}


def cost_of(problem: FrontProblem, solver: str, seed: int, options: argparse.Namespace) -> float:
    """The cost, or with several workers the time."""
    best = Store("fronts-best").get_or_make(problem.name, lambda: best_known(problem))
    ledger = FrontLedger(problem, best, LIMITS[solver])
    if solver in PEERS:

        def compute() -> float:
            with contextlib.suppress(Done):
                PEERS[solver](ledger, seed)
            return ledger.solved

        return Store(f"fronts-{solver.lower()}").get_or_make(f"{problem.name} {seed}", compute)

    def watch(result) -> bool:
        values = [[each["outputs"][name] for name in result.objectives] for each in result.front]
        if values and ledger.is_enough(values):
            ledger.solved = min(
                ledger.solved, result.seconds if options.workers > 1 else result.cost
            )
        return ledger.solved < math.inf

    budget = {"cost": options.limit} if options.workers == 1 else {"time": options.limit / 8}
    method, own = "mads" if solver == "mads" else "auto", as_mfray(problem, options.honest)
    study = mfray.Study(problem=own, budget=budget, seed=seed, method=method)
    solve_in_memory(study, SimulatedBackend(own, options.workers, 0.3, seed), watch)
    return ledger.solved


def large_front() -> Table:
    """The CPU time of a proposal, after a sweep whose 1,000 points are all on the front."""

    def bowl(x):
        a, b, *others = x.values()
        return a, b, 2 - a * a - b * b + 1e-4 * sum(others)

    problem = mfray.Problem(
        variables={f"x{at}": mfray.Real(0, 1) for at in range(10)},
        minimize=["f", "g", "h"],
        simulators={"model": mfray.Simulator(bowl, outputs=["f", "g", "h"], costs=[60])},
    )
    with Journal.blank() as journal:
        for method, count in [(mfray.Sweep(samples=1000), 1000), ("auto", 1050)]:
            study = mfray.Study(
                problem=problem, method=method, budget={"evaluations": count}, seed=1
            )
            solver = Solver(study, journal, SimulatedBackend(problem), lambda _: False, "")
            began = time.process_time()
            size = len(solver.run(optimise).front)
    seconds = (time.process_time() - began) / 50
    return table_of("a large front", {"points": size, "CPU seconds per proposal": seconds})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solvers", nargs="*", default=["mfray", *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=int, default=LIMITS["mfray"], help="mfray's budget")
    parser.add_argument("--tuning", action="store_true", help="leave out the held-out problems")
    parser.add_argument("--honest", action="store_true")
    parser.add_argument("--only", nargs="*", default=[], metavar="PROBLEM")
    parser.add_argument("--large", action="store_true", help="time a front of 1,000 points")


def run(options: argparse.Namespace) -> Iterator[Table]:
    if options.large:
        yield large_front()
        return
    table, medians = Table("problem", *options.solvers), []
    seeds = {s: range(1, 2 if s == "GP" else options.seeds + 1) for s in options.solvers}
    for problem in PROBLEMS:
        is_held_out = problem.name in HELD_OUT
        if (options.tuning and is_held_out) or problem.name not in (options.only or [problem.name]):
            continue
        costs = ([cost_of(problem, s, seed, options) for seed in seeds[s]] for s in seeds)
        medians.append([statistics.median(each) for each in costs])
        table.add(problem.name + " *" * is_held_out, *medians[-1])
    table.add("median", *np.median(medians, axis=0))
    yield table
