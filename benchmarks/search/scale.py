"""Many workers and long runs, on the simulated clock.

python -m benchmarks scale [workers] [solver_time] [proposal_time] [speed_up]
"""

import argparse
import itertools
import math
import statistics
import time

import numpy as np

import mfray
from benchmarks.harness.options import add_parts
from benchmarks.problems.base import target_of
from benchmarks.problems.published import PROBLEMS, cantilever
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory


def workers(count: int = 64, seeds: int = 3) -> None:
    """Time to the data profiles' target, in mean evaluations, with log-normal run times."""
    methods = ("auto", "mads", "nomad")  # NOMAD's blocks hold `count` points
    print("| problem | method | time by seed | median | busy |")
    for name, method in itertools.product(("hs43", "hs93", "hs100", "crescent"), methods):
        times, busy = [], []
        for seed in range(1, seeds + 1):
            study = mfray.Study(
                problem=PROBLEMS[name].problem(costs=[1]),
                method=method,
                interruption="off",
                budget=mfray.Budget(time=600, target=target_of(PROBLEMS[name])),
                seed=seed,
            )
            backend = SimulatedBackend(study.problem, count, spread=1.0, seed=seed)
            result, _ = solve_in_memory(study, backend)
            times.append(result.seconds if result.status == "target" else math.inf)
            busy.append(backend.busy_seconds / (count * result.seconds))
        by_seed = ", ".join(f"{each:.1f}" for each in times)
        median, share = statistics.median(times), min(busy)
        print(f"| {name} | {method} | {by_seed} | {median:.1f} | {share:.1%} |", flush=True)


def speed_up(seeds: int = 3, counts: tuple[int, ...] = (1, 4, 16, 64)) -> None:
    """Minutes to the target with evaluations of a minute, the solver's own time included."""
    test = cantilever()
    print("| workers | minutes by seed | median | evaluations | busy | busy and not cancelled |")
    for count in counts:
        runs = []
        for seed in range(1, seeds + 1):
            budget = mfray.Budget(time="24h", target=target_of(test))
            study = mfray.Study(problem=test.problem(costs=[60]), budget=budget, seed=seed)
            backend = SimulatedBackend(study.problem, count, 0.3, seed, time.process_time)
            result, history = solve_in_memory(study, backend)
            minutes = result.seconds / 60 if result.status == "target" else math.inf
            wasted = sum(p.interruption is not None for p in history.points if p.evaluations)
            busy = backend.busy_seconds / (count * result.seconds)
            runs.append((minutes, result.evaluations, busy, busy - wasted / count / minutes))
        minutes, evaluations, busy, useful = zip(*runs, strict=True)
        print(
            f"| {count} | {', '.join(f'{each:.1f}' for each in minutes)} |",
            f"{statistics.median(minutes):.1f} | {statistics.median(evaluations)} |",
            f"{min(busy):.1%} | {min(useful):.1%} |",
            flush=True,
        )


def rugged_problem(dimension: int, seconds: float) -> mfray.Problem:
    """With four constraints, and a cheap fidelity."""

    def rugged(x: dict[str, float], fidelity: int) -> list[float]:
        v = np.array(list(x.values()))
        valley = 100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2
        error = 0.05 * np.sin(v.sum()) * (fidelity == 1)
        limits = [v @ v - 12, v[::2].sum() - 5, np.abs(v[1::2]).sum() - 7, -np.cos(v).mean()]
        return [valley.sum() + 3 * np.sin(5 * v).sum() + error, *(g + error for g in limits)]

    outputs = ["f", "a", "b", "c", "d"]
    costs = [0.02 * seconds, seconds]
    simulator = mfray.Simulator(rugged, outputs=outputs, fidelities=[1, 2], costs=costs)
    return mfray.Problem(
        variables={f"x{index}": mfray.Real(-2, 2, start=-1) for index in range(dimension)},
        minimize="f",
        constraints={name: mfray.Constraint(max=0) for name in outputs[1:]},
        simulators={"model": simulator},
    )


def solver_time(points: int = 3000, seconds: float = 1e-3) -> None:
    """CPU time of everything but a simulator of a millisecond, fits and plans included."""
    problem = rugged_problem(20, seconds)
    for policy in ("adaptive", "off"):
        marks = [time.process_time()]

        def watch(result, marks=marks) -> bool:
            if result.points >= len(marks) * points / 5:
                marks.append(time.process_time())
            return result.points >= points

        study = mfray.Study(problem=problem, interruption=policy, budget={"cost": 1e9}, seed=1)
        solve_in_memory(study, SimulatedBackend(problem), watch)
        fifths = 1000 * np.diff(marks) / (points / 5)
        print(f"{policy}: {fifths.mean():.1f} ms per point; by fifth of the run:", *fifths.round(1))


def proposal_time() -> None:
    """The same with a simulator of an hour."""
    solver_time(400, 3600)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, workers, solver_time, proposal_time, speed_up)


def run(options: argparse.Namespace) -> None:
    for part in options.parts:
        part()
