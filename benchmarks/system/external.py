"""Ask and tell, the Optuna sampler, explanations and the live page.

OMP_NUM_THREADS=1 python -m benchmarks external [sampler] [parity] [ask] [growth] [ishigami] [live]
"""

import argparse
import functools
import math
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mfray
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.options import add_parts
from benchmarks.harness.pool import gather
from benchmarks.harness.runs import run_mfray
from benchmarks.harness.store import Store
from benchmarks.harness.traces import Ledger, Trace
from benchmarks.peers.optuna import with_optuna
from benchmarks.problems import collection
from benchmarks.problems.collection import ENTRIES
from benchmarks.search.scoreboard import peer_traces
from mfray.backends.simulated import SimulatedBackend
from mfray.explain.explanation import explain
from mfray.integrations.optuna import MfraySampler
from mfray.solver.loop import solve_in_memory

TRIALS, TIMED_TRIALS, TIMED_PROBLEMS = 100, 50, 3
FACTS = Store("optima")
NAMES = [
    name
    for name, each in ENTRIES.items()
    if each.held_out and each.group not in ("large", *collection.COSTS)
]
MFRAY = [sys.executable, "-m", "mfray"]


def ledger_of(name: str, trials: int = TRIALS, *, stops: bool = True) -> Ledger:
    test = collection.posed(ENTRIES[name], FACTS[name]["x"])
    return Ledger(test, trials, FACTS[name]["target"] if stops else None)


def through_optuna(name: str, seed: int) -> Trace:
    with_optuna(MfraySampler, ledger := ledger_of(name), seed)
    return ledger.trace


def through_ask(name: str, seed: int) -> Trace:
    ledger = ledger_of(name)
    simulator = mfray.Simulator(outputs=ledger.test.outputs, external=True, costs=[1])
    problem = ledger.test.problem().replace(simulators={"model": simulator})
    optimizer = mfray.Optimizer(problem, {"cost": TRIALS}, seed=seed)
    while not ledger.is_closed and (trials := optimizer.ask()):
        optimizer.tell(trials[0].id, ledger(*trials[0].x.values()))
    return ledger.trace


def through_optimize(name: str, seed: int) -> Trace:
    return run_mfray(ledger_of(name), seed)


def costs_of(traces: dict) -> dict:
    return {run: trace.cost_to(FACTS[run[0]]["target"]) for run, trace in traces.items()}


def own_costs(way, options: argparse.Namespace) -> dict:
    runs = [(name, seed) for seed in range(1, options.seeds + 1) for name in NAMES]
    return costs_of(dict(gather({run: functools.partial(way, *run) for run in runs}, options.jobs)))


def sampler(options: argparse.Namespace) -> Table:
    own, figures = own_costs(through_optuna, options), {}
    for peer in ("TPE", "GP"):
        costs = costs_of(peer_traces(peer, [*own], FACTS, options.jobs))
        ours, theirs = (sum(each[run] <= TRIALS for run in costs) for each in (own, costs))
        figures[f"of {len(costs)} runs, solved by MfraySampler and {peer}"] = [ours, theirs]
    for label, kind in {"MfraySampler": MfraySampler, "GP": "GPSampler"}.items():
        began = time.process_time()
        for name in sorted({name for name, _ in costs})[:TIMED_PROBLEMS]:
            with_optuna(kind, ledger_of(name, TIMED_TRIALS, stops=False), 1)
        seconds = (time.process_time() - began) / TIMED_TRIALS / TIMED_PROBLEMS
        figures[f"CPU seconds per trial of {label}"] = seconds
    return table_of("through Optuna", figures)


def parity(options: argparse.Namespace) -> Table:
    asked, own = (own_costs(way, options) for way in (through_ask, through_optimize))
    both = [run for run in own if max(own[run], asked[run]) < math.inf]
    ratio = statistics.geometric_mean(asked[run] / own[run] for run in both)
    solved = [sum(cost < math.inf for cost in each.values()) for each in (asked, own)]
    figures = {
        "runs": len(own),
        "solved by each": solved,
        "ratio of evaluations where both solve": ratio,
    }
    return table_of("ask and tell against optimize", figures)


def valley(x: dict) -> list[float]:
    v = np.array([*x.values()])
    return [float((100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum()), float(v @ v - 15)]


def valley_problem(count: int, **simulator) -> mfray.Problem:
    return mfray.Problem(
        variables={f"x{at}": mfray.Real(-2, 2) for at in range(count)},
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={"model": mfray.Simulator(outputs=["f", "g"], costs=[1], **simulator)},
    )


def ask(_: argparse.Namespace) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        optimizer = mfray.Optimizer(valley_problem(20, external=True), out=f"{folder}/run", seed=1)
        for _ in range(100):
            optimizer.tell_all({trial.id: valley(trial.x) for trial in optimizer.ask(10)})
        times = []
        for _ in range(9):
            began = time.monotonic()
            subprocess.run([*MFRAY, "ask", f"{folder}/run"], check=True, capture_output=True)
            times.append(time.monotonic() - began)
            optimizer.tell_all({trial.id: valley(trial.x) for trial in optimizer.pending()})
    return table_of("mfray ask", {"median seconds": statistics.median(times), "most": max(times)})


def growth(_: argparse.Namespace) -> Table:
    """The CPU time of one call in Python, as a run of 20 variables grows."""
    table = Table("CPU ms of a call", "ask", "tell")
    for has_folder in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            out, told = f"{folder}/run" if has_folder else None, 0
            optimizer = mfray.Optimizer(valley_problem(20, external=True), out=out, seed=1)
            for size in (0, 100, 1000):
                while told < size:
                    trials = optimizer.ask(10)
                    told += optimizer.tell_all({trial.id: valley(trial.x) for trial in trials})
                times = []
                for _ in range(10):
                    began = time.process_time()
                    (trial,) = optimizer.ask()
                    asked = time.process_time()
                    told += optimizer.tell_all({trial.id: valley(trial.x)})
                    times.append((asked - began, time.process_time() - asked))
                where = "in a folder" if has_folder else "in memory"
                table.add(f"{where}, after {size} trials", *1000 * np.median(times, axis=0))
    return table


def ishigami(_: argparse.Namespace) -> Table:
    def function(x):
        return math.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * math.sin(x["b"]) ** 2

    problem = mfray.Problem(
        variables={name: mfray.Real(-math.pi, math.pi) for name in "abc"},
        simulators={"model": mfray.Simulator(function, outputs=["f"], costs=[1])},
    )
    errors = []
    for seed in range(1, 11):
        study = mfray.Study(problem=problem, method=mfray.Sweep(samples=200), seed=seed)
        found = explain(solve_in_memory(study, SimulatedBackend(problem))[1], None).importance["f"]
        errors.append(np.abs(np.subtract([*found.values()], [0.5576, 0.4424, 0.2437])).max())
    return table_of("Ishigami", {"largest error of a total index, by seed": np.round(errors, 3)})


def live(_: argparse.Namespace) -> Table:
    """A sweep past 100,000 evaluations, with the page read in every other stretch."""
    with tempfile.TemporaryDirectory() as folder:
        run, marks, ages = Path(folder, "run"), [], []
        is_read, is_over = threading.Event(), threading.Event()

        def read() -> None:
            words = [*MFRAY, "report", run, "--serve"]
            with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as server:
                address = server.stderr.readline().split()[-3]
                while not is_over.wait(0.7):
                    if is_read.is_set():
                        written = (run / "live.json").stat().st_mtime
                        urllib.request.urlopen(address).read()
                        ages.append(time.time() - written)
                server.terminate()

        def watch(result) -> None:
            if result.evaluations >= 100_000 + 4000 * len(marks):
                marks.append((time.monotonic(), result.evaluations))
                (is_read.clear if len(marks) % 2 else is_read.set)()
                if len(marks) == 1:
                    reader.start()

        reader, method = threading.Thread(target=read), mfray.Sweep(samples=137_000)
        problem = valley_problem(5, function=valley)
        mfray.optimize(problem, method=method, out=run, backend="serial", callback=watch)
        is_over.set()
        reader.join()
    seconds, counts = np.diff(marks, axis=0)[1:].T
    pace = seconds / counts
    figures = {
        "most seconds that its data are old": max(ages),
        "% by which it slows the run": 100 * (pace[::2].mean() / pace[1::2].mean() - 1),
    }
    return table_of("the live page, read every 0.7 s", figures)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, sampler, parity, ask, growth, ishigami, live)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield part(options)
