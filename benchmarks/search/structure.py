"""What declaring cases and chains saves, on the simulated clock.

    python -m benchmarks structure [cases] [chains] [codes] [--seeds N] [--workers N]

Each problem is solved twice with the defaults: as one simulator, and with its structure declared.
The figure is the cost at which a verified point has closed all but 1e-3 of the gap to the optimum.
"""

import argparse
import math
import statistics
from dataclasses import replace

import numpy as np
from scipy import optimize

import mfray
from benchmarks.problems.base import TestProblem, target_of
from benchmarks.problems.published import PROBLEMS, cantilever
from benchmarks.problems.written import WRITTEN
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory


def solved(test: TestProblem) -> TestProblem:
    """With the best of some SLSQP starts as its optimum."""
    lower, width = np.array(test.lower), np.subtract(test.upper, test.lower)
    starts = [(test.start - lower) / width, *np.random.default_rng(0).random((5, len(lower)))]

    def values(z):
        return np.array(test.function(*(lower + z * width)))

    size = abs(values(starts[0])[0]) or 1
    limits = {"type": "ineq", "fun": lambda z: -values(z)[1:]}
    keys = {"bounds": [(0, 1)] * len(lower), "constraints": limits, "tol": 1e-12}
    ends = (values(optimize.minimize(lambda z: values(z)[0] / size, z, **keys).x) for z in starts)
    return replace(test, optimum=min(end[0] for end in ends if end[1:].max() < 1e-7))


def loaded_beam(segments: int) -> TestProblem:
    """A beam on two supports, whose deflection is limited under a load at each of eight places."""
    middles = (np.arange(segments) + 0.5) / segments
    places = np.array([0.2, 0.1, 0.35, 0.5, 0.62, 0.8, 0.9, 0.28])[:, None]
    loads = np.array([1.0, 1.1, 0.45, 0.3, 0.4, 1.1, 1.0, 0.5])
    moments = np.where(middles < places, middles * (1 - places), places * (1 - middles))

    def function(*x):
        return [np.mean(x), *(100 * loads * (moments**2 / np.array(x) ** 3).mean(axis=1) - 1)]

    box = [0.2] * segments, [3.0] * segments
    return solved(TestProblem(f"beam{segments}", function, *box, [2.0] * segments, np.nan, False))


def with_eight_cases(name: str, governing: tuple[int, int]) -> TestProblem:
    """The problem's two active constraints, and six blends of them that are less strict."""
    test = PROBLEMS[name]
    scales = np.abs(np.array(test.function(*test.start))[list(governing)])

    def function(*x):
        values = np.array(test.function(*x))
        first, second = values[list(governing)] / scales
        ripple = np.sin(np.arange(1, 7) * np.sum(np.divide(x, np.subtract(test.upper, test.lower))))
        shares = np.linspace(0, 1, 6)
        others = shares * first + (1 - shares) * second - 0.2 + 0.1 * ripple
        return [values[0], *others[:3], first, *others[3:], second]

    return solved(replace(test, function=function))


def cases_of(test: TestProblem) -> mfray.Problem:
    def one_case(x):
        values = test.function(*(x[name] for name in variables))
        return {"f": values[0], "g": values[x["number"]]}

    variables = test.problem().variables
    cases = {f"case{at}": {"number": at} for at in range(1, 9)}
    simulator = mfray.Simulator(one_case, outputs=["f", "g"], cases=cases, costs=[1 / 8])
    limits = {"g": {"max": 0}}
    return mfray.Problem(
        variables=variables, minimize="f", constraints=limits, simulators={"model": simulator}
    )


def chain_of(test: TestProblem) -> mfray.Problem:
    whole = test.problem()
    mesh = mfray.Simulator(lambda x: [], inputs=list(whole.variables)[::3], costs=[0.8])
    solve = whole.simulators["model"].as_table() | {"needs": ["mesh"], "costs": [0.2]}
    return whole.replace(simulators={"mesh": mesh, "solve": solve})


def codes_of(test: TestProblem) -> mfray.Problem:
    """Two codes of equal cost, each with every second output."""
    whole, names = test.problem(), test.outputs

    def code(first: int) -> mfray.Simulator:
        def function(x):
            return test.function(*x.values())[first::2]

        return mfray.Simulator(function, outputs=names[first::2], costs=[0.5])

    return whole.replace(simulators={"first": code(0), "second": code(1)})


def cost_to_solve(test: TestProblem, problem: mfray.Problem, seed: int, workers: int) -> float:
    budget = {"cost": 60 * (len(test.start) + 1), "target": target_of(test)}
    study = mfray.Study(problem=problem, budget=budget, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(problem, workers, 0.3, seed))
    return result.cost if result.status == "target" else math.inf


def compare(tests: list[TestProblem], structured, seeds: int, workers: int) -> None:
    print("| problem | variables | as one simulator | declared | ratio |\n|---|---|---|---|---|")
    ratios = []
    for test in tests:
        costs = [
            [cost_to_solve(test, problem, seed, workers) for seed in range(1, seeds + 1)]
            for problem in (test.problem(costs=[1]), structured(test))
        ]
        ratios.append(statistics.median(costs[1]) / statistics.median(costs[0]))
        cells = " | ".join(", ".join(f"{cost:.3g}" for cost in each) for each in costs)
        print(f"| {test.name} | {len(test.start)} | {cells} | {ratios[-1]:.2f} |", flush=True)
    print(f"The median ratio is {statistics.median(ratios):.2f}.")


def cases(seeds: int, workers: int) -> None:
    governing = {"hs43": (1, 3), "hs93": (1, 2), "hs100": (1, 4)}
    tests = [loaded_beam(6), loaded_beam(12), *map(with_eight_cases, governing, governing.values())]
    compare(tests, cases_of, seeds, workers)


def mixed_tests() -> list[TestProblem]:
    tests = [PROBLEMS[name] for name in ("hs29", "hs64", "hs93", "hs100", "hs104")]
    tests += [cantilever(9), *(solved(WRITTEN[name]) for name in ("ten_bars", "posynomials"))]
    return tests


def chains(seeds: int, workers: int) -> None:
    compare(mixed_tests(), chain_of, seeds, workers)


def codes(seeds: int, workers: int) -> None:
    compare(mixed_tests(), codes_of, seeds, workers)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", default=["cases", "chains", "codes"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)


def run(options: argparse.Namespace) -> None:
    for name in options.names:
        {"cases": cases, "chains": chains, "codes": codes}[name](options.seeds, options.workers)
