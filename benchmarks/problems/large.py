"""Problems on which the solver's own CPU time is measured."""

import numpy as np

import mfray
from benchmarks.problems.base import TestProblem
from benchmarks.problems.composite import SQUARES, composite

HOUR = 3600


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


def many_residuals(count: int = 2000) -> mfray.Problem:
    """Five damped waves with four parameters each, fitted to a signal with fixed scatter."""
    rng, times = np.random.default_rng(0), np.linspace(0, 1, count)[:, None]

    def signal(x: np.ndarray) -> np.ndarray:
        heights, dampings, detunings, phases = x.reshape(4, 5)
        angles = (8 * np.arange(1, 6) + 8 * detunings) * times + 2 * phases
        return (0.5 + heights) * np.exp(-4 * dampings * times) * np.cos(angles)

    measured = signal(rng.uniform(0.1, 0.9, 20)).sum(axis=1) + rng.normal(0, 0.01, count)
    box = {"lower": [0.0] * 20, "upper": [1.0] * 20, "start": [0.5] * 20}
    test = composite(
        "waves",
        SQUARES,
        lambda x: signal(x).sum(axis=1) - measured,
        **box,
        optimum=np.nan,
        held_out=False,
    )
    return test.problem(costs=[HOUR])


def many_constraints(count: int = 500, *, as_vector: bool) -> mfray.Problem:
    """The least weight of 20 members, with limits on stresses that each depend on a few."""
    rng = np.random.default_rng(0)
    shares, loads = rng.dirichlet(np.full(20, 0.2), count), rng.uniform(0.5, 1, count)

    def function(*values: float) -> list[float]:
        x = np.array(values)
        stresses = loads * (shares @ x**-2.0) * (1 + 0.2 * np.sin(6 * shares[::-1] @ x))
        return [x.sum(), *(stresses - 1).tolist()]

    def with_vector(x: dict[str, float]) -> dict:
        weight, *excesses = function(*x.values())
        return {"f": weight, "g": excesses}

    test = TestProblem("members", function, [0.2] * 20, [3.0] * 20, [2.0] * 20, np.nan, False)
    if not as_vector:
        return test.problem(costs=[HOUR])
    simulator = mfray.Simulator(with_vector, outputs=["f", f"g[{count}]"], costs=[HOUR])
    return mfray.Problem(
        variables=test.variables,
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={"model": simulator},
    )
