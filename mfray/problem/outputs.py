"""The objective and the constraints as one vector, which is how models see them."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mfray.numerics import Array
from mfray.problem.constraints import Constraint
from mfray.problem.problem import Problem
from mfray.records import Point, Stage


class Outputs:
    """The columns of an output vector: the minimised objective, then each constraint.

    Further objectives follow, or the `parts` of one over cases, without limits, and then any
    `further` outputs. NaN is unknown.
    """

    def __init__(self, problem: Problem, further: Sequence[str] = ()) -> None:
        constraints, others = problem.constraints, problem.objectives[1:]
        parts = () if others else problem.layout.parts.get(problem.objective, ())
        self.names = [problem.objective, *constraints, *others, *parts, *further]
        last = np.arange(len(constraints) + 1, len(self.names))
        self.objectives, self.parts = np.append(0, last[: len(others)]), last[: len(parts)]
        self.signs = np.ones(len(self.names))
        self.signs[self.parts], self.signs[self.objectives] = (
            problem.sign,
            [*problem.signs.values()] or 1,
        )

        def column(read: Callable[[Constraint], Any], other: Any) -> Any:
            return np.array([other, *map(read, constraints.values()), *[other] * len(last)])

        self.limits = column(lambda each: each.limits, (-math.inf, math.inf)).T
        self.equalities = column(lambda each: each.equals is not None, False)
        self.unrelaxable = column(lambda each: not each.relaxable, False)
        self.expressions = column(lambda each: bool(each.expression), False)
        self.composites = np.isin(self.names, problem.composites)
        self._always_exact = self.unrelaxable | self.expressions | self.composites
        owned: defaultdict[str | None, list[int]] = defaultdict(list)
        for at, name in enumerate(self.names):
            owned[problem.simulator_of.get(name)].append(at)
        self.columns_of = {name: np.array(owned[name], np.intp) for name in problem.simulators}
        self._last_stages = problem.last_stages

    def vector(self, values: Mapping[str, float | None]) -> Array:
        """Values by name as a vector of shape (m,)."""
        raw = np.array([values.get(name) for name in self.names], dtype=float)
        return np.asarray(raw * self.signs)

    def exact(self, point: Point) -> Array:
        """The vector of what is certain: from last fidelities, expressions and a-priori outputs."""
        values = self.vector(point.values)
        if point.presumed or not point.verified:
            values[~self._always_exact] = np.nan
            for stage in self._last_stages:
                if stage in point.readings:
                    values[self.columns_of[stage.simulator]] = self.read(point, stage)
        return values

    def read(self, point: Point, stage: Stage) -> Array:
        """One reading's part of the vector."""
        return self.vector(point.readings[stage].outputs)[self.columns_of[stage.simulator]]

    def excess(self, values: Array) -> Array:
        """How far values of shape (..., m) are outside their limits; negative inside."""
        return np.asarray(np.maximum(self.limits[0] - values, values - self.limits[1]))
