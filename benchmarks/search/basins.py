"""Fifteen constrained problems with several basins: the calls until a run is in the best one.

That is a feasible point, at the last fidelity, which is nearer in value to the best basin's optimum
than to the second best's. The budget is a cost of 100(n+1), and a run stops when it gets there. In
a median, an unsolved run counts as infinite, and in a ratio as twice the budget.

Workers run on the simulated clock, with log-normal run times, and may spend the budget or 20 calls
each. The coarse fidelity costs 0.01 and errs smoothly by up to 2 % of each output's range. The
misleading one has its optimum in the second-best basin.

Of the peers, TPE alone knows a choice from an integer. The slow ones run fewer seeds, with a limit
on their CPU, so one table sets each peer beside mfray on the same runs and calls.
"""

import argparse
import functools
import math
import statistics
import sys
from collections.abc import Iterator

from benchmarks.harness.contest import (
    UNSOLVED,
    Calls,
    Contest,
    budget_of,
    by_problem,
    calls_to,
    runs_of,
)
from benchmarks.harness.figures import Table
from benchmarks.harness.limits import Limit, labelled, like_for_like
from benchmarks.harness.options import add_run_flags, is_chosen
from benchmarks.harness.runs import run_mfray
from benchmarks.harness.store import Store, stored_traces
from benchmarks.harness.traces import Ledger, Run, Trace, Traces
from benchmarks.peers.egobox import EGOBOX
from benchmarks.peers.lq_cma import penalised_lq_cma_es
from benchmarks.peers.nomad import NOMAD_VNS
from benchmarks.peers.optuna import TPE
from benchmarks.peers.scipy import HASTY_COBYQA
from benchmarks.problems.base import TestProblem
from benchmarks.problems.basins import HELD_OUT, KIND_OF, MODELS, level_of, problem
from benchmarks.problems.basins.coarse import COSTS, FAMILIES, coarse_of

Tests = dict[str, TestProblem]
PEERS = (penalised_lq_cma_es(), HASTY_COBYQA, NOMAD_VNS, EGOBOX, TPE)
LIMITS = {NOMAD_VNS.name: Limit((1, 2), 20), EGOBOX.name: Limit((1,), 15)}


def levels_of(test: TestProblem) -> list[float]:
    return [level_of(test.name)]


def ledger_of(name: str, seed: int) -> Ledger:
    test = problem(name)
    return Ledger(test, budget_of(test), level_of(name))


CONTEST = Contest("basins", ledger_of, PEERS, levels_of, LIMITS)


def trace_with_coarse(family: str, name: str, seed: int) -> Trace:
    coarse = coarse_of(name, family, seed)
    ledger = ledger_of(name, seed)
    return run_mfray(ledger, seed, cheap=lambda x, _: coarse(*x.values()), costs=COSTS)


def _traces_with_coarse(family: str, runs: list[Run], options: argparse.Namespace) -> Traces:
    keys = {(name, seed): f"basins {family} {name} {seed}" for name, seed in runs}
    calls = {key: functools.partial(trace_with_coarse, family, *run) for run, key in keys.items()}
    traces = stored_traces(Store(options.keep), calls, options.jobs)
    return {run: traces[key] for run, key in keys.items()}


def _rows(runs: list[Run]) -> dict[str, list[Run]]:
    rows = {name: [run for run in runs if run[0] == name] for name, _ in runs}
    return rows | {"all": runs}


def _standings(calls: dict[str, Calls], runs: list[Run]) -> Table:
    table = Table("% solved, and median cost", *calls)
    for label, members in _rows(runs).items():
        costs = ([own[run] for run in members if run in own] for own in calls.values())
        table.add(label, *([_share(each), round(statistics.median(each), 1)] for each in costs))
    return table


def _solved(run: Run, trace: Trace) -> float:
    return 100 * (trace.final <= level_of(run[0]))


def _share(figures: list[float]) -> float:
    return round(100 * statistics.mean(map(math.isfinite, figures)), 1)


def _gains(title: str, figures: Calls, alone: Calls, tests: Tests) -> Table:
    """`alone` has the calls of one worker with one fidelity."""
    columns = "geometric mean", "median", "runs that both solve", "geometric mean of those"
    table, ratios = Table(title, *columns), {}
    for run in alone:
        most = UNSOLVED * budget_of(tests[run[0]])
        ratios[run] = min(alone[run], most) / min(figures[run], most)
    for label, members in _rows(list(alone)).items():
        every = [ratios[run] for run in members]
        both = [ratios[run] for run in members if max(alone[run], figures[run]) < math.inf]
        means = [round(statistics.geometric_mean(of), 2) if of else None for of in (every, both)]
        table.add(label, means[0], round(statistics.median(every), 2), len(both), means[1])
    return table


def _rounded(figures: dict[str, Calls]) -> dict[str, Calls]:
    return {label: {run: round(n, 1) for run, n in own.items()} for label, own in figures.items()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, CONTEST.peer_names, only="problems or kinds")
    add = parser.add_argument
    add("--coarse", nargs="?", const="honest", choices=FAMILIES, help="also with such a fidelity")
    add("--peers-only", action="store_true", help="do not run mfray")


def run(options: argparse.Namespace) -> Iterator[Table]:
    names = [name for name in MODELS if is_chosen(options, name in HELD_OUT, name, KIND_OF[name])]
    tests, runs = {name: problem(name) for name in names}, runs_of(names, options)
    if options.peers_only and options.coarse:
        sys.exit("Only mfray uses the coarse fidelity.")
    options.workers = [] if options.peers_only else sorted({1, *options.workers})
    traces, coarse = CONTEST.traces(runs, options), f"mfray, {options.coarse} coarse"
    if options.coarse:
        traces[coarse] = _traces_with_coarse(options.coarse, runs, options)
    levels = {name: level_of(name) for name in names}
    calls = {solver: calls_to(each, levels, tests) for solver, each in labelled(traces).items()}
    yield by_problem("cost until the best basin, by seed", _rounded(calls), tests)
    yield _standings(calls, runs)
    yield like_for_like("% solved", traces, _solved)
    if options.coarse:
        yield _gains(f"{coarse}: times cheaper", calls[coarse], calls["mfray"], tests)
    for label in (f"mfray on {count} workers" for count in options.workers[1:]):
        times = {run: trace.time_to(levels[run[0]]) for run, trace in traces[label].items()}
        yield by_problem(f"{label}: time until the best basin", _rounded({"by seed": times}), tests)
        yield _gains(f"{label}: times sooner", times, calls["mfray"], tests)
