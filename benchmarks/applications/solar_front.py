"""solar8: the share of the published front's hypervolume, for mfray and for NSGA-II.

    python -m benchmarks solar_front mfray|NSGA-II [--seed N]

It needs `solar` on PATH. The published front is that of solar's authors, with 302 points. The
objectives are scaled so that it runs from 0 to 1, and the reference point is 1.1 in each.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

import mfray
from benchmarks.harness.figures import Table

STUDY = mfray.load_study(Path(__file__).parents[1] / "problems/solar/solar8.toml")
IDEAL, NADIR = (
    np.array([-10845566576500.0, 45788648.6181]),
    np.array([-1446229768490.0, 306790391.758]),
)
PUBLISHED = 0.8809
MOST_HELIOSTATS = 10_000  # NSGA-II needs a bound


def share(values) -> float:
    scaled = (np.reshape(values, (-1, 2)) - IDEAL) / (NADIR - IDEAL)
    return moocore.hypervolume(scaled, ref=1.1) / PUBLISHED if len(scaled) else 0.0


def with_mfray(seed: int, folder: Path, table: Table) -> None:
    shown = set()

    def show(result) -> None:
        if (mark := result.cost // 25) not in shown or result.status != "running":
            shown.add(mark)
            values = [[each["outputs"]["f1"], each["outputs"]["f2"]] for each in result.front]
            table.add(f"{result.cost:.0f}", 100 * share(values))

    show(mfray.optimize(STUDY, seed=seed, workers=1, out=folder / "run", callback=show))


def with_nsga2(seed: int, folder: Path, table: Table) -> None:
    variables, feasible, calls = STUDY.problem.variables.values(), [], []
    lower, upper = np.minimum([each.bounds for each in variables], MOST_HELIOSTATS).T

    class Solar(ElementwiseProblem):
        def _evaluate(self, x, out):
            pairs = zip(x.tolist(), variables, strict=True)
            words = (str(round(at) if each.type == "integer" else at) for at, each in pairs)
            (point := folder / "x.txt").write_text(" ".join(words))
            try:
                said = subprocess.run(["solar", "8", point], capture_output=True, timeout=120)
                values = np.array(said.stdout.split()[:11], dtype=float).reshape(11)
            except (subprocess.TimeoutExpired, ValueError):
                values = np.full(11, 1e20)
            out["F"], out["G"] = values[:2], values[2:]
            feasible.extend([values[:2]] * bool(values[2:].max() <= 0))
            calls.append(x)
            if not len(calls) % 100:
                table.add(str(len(calls)), 100 * share(feasible))

    first = np.random.default_rng(seed).uniform(lower, upper, (40, len(lower)))
    first[0] = [each.start for each in variables]
    problem = Solar(n_var=len(lower), n_obj=2, n_ieq_constr=9, xl=lower, xu=upper)
    minimize(problem, NSGA2(pop_size=40, sampling=first), ("n_eval", 2000), seed=seed)


SOLVERS = {"mfray": with_mfray, "NSGA-II": with_nsga2}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solver", choices=SOLVERS)
    parser.add_argument("--seed", type=int, default=1)


def run(options: argparse.Namespace) -> Iterator[Table]:
    table = Table("cost", "% of the published hypervolume")
    with tempfile.TemporaryDirectory() as scratch:
        SOLVERS[options.solver](options.seed, Path(scratch), table)
    yield table
