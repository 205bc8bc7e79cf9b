"""The coordinates that the models work in."""

import math

import numpy as np

from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.problem.axes import AXES, Axis
from mfray.problem.problem import Problem
from mfray.problem.space import Space, shortest
from mfray.problem.variables import Choice
from mfray.records import Value


class Features:
    """A column of range 1 for each ordered variable, and then one for each value of a choice."""

    def __init__(self, problem: Problem, space: Space, may_take_logs: bool = True) -> None:
        self.problem, self.space = problem, space
        self.choice_height = SEARCH.choice_distance / math.sqrt(2)
        self.ordered = ordered = ~space.unordered
        lower, upper = space.sample_lower[ordered], space.sample_upper[ordered]
        axes = [axis for axis in space.axes if not isinstance(axis.variable, Choice)]
        is_open = [
            type(axis) is Axis and not getattr(axis.variable, "scale", None) for axis in axes
        ]
        is_wide = (upper >= SEARCH.log_ratio * lower) & (upper < AXES.only_positive * lower)
        self._is_log = (lower > 0) & is_wide & np.array(is_open, dtype=bool) & may_take_logs
        # Far beyond its start, a variable without a bound has no scale but its own size.
        is_endless = np.isinf(space.upper - space.lower)[ordered] & ~space.discrete[ordered]
        is_endless &= np.array(is_open, dtype=bool) & ~self._is_log & may_take_logs
        self._knees = np.where(is_endless, AXES.decades * np.maximum(-lower, upper), np.inf)
        self._spacings = {int(ordered[:at].sum()): each for at, each in space.spacings.items()}
        self._widths = self._warped(upper) - self._warped(lower)
        self._widths[self._widths <= 0] = 1.0
        # With no upper bound, the start alone gives the scale: it is half the range.
        self._widths[self._is_log & np.isinf(space.upper[ordered])] = 2.0
        self.lower, self.upper = (
            self._warped(end[ordered]) / self._widths for end in (space.lower, space.upper)
        )
        self.discrete, self.count = space.discrete[ordered], int(ordered.sum())
        self._choices = np.flatnonzero(space.unordered)
        self.dimension = self.count + int((space.upper[self._choices] + 1).sum())
        self.periods = np.full(self.dimension, np.inf)
        self.periods[: self.count] = space.periods[ordered] / self._widths
        self.is_held = np.append(self.discrete, np.ones(self.dimension - self.count, dtype=bool))
        names = np.array(space.names)[ordered]
        used = {name for each in problem.expressions.values() for name in each.variables}
        self.in_expressions = np.flatnonzero([name in used for name in names])
        self._among_variables = np.flatnonzero(np.isin([*problem.variables], names))
        self.variable_of = np.append(  # each feature's position in the space
            np.flatnonzero(ordered),
            np.repeat(self._choices, space.upper[self._choices].astype(int) + 1),
        ).astype(int)

    def foreign_to(self, output: str) -> list[int]:
        """The features that an output's simulator has not among its inputs."""
        owner = self.problem.simulator_of.get(output)
        own = self.problem.inputs_of(owner) if owner else self.space.names
        return np.flatnonzero(~np.isin(self.space.names, own)[self.variable_of]).tolist()

    def _warped(self, values: Array) -> Array:
        warped = np.where(self._is_log, np.log(np.where(self._is_log, values, 1.0)), values)
        if (is_far := np.abs(warped) > self._knees).any():
            far, knees = warped[is_far], np.broadcast_to(self._knees, warped.shape)[is_far]
            warped[is_far] = np.sign(far) * knees * (1 + np.log(np.abs(far) / knees))
        for column, spacing in self._spacings.items():
            warped[..., column] = spacing.of(values[..., column])
        return warped

    def encode(self, places: Array) -> Array:
        """From coordinates of shape (..., n) to features of shape (..., dimension)."""
        columns = [self._warped(places[..., self.ordered]) / self._widths]
        for index in self._choices:
            is_chosen = places[..., index, None] == np.arange(self.space.upper[index] + 1)
            columns.append(is_chosen * self.choice_height)
        return np.concatenate(columns, axis=-1)

    def decode(self, features: Array) -> Array:
        """The coordinates of one vector, with discrete variables not yet rounded."""
        space, values = self.space, features[: self.count] * self._widths
        place, start = np.zeros(space.dimension), self.count
        values = np.where(self._is_log, np.exp(np.minimum(values, 690)), values)
        if (is_far := np.abs(values) > self._knees).any():
            far, knees = values[is_far], self._knees[is_far]
            values[is_far] = np.sign(far) * knees * np.exp(np.minimum(abs(far) / knees - 1, 230))
        for column, spacing in self._spacings.items():
            values[column] = spacing.coordinates_of(values[column])
        values = np.where(features[: self.count] <= self.lower + 1e-12, -np.inf, values)
        place[self.ordered] = np.where(features[: self.count] >= self.upper - 1e-12, np.inf, values)
        for index in self._choices:
            end = start + int(space.upper[index]) + 1
            place[index], start = features[start:end].argmax(), end
        return np.clip(place, space.lower, space.upper)

    def steps(self, origin: Array, features: Array) -> Array:
        """From one vector to others, the short way round."""
        return shortest(features - origin, self.periods)

    def is_discrete(self, step: Array) -> bool:
        """Whether a step in features moves any discrete variable."""
        return bool((np.abs(step[self.is_held]) > 1e-12).any())

    def grid_steps(self, place: Array) -> Array:
        """The length of each feature's shortest move from here: 0 if it is continuous."""
        choices = [self.choice_height] * (self.dimension - self.count)
        return np.append(self.discrete / self.slopes(place), choices)

    def resolutions(self, place: Array) -> Array:
        """As `Space.resolutions_at`."""
        steps = self.space.resolutions_at(place)[self.ordered] / self.slopes(place)
        return np.pad(steps, (0, self.dimension - self.count))

    def grid_step(self, place: Array) -> float:
        """The typical length of the shortest discrete moves from here, or 0 if there are none."""
        steps = np.minimum(1 / self.slopes(place)[self.discrete], SEARCH.choice_distance)
        steps = np.append(steps, [SEARCH.choice_distance] * len(self._choices))
        return float(np.median(steps)) if len(steps) else 0.0

    def slopes(self, place: Array) -> Array:
        """Of each ordered coordinate by its feature."""
        values = place[self.ordered]
        slopes = np.where(self._is_log, values, np.maximum(np.abs(values) / self._knees, 1))
        for column, spacing in self._spacings.items():
            slopes[column] = 1 / spacing.step_at(values[column])
        return np.asarray(self._widths * slopes)

    def ranges(self, place: Array) -> Array:
        """Of each ordered feature: 1, or its own size here if it has no bound and that is more."""
        sizes = np.abs(place[self.ordered]) / self.slopes(place)
        return np.where(np.isinf(self._knees), 1.0, np.maximum(sizes, 1))

    def _relaxed(self, features: Array) -> dict[str, Value]:
        """With discrete numbers between their steps, as a relaxed subproblem needs them."""
        space, place = self.space, self.decode(features)
        x = space.values_at(place)
        for index in np.flatnonzero(place != space.snap(place)):
            below, share = divmod(place[index], 1)
            low, high = (float(space.axes[index].value_at(below + up)) for up in (0, 1))
            x[space.names[index]] = low + share * (high - low)
        return x

    def expression_values(self, features: Array) -> dict[str, float | None]:
        """Those of the constraints on the variables alone."""
        return self.problem.expression_values(self._relaxed(features))

    def numbers(self, features: Array) -> tuple[Array, Array]:
        """All variables' values (v,), with NaN for words, and their gradients (v, d)."""
        moves = np.zeros(self.dimension)
        moves[: self.count] = np.where(features[: self.count] + 1e-7 < self.upper, 1e-7, -1e-7)
        ends = (self._relaxed(at).values() for at in (features, features + moves))
        here, moved = np.array([[np.nan if isinstance(v, str) else v for v in x] for x in ends])
        slopes, own = np.zeros((len(here), self.dimension)), self._among_variables
        slopes[own, np.arange(self.count)] = (moved - here)[own] / moves[: self.count]
        return here, slopes
