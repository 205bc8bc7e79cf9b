"""The searches of mads against each other and PyNomad's defaults, with one fidelity and worker.

    python -m benchmarks searches paper [--seven] [--solvers default nomad ...] [--keep FILE]
    python -m benchmarks searches rough [--tuning]
    python -m benchmarks searches fit

Every run has a budget of 100(n+1) evaluations. Set OMP_NUM_THREADS=1.
"""

import argparse
import functools
import statistics
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_parts
from benchmarks.harness.runs import run_mfray
from benchmarks.harness.store import Store, stored_traces
from benchmarks.harness.traces import Ledger, Trace
from benchmarks.peers.nomad import NOMAD
from benchmarks.problems.base import target_of
from benchmarks.problems.ensemble import PAPER, ROUGH
from mfray.methods.mads.axis_search import AxisSearch
from mfray.methods.mads.ensemble_proposals import EnsembleRequest
from mfray.methods.mads.proposals import Neighbourhood

SEARCHES = {
    "default": {},
    "quadratic": {"search": "quadratic"},
    "quadratic alone": {},  # without the axis search
    "ensemble": {"search": "ensemble"},
    "SP3": {"search": "ensemble", "subproblem": "SP3", "exploration": 0, "uncertainty": "smooth"},
    "SP5": {
        "search": "ensemble",
        "subproblem": "SP5",
        "exploration": 0.01,
        "uncertainty": "nonsmooth",
    },
    "SP1, lambda 0.1": {"search": "ensemble", "exploration": 0.1},
    "SP1, lambda 1": {"search": "ensemble", "exploration": 1},
    "none": {"search": "none"},
}
TOLERANCES = (1e-1, 1e-3)
BUDGETS = (25, 50, 100)  # times n + 1


def trace_of(solver: str, name: str, seed: int, target: float | None) -> Trace:
    test = (PAPER | ROUGH)[name]
    ledger = Ledger(test, BUDGETS[-1] * (len(test.start) + 1), target)
    if solver == "quadratic alone":
        with mock.patch.object(AxisSearch, "is_hopeful", lambda _: False):
            return run_mfray(ledger, seed, {"name": "mads", "search": "quadratic"})
    if solver == "nomad":
        return NOMAD(ledger, seed)
    return run_mfray(
        ledger, seed, "auto" if solver == "auto" else {"name": "mads", **SEARCHES[solver]}
    )


def traces_of(solver: str, targets: dict, options: argparse.Namespace) -> dict[str, list[Trace]]:
    seeds = range(1, options.seeds + 1)
    calls = {
        f"{name} {seed}": functools.partial(trace_of, solver, name, seed, target)
        for name, target in targets.items()
        for seed in seeds
    }
    traces = stored_traces(Store(options.keep if solver == "nomad" else None), calls, options.jobs)
    return {name: [traces[f"{name} {seed}"] for seed in seeds] for name in targets}


def paper(options: argparse.Namespace) -> Table:
    tests = {name: test for name, test in PAPER.items() if not (options.seven and "-" in name)}
    targets = {name: target_of(test, TOLERANCES[-1]) for name, test in tests.items()}
    table = Table("solved, and median cost over n + 1", "runs", "in 25, 50 and 100(n+1)", *tests)
    for solver in options.solvers or [*SEARCHES, "auto", "nomad"]:
        traces = traces_of(solver, targets, options)
        for tolerance in TOLERANCES:
            used = {
                name: [
                    each.cost_to(target_of(test, tolerance)) / (len(test.start) + 1)
                    for each in traces[name]
                ]
                for name, test in tests.items()
            }
            runs = [count for counts in used.values() for count in counts]
            solved = [sum(each <= budget for each in runs) for budget in BUDGETS]
            medians = map(statistics.median, used.values())
            table.add(f"{solver} at {tolerance:g}", len(runs), solved, *medians)
    return table


def rough(options: argparse.Namespace) -> Table:
    """The median evaluations to NOMAD's final median, over the median that NOMAD used."""
    names = [name for name, test in ROUGH.items() if not (options.tuning and test.held_out)]
    names = [name for name in names if name in (options.only or names)]
    peer = traces_of("nomad", dict.fromkeys(names), options)
    targets = {name: statistics.median(each.final for each in peer[name]) for name in names}
    for name in names:  # NOMAD's decimal mesh can hit a round optimum to the last bit
        targets[name] += 1e-9 * abs(ROUGH[name].function(*ROUGH[name].start)[0])
    used = {name: statistics.median(each.cost for each in peer[name]) for name in names}
    table = Table("share of NOMAD's evaluations", *names)
    table.add("NOMAD's final median", *(targets[name] for name in names))
    table.add("NOMAD's evaluations", *(used[name] for name in names))
    for solver in options.solvers or ["auto", "default", "quadratic", "ensemble"]:
        traces = traces_of(solver, targets, options)
        shares = (
            statistics.median(each.cost_to(targets[name]) for each in traces[name]) / used[name]
            for name in names
        )
        table.add(solver, *shares)
    return table


def fit(options: argparse.Namespace) -> Table:
    """CPU seconds for one fit and search: 10 variables, 10 constraints and 500 points."""
    rng = np.random.default_rng(0)
    steps = np.vstack([np.zeros(10), rng.uniform(-1, 1, (499, 10))])
    turned = steps @ rng.normal(size=(10, 11)) / 3
    values = np.abs(turned) + np.sin(2 * turned[:, ::-1]) + (steps**2).mean(axis=1)[:, None] - 1
    limits = np.array([[-np.inf] * 11, [np.inf] + [0] * 10])
    around = Neighbourhood(steps, values, limits, np.ones(11), *np.outer([-1, 1, 0], np.ones(10)))
    settings = {name: SEARCHES[name] for name in ("ensemble", "SP3", "SP5")}
    table = Table("one fit and search", "CPU seconds")
    for name, keys in (settings | {"kriging": {"search": "kriging"}}).items():
        request = EnsembleRequest(around, mfray.Mads(**keys), 1.0, 500, 1, steps[:0], 0)
        repeats = 2 if name == "kriging" else 6  # the first pays for imports
        seconds = timeit.repeat(request, timer=time.process_time, number=1, repeat=repeats)[1:]
        table.add(name, statistics.median(seconds))
    return table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, paper, rough, fit)
    parser.add_argument("--solvers", nargs="+", choices=[*SEARCHES, "auto", "nomad"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--tuning", action="store_true", help="leave the held-out problems out")
    parser.add_argument("--only", nargs="+", choices=ROUGH, metavar="PROBLEM")
    parser.add_argument("--seven", action="store_true", help="only the standard starts")
    parser.add_argument("--keep", type=Path, help="a file for the peer's traces")


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield part(options)
