import csv
import io
import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path

import psutil
import pytest

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.cli import main
from mfray.results.rows import read_table
from mfray.solver.loop import solve_in_memory
from mfray.storage.folder import RunFolder

MFRAY = [str(Path(sys.executable).with_name("mfray"))]
ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
STUDY = """
seed = 1
[variables]
thickness = { bounds = [1.0, 8.0], start = 5.0 }
ribs = { type = "integer", bounds = [1, inf], start = 4 }
hole = { bounds = [2.0, 20.0], step = 0.5 }
material = { choices = ["steel", "aluminium"] }
length = { fixed = 120.0 }
[objective]
minimize = "mass"
[constraints]
stress = { max = 250.0 }
frequency = { min = 40.0, max = 90.0 }
balance = { equals = 0.0, tolerance = 1e-6 }
area = { max = 0.8, a_priori = true }
clearance = { expression = "hole - 3 * thickness", max = 0.0 }
[simulators.structure]
command = ["python", "fe.py", "{input}", "--cells", "{fidelity}"]
outputs = ["mass", "stress", "area", "balance"]
fidelities = [8, 32, 128]
costs = [0.01, 0.08, 1.0]
timeout = 600
resources = { cpus = 1, memory = "1MB" }
[simulators.vibration]
function = "model.py:vibration"
outputs = ["frequency"]
costs = [2]
max_parallel = 1
[method]
name = "nomad"
[interruption]
policy = "hierarchical"
radius = 0.25
[budget]
cost = 150
time = "2h"
"""


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))
    return path


def problem_of(function, outputs=("f",), variables=None, constraints=None, **simulator):
    """Minimise f with one simulator; by default over the unit square from its middle."""
    square = {name: mfray.Real(0, 1, start=0.5) for name in "xy"}
    return mfray.Problem(
        variables=variables or square,
        minimize="f",
        constraints=constraints or {},
        simulators={"model": mfray.Simulator(function, outputs=outputs, **simulator)},
    )


def optimize(problem, budget, **options):
    return mfray.optimize(problem, budget=budget, **{"backend": "serial", "seed": 1} | options)


def simulate(problem, budget, workers=1, spread=0.0, seed=1, **study):
    """The result and the history of a run on the simulated clock."""
    study = mfray.Study(problem=problem, budget=budget, seed=seed, **study)
    return solve_in_memory(study, SimulatedBackend(problem, workers, spread, seed))


def holds_for_most(seeds, condition):
    """Whether it does for more than half. No further seed runs once that is decided."""
    counts = Counter()
    for seed in seeds:
        counts[bool(condition(seed))] += 1
        if max(counts.values()) > len(seeds) / 2:
            break
    return counts[True] > len(seeds) / 2


def rows_of(result):
    header, rows = read_table(RunFolder(result if isinstance(result, str) else result.run))
    return [dict(zip(header, row, strict=True)) for row in rows]


def repeats_in(result):
    """The numbers of the evaluations that only checked on a simulator."""
    with RunFolder(result if isinstance(result, str) else result.run).reading() as journal:
        return [each.number for each in journal.evaluations() if each.is_repeat]


def searched_rows(result, repeats):
    """The export without its repeats, of which it must have just so many."""
    numbers = repeats_in(result)
    assert len(numbers) == repeats
    return [row for row in rows_of(result) if row["evaluation"] not in numbers]


def cli(*words):
    """The exit code and standard output of a command, run in this process."""
    with redirect_stdout(io.StringIO()) as output:
        code = main([str(word) for word in words])
    return code, output.getvalue()


def cli_json(*words):
    code, output = cli(*words, "--json")
    return code, json.loads(output)


def exported(run):
    return list(csv.DictReader(io.StringIO(cli("export", run)[1])))


def installed(*words, **options):
    """The exit code and JSON of the installed command."""
    done = subprocess.run(
        [*MFRAY, *map(str, words), "--json"], stdout=subprocess.PIPE, timeout=300, **options
    )
    return done.returncode, json.loads(done.stdout)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def lines_in(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def is_alive(process):
    try:
        process = process if isinstance(process, psutil.Process) else psutil.Process(int(process))
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def chromium(page, *flags):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    command = [browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    command += [f"--user-data-dir={Path('profile').absolute()}", *flags]
    command.append(page.absolute().as_uri() if isinstance(page, Path) else page)
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def evaluated_in(history):
    """The variables and the fidelity of each point's readings, in the order of evaluation."""
    problem, found = history.problem, {}
    for point in history.points:
        for stage, reading in point.readings.items():
            x = [point.x[name] for name in problem.inputs]
            found[reading.evaluation.number] = x, problem.fidelity_of(stage)
    return [found[number] for number in sorted(found)]


def asked_of(problem, budget, seed=1):
    """The same under ask and tell, one trial at a time, for a problem with one function."""
    optimizer, asked = mfray.Optimizer(problem, budget, seed=seed), []
    (simulator,) = problem.layout.declared["simulators"].values()
    while trials := optimizer.ask():
        (trial,) = trials
        given = {"fidelity": trial.fidelity, "seed": trial.seed}
        try:
            outputs = simulator.function(
                trial.x, **{k: v for k, v in given.items() if v is not None}
            )
        except AssertionError:
            outputs = None
        if isinstance(outputs, dict):
            outputs = dict.fromkeys(simulator.outputs, float("nan")) | outputs
        optimizer.tell(trial.id, outputs, failed=outputs is None)
        entry = [(trial.x | given)[name] for name in problem.inputs], trial.fidelity
        if outputs is not None or not problem.is_noisy or entry not in asked:  # else a retry
            asked.append(entry)
    return asked
