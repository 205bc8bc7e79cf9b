"""NIST's 27 nonlinear regressions from both starts: certified sums of squares and standard errors.

FOLDER holds the .dat files of NIST's Statistical Reference Datasets. benchmarks/problems/nist.py
gives the rule for the bounds. No sigma is given. A run counts if its answer has the certified sum
of squares within 1e-4 of it, and each standard error within 5 %. Like terms are first sorted by
their rate, centre or period. Lanczos1's certified sum, 1.4e-25, is the rounding of its data: there
any sum under 1e-20 counts, and the standard errors are scaled to the certified sum.
"""

import argparse
import contextlib
import functools
import math
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness.contest import BUDGET
from benchmarks.harness.figures import Table
from benchmarks.harness.pool import gather
from benchmarks.harness.runs import calibrate
from benchmarks.harness.traces import Ledger
from benchmarks.peers.least_squares import residuals_of, scipy_fit
from benchmarks.problems.nist import FORMULAS, regression

SUM_TOLERANCE, ERROR_TOLERANCE, ROUNDING = 1e-4, 0.05, 1e-20
SOLVERS = ("mfray", "SciPy")
Answer = tuple[np.ndarray, np.ndarray]  # values and standard errors, which are NaN if not given


class Score(NamedTuple):
    has_sum: bool
    sum_off: float  # relative to the certified, as is the worst standard error
    error_off: float
    calls_to_sum: float
    calls: float

    @property
    def counts(self) -> bool:
        return self.has_sum and self.error_off <= ERROR_TOLERANCE


class _Spent(Exception):
    pass


def _mfray(ledger: Ledger, restart: bool) -> Answer:
    found = calibrate(ledger, seed=1, method={"name": "auto", "restart": restart})
    if not found:
        return np.array(ledger.trace.x), np.full(len(ledger.test.start), np.nan)
    rows = [found["parameters"][name] for name in ledger.test.variables]
    return tuple(np.array([row[key] for row in rows], dtype=float) for key in ("value", "error"))


def _scipy(ledger: Ledger) -> Answer:
    """It keeps n + 1 calls back, for a Jacobian at its best point."""
    test, residuals, size = ledger.test, residuals_of(ledger), len(ledger.test.start)

    def within_budget(x: np.ndarray) -> np.ndarray:
        if ledger.trace.cost + size + 1 >= ledger.budget:
            raise _Spent
        return residuals(x)

    with contextlib.suppress(_Spent):
        scipy_fit(within_budget, test.start, (test.lower, test.upper), test.diff_step)
    x = np.array(ledger.trace.x)
    steps, r = test.diff_step * x, residuals(x)
    changes = np.array([residuals(x + step) - r for step in np.diag(steps)])
    _, singular, directions = np.linalg.svd(changes.T, full_matrices=False)
    with np.errstate(all="ignore"):
        spreads = np.abs(steps) * np.linalg.norm(directions.T / singular, axis=1)
    return x, spreads * math.sqrt(r @ r / (len(r) - size))


def score_of(solver: str, name: str, start: int, options: argparse.Namespace) -> Score:
    certified = regression(options.folder, name, start)
    test = certified.test
    target = max(test.optimum * (1 + SUM_TOLERANCE), ROUNDING)
    ledger = Ledger(test, options.budget * (len(test.start) + 1), target)
    x, errors = _mfray(ledger, options.restart) if solver == "mfray" else _scipy(ledger)
    total = test.function(*x)[0]
    if test.optimum < ROUNDING:
        errors = errors * math.sqrt(test.optimum / total)
    error_off = float(np.abs(errors[certified.order_of(x)] / certified.errors - 1).max())
    calls = ledger.trace.cost_to(target), ledger.trace.cost
    return Score(total <= target, total / test.optimum - 1, error_off, *calls)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--only", nargs="+", default=list(FORMULAS), choices=FORMULAS, metavar="NAME")
    add("--budget", type=int, default=BUDGET, help="times n + 1")
    add("--no-restart", dest="restart", action="store_false", help="mfray ends once it converges")
    add("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    add("--jobs", type=int, default=2, help="runs at once")


def run(options: argparse.Namespace) -> Iterator[Table]:
    runs = [(s, name, start) for s in options.solvers for name in options.only for start in (1, 2)]
    calls = {run: functools.partial(score_of, *run, options) for run in runs}
    scores = dict(gather(calls, options.jobs))

    table = Table("calls to the certified sum, by start", *options.solvers)
    for name in options.only:
        table.add(
            name, *([scores[s, name, i].calls_to_sum for i in (1, 2)] for s in options.solvers)
        )
    yield table

    table = Table("misses", "sum off by", "worst standard error off by", "calls")
    for solver, name, start in runs:
        if not (score := scores[solver, name, start]).counts:
            error_off = None if math.isnan(score.error_off) else score.error_off
            table.add(f"{solver}, {name}, start {start}", score.sum_off, error_off, score.calls)
    yield table

    medians = "calls to the sum, median", "calls in all, median"
    table = Table("as certified", "runs", "the sum", "the standard errors too", *medians)
    for solver in options.solvers:
        own = [scores[run] for run in runs if run[0] == solver]
        counts = len(own), sum(s.has_sum for s in own), sum(s.counts for s in own)
        to_sum, in_all = [s.calls_to_sum for s in own], [s.calls for s in own]
        table.add(solver, *counts, statistics.median(to_sum), statistics.median(in_all))
    yield table
