"""Problems with load cases, and ways to declare a problem as cases, a chain or two codes."""

from dataclasses import replace

import numpy as np

import mfray
from benchmarks.problems.base import TestProblem
from benchmarks.problems.optima import optimum
from benchmarks.problems.published import PROBLEMS


def solved(test: TestProblem) -> TestProblem:
    return replace(test, optimum=optimum(replace(test, tolerance=1e-7), starts=5)[0])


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
