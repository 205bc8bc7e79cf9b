"""Which objectives and constraints are derived, and from which outputs of the simulators."""

from collections.abc import Collection

import numpy as np

from mfray.problem.expressions import Expression
from mfray.problem.formulas import Formulas
from mfray.problem.outputs import Outputs
from mfray.problem.problem import Problem


class Composition:
    """The derived `columns` of `Outputs`, as `formulas` of variables and of the `leaves`.

    Leaves are outputs as the simulators return them. A dormant case is taken not to be the worst.
    """

    def __init__(self, problem: Problem, dormant: Collection[str] = ()) -> None:
        outputs, derived = Outputs(problem), problem.layout.derived
        is_derived = np.array([name in derived for name in outputs.names])
        is_derived[outputs.parts] = False
        self.columns = np.flatnonzero(is_derived)
        self.first_leaf = len(outputs.names) + 1  # as a column of a sample
        self.signs = outputs.signs[self.columns]
        wanted = [outputs.names[column] for column in self.columns]
        self.formulas = Formulas(derived, wanted)
        self.leaves = [name for name in self.formulas.leaves if name in problem.simulator_of]
        if dormant and problem.layout.parts:
            worst = {name: _worst_awake(problem, name, dormant) for name in problem.layout.parts}
            self.formulas = Formulas(derived | worst, wanted)
        # Where the formulas find what they read: among the leaves, or among the variables.
        places = {name: at for at, name in enumerate([*self.leaves, *problem.variables])}
        self.reads = np.array([places[name] for name in self.formulas.leaves], dtype=int)


def _worst_awake(problem: Problem, objective: str, dormant: Collection[str]) -> Expression:
    every = problem.layout.parts[objective]
    parts = [each for each in every if problem.simulator_of.get(each) not in dormant] or every
    worst = "max" if problem.signs[objective] > 0 else "min"
    function = "mean" if problem.over_cases == "mean" else worst
    return Expression(f"{function}(parts)", parts, {"parts": parts})
