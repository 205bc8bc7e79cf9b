"""What a local fidelity is worth beside a batch queue, on the simulated clock.

The true fidelity runs for an hour, after two hours in a queue. The cheap one takes a hundredth of
that hour: at once, or after the same wait, or not at all. The figures are the hours until a
verified point has closed 99.9 % of the gap between the start and the optimum.
"""

import argparse
import functools
import math
from collections.abc import Iterator

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory

HOUR, LONGEST = 3600.0, 1500
ARRANGEMENTS = ("cheap one local", "both in the queue", "true one alone")
SIZES = ((1, 1), (4, 1), (4, 4))  # jobs at once, and workers for a local fidelity


def valley(x: np.ndarray) -> dict[str, float]:
    return {"f": float(np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))}


def bowl(x: np.ndarray) -> dict[str, float]:
    return {"f": float(np.sum(np.arange(1, len(x) + 1) * (np.cosh(x - 0.7) - 1)))}


def ball(x: np.ndarray) -> dict[str, float]:
    """The least is 0, on the limit."""
    return {"f": float(len(x) - np.sum(x)), "g": float(np.mean(x**2) - 1)}


PROBLEMS = {"valley": (valley, 4), "bowl": (bowl, 8), "ball": (ball, 6)}


def simulate(truth, x: dict[str, float], fidelity: str = "fine") -> dict[str, float]:
    """A coarse mesh shifts the design, scales the outputs, and adds a smooth error."""
    place = np.array(list(x.values()))
    if fidelity == "fine":
        return truth(place)
    return {
        name: 1.05 * v + 0.05 * math.sin(place.sum()) for name, v in truth(place - 0.03).items()
    }


def hours(name: str, arrangement: str, seed: int, jobs: int, workers: int) -> float:
    truth, size = PROBLEMS[name]
    start, job = np.random.default_rng(seed).uniform(-0.9, 0.0, size), {"queue": "big"}
    keys = {"costs": [HOUR], "fidelities": ["fine"], "resources": job}
    if arrangement != "true one alone":
        cheap = {} if arrangement == "cheap one local" else job
        keys = {
            "costs": [HOUR / 100, HOUR],
            "fidelities": ["coarse", "fine"],
            "resources": [cheap, job],
        }
    outputs = list(truth(start))
    problem = mfray.Problem(
        variables={f"x{at}": mfray.Real(-2, 2, start=value) for at, value in enumerate(start)},
        minimize="f",
        constraints={name: mfray.Constraint(max=0.0) for name in outputs[1:]},
        simulators={
            "model": mfray.Simulator(
                functools.partial(simulate, truth), outputs=outputs, noisy=False, **keys
            )
        },
        queues={"big": mfray.Queue(scheduler="slurm", max_jobs=jobs)},
    )
    budget = mfray.Budget(time=LONGEST * HOUR, target=1e-3 * truth(start)["f"])
    backend = SimulatedBackend(problem, workers, 0.2, seed, waits={"big": 2 * HOUR})
    result, _ = solve_in_memory(mfray.Study(problem=problem, budget=budget, seed=seed), backend)
    return result.seconds / HOUR


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=3)


def run(options: argparse.Namespace) -> Iterator[Table]:
    @functools.cache
    def median(name: str, arrangement: str, jobs: int, workers: int) -> float:
        seeds = range(1, options.seeds + 1)
        return float(np.median([hours(name, arrangement, seed, jobs, workers) for seed in seeds]))

    table = Table("median hours", *ARRANGEMENTS, "times sooner than both", "than the true one")
    for jobs, workers in SIZES:
        for name in PROBLEMS:
            local = median(name, ARRANGEMENTS[0], jobs, workers)
            others = [median(name, each, jobs, 1) for each in ARRANGEMENTS[1:]]
            label = f"{name}, jobs {jobs}, workers {workers}"
            table.add(label, local, *others, *(each / local for each in others))
    yield table
