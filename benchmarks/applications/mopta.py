"""mfray's defaults on MOPTA08: a car's mass, with 124 variables in [0, 1] and 68 constraints.

    OMP_NUM_THREADS=1 python -m benchmarks mopta LIBRARY INPUT [--workers 16] [--target 228]

LIBRARY is a shared library of func.f90 and g*.f from github.com/georgehcheng/mopta08_fortran.
INPUT holds the start, a line for each variable, as `x1=0.5` or as a bare number. That repository's
input.txt is the centre of the box, which has a mass of 303.27 and breaks 15 constraints. The best
known mass is about 221. Each evaluation takes 60 s of the simulated clock.
"""

import argparse
import ctypes
import math
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mfray
from benchmarks.harness.figures import Table, table_of
from benchmarks.problems.base import TestProblem
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory

VARIABLES, CONSTRAINTS = 124, 68
SECONDS = 60
EVERY = 25  # evaluations to a line


class Model:
    """The library's function, which adds the run's progress to a table as it is called."""

    def __init__(self, library: Path) -> None:
        self._function = ctypes.CDLL(str(library.resolve())).func_
        self.count, self._best, self._violation = 0, math.inf, math.inf
        self._since, self._noted = time.process_time(), 0
        columns = "best feasible", "least violation", "mfray's CPU s for each", "peak MB"
        self.progress = Table("evaluations", *columns)

    def outputs(self, *x: float) -> list[float]:
        sizes = (ctypes.byref(ctypes.c_int(size)) for size in (VARIABLES, CONSTRAINTS))
        point, mass, limits = np.array(x, dtype=float), np.zeros(1), np.zeros(CONSTRAINTS)
        began = time.process_time()
        self._function(*sizes, point.ctypes, mass.ctypes, limits.ctypes)
        self._since += time.process_time() - began
        return [*mass.tolist(), *limits.tolist()]

    def __call__(self, x: dict[str, float]) -> list[float]:
        mass, *limits = values = self.outputs(*x.values())
        self.count += 1
        self._violation = min(self._violation, max(0, *limits))
        if max(limits) <= 0:
            self._best = min(self._best, mass)
        if self.count % EVERY == 0:
            self.note_progress()
        return values

    def note_progress(self) -> None:
        if fresh := self.count - self._noted:
            seconds = (time.process_time() - self._since) / fresh
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            self.progress.add(str(self.count), self._best, self._violation, seconds, peak)
        self._since, self._noted = time.process_time(), self.count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("library", type=Path)
    parser.add_argument("input", type=Path)
    parser.add_argument("--evaluations", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--target", type=float, help="stop at a feasible mass this low")


def run(options: argparse.Namespace) -> Iterator[Table]:
    start = [float(line.rpartition("=")[2]) for line in options.input.read_text().split()]
    if len(start) != VARIABLES:
        sys.exit(f"{options.input} has {len(start)} values, not {VARIABLES}")
    model, box = Model(options.library), ([0.0] * VARIABLES, [1.0] * VARIABLES)
    test = TestProblem("mopta08", model.outputs, *box, start, math.nan, False)
    problem = test.problem(model, costs=[SECONDS])
    budget = {"evaluations": options.evaluations, "target": options.target}
    if options.workers > 1:  # without a time limit mfray saves cost, and leaves workers idle
        budget["time"] = SECONDS * options.evaluations
    study = mfray.Study(problem=problem, budget=budget, seed=options.seed)
    spread = 0.3 if options.workers > 1 else 0.0
    result, _ = solve_in_memory(
        study, SimulatedBackend(problem, options.workers, spread, options.seed)
    )
    model.note_progress()
    yield model.progress
    mass, *limits = model.outputs(*start)
    figures = {"mass at the start": mass, "limits that it breaks": sum(g > 0 for g in limits)}
    figures |= {"ending": result.message, "hours of the simulated clock": result.seconds / 3600}
    yield table_of("the run", figures)
