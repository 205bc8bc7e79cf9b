"""Many workers and long runs, on the simulated clock.

python -m benchmarks scale [workers] [solver_time] [proposal_time] [many_outputs] [speed_up]
"""

import argparse
import itertools
import math
import statistics
import time
from collections.abc import Iterator

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_parts
from benchmarks.problems.base import target_of
from benchmarks.problems.large import HOUR, many_constraints, many_residuals, rugged_problem
from benchmarks.problems.published import PROBLEMS, cantilever
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory


def workers(count: int = 64, seeds: int = 3) -> Table:
    """Time to the data profiles' target, in mean evaluations, with log-normal run times."""
    methods = ("auto", "mads", "nomad")  # NOMAD's blocks hold `count` points
    table = Table("problem and method", "time by seed", "median", "least % busy")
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
        table.add(f"{name}, {method}", times, statistics.median(times), 100 * min(busy))
    return table


def speed_up(seeds: int = 3, counts: tuple[int, ...] = (1, 4, 16, 64)) -> Table:
    """Minutes to the target with evaluations of a minute, the solver's own time included."""
    test = cantilever()
    columns = "minutes by seed", "median", "evaluations", "% busy", "% busy and not cancelled"
    table = Table("workers", *columns)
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
        medians = statistics.median(minutes), statistics.median(evaluations)
        table.add(str(count), minutes, *medians, 100 * min(busy), 100 * min(useful))
    return table


def cpu_by_point(problem: mfray.Problem, points: int, policy: str = "adaptive") -> np.ndarray:
    """The CPU seconds from each point to the next, fits and plans included."""
    marks = [time.process_time()]

    def watch(result) -> bool:
        marks.extend([time.process_time()] * (result.points + 1 - len(marks)))
        return result.points >= points

    study = mfray.Study(problem=problem, interruption=policy, budget={"cost": 1e9}, seed=1)
    solve_in_memory(study, SimulatedBackend(problem), watch)
    return np.diff(marks)[:points]


def solver_time(points: int = 3000, seconds: float = 1e-3) -> Table:
    """CPU time of everything but a simulator of a millisecond."""
    table = Table(f"CPU ms per point, simulator of {seconds:g} s", "mean", "by fifth of the run")
    for policy in ("adaptive", "off"):
        times = 1000 * cpu_by_point(rugged_problem(20, seconds), points, policy)
        table.add(policy, times.mean(), [fifth.mean() for fifth in np.array_split(times, 5)])
    return table


def proposal_time() -> Table:
    """The same with a simulator of an hour."""
    return solver_time(400, HOUR)


def many_outputs(points: int = 200, timed: int = 20) -> Table:
    """With 20 variables and a simulator of an hour, over the proposals after the first `points`."""
    table = Table(f"CPU s per proposal after {points} points", "mean", "longest", "mean before")
    for label, problem in {
        "2,000 residuals": many_residuals(),
        "500 constraints as a vector": many_constraints(as_vector=True),
        "500 scalar constraints": many_constraints(as_vector=False),
    }.items():
        before, after = np.split(cpu_by_point(problem, points + timed), [points])
        assert len(after) == timed, "the run ended early"
        table.add(label, after.mean(), after.max(), before.mean())
    return table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, workers, solver_time, proposal_time, many_outputs, speed_up)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield part()
