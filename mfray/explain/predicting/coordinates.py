"""The coordinates in which designs are modelled, and in which their distances are measured."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from mfray.methods.search.data.features import Features
from mfray.numerics import Array, Indices
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Value

_RADIUS = 0.25  # of the circle that stands for a periodic variable


class Coordinates:
    """The search's features, with a circle for a periodic variable, and then the uncertain inputs.

    `names` has the input behind each column. A range is about 1 wide.
    """

    def __init__(self, problem: Problem, *, guesses_scales: bool) -> None:
        self._problem, self._space = problem, Space(problem, guesses_scale=guesses_scales)
        self._features = features = Features(problem, self._space, guesses_scales)
        names = [self._space.names[at] for at in features.variable_of]
        self._circles = {
            column: name
            for column, name in enumerate(names)
            if getattr(problem.variables[name], "periodic", False)
        }
        self._widths = {
            name: float(np.diff(each.quantiles([0.01, 0.99]))[0]) or 1.0
            for name, each in problem.uncertain.items()
        }
        self.names = [*names, *self._circles.values(), *problem.uncertain]
        self.is_choice = np.zeros(len(self.names), dtype=bool)
        self.is_choice[features.count : features.dimension] = True

    @classmethod
    def suiting(cls, problem: Problem, designs: Sequence[Mapping[str, Value]]) -> Self:
        """With the scales that the search guesses, unless the designs crowd in those."""

        def evenness(coordinates: Coordinates) -> float:
            least, low, high, most = np.quantile(coordinates.of(designs), [0, 0.25, 0.75, 1], 0)
            return float(np.sum((high - low) / np.maximum(most - least, 1e-300)))

        return max((cls(problem, guesses_scales=each) for each in (False, True)), key=evenness)

    def of(self, designs: Sequence[Mapping[str, Any]]) -> Array:
        """A row for each design. An uncertain input that a design lacks is NaN."""
        space, shape = self._space, (len(designs), self._space.dimension)
        with np.errstate(all="ignore"):
            places = self._features.encode(np.reshape([*map(space.encode, designs)], shape))
        more = []
        for column, name in self._circles.items():
            variable: Any = self._problem.variables[name]
            angles = 2 * np.pi * np.array([x[name] for x in designs]) / np.ptp(variable.ends)
            places[:, column] = _RADIUS * np.cos(angles)
            more.append(_RADIUS * np.sin(angles))
        for name, width in self._widths.items():
            more.append(np.array([x.get(name, np.nan) for x in designs]) / width)
        return np.column_stack([places, *more])

    def with_draws(self, places: Array, draws: Mapping[str, Array]) -> Array:
        """From places (q, D) to (q, S, D), with these values (q, S) of the uncertain inputs."""
        spread = np.repeat(places[:, None], next(iter(draws.values())).shape[1], axis=1)
        for name, values in draws.items():
            spread[..., self.names.index(name)] = values / self._widths[name]
        return spread

    def columns_of(self, inputs: Collection[str]) -> Indices:
        """The columns of these inputs."""
        return np.flatnonzero([name in inputs for name in self.names])
