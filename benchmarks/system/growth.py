"""How CPU time and memory grow with the size of a study. Each figure is from a fresh process.

python -m benchmarks growth [chain] [expression] [explain] [report]
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from mfray import cli

_MOST_BYTES, _MOST_SECONDS = 3 * 2**30, 120  # of address space and CPU, for one figure
Work = Callable[[], object]


def _chain(simulators: int, cases: int) -> Work:
    def build() -> object:
        tables: dict[str, Any] = {
            f"s{at}": {"command": ["solve", "{x}"], "needs": [f"s{at - 1}"]}
            for at in range(1, simulators)
        }
        tables["s0"] = {"command": ["mesh"], "cases": {f"c{n}": {"load": n} for n in range(cases)}}
        tables[f"s{simulators - 1}"]["outputs"] = ["f"]
        variables = {"x": mfray.Real(0, 1)}
        return mfray.Problem(variables=variables, minimize="f", simulators=tables).chain_of

    return build


def _derived(text: str, entries: int, step: str) -> Work:
    """On a variable, since it and the derived vector would pass the limit on outputs."""

    def build() -> mfray.Problem:
        return mfray.Problem(
            variables={"u": mfray.Real(0, 1, size=entries)},
            minimize="f",
            derived={"d": text} if step != "constraint" else {},
            constraints={"c": {"expression": text, "max": 2}} if step == "constraint" else {},
            simulators={"model": {"command": ["model"], "outputs": ["f"]}},
        )

    if step == "parse":
        return build
    problem = build()
    x = dict(zip(problem.variables, np.linspace(0.1, 0.9, entries).tolist(), strict=True))
    if step == "constraint":
        return lambda: problem.expression_values(x)
    return lambda: problem.derived_values("model", x)


def plane(x: dict[str, Any]) -> list[float]:
    return [float(np.arange(len(x["t"])) ** 2 @ x["t"])]


def rods(x: dict[str, Any], fidelity: int) -> list[float]:
    t, at = np.array(x["t"]), np.arange(x["count"])
    stresses = (1 + 0.3 * np.sin(at)) / (t[at % 6] + t[at // 7 % 6] / 2 + 0.1)
    return [t.sum(), *(stresses + 0.01 * (2 - fidelity))]


def _command(*words: str) -> Work:
    def call() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            assert cli.main(list(words)) == 0

    return call


def _explain(variables: int) -> Work:
    problem = mfray.Problem(
        variables={"t": mfray.Real(0, 1, size=variables)},
        minimize="f",
        simulators={"model": mfray.Simulator(f"{__file__}:plane", outputs=["f"])},
    )
    method = mfray.Sweep(samples=max(2 * variables + 10, 250))
    mfray.optimize(problem, method=method, seed=1, backend="serial", out="run")
    return _command("explain", "run")


def _report(constraints: int) -> Work:
    names = [f"g{at}" for at in range(constraints)]
    simulator = mfray.Simulator(
        f"{__file__}:rods", outputs=["f", *names], fidelities=[1, 2], costs=[0.1, 1]
    )
    problem = mfray.Problem(
        variables={"t": mfray.Real(0, 1, size=6, start=0.9), "count": {"fixed": constraints}},
        minimize="f",
        constraints={name: {"max": 1.5} for name in names},
        simulators={"model": simulator},
    )
    method = mfray.Mads(search="none")
    mfray.optimize(
        problem, {"evaluations": 400}, method=method, seed=1, backend="serial", out="run"
    )
    return _command("report", "run")


CASES: dict[str, list[tuple[Any, ...]]] = {
    "chain": [(_chain, *size) for size in [(100, 25), (100, 100), (2, 5000), (100, 5000)]],
    "expression": [
        (_derived, text, entries, step)
        for text in ("u / max(u)", "(u - mean(u)) / sum(u)")
        for step in ("parse", "evaluate", "constraint")
        for entries in (1000, 9999)
    ],
    "explain": [(_explain, count) for count in (50, 200)],
    "report": [(_report, count) for count in (50, 500)],
}


def _measure(prepare: Callable[..., Work], *size: Any) -> tuple[str, float, float]:
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(Path(folder)):
        work, outcome = prepare(*size), "done"
        began = time.process_time()
        try:
            work()
        except ValueError:
            outcome = "refused"
        seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return outcome, seconds, peak


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", default=CASES, help=", ".join(CASES))


def run(options: argparse.Namespace) -> Iterator[Table]:
    table = Table("what, and its size", "outcome", "CPU seconds", "peak MB")
    for name in options.names:
        for prepare, *size in CASES[name]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                future = pool.submit(_measure, prepare, *size)
                failure = future.exception()
            cells = (type(failure).__name__, None, None) if failure else future.result()
            table.add(", ".join(map(str, (name, *size))), *cells)
    yield table
