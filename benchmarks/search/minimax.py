"""Minimax problems as `max(r)` or `max(abs(r))`, against COBYQA with a bound variable.

The figure is the calls until 1e-3, and 1e-5, of the gap between the start's value and the least is
left, within 100(n+1). In the geometric mean of the ratios, an unsolved run counts as twice that
budget. COBYQA is credited with the true maximum at each point that it evaluates.
"""

import argparse
from collections.abc import Iterator

from benchmarks.harness.contest import Contest, against, budget_of, calls_to, runs_of
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_run_flags, is_chosen
from benchmarks.harness.traces import Ledger
from benchmarks.peers.scipy import MINIMAX_COBYQA
from benchmarks.problems.base import TestProblem, target_of
from benchmarks.problems.minimax import HELD_OUT, NAMES, problem

TOLERANCES = (1e-3, 1e-5)


def levels_of(test: TestProblem) -> list[float]:
    return [target_of(test, tolerance) for tolerance in TOLERANCES]


def ledger_of(name: str, seed: int) -> Ledger:
    test = problem(name)
    return Ledger(test, budget_of(test), min(levels_of(test)))


CONTEST = Contest("minimax", ledger_of, (MINIMAX_COBYQA,), levels_of)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, CONTEST.peer_names, only="problems")


def run(options: argparse.Namespace) -> Iterator[Table]:
    tests = {name: problem(name) for name in NAMES if is_chosen(options, name in HELD_OUT, name)}
    traces = CONTEST.traces(runs_of(tests, options), options)
    for tolerance in TOLERANCES:
        targets = {name: target_of(test, tolerance) for name, test in tests.items()}
        calls = {solver: calls_to(each, targets, tests) for solver, each in traces.items()}
        yield from against(MINIMAX_COBYQA.name, f"{tolerance:.0e} of the gap", calls, tests)
