"""The chance method. Each answer is judged on the true functions, with a million samples.

    python -m benchmarks chance [paper] [shares] [cheap] [unequal] [peer] [speed]

Set OMP_NUM_THREADS=1.
"""

import argparse
import itertools
import math
import resource
import statistics
import time
from collections.abc import Iterator

import numpy as np

import mfray
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_parts
from benchmarks.harness.traces import Ledger
from benchmarks.peers.nomad import NOMAD
from benchmarks.problems.base import TestProblem
from benchmarks.problems.chance import PROBLEMS, ChanceProblem
from mfray.backends.simulated import SimulatedBackend
from mfray.methods.chance import planning
from mfray.methods.chance.joint_space import JointSpace
from mfray.methods.chance.models import Column, TrainingData
from mfray.problem.space import Space
from mfray.solver.loop import solve_in_memory

SEEDS = range(1, 11)
PAPER_BUDGETS = {"29": (6, 40), "21": (30, 160)}  # first points, then constraint evaluations
SAMPLE_AVERAGE = 100


def solve(test: ChanceProblem, variant: str, initial: int, cost: float, seed: int, problem=None):
    """The result, and the true mean objective and reliability of its design."""
    method, budget = mfray.Chance(variant=variant, initial=initial), {"cost": cost + 1e-3}
    study = mfray.Study(problem=problem or test.problem(), method=method, budget=budget, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(study.problem))
    return result, *test.truth(list(result.x.values()))


def table_for(title: str) -> Table:
    judged = "median % over the optimum", "runs", "reliable within 0.01", "least reliability"
    return Table(title, *judged, "median x", "mean calls")


def judged(test: ChanceProblem, objectives, reliabilities) -> list:
    excess = 100 * (statistics.median(objectives) / test.optimum - 1)
    reliable = sum(each >= test.reliability - 0.01 for each in reliabilities)
    return [excess, len(objectives), reliable, min(reliabilities)]


def cells_of(test: ChanceProblem, runs: list) -> list:
    results, objectives, reliabilities = zip(*runs, strict=True)
    calls = [[each[-1]["evaluations"] for each in r.simulators.values()] for r in results]
    x = np.median([list(result.x.values()) for result in results], axis=0)
    return [*judged(test, objectives, reliabilities), x, np.mean(calls, axis=0)]


def paper() -> Table:
    table = table_for("the paper's budgets")
    for name, (initial, calls) in PAPER_BUDGETS.items():
        for variant in ("MMCS", "REF", "SMCS", "MMCU"):
            runs = [solve(PROBLEMS[name], variant, initial, 2 * initial + calls, s) for s in SEEDS]
            table.add(f"{name}, {variant}", *cells_of(PROBLEMS[name], runs))
    return table


def shares() -> Table:
    """At a quarter, half and all of the paper's budget, on five seeds."""
    table = table_for("shares of the paper's budgets")
    for (name, (initial, calls)), share in itertools.product(PAPER_BUDGETS.items(), (0.25, 0.5, 1)):
        for variant in ("MMCS", "REF", "SMCS", "MMCU"):
            cost = 2 * initial + share * calls
            runs = [solve(PROBLEMS[name], variant, initial, cost, seed) for seed in SEEDS[:5]]
            table.add(f"{name}, {share:g}, {variant}", *cells_of(PROBLEMS[name], runs))
    return table


def cheap() -> Table:
    """With and without a fidelity that costs a tenth, and is off by 2 % of each output's spread."""
    table = table_for("a cheap fidelity")
    for name, (initial, calls) in PAPER_BUDGETS.items():
        test = PROBLEMS[name]
        for label, share in [("", 0.25), ("", 0.5), (", cheap", 0.25)]:
            problem = _with_cheap_fidelity(test) if label else test.problem()
            cost = share * (2 * initial + calls)
            runs = [solve(test, "SMCS", None, cost, seed, problem) for seed in SEEDS[:5]]
            table.add(f"{name}, cost {cost:g}{label}", *cells_of(test, runs))
    return table


def _with_cheap_fidelity(test: ChanceProblem) -> mfray.Problem:
    problem, simulators = test.problem(), {}
    spreads = np.std(test.function(np.mean(test.bounds, axis=1), test.samples(1000)), axis=1)
    for (name, own), spread in zip(problem.simulators.items(), spreads, strict=True):

        def function(x, fidelity, own=own, spread=spread):
            return own.function(x) + 0.02 * spread * (fidelity < 1) * np.cos(sum(x.values()) / 10)

        keys = {"fidelities": [0.1, 1], "costs": [0.1, 1]}
        is_free = own.outputs == ("f",)
        simulators[name] = (
            own if is_free else mfray.Simulator(function, outputs=own.outputs, **keys)
        )
    return problem.replace(simulators=simulators)


def unequal(initial: int = 12, rounds: int = 28) -> Table:
    """Five constraints of unequal cost. SMCS gets half of REF's cost, its first design included."""
    test = PROBLEMS["beam"]
    cost = (initial + rounds) * sum(test.costs)
    table = table_for("unequal costs")
    for variant, share in [("REF", 1), ("REF", 0.5), ("SMCS", 0.5)]:
        runs = [solve(test, variant, initial, share * cost, seed) for seed in SEEDS]
        table.add(f"{variant} at cost {share * cost:g}", *cells_of(test, runs))
    return table


def peer() -> Table:
    """PyNomad on fixed samples, with twenty times the calls that SMCS has for its first third."""
    table = table_for("against PyNomad")
    for name, (initial, calls) in PAPER_BUDGETS.items():
        test, designs = PROBLEMS[name], []
        ours = [solve(test, "SMCS", initial, 2 * initial + calls // 3, seed) for seed in SEEDS]
        table.add(f"{name}, SMCS", *cells_of(test, ours))
        spent = statistics.median(result.evaluations for result, _, _ in ours)
        per_point = SAMPLE_AVERAGE * len(test.names)
        for budget in (20 * spent / per_point, 100):
            designs = [_sample_average(test, math.ceil(budget), seed) for seed in SEEDS]
            label = f"{name}, PyNomad, {math.ceil(budget)} points of {per_point} calls"
            table.add(label, *judged(test, *np.transpose(designs)), None, None)
    return table


def _sample_average(test: ChanceProblem, budget: int, seed: int) -> tuple[float, float]:
    samples, (lower, upper) = test.samples(SAMPLE_AVERAGE, seed), np.transpose(test.bounds).tolist()

    def function(*x):
        objective, *limits = test.function(np.array(x), samples)
        worst = np.max(limits, axis=0)
        return objective.mean(), np.quantile(worst, test.reliability, method="inverted_cdf")

    middle = np.mean(test.bounds, axis=1).tolist()
    problem = TestProblem("average", function, lower, upper, middle, math.nan, False)
    trace = NOMAD(Ledger(problem, budget, None), seed)
    return test.truth(trace.x) if trace.x else (math.inf, 0.0)


def speed() -> Table:
    """CPU seconds for an iteration at the paper's full budget, on points spread over the box."""
    table = Table("an iteration", "CPU seconds", "peak GB")
    for name, (objectives, rows) in {"21": (190, 220), "rotor": (600, 1000)}.items():
        test, rng = PROBLEMS[name], np.random.default_rng(0)
        domain, count = JointSpace(test.problem(), Space(test.problem())), len(test.costs)
        designs, samples = (
            rng.uniform(*np.transpose(test.bounds), (objectives, len(test.bounds))),
            test.samples(objectives).T,
        )
        values = np.array([test.function(x, u) for x, u in zip(designs, samples, strict=True)])
        values[:, 1:][rng.permutation(objectives * count).reshape(-1, count) >= rows] = np.nan
        columns = {Column(f"code {n}", n, n == "f"): values[:, i] for i, n in enumerate(test.names)}
        costs, memory = {column.simulator: 1.0 for column in columns}, {}
        for label, more in [("first fit", 1), ("refit", 1), ("no refit", 1), ("final answer", 0)]:
            for entry in memory.values() if label == "refit" else ():
                entry["fitted"] = 0
            arguments = ([], costs, "SMCS", test.reliability, more, designs[:1], memory, [0])
            began = time.process_time()
            memory = planning.Planning(
                domain, TrainingData(designs, samples, columns), *arguments
            )().memory
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            table.add(f"{name}, {label}", time.process_time() - began, peak)
    return table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, paper, shares, cheap, unequal, peer, speed)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield part()
