"""The trust-region method.

    python -m benchmarks trust_region defaults | tables | bracket

A true evaluation is one call of the simulator. Where it gives gradients, that call has them too.
"""

import argparse
import itertools
import math
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize

import mfray
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.options import add_parts
from benchmarks.problems.cute import BARNES, CUTE, LOADED, SmoothProblem, loaded
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory

BRACKET = Path(__file__).parents[2] / "examples" / "bracket"
MERITS = {
    "AL": "augmented-lagrangian",
    "BL": "lagrangian",
    "AP": "adaptive-penalty",
    "BP": "penalty",
}
SURROGATES = {"linear": {}, "taylor": {"correction_order": 1}, "tana": {}}


def count(test: SmoothProblem, *, gradients: bool = True, **options) -> float:
    """True evaluations until it ends by itself; infinite if that is not at an optimum."""
    problem, method = test.problem(gradients=gradients), mfray.TrustRegion(**options)
    study = mfray.Study(problem=problem, method=method, budget={"evaluations": 1000}, seed=1)
    result, _ = solve_in_memory(study, SimulatedBackend(problem))
    is_solved = (
        result.status == "converged" and result.success and test.is_solved_by(result.objective)
    )
    return result.evaluations if is_solved else math.inf


def defaults() -> Iterator[Table]:
    tests = BARNES | CUTE | {name: loaded(name) for name in LOADED}
    table = Table("calls", *tests, "median ratio")
    table.add("the paper's best", *(test.paper_count for test in tests.values()), None)
    rows = {
        "gradients given": {},
        "finite differences": {"gradients": False},
        "tana, gradients given": {"surrogate": "tana"},
        "quadratic, gradients given": {"surrogate": "quadratic", "built_in_match": True},
    }
    for label, options in rows.items():
        counts = [count(test, **options) for test in tests.values()]
        ratio = statistics.median(
            c / t.paper_count for c, t in zip(counts, tests.values(), strict=True)
        )
        table.add(label, *counts, ratio)
    yield table


def tables() -> Iterator[Table]:
    """Tables 3 to 5. Each cell is without and with homotopy, and infinity is a failure."""
    rows = [
        ("original", limits, merit) for limits in ("original", "linearized") for merit in MERITS
    ]
    rows += [
        (MERITS[m], limits, m)
        for m in ("BL", "AL")
        for limits in ("none", "original", "linearized")
    ]
    for name, test in BARNES.items():
        table = Table(f"{name}: objective, constraints, merit, acceptance", *SURROGATES)
        counts = []
        for (objective, limits, merit), acceptance in itertools.product(rows, ("filter", "ratio")):
            common = {"subproblem_objective": objective, "subproblem_constraints": limits}
            common |= {"merit": MERITS[merit], "acceptance": acceptance, "radius": 0.05}
            relaxations = ["none"] + ["homotopy"] * (limits != "none")
            cells = [
                [
                    count(test, surrogate=surrogate, relaxation=each, **common, **own)
                    for each in relaxations
                ]
                for surrogate, own in SURROGATES.items()
            ]
            counts += itertools.chain(*cells)
            table.add(f"{objective}, {limits}, {merit}, {acceptance}", *cells)
        yield table
        solved = [each for each in counts if each < math.inf]
        figures = {"settings": len(counts), "that converge": len(solved)}
        figures |= {"fewest calls": min(solved), "median calls": statistics.median(solved)}
        yield table_of(name, figures)


def _peer(study: mfray.Study, function, method: str, target: float) -> tuple[float, int]:
    """Fine runs until a point meets the target and the limits, and until the peer ends."""
    problem, seen, reached = study.problem, {}, [math.inf]
    free = {name: each for name, each in problem.variables.items() if each.fixed is None}
    fixed = {name: each.fixed for name, each in problem.variables.items() if name not in free}
    lower, upper = np.array([each.bounds for each in free.values()]).T

    def inputs(unit):
        return dict(zip(free, lower + unit * (upper - lower), strict=True)) | fixed

    def outputs(unit):
        if (key := unit.tobytes()) not in seen:
            x = inputs(unit)
            values = seen[key] = function(x, problem.simulators["structure"].fidelities[-1])
            if (
                values["mass"] <= target
                and problem.violation(values | problem.expression_values(x)) < 1e-6
            ):
                reached.append(len(seen))
        return seen[key]

    def constraint(name, limit):
        ends = np.array([limit.equals] * 2 if limit.equals else limit.limits)
        size = max(np.abs(ends[np.isfinite(ends)]).max(), 1)

        def value(unit):  # an expression costs the peer nothing, either
            return (problem.expression_values(inputs(unit)) if limit.expression else outputs(unit))[
                name
            ] / size

        return optimize.NonlinearConstraint(value, *ends / size)

    optimize.minimize(
        lambda unit: outputs(unit)["mass"],
        ([each.start for each in free.values()] - lower) / (upper - lower),
        bounds=optimize.Bounds(0, 1),
        constraints=[constraint(*each) for each in problem.constraints.items()],
        method=method,
        options={"eps": 1e-6} if method == "SLSQP" else {"initial_tr_radius": 0.2, "maxfev": 250},
    )
    return min(reached), len(seen)


def bracket() -> Iterator[Table]:
    """The cost of the spring example until it is within 0.1 % of the optimum, and until the end."""
    sys.path.insert(0, str(BRACKET))
    import codes

    study = mfray.load_study(BRACKET / "spring.toml")
    table = study.as_table()
    table["simulators"]["structure"]["function"] = codes.structure
    study, progress = mfray.Study.from_table(table, BRACKET), []

    def watch(result) -> bool:
        progress.append((result.cost, result.objective if result.success else math.inf))
        return False

    result, _ = solve_in_memory(study, SimulatedBackend(study.problem), watch)
    target = 1.001 * result.objective
    reached = min(cost for cost, objective in progress if objective <= target)
    print(f"{result.message} Mass {result.objective:.6g}.")
    table = Table("cost, in fine runs", "to within 0.1 %", "until it ends")
    table.add("trust-region", reached, result.cost)
    for method in ("SLSQP", "COBYQA"):
        table.add(method, *_peer(study, codes.structure, method, target))
    yield table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, defaults, tables, bracket)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield from part()
