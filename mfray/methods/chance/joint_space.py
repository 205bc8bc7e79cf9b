"""The joint space as the processes see it."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array
from mfray.problem.outputs import Outputs
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Stage, Value


class JointSpace:
    """The space of *designs* (rows of coordinates) and *samples* (rows of uncertain inputs)."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self.cheap = {
            name: stage for name in problem.simulators if (stage := _cheap(problem, name))
        }
        self.problem, self.space, self.outputs = problem, space, Outputs(problem)
        self.width = np.maximum(self.space.sample_upper - self.space.sample_lower, 1e-300)
        shares = np.outer([0.05, 0.5, 0.95], np.ones(len(problem.uncertain)))
        low, self._middle, high = self.samples_at(shares)
        self._spread = high - low
        self.constraints = [name for name in problem.constraints if name in problem.simulator_of]

    def samples_at(self, shares: Array) -> Array:
        """The samples at these quantiles of each input."""
        shares = np.clip(shares, 1e-12, 1 - 1e-12)
        inputs = zip(self.problem.uncertain.values(), shares.T, strict=True)
        return np.column_stack([each.quantiles(column) for each, column in inputs])

    def quasi_random(self, count: int, rng: np.random.Generator) -> Array:
        """Samples from a scrambled Sobol sequence."""
        return self.samples_at(qmc.Sobol(len(self._middle), rng=rng).random(count))

    def x(self, designs: Array, is_cheap: Array | float = 0.0) -> Array:
        """The designs as the processes take them: ranges of 1, and a column for each choice.

        A cheap fidelity lies aside in one more column, so its length says how well it follows.
        """
        space, designs = self.space, np.atleast_2d(designs)
        if self.problem.conditions.stand_ins:  # an inactive variable tells no designs apart
            designs = np.array([space.encode(space.decode(space.snap(each))) for each in designs])
        shares = (designs - space.sample_lower) / self.width
        for index, spacing in space.spacings.items():
            first, last = spacing.of(np.array([space.sample_lower, space.sample_upper])[:, index])
            shares[:, index] = (spacing.of(designs[:, index]) - first) / (last - first)
        columns = [shares[:, ~space.unordered]]
        for index in np.flatnonzero(space.unordered).tolist():
            columns.append((designs[:, [index]] == np.arange(space.upper[index] + 1)) / np.sqrt(2))
        columns = columns if space.dimension else [np.zeros(len(designs))]
        if self.cheap:
            columns.append(CHANCE.cheap_distance * np.broadcast_to(is_cheap, len(designs)))
        return np.column_stack(columns)

    def u(self, samples: Array) -> Array:
        """The samples as the processes take them: centred, scaled, and with tails drawn in."""
        scaled = (np.atleast_2d(samples) - self._middle) / self._spread
        return np.asarray(CHANCE.tail * np.arcsinh(scaled / CHANCE.tail))

    def allowed(self, designs: Array) -> Array:
        """The designs that no expression excludes."""
        if not self.outputs.expressions.any():
            return designs
        values = (self.problem.expression_values(self.space.decode(each)) for each in designs)
        return designs.compress([self.problem.violation(each) == 0 for each in values], axis=0)

    def inputs(self, design: Sequence[float] | Array, sample: Array) -> dict[str, Value]:
        """A design and a sample as a simulator's inputs, by name."""
        uncertain = zip(self.problem.uncertain, sample.tolist(), strict=True)
        return self.space.decode(design) | dict(uncertain)


def _cheap(problem: Problem, name: str) -> Stage | None:
    """Its dearest fidelity that is cheap enough, or without declared costs its first."""
    simulator = problem.simulators[name]
    if not (simulator.last and problem.required[name]) or simulator.needs:
        return None
    costs = simulator.costs or [float(at != simulator.first) for at in range(simulator.last + 1)]
    levels = [at for at in simulator.listed_levels[:-1] if costs[at] <= CHANCE.cheap * costs[-1]]
    return Stage(name, levels[-1]) if levels else None
