"""mads against PyNomad's defaults: one fidelity, one worker, data profiles at 1e-3.

    python -m benchmarks profiles [--seeds 3] [--tuning] [--solvers mads nomad] [--keep FOLDER]

A run solves a problem when a feasible point reaches `traces.target_of`.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness.runs import run_mfray
from benchmarks.harness.traces import Ledger, kept
from benchmarks.peers.nomad import NOMAD
from benchmarks.problems.base import target_of
from benchmarks.problems.published import PROBLEMS

BUDGETS = (10, 20, 50, 200)  # times n + 1


def measure(solver: str, name: str, seed: int, keep: Path | None) -> float:
    """Evaluations to the target."""
    test = PROBLEMS[name]
    ledger = Ledger(test, BUDGETS[-1] * (len(test.start) + 1), target_of(test))
    if solver == "nomad":
        trace = kept(keep and keep / f"{name}-{seed}.json", lambda: NOMAD(ledger, seed))
    else:
        trace = run_mfray(ledger, seed, solver)
    return trace.cost_to(target_of(test))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--solvers", nargs="+", default=["mads", "nomad"])
    parser.add_argument("--tuning", action="store_true", help="leave the held-out problems out")
    parser.add_argument("--keep", type=Path, help="a folder for the peer's results")


def run(options: argparse.Namespace) -> None:
    tests = [test for test in PROBLEMS.values() if not (options.tuning and test.held_out)]
    seeds = range(1, options.seeds + 1)
    with ProcessPoolExecutor(options.jobs) as pool:
        futures = {
            (solver, test.name, seed): pool.submit(measure, solver, test.name, seed, options.keep)
            for seed in seeds
            for test in tests
            for solver in options.solvers
        }
    counts = {key: future.result() for key, future in futures.items()}
    for test in tests:
        runs = (f"{s} {[counts[s, test.name, seed] for seed in seeds]}" for s in options.solvers)
        print(f"{test.name:14} n={len(test.start):<3}", *runs)
    for held_out in sorted({test.held_out for test in tests}):
        group = [test for test in tests if test.held_out == held_out]
        for solver in options.solvers:
            used = [counts[solver, t.name, s] / (len(t.start) + 1) for t in group for s in seeds]
            solved = (f"{sum(u <= budget for u in used)} in {budget}(n+1)" for budget in BUDGETS)
            print(
                f"{'held out' if held_out else 'tuning'}, {solver}, of {len(used)}:",
                ", ".join(solved),
            )
