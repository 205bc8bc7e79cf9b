"""The layout of IEA Wind Task 37's 16 turbines, in 2,000 calls from the drawn layout.

The figure is the share of the best known gain over that layout. Every solver has the example's 32
polar coordinates, so the boundary is a bound, and pays a call to learn the least spacing.
"""

import argparse
import statistics
from collections.abc import Iterator

import numpy as np

from benchmarks.harness.contest import Contest, runs_of
from benchmarks.harness.figures import Table
from benchmarks.harness.limits import Limit, labelled, like_for_like
from benchmarks.harness.options import add_seed_flags, add_solver_flags
from benchmarks.harness.traces import Ledger, Trace
from benchmarks.peers.egobox import EGOBOX
from benchmarks.peers.lq_cma import penalised_lq_cma_es
from benchmarks.peers.nomad import LARGE_NOMAD_VNS
from benchmarks.peers.optuna import TPE
from benchmarks.peers.scipy import HASTY_COBYQA
from benchmarks.problems.base import TestProblem
from benchmarks.problems.wind_farm import BEST_KNOWN, DRAWN, WIND_FARM, gain_of

CALLS = (250, 500, 1000, 2000)
# Of first steps from 0.01 to the usual 0.2 of the range, this one served CMA-ES best.
LQ_CMA_ES = penalised_lq_cma_es(step=0.01)
PEERS = (LQ_CMA_ES, HASTY_COBYQA, LARGE_NOMAD_VNS, EGOBOX, TPE)
LIMITS = {LQ_CMA_ES.name: Limit((1, 2)), EGOBOX.name: Limit((1,), 60), TPE.name: Limit((1,), 60)}


def levels_of(test: TestProblem) -> np.ndarray:
    """Each half per cent of the gain."""
    return -np.linspace(DRAWN, BEST_KNOWN, 201)


def ledger_of(name: str, seed: int) -> Ledger:
    return Ledger(WIND_FARM, CALLS[-1], None)


CONTEST = Contest("wind-farm", ledger_of, PEERS, levels_of, LIMITS)


def _gain(trace: Trace, calls: float = CALLS[-1]) -> float:
    return round(max(0.0, gain_of(trace.until(calls).final)), 1)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_solver_flags(parser, CONTEST.peer_names)
    add_seed_flags(parser)


def run(options: argparse.Namespace) -> Iterator[Table]:
    traces = CONTEST.traces(runs_of([WIND_FARM.name], options), options)
    medians = [f"median after {calls}" for calls in CALLS]
    table = Table("% of the best known gain", *medians, "at the end, by seed", "best, MWh")
    for solver, own in labelled(traces).items():
        gains = [[_gain(trace, calls) for trace in own.values()] for calls in CALLS]
        best = -1000 * min(trace.until(CALLS[-1]).final for trace in own.values())
        table.add(solver, *map(statistics.median, gains), gains[-1], best)
    yield table
    yield like_for_like("mean % of the best known gain", traces, lambda _, trace: _gain(trace))
