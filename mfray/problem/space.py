"""The free variables as a box of coordinates, which is how methods see them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from mfray.numerics import Array, Mask
from mfray.problem.axes import axis_of
from mfray.problem.problem import Problem
from mfray.problem.projection import Projection
from mfray.problem.variables import Choice
from mfray.problem.written import Written, WrittenInteger, as_seen
from mfray.records import Point, Value

_VOLUME_SAMPLES = 200  # if expressions exclude them all, they leave next to no volume


class Space:
    """The box of the free variables, in coordinate vectors of shape (dimension,).

    A method may have it guess scales and orders (see `axis_of`), keep points on equalities, and
    wrap periodic variables around.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        guesses_scale: bool = False,
        guesses_order: bool = False,
        keeps_equalities: bool = False,
        wraps: bool = False,
    ) -> None:
        self._problem, self._keeps_equalities = problem, keeps_equalities
        self.axes = axes = [
            axis_of(variable, guesses_scale=guesses_scale, guesses_order=guesses_order, wraps=wraps)
            for name, variable in problem.variables.items()
            if name not in problem.constants
        ]
        self.names = [name for name in problem.variables if name not in problem.constants]
        self.dimension = len(axes)
        ends = np.reshape([(a.lower, a.upper, *a.sample_bounds) for a in axes], (len(axes), 4))
        self.lower, self.upper = ends[:, 0].copy(), ends[:, 1].copy()
        self.sample_lower, self.sample_upper = ends[:, 2].copy(), ends[:, 3].copy()
        self.discrete = np.array([axis.variable.discrete for axis in axes], dtype=bool)
        self.unordered = np.array([isinstance(axis.variable, Choice) for axis in axes], dtype=bool)
        self.periods = np.array([axis.period for axis in axes], dtype=float)
        self.log_grids = np.array([axis.is_log_grid for axis in axes], dtype=bool)
        kinds = map(type, problem.variables.values())
        self._is_rounded = any(kind in (Written, WrittenInteger) for kind in kinds)
        self.spacings = {at: each for at, axis in enumerate(axes) if (each := axis.spacing)}

    @property
    def middle(self) -> Array:
        """The middle of each range, not yet snapped."""
        return np.array([axis.middle for axis in self.axes])

    @property
    def start(self) -> Array | None:
        """The study's start, if any variable has one. The others begin mid-range."""
        if self.dimension and all(axis.variable.start is None for axis in self.axes):
            return None
        start = self.middle
        for index, axis in enumerate(self.axes):
            if axis.variable.start is not None:
                start[index] = axis.coordinate_of(axis.variable.start)
        return self.snap(start)

    @cached_property
    def size(self) -> float:
        """How many points there are; infinite if any variable is continuous or unbounded."""
        if not self.discrete.all():
            return math.inf
        return math.prod(np.minimum(self.upper - self.lower + 1, self.periods).tolist(), start=1.0)

    def steps(self, origin: Array, places: Array) -> Array:
        """From one place to others, the short way round."""
        return shortest(places - origin, self.periods)

    def snap(self, coordinates: Array) -> Array:
        """The nearest allowed coordinates, for one vector or for rows of them."""
        rounded = np.where(self.discrete, np.round(coordinates), coordinates)
        return np.clip(rounded, self.lower, self.upper)

    def spread(self, places: Array, lower: Array, upper: Array) -> Array:
        """Places (p, n) that are uniform in this box, as the variables' scales would have them.

        A guessed scale may be wrong, so every second row is uniform in that variable's values.
        """
        places = places.copy()
        shares = np.clip((places - lower) / np.maximum(upper - lower, 1e-300), 0, 1)
        for index, axis in enumerate(self.axes):
            ends = np.array([lower[index], upper[index]])
            if axis.is_log_grid:
                spacing = self.spacings[index]
                positions = np.interp(shares[:, index], [0, 1], spacing.of(ends))
                places[:, index] = spacing.coordinates_of(positions)
            elif axis.is_guess and not self.discrete[index]:
                values = np.interp(
                    shares[1::2, index], [0, 1], [*map(float, map(axis.value_at, ends))]
                )
                places[1::2, index] = [*map(axis.coordinate_of, values)]
        return places

    def neighbours(self, place: Array, index: int, *, guessed: bool = False) -> list[Array]:
        """Every other choice of one discrete variable, or a step either way, bounds aside.

        With `guessed`, an order that is only guessed counts for none, but the nearest come first.
        """
        values = place[index] + np.array([-1, 1])
        if self.unordered[index]:
            values = np.arange(self.upper[index] + 1)
        elif guessed and self.axes[index].is_guess:
            values = np.arange(self.upper[index] + 1)
            values = values[np.argsort(abs(values - place[index]), kind="stable")]
        axis = np.arange(self.dimension) == index
        return [np.where(axis, value, place) for value in values if value != place[index]]

    def slopes(self, place: Array) -> Array:
        """The derivative of each continuous variable by its coordinate, shape (n,)."""
        return np.array([axis.slope(at) for axis, at in zip(self.axes, place, strict=True)])

    def values_at(self, coordinates: Iterable[float]) -> dict[str, Value]:
        """The value of every variable, fixed ones too, at exactly these coordinates."""
        free = zip(self.names, self.axes, coordinates, strict=True)
        values = {name: axis.value_at(float(at)) for name, axis, at in free}
        values |= self._problem.constants
        return {name: values[name] for name in self._problem.variables}

    def decode(self, coordinates: Iterable[float]) -> dict[str, Value]:
        """The point that these coordinates stand for: their values, projected and rounded."""
        canonical = self._problem.conditions.canonical
        x = canonical(self.values_at(coordinates))
        if self.projection is not None and x != self._given_start:
            x = canonical(self.projection(x))
        if not self._is_rounded:
            return x
        seen = (
            self.projection.rounded(x) if self.projection else as_seen(self._problem.variables, x)
        )
        return canonical(seen)

    def encode(self, x: Mapping[str, Value]) -> Array:
        """The coordinates of a point's values."""
        return np.array([a.coordinate_of(x[n]) for n, a in zip(self.names, self.axes, strict=True)])

    def projected(self, place: Array) -> Array:
        """The coordinates of the point that these stand for."""
        is_plain = self.projection is None and not self._problem.conditions.stand_ins
        return place if is_plain and not self._is_rounded else self.encode(self.decode(place))

    def resolutions_at(self, place: Array) -> Array:
        """The step that its number format leaves each continuous variable here, or else 0."""
        steps = np.zeros(self.dimension)
        for index, axis in enumerate(self.axes if self._is_rounded else ()):
            if isinstance(variable := axis.variable, Written) and not variable.discrete:
                value = float(axis.value_at(place[index]))
                steps[index] = variable.resolution_at(value) / axis.slope(place[index])
        return steps

    def inactive(self, point: Point) -> Mask:
        """The variables that do not exist at this point."""
        return np.isin(self.names, [*self._problem.conditions.inactive(point.x)])

    @cached_property
    def _given_start(self) -> dict[str, Value] | None:
        """It is evaluated as it is, if that is allowed."""
        x = None if self.start is None else self.values_at(self.start)
        return None if x is None or self._problem.excludes(x) else x

    @cached_property
    def projection(self) -> Projection | None:
        """Onto the expressions that no step or sample would meet by luck, if there are any."""
        problem, box = self._problem, (self.sample_lower, self.sample_upper)
        hard = [name for name in problem.expressions if name in problem.unrelaxable]
        names = [*problem.expressions] if self._keeps_equalities else hard
        if not (names and self.dimension):
            return None
        if names == hard:
            samples = np.random.default_rng(0).uniform(*box, (_VOLUME_SAMPLES, self.dimension))
            samples = self.snap(self.spread(samples, *box))
            if not all(problem.excludes(self.values_at(each)) for each in samples):
                return None
        return Projection(problem, dict(zip(self.names, self.axes, strict=True)), names)


def shortest(steps: Array, periods: Array) -> Array:
    """The same steps (..., n), less whole periods. An infinite one is none."""
    if (wraps := np.isfinite(periods)).any():
        steps = np.array(steps, dtype=float)
        steps[..., wraps] -= periods[wraps] * np.round(steps[..., wraps] / periods[wraps])
    return steps


class Locations:
    """The coordinates of a run's points, each worked out once."""

    def __init__(self, space: Space, points: Sequence[Point]) -> None:
        self._space, self._points = space, points
        self._rows = np.empty((64, space.dimension))
        self._filled = 0

    @property
    def all(self) -> Array:
        """Every point's coordinates, of shape (points, dimension). Row i is point i + 1."""
        count = len(self._points)
        if count > len(self._rows):
            self._rows = np.resize(self._rows, (2 * count, self._space.dimension))
        for index in range(self._filled, count):
            place = self._space.encode(self._points[index].x)
            # Steering may have narrowed the bounds since.
            self._rows[index] = np.clip(place, self._space.lower, self._space.upper)
        self._filled = count
        return self._rows[:count]

    def of(self, point: Point) -> Array:
        """One point's coordinates, of shape (dimension,)."""
        return np.asarray(self.all[point.number - 1])

    def of_all(self, points: Iterable[Point]) -> Array:
        """These points' coordinates, a row each."""
        return self.all[[point.number - 1 for point in points]]
