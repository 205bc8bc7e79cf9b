"""The engine's own speed, on real Ray. Run it on an otherwise idle machine.

python -m benchmarks engine [overhead] [startup] [cancel] [assignment] [busy]
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

import mfray
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.options import add_parts
from mfray.interruption.controller import Controller
from mfray.numerics.subproblems.assignment import AssignmentProblem
from mfray.records import Stage
from mfray.run import launching
from mfray.run.specs import specs_for
from mfray.simulators.jobs import Job, Outcome
from mfray.solver.signals import StopSignals
from mfray.study.study import Study


def study_of(simulator: mfray.Simulator) -> Study:
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1e6)}, minimize="f", simulators={"s": simulator}
    )
    return Study(problem=problem, budget=mfray.Budget(evaluations=10**6))


def overhead(folder: Path, total: int = 101_000, window: int = 2000) -> Table:
    """Wall time per evaluation with one worker, so that nothing overlaps."""

    def evaluate_list(_: Study, controller: Controller) -> str:
        times = []
        for index in range(total + 1):
            controller.settle([controller.evaluator.point({"x": float(index)})])
            times.append(time.perf_counter())
        return json.dumps(times)

    study = study_of(mfray.Simulator(lambda x: x["x"], outputs=["f"]))
    with StopSignals() as signals:
        setting = launching.LaunchOptions(signals=signals, watcher=lambda _: False, workers=1)
        result = launching.start(study, folder / "overhead", setting, evaluate_list)
    gaps = 1000 * np.diff(json.loads(result.message))
    early, late = gaps[:window].mean(), gaps[-window:].mean()
    figures = {
        "evaluations": result.evaluations,
        "ms for each": gaps.mean(),
        f"ms for each of the first {window}": early,
        f"ms for each of the last {window}": late,
    }
    return table_of("overhead", figures)


BARE_RAY = """
import time, ray
ray.init(include_dashboard=False)
@ray.remote
class Actor:
    def now(self):
        return time.time()
print(ray.get(Actor.remote().now.remote()))
"""
STARTUP_STUDY = """
variables.x = { bounds = [0, 1], start = 0.5 }
objective.minimize = "f"
simulators.clock = { command = ["date", "+%s.%N"], outputs = ["f"] }
budget.evaluations = 1
"""


def startup(folder: Path, repeats: int = 5) -> Table:
    """From launching the process to user code running: the simulator answers with the time."""
    (folder / "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
    (folder / "study.toml").write_text(STARTUP_STUDY)
    on_loopback = os.environ | {
        "HOME": str(folder),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    bare, ours = [], []
    for _ in range(repeats):
        began = time.time()
        output = subprocess.check_output(
            [sys.executable, "-c", BARE_RAY], env=on_loopback, stderr=subprocess.DEVNULL
        )
        bare.append(float(output) - began)
        began = time.time()
        command = [sys.executable, "-m", "mfray", "run", "study.toml", "--json", "--quiet"]
        ours.append(json.loads(subprocess.check_output(command, cwd=folder))["objective"] - began)
    bare_time, our_time = statistics.median(bare), statistics.median(ours)
    figures = {
        "seconds": our_time,
        "seconds of a bare Ray": bare_time,
        "ratio": our_time / bare_time,
    }
    return table_of("startup", figures)


# Notes its process id, works for x seconds, and notes that it has finished.
SLEEPER = """
echo $$ > "$1/$2.pid"
sleep "$3" &
echo $! >> "$1/$2.pid"
wait
echo 1
: > "$1/$2.done"
"""


def cancel(folder: Path, count: int = 1000) -> Table:
    """From `cancel` until the outcome is back, which is after the process tree is dead."""
    from mfray.actors.backend import RayBackend
    from mfray.actors.cluster import local_ray

    (folder / "sleeper.sh").write_text(SLEEPER)
    command = ["sh", str(folder / "sleeper.sh"), str(folder), "{seed}", "{x}"]
    study = study_of(mfray.Simulator(command, outputs=["f"]))
    specs, stage, chance = specs_for(study, local=True), Stage("s", 0), random.Random(0)
    delays, survivors, finished, lost = [], 0, 0, 0

    def finish(backend: RayBackend) -> Outcome:
        while not (events := backend.wait(1)):
            pass
        assert isinstance(events[0], Outcome)
        return events[0]

    with local_ray(2), closing(RayBackend(study, specs, workers=1)) as backend:
        while not backend.can_start(stage):
            backend.want({stage: 1})
            backend.wait(0.05)
        backend.start(Job(0, *stage, {"x": 0}, seed=0))
        finish(backend)
        for number in range(1, count + 1):
            # A third right after the submit, a third in mid-run, a third as it finishes.
            work, pause = [(60, 0), (60, 0.03), (0.02, chance.uniform(0.015, 0.04))][number % 3]
            backend.start(Job(number, *stage, {"x": work}, seed=number))
            time.sleep(pause)
            had_finished = (folder / f"{number}.done").exists()
            began = time.perf_counter()
            backend.cancel(number)
            outcome = finish(backend)
            delays.append(1000 * (time.perf_counter() - began))
            finished += had_finished
            lost += had_finished and outcome.status != "ok"
        time.sleep(1)  # a job that started after its cancel would show by now
        for path in folder.glob("*.pid"):
            survivors += sum(psutil.pid_exists(int(pid)) for pid in path.read_text().split())
    figures = {
        "median ms": statistics.median(delays),
        "worst ms": max(delays),
        "processes left": survivors,
        "finished results": finished,
        "of those, lost": lost,
    }
    return table_of("cancel", figures)


def assignment(_: Path, fidelities: int = 18, constraints: int = 16) -> Table:
    """Every fidelity is open to every constraint, which is the slowest case."""
    rng, times = np.random.default_rng(0), []
    for _ in range(10):
        problem = AssignmentProblem(
            costs=np.sort(rng.random(fidelities)),
            violation_rates=rng.random((fidelities, constraints)) / 3,
            allowed=np.ones((fidelities, constraints), dtype=bool),
            always_run=np.arange(fidelities) == fidelities - 1,
        )
        began = time.perf_counter()
        exact = problem.solve()[1]
        times.append(time.perf_counter() - began)
    return table_of("assignment", {"seconds, worst of 10": max(times), "exact": exact})


BURNER = """
import time

def model(x, fidelity):
    began = time.time()
    while time.time() < began + fidelity:
        pass
    with open({ledger!r}, "a") as ledger:
        print(began, time.time(), file=ledger)
    v, error = list(x.values()), 1 + (1 - fidelity) / 10
    valley = sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in zip(v, v[1:]))
    return valley * error, sum(a * a for a in v) * error
"""
BURNER_STUDY = """
seed = 1
objective.minimize = "f"
constraints.g.max = 4.0
simulators.model = {{ function = "model.py:model", outputs = ["f", "g"], fidelities = {} }}
budget.time = {}
""" + "".join(f"variables.x{i} = {{{{ bounds = [-2.0, 2.0], start = -1.0 }}}}\n" for i in range(5))


def busy(folder: Path, seconds: int = 90) -> Table:
    """The share of two workers' time inside a simulator that computes, with the defaults."""
    table = Table("seconds of the fidelities", "% busy", "evaluations", "method")
    for fidelities in ([1.0], [0.1, 1.0]):
        place = folder / str(len(fidelities))
        place.mkdir()
        (place / "model.py").write_text(BURNER.format(ledger=str(place / "ledger")))
        (place / "study.toml").write_text(BURNER_STUDY.format(fidelities, seconds))
        command = [sys.executable, "-m", "mfray", "run", "study.toml", "--workers=2", "--json"]
        result = json.loads(subprocess.check_output([*command, "--quiet"], cwd=place))
        began, ended = np.loadtxt(place / "ledger").T
        last = ended.max() - 1  # work that the run's end cancels is not in the ledger
        inside = (np.minimum(ended, last) - np.minimum(began, last)).sum()
        share = 100 * inside / (2 * (last - began.min()))
        table.add(str(fidelities), share, result["evaluations"], result["choice"])
    return table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, assignment, startup, cancel, overhead, busy)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            yield part(Path(scratch))
