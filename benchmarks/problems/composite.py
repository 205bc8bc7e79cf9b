"""Problems whose objective is an expression of one vector that the simulator returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import mfray
from benchmarks.problems.base import TestProblem

SQUARES, MAXIMUM, CHEBYSHEV = "sum(r**2)", "max(r)", "max(abs(r))"
_OBJECTIVES = {SQUARES: lambda r: r @ r, MAXIMUM: np.max, CHEBYSHEV: lambda r: np.abs(r).max()}


@dataclass(frozen=True, eq=False)
class CompositeProblem(TestProblem):
    """`function` gives the objective and then the vector. mfray gets the vector alone."""

    expression: str = SQUARES

    def excess(self, values: Sequence[float]) -> np.ndarray:
        return np.zeros(0)

    def problem(self, function: Callable | None = None, **simulator: object) -> mfray.Problem:
        function = function or (lambda x, fidelity: self.function(*x.values()))
        model = mfray.Simulator(
            lambda x, fidelity=None: {"r": function(x, fidelity)[1:]},
            outputs=[f"r[{len(self.outputs) - 1}]"],
            noisy=False,
            **simulator,
        )
        return mfray.Problem(
            variables=self.variables,
            derived={"f": self.expression},
            minimize="f",
            simulators={"model": model},
        )


def composite(name: str, expression: str, vector: Callable, **fields) -> CompositeProblem:
    """`vector` takes and gives an array. The fields are the rest of a TestProblem's."""

    def function(*x: float) -> list[float]:
        with np.errstate(all="ignore"):
            r = np.asarray(vector(np.array(x, dtype=float)), dtype=float)
            return [float(_OBJECTIVES[expression](r)), *r.tolist()]

    return CompositeProblem(name, function, expression=expression, **fields)
