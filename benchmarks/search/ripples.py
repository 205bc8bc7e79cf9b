"""The scoreboard's continuous, exact problems with ripples of 1 % of the gap on the objective.

They are those of up to 12 variables. A run succeeds if, within 100(n+1) calls, the smooth objective
of its best feasible point is within the ripples' peak-to-peak height of the optimum. It is stopped
at a rippled value within one amplitude of the optimum, which proves that.
"""

import argparse
import math
from collections.abc import Iterator

from benchmarks.harness.contest import Contest, budget_of, by_problem, runs_of
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_run_flags, is_chosen
from benchmarks.harness.traces import Ledger, Trace
from benchmarks.peers.scipy import COBYQA
from benchmarks.problems import copies
from benchmarks.problems.base import TestProblem
from benchmarks.problems.collection import ENTRIES


def levels_of(test: TestProblem) -> list[float]:
    return [test.optimum + copies.amplitude(test.name)]


def ledger_of(name: str, seed: int) -> Ledger:
    test = copies.rippled(name)
    return Ledger(test, budget_of(test), *levels_of(test))


CONTEST = Contest("ripples", ledger_of, (COBYQA,), levels_of)


def height_of(name: str, trace: Trace) -> float:
    """Of the best point's smooth objective above the optimum, in peak-to-peak heights."""
    if trace.x is None:
        return math.inf
    test = copies.original(name)
    return (test.function(*trace.x)[0] - test.optimum) / (2 * copies.amplitude(name))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, CONTEST.peer_names, only="groups, kinds or sources")


def run(options: argparse.Namespace) -> Iterator[Table]:
    names = [n for n in copies.EXACT if is_chosen(options, ENTRIES[n].held_out, *ENTRIES[n].labels)]
    tests = {name: copies.original(name) for name in names}
    traces = CONTEST.traces(runs_of(names, options), options)
    costs = {solver: {run: own[run].cost for run in own} for solver, own in traces.items()}
    yield by_problem("calls made, by seed", costs, tests)
    heights = {s: {run: height_of(run[0], own[run]) for run in own} for s, own in traces.items()}
    yield by_problem("ends above the optimum, in peak-to-peak heights", heights, tests)
    table = Table("solver", "runs", "within the ripples", "%")
    for solver, own in heights.items():
        successes = sum(height <= 1 for height in own.values())
        table.add(solver, len(own), successes, 100 * successes / len(own))
    yield table
