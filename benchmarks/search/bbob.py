"""COCO's bbob functions, against lq-CMA-ES, COBYQA with restarts and random search.

The figure is the share of COCO's 51 targets, from 100 to 1e-8 above the optimum, that are reached
after 10n, 30n and 50n evaluations. A run's instance is also its seed: 3, 6, 9, 12 and 15, or with
`--tuning` the first of the other ten.
"""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.harness.contest import Contest
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_run_flags
from benchmarks.harness.traces import Ledger, Run, Trace
from benchmarks.peers.lq_cma import LQ_CMA_ES
from benchmarks.peers.random_search import RANDOM
from benchmarks.peers.scipy import RESTARTED_COBYQA
from benchmarks.problems.base import TestProblem
from benchmarks.problems.bbob import GROUPS, HELD_OUT, PRECISIONS, TUNING, problem

BUDGETS = (10, 30, 50)  # times n


def name_of(function: int, variables: int) -> str:
    return f"f{function}-{variables}"


def levels_of(test: TestProblem) -> np.ndarray:
    return test.optimum + PRECISIONS


def ledger_of(name: str, instance: int) -> Ledger:
    function, variables = map(int, name.removeprefix("f").split("-"))
    test = problem(function, variables, instance)
    return Ledger(test, BUDGETS[-1] * variables, min(levels_of(test)))


CONTEST = Contest("bbob", ledger_of, (LQ_CMA_ES, RESTARTED_COBYQA, RANDOM), levels_of)


def shares_of(run: Run, trace: Trace) -> list[float]:
    """In per cent, for each budget."""
    test = ledger_of(*run).test
    costs = np.array([trace.cost_to(level) for level in levels_of(test)])
    return [100 * np.mean(costs <= budget * len(test.start)) for budget in BUDGETS]


def tables_of(variables: int, functions: list[int], options: argparse.Namespace) -> Iterator[Table]:
    instances = (TUNING if options.tuning else HELD_OUT)[: options.seeds]
    runs = {f: [(name_of(f, variables), instance) for instance in instances] for f in functions}
    traces = CONTEST.traces([run for each in runs.values() for run in each], options)
    shares = {  # by solver and budget
        f: np.array([[shares_of(run, own[run]) for own in traces.values()] for run in each]).mean(0)
        for f, each in runs.items()
    }
    groups = {
        f"{group}, f{members[0]} to f{members[-1]}": members
        for group, members in GROUPS.items()
        if set(members) <= set(functions)
    }
    for kind, rows in [
        ("function", {f"f{f}": [f] for f in functions}),
        ("group", groups | {f"all {len(functions)}": functions}),
    ]:
        table = Table(f"% of targets at 10n, 30n and 50n with n = {variables}, by {kind}", *traces)
        for label, members in rows.items():
            table.add(label, *np.mean([shares[f] for f in members], axis=0).round(1))
        yield table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, CONTEST.peer_names, only=f"such as f10, or {', '.join(GROUPS)}")
    every = range(1, 25)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[5])
    parser.add_argument(
        "--functions", type=int, nargs="+", default=every, choices=every, metavar="F"
    )


def run(options: argparse.Namespace) -> Iterator[Table]:
    functions = [
        function
        for group, members in GROUPS.items()
        for function in members
        if function in options.functions
        and (not options.only or {group, f"f{function}"} & set(options.only))
    ]
    for variables in options.dimensions:
        yield from tables_of(variables, functions, options)
