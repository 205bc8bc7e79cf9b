"""Eighteen calibrations of small simulators, against DFO-LS and SciPy's `least_squares`.

The figure is the calls until chi squared is within 1 of its least, within 100(n+1). In a geometric
mean of ratios, an unsolved run counts as twice that budget. A seed moves the start for all solvers.
The peers whose names end in "-log" get the parameters that span decades as logarithms.
"""

import argparse
import functools
import math
import statistics
import sys
from collections.abc import Callable, Iterator

from benchmarks.harness.contest import (
    UNSOLVED,
    Calls,
    Contest,
    budget_of,
    by_problem,
    calls_to,
    ratio_of,
    runs_of,
)
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_problem_flags, is_chosen
from benchmarks.harness.pool import gather
from benchmarks.harness.runs import run_mfray, run_workers
from benchmarks.harness.traces import Ledger, Run
from benchmarks.peers.least_squares import PEERS
from benchmarks.problems.base import TestProblem
from benchmarks.problems.calibrations import COSTS, HELD_OUT, MODELS, calibration

GOAL = "within 1 of the least chi squared"


def levels_of(test: TestProblem) -> list[float]:
    return [test.optimum + excess for excess in (100, 10, 1)]


def ledger_of(name: str, seed: int) -> Ledger:
    test = calibration(name, seed)
    return Ledger(test, budget_of(test), test.optimum + 1)


CONTEST = Contest("calibration", ledger_of, PEERS, levels_of)


def calls_of(name: str, seed: int) -> float:
    """Of one run of mfray. They are infinite if it does not reach the target."""
    ledger = ledger_of(name, seed)
    return run_mfray(ledger, seed).cost_to(ledger.target)


def cost_with_coarse(name: str, seed: int) -> float:
    ledger = ledger_of(name, seed)
    coarse = ledger.test.data.scored(MODELS[name].coarse)
    trace = run_mfray(ledger, seed, cheap=lambda x, _: coarse(*x.values()), costs=COSTS)
    return trace.cost_to(ledger.target)


def time_on_workers(name: str, seed: int) -> float:
    """On n + 1 of them, in mean calls."""
    ledger = ledger_of(name, seed)
    return run_workers(ledger, seed, len(ledger.test.start) + 1).time_to(ledger.target)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_flags(parser, only="problems, such as kinetics")
    add = parser.add_argument
    add("--peers", nargs="*", default=CONTEST.peer_names, choices=CONTEST.peer_names)
    add("--peers-only", action="store_true", help="do not run mfray")
    add("--coarse", action="store_true", help="also with a coarse fidelity at a tenth of the cost")
    add("--workers", action="store_true", help="also on n + 1 workers, on the simulated clock")


def _each(figure: Callable[[str, int], float], runs: list[Run], jobs: int) -> Calls:
    figures = dict(gather({run: functools.partial(figure, *run) for run in runs}, jobs))
    return {run: figures[run] for run in runs}


def _solved(calls: Calls) -> int:
    return sum(map(math.isfinite, calls.values()))


def _standings(calls: dict[str, Calls], peers: list[str], tests: dict) -> Table:
    ratios = [f"over {peer}'s" for peer in peers]
    table = Table("calls, geometric mean", "runs", "solved", "% solved", "calls", *ratios)
    for solver, own in calls.items():
        capped = (min(n, UNSOLVED * budget_of(tests[name])) for (name, _), n in own.items())
        counts = len(own), _solved(own), 100 * _solved(own) / len(own)
        ratios = [ratio_of(own, calls[peer], tests) for peer in peers]
        table.add(solver, *counts, statistics.geometric_mean(capped), *ratios)
    return table


def _gain(what: str, label: str, figures: Calls, alone: Calls, tests: dict) -> Iterator[Table]:
    rounded = {run: round(figure, 1) for run, figure in figures.items()}
    yield by_problem(f"{what} {label}, by seed", {"without": alone, "with": rounded}, tests)
    both = {run: n for run, n in alone.items() if max(n, figures[run]) < math.inf}
    gains = "times less, geometric mean", "the same where both solve"
    table = Table(label, "runs", "solved without", "solved with", *gains)
    ratios = ratio_of(alone, figures, tests), ratio_of(both, figures, tests)
    table.add(what, len(alone), _solved(alone), _solved(figures), *ratios)
    yield table


def run(options: argparse.Namespace) -> Iterator[Table]:
    tests = {n: calibration(n) for n in MODELS if is_chosen(options, n in HELD_OUT, n)}
    if not (runs := runs_of(tests, options)):
        sys.exit("No problem is chosen. Is it in the other part? See --tuning.")
    peers_alone = argparse.Namespace(workers=[], peers=options.peers, jobs=options.jobs)
    targets = {name: ledger_of(name, 1).target for name in tests}
    traces = CONTEST.traces(runs, peers_alone)
    calls = {peer: calls_to(each, targets, tests) for peer, each in traces.items()}
    if not options.peers_only:
        calls = {"mfray": _each(calls_of, runs, options.jobs)} | calls
    yield by_problem(f"calls until {GOAL}, by seed", calls, tests)
    yield _standings(calls, list(traces), tests)
    if options.coarse and "mfray" in calls:
        costs = _each(cost_with_coarse, runs, options.jobs)
        yield from _gain("cost", "with a coarse fidelity", costs, calls["mfray"], tests)
    if options.workers and "mfray" in calls:
        times = _each(time_on_workers, runs, options.jobs)
        yield from _gain("time", "with n + 1 workers", times, calls["mfray"], tests)
