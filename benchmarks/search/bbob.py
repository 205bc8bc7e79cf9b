"""COCO's bbob functions, against five peers and random search.

The figure is the share of COCO's 51 targets, from 100 to 1e-8 above the optimum, that are reached
after 10n, 30n and 50n evaluations. A run's instance is also its seed: 3, 6, 9, 12 and 15, or with
`--tuning` the first of the other ten. The slow peers run instance 3 alone, egobox only with
5 variables, and two have a limit on their CPU. So one table sets each peer beside mfray on the same
runs and calls.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness.contest import Contest
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.limits import Limit, labelled, like_for_like
from benchmarks.harness.options import add_run_flags
from benchmarks.harness.traces import Ledger, Run, Trace, Traces
from benchmarks.peers.egobox import EGOBOX
from benchmarks.peers.lq_cma import LQ_CMA_ES
from benchmarks.peers.nomad import NOMAD_VNS
from benchmarks.peers.optuna import TPE
from benchmarks.peers.random_search import RANDOM
from benchmarks.peers.scipy import RESTARTED_COBYQA
from benchmarks.problems.base import TestProblem
from benchmarks.problems.bbob import GROUPS, HELD_OUT, PRECISIONS, TUNING, problem

BUDGETS = (10, 30, 50)  # times n
PEERS = (LQ_CMA_ES, RESTARTED_COBYQA, NOMAD_VNS, replace(EGOBOX, one_seed=False), TPE, RANDOM)
LIMITS = {
    NOMAD_VNS.name: Limit((3,), 6),
    EGOBOX.name: Limit((3,), 5, problems=tuple(f"f{function}-5" for function in range(1, 25))),
    TPE.name: Limit((3,)),
}


def name_of(function: int, variables: int) -> str:
    return f"f{function}-{variables}"


def levels_of(test: TestProblem) -> np.ndarray:
    return test.optimum + PRECISIONS


def ledger_of(name: str, instance: int) -> Ledger:
    function, variables = map(int, name.removeprefix("f").split("-"))
    test = problem(function, variables, instance)
    return Ledger(test, BUDGETS[-1] * variables, min(levels_of(test)))


CONTEST = Contest("bbob", ledger_of, PEERS, levels_of, LIMITS)


def shares_of(run: Run, trace: Trace) -> list[float]:
    """In per cent, for each budget."""
    test = ledger_of(*run).test
    costs = np.array([trace.cost_to(level) for level in levels_of(test)])
    return [100 * np.mean(costs <= budget * len(test.start)) for budget in BUDGETS]


def _mean_shares(traces: Traces, runs: list[Run]) -> np.ndarray:
    return np.mean([shares_of(run, traces[run]) for run in runs if run in traces], axis=0)


def _behind_random(variables: int, traces: dict[str, Traces], runs: dict[int, list[Run]]) -> Table:
    behind = [
        f"f{function}"
        for function, each in runs.items()
        if _mean_shares(traces["mfray"], each)[-1] < _mean_shares(traces["random"], each)[-1] - 1e-9
    ]
    figures = {"functions on which mfray is behind random search": " ".join(behind) or "none"}
    return table_of(f"at 50n with n = {variables}", figures)


def tables_of(variables: int, functions: list[int], options: argparse.Namespace) -> Iterator[Table]:
    instances = (TUNING if options.tuning else HELD_OUT)[: options.seeds]
    runs = {f: [(name_of(f, variables), instance) for instance in instances] for f in functions}
    traces = CONTEST.traces([run for each in runs.values() for run in each], options)
    shares = {  # by solver and budget
        f: [_mean_shares(own, each) for own in traces.values()] for f, each in runs.items()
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
        title = f"% of targets at 10n, 30n and 50n with n = {variables}, by {kind}"
        table = Table(title, *labelled(traces))
        for label, members in rows.items():
            table.add(label, *np.mean([shares[f] for f in members], axis=0).round(1))
        yield table
    title = f"% of targets at 50n with n = {variables}"
    yield like_for_like(title, traces, lambda run, trace: shares_of(run, trace)[-1])
    if {"mfray", "random"} <= set(traces):
        yield _behind_random(variables, traces, runs)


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
