"""What each heuristic behind the default is worth: the same runs with one switched off.

    OMP_NUM_THREADS=1 python -m benchmarks ablation [--seeds 2] [--switches bundle axis ...]

The problems are the scoreboard's rough and hard tuning problems, and three with a nearly free
fidelity. Runs repeat exactly, so one in which a heuristic never spoke is not made again.
"""

import argparse
import contextlib
import functools
import math
from unittest import mock

import numpy as np

import mfray
from benchmarks.harness.pool import gather
from benchmarks.harness.store import Store
from benchmarks.problems.collection import ENTRIES
from benchmarks.search.scoreboard import trace_of
from mfray.backends.simulated import SimulatedBackend
from mfray.methods.mads.axis_search import AxisSearch
from mfray.methods.mads.barrier import SaturationLevels
from mfray.methods.mads.quadratic_search import QuadraticSearch
from mfray.methods.mads.trust_radius import TrustRadius
from mfray.methods.search.kinks import KinkSearch
from mfray.methods.search.verdicts import Verdicts
from mfray.solver.loop import solve_in_memory

# Switched off, each of these methods always says no.
SWITCHES = {
    "axis": (AxisSearch, "is_hopeful"),
    "quadratic": (QuadraticSearch, "is_hopeful"),
    "repair": (TrustRadius, "_is_worth_repairing"),
    "saturation": (SaturationLevels, "saturates"),
    "bundle": (KinkSearch, "propose"),
    "blame": (Verdicts, "is_spoilt"),
}
_MATTERS = 1.1  # a ratio of costs


def _shortfall(x: np.ndarray) -> tuple[float, float]:
    """A demand that is flat where it is met, and settings that must stay near their start."""
    supply = x[:6].prod() ** (1 / 6) * (1 - np.abs(x[6:] - 0.7).sum())
    return np.arange(1, 7) @ x[:6], max(0.3 - supply, 0)


def _plateau(x: np.ndarray) -> tuple[float, float]:
    """A demand that is wholly unmet over most of the box."""
    return x.sum(), np.clip(0.9 - min(x[:3]), 0, 0.15)


def _cliffs(x: np.ndarray) -> tuple[float, float]:
    """A crash just below the start of every other variable, at either fidelity."""
    return ((x + 0.2) ** 2).sum() if min(x[::2]) > 0.69 else math.nan, 0.0


CHEAP = {  # each with a target
    _shortfall: 1.03 * 6 * 0.3 * 720 ** (1 / 6),
    _plateau: 1.03 * 2.7,
    _cliffs: 1.01 * 5 * (0.89**2 + 0.2**2),
}


def _cost(problem, seed: int) -> float:
    if problem in ENTRIES:
        facts = Store("optima")[problem]
        return trace_of("auto", problem, seed, facts, facts["target"]).cost_to(facts["target"])

    def simulate(x, fidelity):
        objective, unmet = problem(np.array(list(x.values())))
        return objective, unmet if fidelity == "fine" else 1.0

    levels = {"fidelities": ["coarse", "fine"], "costs": [0.005, 1]}
    posed = mfray.Problem(
        variables={f"x{index}": mfray.Real(0, 1, start=0.7) for index in range(10)},
        minimize="f",
        constraints={"unmet": {"max": 0}},
        simulators={"model": mfray.Simulator(simulate, outputs=["f", "unmet"], **levels)},
    )
    study = mfray.Study(problem=posed, budget={"cost": 250, "target": CHEAP[problem]}, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(posed))
    return result.cost if result.status == "target" else math.inf


def cost_of(problem, seed: int, off: str | None = None) -> tuple[float, set[str]]:
    """The cost to solve, and the switches that have said yes."""
    spoken = set()

    def watched(name, method):
        def answer(*arguments):
            if said := name != off and method(*arguments):
                spoken.add(name)
            return said

        return answer

    with contextlib.ExitStack() as stack:
        for name, (owner, method) in SWITCHES.items():
            stack.enter_context(
                mock.patch.object(owner, method, watched(name, getattr(owner, method)))
            )
        return _cost(problem, seed), spoken


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--switches", nargs="+", default=SWITCHES, choices=SWITCHES)


def run(options: argparse.Namespace) -> None:
    names = [n for n, e in ENTRIES.items() if e.group in ("rough", "hard") and not e.held_out]
    names = [name for name in names if ENTRIES[name].kind != "noise"]  # luck decides those
    runs = [(each, seed) for each in [*names, *CHEAP] for seed in range(1, options.seeds + 1)]
    usual = dict(gather({each: functools.partial(cost_of, *each) for each in runs}, options.jobs))
    print(f"Solved with all: {sum(cost < math.inf for cost, _ in usual.values())} of {len(runs)}")
    print("| switched off | runs that used it | solved with, without | dearer without | cheaper |")
    for off in options.switches:
        calls = {
            each: functools.partial(cost_of, *each, off) for each in runs if off in usual[each][1]
        }
        pairs = [(usual[each][0], cost) for each, (cost, _) in gather(calls, options.jobs)]
        on, without = np.reshape(pairs, (-1, 2)).T
        solved = f"{np.isfinite(on).sum()}, {np.isfinite(without).sum()}"
        counts = f"{(without > _MATTERS * on).sum()} | {(on > _MATTERS * without).sum()}"
        print(f"| {off} | {len(pairs)} | {solved} | {counts} |", flush=True)
