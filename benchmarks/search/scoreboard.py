"""mfray's defaults beside PyNomad, SciPy, egobox and Optuna, on a collection of 87 problems.

    pip install -e ".[peers]"
    OMP_NUM_THREADS=1 python -m benchmarks scoreboard [--tuning] [--workers 8 32] [--plot FILE]

Every run has a cost of 100(n+1), or 30(n+1) in the large group, and is solved by a feasible point
that reaches `problems.base.target_of`. Optima and the peers' traces are kept in benchmarks/stored.
Delete a file there to make it again.
"""

import argparse
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.harness import standings
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_run_flags, is_chosen
from benchmarks.harness.pool import gather
from benchmarks.harness.runs import run_mfray, run_workers
from benchmarks.harness.store import Store
from benchmarks.harness.traces import Ledger, Trace, Traces
from benchmarks.peers.egobox import EGOBOX
from benchmarks.peers.nomad import NOMAD
from benchmarks.peers.optuna import GP, TPE
from benchmarks.peers.scipy import COBYLA, COBYQA, SLSQP
from benchmarks.problems import collection, fidelities
from benchmarks.problems.base import TestProblem, target_of
from benchmarks.problems.collection import COSTS, ENTRIES
from benchmarks.problems.optima import optimum

PEERS = {peer.name: peer for peer in (NOMAD, COBYQA, COBYLA, SLSQP, EGOBOX, TPE, GP)}
GP_TRIALS, GP_VARIABLES = 200, 5  # the sampler is slow
CPU_SECONDS = 40  # for a run of any other peer
FULL_GROUPS = ("smooth", "rough", "mixed-integer", "multi-fidelity")  # others: one seed, and no GP
SLOW_TO_SOLVE = ("tower", "HS85")


def facts_of(name: str) -> dict:
    entry = ENTRIES[name]
    starts = 200 if entry.kind == "basins" else 2 if entry.source in SLOW_TO_SOLVE else 20
    value, x = optimum(collection.smooth_form(entry), starts)
    test = replace(collection.posed(entry, x), optimum=value)
    x = [float(f"{at:.10g}") for at in x]
    return {"optimum": value, "target": target_of(test), "variables": len(test.start), "x": x}


def trace_of(
    solver: str,
    name: str,
    seed: int,
    facts: dict,
    target: float | None,
    workers: int = 1,
    seconds: float = CPU_SECONDS,
) -> Trace:
    """`workers` is for mfray, and `seconds` of CPU for a peer."""
    entry = ENTRIES[name]
    test: TestProblem = collection.posed(entry, facts["x"])
    if solver == "GP":
        return PEERS[solver](Ledger(test, GP_TRIALS, target), seed)
    ledger = Ledger(test, standings.budget_of(solver, entry.group) * (len(test.start) + 1), target)
    if solver in PEERS:
        return PEERS[solver](ledger, seed, seconds)
    costs = COSTS.get(entry.group)
    cheap = costs and fidelities.simulator_of(test, facts["x"], entry.kind, seed)
    if workers > 1:
        return run_workers(ledger, seed, workers, solver, cheap, costs)
    return run_mfray(ledger, seed, solver, cheap, costs)


def _thinned(trace: Trace, facts: dict) -> list:
    """The improvements that a table reads, and each that halves the gap to the optimum."""
    levels = facts["target"], standings.level_of(trace, facts), trace.final
    needed, improvements, gap = {trace.cost_to(level) for level in levels}, [], math.inf
    for cost, value in trace.improvements:
        if cost in needed or 0 < value - facts["optimum"] < gap / 2:
            improvements.append((cost, float(f"{value:.12g}")))
            gap = value - facts["optimum"]
    return [trace.cost, improvements, *([trace.cut] if trace.cut else [])]


def _thawed(cost: float, improvements: list, cut: float | str | None = None) -> Trace:
    return Trace(cost, improvements, cut=cut)


def _takes_part(peer: str, name: str, seed: int, facts: dict) -> bool:
    entry = ENTRIES[name]
    if peer == "GP":
        return entry.group in FULL_GROUPS and facts["variables"] <= GP_VARIABLES and seed == 1
    return entry.held_out or peer != "egobox"


def peer_traces(peer: str, runs: list, facts: dict, jobs: int, seconds=CPU_SECONDS) -> Traces:
    """NOMAD runs to its end, since its final objective is compared. The others stop when solved."""
    store, calls, keys = Store(peer.lower()), {}, {}
    for name, seed in (run for run in runs if _takes_part(peer, *run, facts[run[0]])):
        used = seed if not PEERS[peer].one_seed and ENTRIES[name].group in FULL_GROUPS else 1
        key = keys[name, seed] = f"{name} {used}"
        target = None if peer == "NOMAD" else facts[name]["target"]
        cut = _thawed(*store[key]).cut if key in store else 0
        if cut not in (None, "crash") and cut < seconds:
            arguments = peer, name, used, facts[name], target
            calls[key, name] = functools.partial(trace_of, *arguments, seconds=seconds)
    for (key, name), trace in gather(calls, jobs):
        store.put(key, _thinned(trace, facts[name]))
    return {run: _thawed(*store[key]) for run, key in keys.items()}


def own_traces(
    method: str, runs: list, facts: dict, nomad: dict, jobs: int, workers=1, keep=None
) -> Traces:
    """With NOMAD's traces, a run goes on to NOMAD's final objective if that is past the target."""
    store, calls, keys = Store(keep), {}, {}
    for name, seed in runs:
        goal = standings.level_of(nomad[name, seed], facts[name]) if nomad else math.inf
        target = min(facts[name]["target"], goal)
        key = keys[name, seed] = f"{method} {workers} {name} {seed}"
        # A kept run will not do if it was stopped at a higher target, short of this one.
        if key not in store or target < Trace(**store[key][1]).final <= store[key][0]:
            arguments = method, name, seed, facts[name], target, workers
            calls[key, target] = functools.partial(trace_of, *arguments)
    for (key, target), trace in gather(calls, jobs):
        store.put(key, [target, vars(trace)])
    return {run: Trace(**store[key][1]) for run, key in keys.items()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, PEERS, only="groups, kinds or sources")
    parser.set_defaults(seeds=3)  # as many as are stored of NOMAD and TPE, which are slow
    add = parser.add_argument
    add("--methods", nargs="*", default=["auto"], help="of mfray")
    add("--no-nomad-level", action="store_true", help="stop mfray's runs at the target")
    add("--cpu", type=float, default=CPU_SECONDS, help="seconds for a peer; more redoes cut runs")
    add("--plot", type=Path, help="draw the data profiles in this file")


def run(options: argparse.Namespace) -> Iterator[Table]:
    names = [n for n, each in ENTRIES.items() if is_chosen(options, each.held_out, *each.labels)]
    facts, jobs, keep = Store("optima"), options.jobs, options.keep
    missing = {name: functools.partial(facts_of, name) for name in names if name not in facts}
    for name, found in gather(missing, jobs):
        facts.put(name, found)
    runs = [(name, seed) for seed in range(1, options.seeds + 1) for name in names]
    peers = {peer: peer_traces(peer, runs, facts, jobs, options.cpu) for peer in options.peers}
    nomad = {} if options.no_nomad_level else peers.get("NOMAD", {})
    own = {m: own_traces(m, runs, facts, nomad, jobs, keep=keep) for m in options.methods}
    board = standings.Board(own | peers, facts)
    yield from board.tables()
    if nomad and own:
        yield board.against_nomad()
    if options.plot:
        board.draw(options.plot)
    for method in options.methods:
        for workers in (count for count in options.workers if count > 1):
            traces = own_traces(method, runs, facts, {}, jobs, workers, keep)
            yield board.on_workers(method, workers, traces)
