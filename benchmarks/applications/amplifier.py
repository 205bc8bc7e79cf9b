"""examples/amplifier: the calls of ngspice until a design meets the specification in all corners.

    python -m benchmarks amplifier [--seeds N]

The peers search the catalogues' positions from the same start, and get each limit's worst corner.
"""

import argparse
import math
import re
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import optuna
import PyNomad

import mfray
from benchmarks.harness.figures import Table
from mfray.backends.simulated import SimulatedBackend
from mfray.problem.placeholders import fill
from mfray.problem.space import Space
from mfray.solver.loop import solve_in_memory

FOLDER = Path(__file__).parents[2] / "examples/amplifier"
DECK = (FOLDER / "amplifier.cir").read_text()
PROBLEM = mfray.load_study(FOLDER / "study.toml").problem
SPICE, SPACE = PROBLEM.layout.declared["simulators"]["spice"], Space(PROBLEM)
BUDGET = 2000


def spice(x: dict) -> dict[str, float]:
    said = subprocess.run(["ngspice", "-b"], input=fill(DECK, x), capture_output=True, text=True)
    pairs = re.findall(r"^(\w+)\s*=\s*(\S+)", said.stdout, re.M)
    return {name: float(value) for name, value in pairs if name in SPICE.read}


class Corners:
    """The worst current and excesses at a place. `solved` is the cost of the first feasible."""

    def __init__(self) -> None:
        self.known, self.solved = {}, math.inf

    def __call__(self, place) -> list[float]:
        if (key := tuple(map(round, place))) not in self.known:
            x, values = SPACE.decode(key), {}
            for case, given in SPICE.cases.items():
                outputs = {f"{name}@{case}": value for name, value in spice(x | given).items()}
                values |= outputs | PROBLEM.derived_values(f"spice@{case}", outputs)
            excesses = [
                max(PROBLEM.constraints[name].excess(values[name]) for name in names)
                for names in PROBLEM.layout.families.values()
            ]
            self.known[key] = [PROBLEM.derived_values(None, values)["current"], *excesses]
            if max(excesses) <= 0:
                self.solved = min(self.solved, len(self.known) * len(SPICE.cases))
        return self.known[key]


def run_mfray(seed: int) -> float:
    simulator = mfray.Simulator(spice, outputs=list(SPICE.read), cases=SPICE.cases, costs=[1])
    problem = PROBLEM.replace(simulators={"spice": simulator})
    study = mfray.Study(problem=problem, budget={"cost": BUDGET, "target": 1e9}, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(problem))
    return result.cost if result.success else math.inf


def run_tpe(seed: int) -> float:
    corners, ends = Corners(), dict(zip(SPACE.names, map(int, SPACE.upper), strict=True))
    sampler = optuna.samplers.TPESampler(seed=seed, constraints_func=lambda t: t.user_attrs["g"])
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial(dict(zip(ends, map(int, SPACE.snap(SPACE.middle)), strict=True)))
    while len(study.trials) * len(SPICE.cases) < BUDGET and corners.solved == math.inf:
        trial = study.ask()
        current, *excesses = corners([trial.suggest_int(n, 0, end) for n, end in ends.items()])
        trial.set_user_attr("g", excesses)
        study.tell(trial, current)
    return corners.solved


def run_nomad(seed: int) -> float:
    corners, size = Corners(), SPACE.dimension

    def answer(point) -> int:
        point.setBBO(" ".join(map(str, corners([*map(point.get_coord, range(size))]))).encode())
        return 1

    lines = [f"BB_OUTPUT_TYPE OBJ{' PB' * len(PROBLEM.layout.families)}", "BB_INPUT_TYPE * I"]
    lines += [f"MAX_BB_EVAL {BUDGET // len(SPICE.cases)}", f"SEED {seed}", "DISPLAY_DEGREE 0"]
    lines += ["STOP_IF_FEASIBLE yes", "DIRECTION_TYPE ORTHO 2N"]  # its n+1 poll crashes on grids
    box = (
        np.asarray(each).tolist() for each in (SPACE.snap(SPACE.middle), SPACE.lower, SPACE.upper)
    )
    PyNomad.optimize(answer, *box, lines)
    return corners.solved


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=5)


def run(options: argparse.Namespace) -> Iterator[Table]:
    seeds = range(1, options.seeds + 1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    table = Table("calls of ngspice", "by seed", "median")
    for name, solve in {"mfray": run_mfray, "NOMAD": run_nomad, "TPE": run_tpe}.items():
        costs = [solve(seed) for seed in seeds]
        table.add(name, costs, statistics.median(costs))
    yield table
