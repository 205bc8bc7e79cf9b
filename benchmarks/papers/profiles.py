"""mads against PyNomad's defaults: one fidelity, one worker, data profiles at 1e-3.

    python -m benchmarks profiles [--seeds 3] [--tuning] [--solvers mads nomad] [--keep FILE]

A run solves a problem when a feasible point reaches `problems.base.target_of`.
"""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.contest import by_problem, runs_of
from benchmarks.harness.figures import Table
from benchmarks.harness.runs import run_mfray
from benchmarks.harness.store import Store, stored_traces
from benchmarks.harness.traces import Ledger, Run, Trace
from benchmarks.peers.nomad import NOMAD
from benchmarks.problems.base import target_of
from benchmarks.problems.published import PROBLEMS

BUDGETS = (10, 20, 50, 200)  # times n + 1


def trace_of(solver: str, name: str, seed: int) -> Trace:
    test = PROBLEMS[name]
    ledger = Ledger(test, BUDGETS[-1] * (len(test.start) + 1), target_of(test))
    return NOMAD(ledger, seed) if solver == "nomad" else run_mfray(ledger, seed, solver)


def costs_of(solver: str, runs: list[Run], options: argparse.Namespace) -> dict[Run, float]:
    """Evaluations to the target."""
    calls = {
        f"{name} {seed}": functools.partial(trace_of, solver, name, seed) for name, seed in runs
    }
    traces = stored_traces(Store(options.keep if solver == "nomad" else None), calls, options.jobs)
    return {(n, seed): traces[f"{n} {seed}"].cost_to(target_of(PROBLEMS[n])) for n, seed in runs}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--solvers", nargs="+", default=["mads", "nomad"])
    parser.add_argument("--tuning", action="store_true", help="leave the held-out problems out")
    parser.add_argument("--keep", type=Path, help="a file for the peer's traces")


def run(options: argparse.Namespace) -> Iterator[Table]:
    tests = {n: test for n, test in PROBLEMS.items() if not (options.tuning and test.held_out)}
    costs = {s: costs_of(s, runs_of(tests, options), options) for s in options.solvers}
    yield by_problem("evaluations to solve, by seed", costs, tests)
    table = Table("runs solved within", "runs", *(f"{budget}(n+1)" for budget in BUDGETS))
    for held_out in sorted({test.held_out for test in tests.values()}):
        for solver, own in costs.items():
            used = [
                cost / (len(tests[name].start) + 1)
                for (name, _), cost in own.items()
                if tests[name].held_out == held_out
            ]
            solved = (sum(each <= budget for each in used) for budget in BUDGETS)
            table.add(f"{'held out' if held_out else 'tuning'}, {solver}", len(used), *solved)
    yield table
