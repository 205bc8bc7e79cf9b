"""mfray and peers on the same runs, and the tables that compare their calls."""

import argparse
import functools
import math
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from benchmarks.harness.figures import Table
from benchmarks.harness.limits import Limit
from benchmarks.harness.runs import run_mfray, run_workers
from benchmarks.harness.store import Store, stored_traces
from benchmarks.harness.traces import Ledger, Run, Trace, Traces
from benchmarks.peers.process import Peer
from benchmarks.problems.base import TestProblem

BUDGET = 100  # times n + 1
UNSOLVED = 2  # the budgets that an unsolved run counts as, in a ratio of calls
Calls = dict[Run, float]  # until a target, or infinity


def budget_of(test: TestProblem) -> int:
    return BUDGET * (len(test.start) + 1)


def runs_of(names: Iterable[str], options: argparse.Namespace) -> list[Run]:
    return [(name, seed) for name in names for seed in range(1, options.seeds + 1)]


@dataclass(frozen=True)
class Contest:
    name: str  # of its files in benchmarks/stored
    ledger_of: Callable[[str, int], Ledger]  # by problem and seed
    peers: tuple[Peer, ...]
    levels_of: Callable[[TestProblem], Iterable[float]]  # what a stored trace must resolve
    limits: dict[str, Limit] = field(default_factory=dict)  # by the name of a slow peer

    @property
    def peer_names(self) -> list[str]:
        return [peer.name for peer in self.peers]

    def traces(self, runs: list[Run], options: argparse.Namespace) -> dict[str, Traces]:
        """By solver, mfray's first."""
        if not runs:
            sys.exit("No problem is chosen. Is it in the other part? See --tuning.")
        traces = {}
        for workers in options.workers:
            label = "mfray" if workers == 1 else f"mfray on {workers} workers"
            traces[label] = self._own_traces(workers, runs, options)
        for peer in self.peers:
            taken = [run for run in runs if self._limit_of(peer).takes(*run)]
            if peer.name in options.peers and taken:
                traces[peer.name] = self._peer_traces(peer, taken, options.jobs)
        return traces

    def _limit_of(self, peer: Peer) -> Limit:
        return self.limits.get(peer.name, Limit())

    def _own_traces(self, workers: int, runs: list[Run], options: argparse.Namespace) -> Traces:
        keys = {(name, seed): f"{self.name} {workers} {name} {seed}" for name, seed in runs}
        calls = {key: functools.partial(self._run_own, workers, *run) for run, key in keys.items()}
        traces = stored_traces(Store(options.keep), calls, options.jobs)
        return {run: traces[key] for run, key in keys.items()}

    def _peer_traces(self, peer: Peer, runs: list[Run], jobs: int) -> Traces:
        keys, calls = {}, {}
        for name, seed in runs:
            used = 1 if peer.one_seed else seed
            key = keys[name, seed] = f"{name} {used}"
            calls[key] = functools.partial(self._run_peer, peer, name, used)
        traces = stored_traces(Store(f"{self.name}-{peer.name.lower()}"), calls, jobs)
        return {run: traces[key] for run, key in keys.items()}

    def _run_own(self, workers: int, name: str, seed: int) -> Trace:
        ledger = self.ledger_of(name, seed)
        return run_mfray(ledger, seed) if workers == 1 else run_workers(ledger, seed, workers)

    def _run_peer(self, peer: Peer, name: str, seed: int) -> Trace:
        ledger = self.ledger_of(name, seed)
        trace = peer(ledger, seed, self._limit_of(peer).seconds)
        return trace.thinned(self.levels_of(ledger.test))


def by_problem(title: str, cells: dict[str, dict[Run, object]], tests: dict) -> Table:
    """A column for each solver, with a figure for each seed."""
    table = Table(title, "n", *cells)
    for name, test in tests.items():
        row = [[each[run] for run in each if run[0] == name] for each in cells.values()]
        table.add(name, len(test.start), *row)
    return table


def ratio_of(calls: Calls, others: Calls, tests: dict[str, TestProblem]) -> float | None:
    """The geometric mean over the runs of `calls`."""
    ratios = []
    for run in calls:
        most = UNSOLVED * budget_of(tests[run[0]])
        ratios.append(min(calls[run], most) / min(others[run], most))
    return statistics.geometric_mean(ratios) if ratios else None


def calls_to(traces: Traces, targets: dict[str, float], tests: dict[str, TestProblem]) -> Calls:
    calls = {run: trace.cost_to(targets[run[0]]) for run, trace in traces.items()}
    # Several workers can start evaluations beyond the budget.
    return {run: n if n <= budget_of(tests[run[0]]) else math.inf for run, n in calls.items()}


def against(peer: str, goal: str, calls: dict[str, Calls], tests: dict) -> Iterator[Table]:
    """Each solver's calls by problem, then the runs that it solves and its ratio to `peer`."""
    yield by_problem(f"calls to {goal}, by seed", calls, tests)
    ratio = f"calls over {peer}'s, geometric mean"
    table = Table(f"to {goal}", "runs", "solved", ratio, "the same where both solve")
    for solver, own in calls.items():
        ratios = [None, None]
        if others := calls.get(peer):
            both = {run: n for run, n in own.items() if max(n, others[run]) < math.inf}
            ratios = [ratio_of(own, others, tests), ratio_of(both, others, tests)]
        table.add(solver, len(own), sum(map(math.isfinite, own.values())), *ratios)
    yield table
