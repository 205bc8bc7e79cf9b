"""A mads run of 200,000 evaluations: the solver's memory, and the time of status and resume.

    python -m benchmarks long_run [EVALUATIONS]

The run is made on the simulated clock, with the real solver and journal, and then killed.
The installed command reads it, and resumes it on real Ray.
"""

import argparse
import json
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

import mfray
from benchmarks.harness.figures import Table, table_of
from mfray.backends.simulated import SimulatedBackend
from mfray.simulators import user_code
from mfray.solver.loop import Launch, optimise, solve_in_folder
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal
from mfray.study import stored_study

MODEL = """
import math, os

def model(x):
    if "FIRST_CALL" in os.environ:
        open(os.environ["FIRST_CALL"], "w").close()
    v = list(x.values())
    valley = sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in zip(v, v[1:]))
    limits = [sum(a * a for a in v) - 6, sum(v[::2]) - 3, sum(map(abs, v[1::2])) - 4]
    return [valley + 3 * sum(math.sin(5 * a) for a in v), *limits]
"""
WORKERS = 64


def make(folder: Path, evaluations: int) -> None:
    (folder / "model.py").write_text(MODEL)
    model = user_code.module_of("model.py:model", folder).model
    problem = mfray.Problem(
        variables={f"x{index}": mfray.Real(-2, 2, start=-0.5) for index in range(10)},
        minimize="f",
        constraints={name: mfray.Constraint(max=0) for name in "abc"},
        simulators={"model": mfray.Simulator(model, outputs=["f", *"abc"], costs=[1])},
    )
    study = mfray.Study(
        problem=problem, method="mads", budget={"evaluations": 10**7}, seed=1, here=folder
    )
    run = RunFolder.fresh(folder / "run", study.name)
    Journal.create(run.journal_path, stored_study.description(run, study))

    def watch(result) -> bool:
        if result.evaluations >= evaluations:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            each = 1000 * time.process_time() / evaluations
            figures = {"evaluations": evaluations, "peak GB": peak, "CPU ms for each": each}
            (folder / "figures.json").write_text(json.dumps(figures))
            os.kill(os.getpid(), signal.SIGKILL)
        return False

    launch = Launch(run, optimise, {}, WORKERS, study.method, {})
    solve_in_folder(launch, lambda _: SimulatedBackend(problem, WORKERS, 0.5), watch)


def measure(folder: Path) -> dict[str, float]:
    command, run, mark = [sys.executable, "-m", "mfray"], folder / "run", folder / "first call"
    began = time.monotonic()
    subprocess.run([*command, "status", run], check=True, stdout=subprocess.DEVNULL)
    figures = {"seconds of status": time.monotonic() - began}
    began, environment = time.monotonic(), os.environ | {"FIRST_CALL": str(mark)}
    resumed = psutil.Popen(
        [*command, "resume", run, "--quiet"], env=environment, stdout=subprocess.DEVNULL
    )
    while not mark.exists():
        assert resumed.poll() is None
        time.sleep(0.05)
    figures["seconds until resume is at work"] = time.monotonic() - began
    time.sleep(10)
    solver = next(p for p in resumed.children(recursive=True) if "Solver" in p.name())
    figures["GB of the solver actor"] = solver.memory_info().rss / 2**30
    resumed.terminate()
    resumed.wait()
    return figures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("evaluations", type=int, nargs="?", default=200_000)


def run(options: argparse.Namespace) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name:
        arguments = (Path(name), options.evaluations)
        maker = multiprocessing.Process(target=make, args=arguments)
        maker.start()
        maker.join()
        yield table_of("the run", json.loads(Path(name, "figures.json").read_text()))
        yield table_of("after it is killed", measure(Path(name)))
