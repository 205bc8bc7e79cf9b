"""A study of benchmarks/problems/solar through the mfray command, and its saving over NOMAD.

    python -m benchmarks solar solar3 --seeds 1 2 3 --starts 1 2 3 --out runs/solar

It needs `solar` on PATH, built from github.com/bbopt/solar. Settings, such as
`--set budget.cost=50`, go to mfray. A cost of 1 is one run at the full fidelity. The saving is the
number of full runs that NOMAD's median needs to reach a run's objective, over that run's cost.

nomad_reference.csv has the quartiles of NOMAD 4.4's best feasible objective over 20 seeds, with
the extreme and the progressive barrier. They are computed from the run logs that solar's authors
publish in that repository. The saving uses the extreme barrier's, from the study's own start.
"""

import argparse
import csv
import itertools
import json
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness.figures import Table

FOLDER = Path(__file__).parents[1] / "problems/solar"
STUDIES = ("solar2", "solar3", "solar4", "solar7")


def nomad_runs(study: str, objective: float) -> tuple[float, bool]:
    """Interpolated in the logarithm of the runs. True if NOMAD's median never gets so far."""
    with (FOLDER / "nomad_reference.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if (r["problem"], r["barrier"]) == (study, "EB")]
    curve = [(float(row["evaluations"]), float(row["best_f_median"])) for row in rows]
    if objective >= curve[0][1]:
        return curve[0][0], False
    for (few, high), (many, low) in itertools.pairwise(curve):
        if objective >= low:
            return few * (many / few) ** ((high - objective) / (high - low)), False
    return curve[-1][0], True


def starts_of(study: str) -> dict[int, list[str]]:
    """The settings for each start, by number. The first is the study's own."""
    others = tomllib.loads((FOLDER / "starts.toml").read_text()).get(study, [])
    return {
        number: [f"--set=variables.x{index}.start={at}" for index, at in enumerate(start, 1)]
        for number, start in enumerate([[], *others], 1)
    }


def solve(study: str, out: Path, beginning: list[str], flags: list[str]) -> dict:
    """A run in `out` is resumed, unless it has come to its end."""
    saved = out / "result.json"
    if not saved.exists() or json.loads(saved.read_text())["status"] in ("stopped", "error"):
        fresh = ["run", str(FOLDER / f"{study}.toml"), "--out", str(out), *beginning]
        arguments = ["resume", str(out)] if out.exists() else fresh
        command = [sys.executable, "-m", "mfray", *arguments, "--quiet", "--json", *flags]
        said = subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout
        if not saved.exists():
            sys.exit(f"The run in {out} has no result. {said}")
    return json.loads(saved.read_text())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--starts", type=int, nargs="+", default=[1], help="solar3 has 1, 2 and 3")
    parser.add_argument("--workers", type=int, default=1, help="for each run")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once")
    parser.add_argument("--out", type=Path, help="keep the runs here, and resume those it has")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for mfray")


def run(options: argparse.Namespace) -> Iterator[Table]:
    if not set(options.starts) <= set(known := starts_of(options.study)):
        sys.exit(f"the starts of {options.study} are {list(known)}")
    if not shutil.which("solar"):
        sys.exit("the program solar is not on PATH")
    flags = [*(f"--set={each}" for each in options.set), f"--workers={options.workers}"]
    study, out = options.study, options.out or Path(tempfile.mkdtemp(prefix="mfray-solar-"))
    cases, savings = list(itertools.product(options.starts, options.seeds)), []

    def result_of(start: int, seed: int) -> dict:
        folder = out / f"{study}-start{start}-workers{options.workers}-seed{seed}"
        return solve(study, folder, [f"--seed={seed}", *starts_of(study)[start]], flags)

    table = Table("run", "objective", "cost", "saving", "a lower bound", "status")
    with ThreadPoolExecutor(options.jobs) as pool:
        results = pool.map(lambda case: result_of(*case), cases)
        for (start, seed), result in zip(cases, results, strict=True):
            objective = result["objective"] if result["success"] else math.inf
            runs, is_bound = nomad_runs(study, objective)
            savings.append((runs / result["cost"] if result["success"] else 0.0, is_bound))
            cells = objective, result["cost"], *savings[-1], result["status"]
            table.add(f"start {start}, seed {seed}", *cells)
    median = statistics.median(saving for saving, _ in savings)
    table.add("median", None, None, median, statistics.median_high(savings)[1], None)
    yield table
