"""Iterative solvers: what restarts save, and what following a solver's history saves.

    python -m benchmarks restarts [diffuser] [bump] [duct] [--seeds N] [--only VARIANT ...]

Each run ends when a design that has run from scratch is feasible, and has made all but `--gap` of
the way from the start to the best design known. `diffuser` is examples/diffuser and needs OpenFOAM.
`bump` needs SU2. Their figures are the CPU seconds of the meshers and solvers, cancelled runs too.
`duct` is a small solver on the simulated clock, whose restarts are also made to go wrong.
"""

import argparse
import contextlib
import math
import os
import resource
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy import optimize

import mfray
from benchmarks.harness.figures import Table
from benchmarks.problems import iterative
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.results.result import Result
from mfray.run import launching
from mfray.solver.loop import optimise
from mfray.solver.signals import StopSignals

ROOT = Path(__file__).parents[2]
MOST_RUNS = 150  # from scratch, that one search may cost


@dataclass(frozen=True)
class Application:
    """`start` and `best` are objectives from scratch. `best` is fixed, so a run may beat it."""

    folder: Path
    program: str
    start: float
    best: float
    variants: tuple[str, ...]


APPLICATIONS = {
    "diffuser": Application(
        ROOT / "examples/diffuser",
        "simpleFoam",
        -1993.38,
        -2129.35,
        ("from scratch", "restarts", "followed", "COBYQA"),
    ),
    "bump": Application(
        ROOT / "benchmarks/problems/bump",
        "SU2_CFD",
        0.0036422,
        0.0030385,
        ("from scratch", "restarts"),
    ),
}
DUCTS = {
    "exact": {"share": 1.0, "tolerance": 1e-10},
    "stopped by a tolerance": {"tolerance": 1e-2},
    "0.6 of the way": {"share": 0.6},
    "off by a constant": {"offset": 0.03},
    "never move": {"restarts": "stay"},
    "always crash": {"restarts": "crash"},
    "mislead": {"restarts": "mislead"},
}


def study_for(application: Application, variant: str) -> mfray.Study:
    name = "followed.toml" if variant == "followed" else "study.toml"
    study = mfray.load_study(application.folder / name)
    if variant in ("restarts", "followed"):
        return study
    declared = study.problem.layout.declared
    simulators, variables = {}, dict(declared["variables"])
    for name, simulator in declared["simulators"].items():
        keys = simulator.as_table()
        if keys.pop("restart_files", None):
            variables["restarted"] = {"choices": keys.pop("restart_values", [0])[:1]}
        simulators[name] = keys
    return study.replace(problem=study.problem.replace(simulators=simulators, variables=variables))


def cobyqa(study: mfray.Study, controller: Controller) -> str:
    """A task for the solver, so that the same engine runs and counts its evaluations."""
    space, outputs = controller.space, controller.policy.outputs
    width = space.upper - space.lower

    def values(unit: np.ndarray) -> np.ndarray:
        point = controller.point_at(space.snap(space.lower + unit * width))
        controller.settle([point], Intent.VERIFY)
        exact = outputs.exact(point)
        return np.nan_to_num(np.append(exact[0], outputs.excess(exact)[1:]), nan=1e30)

    optimize.minimize(
        lambda unit: values(unit)[0],
        (space.start - space.lower) / width,
        bounds=[(0, 1)] * space.dimension,
        constraints={"type": "ineq", "fun": lambda unit: -values(unit)[1:]},
        method="COBYQA",
        options={"initial_tr_radius": 0.2, "final_tr_radius": 1e-9},
    )
    return "COBYQA has ended."


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def solve(study: mfray.Study, variant: str, out: Path) -> tuple[Result, float]:
    """The result, and the CPU seconds of all child processes but mfray's own."""
    own: dict[int, float] = {}

    def watch(result: Result) -> bool:
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if any(word.startswith("mfray.") for word in process.cmdline()):
                    own[process.pid] = sum(process.cpu_times()[:2])
        *_, solver = result.simulators.values()
        return solver[-1]["evaluations"] > MOST_RUNS

    before = _children_seconds()
    with StopSignals() as signals:
        options = launching.LaunchOptions(signals=signals, watcher=watch, backend="serial")
        result = launching.start(study, out, options, cobyqa if variant == "COBYQA" else optimise)
    return result, _children_seconds() - before - sum(own.values())


def _application(name: str, options: argparse.Namespace, scratch: Path) -> Table:
    application = APPLICATIONS[name]
    target = application.best + options.gap * (application.start - application.best)
    table = Table(
        f"{name}, to {target:.6g}", "solver seconds", "median", "calls by level", "objective"
    )
    for variant in (each for each in application.variants if each in (options.only or [each])):
        seconds, calls, objectives = [], [], []
        for seed in range(1, 2 if variant == "COBYQA" else options.seeds + 1):  # which has no seed
            study = study_for(application, variant).replace(
                seed=seed, budget={"cost": 1e6, "target": target}
            )
            result, spent = solve(
                study, variant, scratch / f"{name}-{variant.replace(' ', '-')}-{seed}"
            )
            seconds.append(round(spent, 1) if result.status == "target" else math.inf)
            calls.append(
                "/".join(str(each["evaluations"]) for each in [*result.simulators.values()][-1])
            )
            objectives.append(result.objective)
        table.add(variant, seconds, statistics.median(seconds), calls, objectives)
    return table


def _duct(options: argparse.Namespace) -> Table:
    title = f"duct, to {options.gap:g} of the gain"
    table = Table(title, "cost by instance", "without restarts", "times cheaper")
    for label, keys in DUCTS.items():
        costs: dict[bool, list[float]] = {True: [], False: []}
        for instance in range(options.seeds):
            duct = iterative.Duct(instance=instance, **keys)
            start, best = duct.optimum()
            budget = mfray.Budget(cost=MOST_RUNS, target=best + options.gap * (start - best))
            for restarts, found in costs.items():
                result, _ = iterative.solve(
                    duct, duct.problem(restarts=restarts), budget, instance + 1
                )
                found.append(round(result.cost, 1) if result.status == "target" else math.inf)
        ratio = statistics.geometric_mean(costs[False]) / statistics.geometric_mean(costs[True])
        table.add(label, costs[True], costs[False], round(ratio, 2))
    return table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problems", nargs="*", default=[*APPLICATIONS, "duct"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--gap", type=float, default=0.01, help="of the gain, that may be left")
    parser.add_argument("--only", nargs="*", help="variants, such as restarts or COBYQA")
    parser.add_argument("--keep", type=Path, help="a folder for the runs, which then stay")


def run(options: argparse.Namespace) -> Iterator[Table]:
    os.environ.setdefault("WM_PROJECT_DIR", "/usr/share/openfoam")  # Debian's
    for name in options.problems:
        if name == "duct":
            yield _duct(options)
        elif not shutil.which(program := APPLICATIONS[name].program):
            print(f"\n{name} is left out: it needs {program} on PATH.")
        else:
            with tempfile.TemporaryDirectory() as scratch:
                yield _application(name, options, options.keep or Path(scratch))
