"""Moré and Wild's 53 problems as `sum(r**2)` of a vector output, against DFO-LS.

The figure is the calls until 1e-5 of the gap between the start's value and the least is left,
within 100(n+1). In the geometric mean of the ratios, an unsolved run counts as twice that budget.
"""

import argparse
from collections.abc import Iterator

from benchmarks.harness.contest import Contest, against, budget_of, calls_to, runs_of
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_run_flags, is_chosen
from benchmarks.harness.traces import Ledger
from benchmarks.peers.dfols import DFO_LS
from benchmarks.problems.base import TestProblem, target_of
from benchmarks.problems.more_wild import FAMILY, PROBLEMS

TOLERANCE = 1e-5


def ledger_of(name: str, seed: int) -> Ledger:
    test = PROBLEMS[name]
    return Ledger(test, budget_of(test), target_of(test, TOLERANCE))


def levels_of(test: TestProblem) -> list[float]:
    return [target_of(test, tolerance) for tolerance in (1e-1, 1e-3, TOLERANCE)]


CONTEST = Contest("squares", ledger_of, (DFO_LS,), levels_of)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, CONTEST.peer_names, only="problems or functions, such as watson")


def run(options: argparse.Namespace) -> Iterator[Table]:
    tests = {n: t for n, t in PROBLEMS.items() if is_chosen(options, t.held_out, n, FAMILY[n])}
    traces = CONTEST.traces(runs_of(tests, options), options)
    targets = {name: target_of(test, TOLERANCE) for name, test in tests.items()}
    calls = {solver: calls_to(each, targets, tests) for solver, each in traces.items()}
    yield from against(DFO_LS.name, f"{TOLERANCE:.0e} of the gap", calls, tests)
