"""The coordinate along which methods move one variable."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfray.numerics import Array
from mfray.problem.variables import Choice, Integer, Real, Variable
from mfray.problem.written import Written
from mfray.records import Value


@dataclass(frozen=True)
class AxisTuning:
    """When a variable that has no `scale` is taken to have one."""

    decades: float = 1e3  # of its range to its start, or of its bounds to each other
    small_start: float = 100  # times below the range, if the bounds span those decades too
    only_positive: float = 1e12  # with no start, bounds so far apart just say "above zero"
    below_start: float = 10  # times below it, the axis turns linear toward a bound of zero
    wide_range: float = 1e5  # beside a start of zero, which is then taken to mean "about 1"
    least_ordered: int = 4  # numeric choices; fewer are as quickly tried one by one


AXES = AxisTuning()
_LOGARITHMIC = 1e-8  # of the nearest bound: a knee below which asinh is a logarithm to 16 digits
_KNOTS = 2000


class Axis:
    """A variable's own coordinate: its value, or its position on a grid or in a list.

    `is_guess` says that the study has not asked for this scale or order.
    """

    period = math.inf

    def __init__(self, variable: Variable, *, is_guess: bool = False) -> None:
        self.variable, self.is_guess = variable, is_guess
        self.lower, self.upper = map(self._stretched, variable.coordinate_bounds)

    def _stretched(self, coordinate: float) -> float:
        return coordinate

    def coordinate_of(self, value: Any) -> float:
        """The coordinate of a value."""
        return self._stretched(self.variable.coordinate_of(value))

    def value_at(self, coordinate: float) -> Value:
        """The nearest allowed value to a coordinate."""
        return self.variable.value_at(coordinate)

    def slope(self, coordinate: float) -> float:
        """The derivative of a continuous variable by its coordinate."""
        return 1.0

    @property
    def sample_bounds(self) -> tuple[float, float]:
        """The bounds, with an infinite one replaced by max(1, |start|) from the start."""
        variable, lower, upper = self.variable, self.lower, self.upper
        if isinstance(variable, Choice) or variable.start is None:
            return lower, upper
        radius = max(1.0, abs(variable.start))
        radius = 9 * variable.start if variable.scale == "log" else radius
        if variable.step:
            radius = max(1, math.floor(radius / variable.step))
        centre = variable.coordinate_of(variable.start)
        return (
            lower if math.isfinite(lower) else centre - radius,
            upper if math.isfinite(upper) else self._stretched(centre + radius),
        )

    @property
    def is_log_grid(self) -> bool:
        """Whether its steps are equal, but it is to be searched in logarithms."""
        variable = self.variable
        if isinstance(variable, Choice):
            return False
        return variable.discrete and variable.scale == "log" and not variable.values

    @property
    def middle(self) -> float:
        """Where it starts if the study does not say."""
        if self.is_log_grid and (spacing := self.spacing):
            return float(spacing.coordinates_of(spacing.of(np.array(self.sample_bounds)).mean()))
        return sum(end / 2 for end in self.sample_bounds)

    @property
    def spacing(self) -> "Spacing | None":
        """That of a discrete variable, unless its steps are all alike."""
        variable = self.variable
        if isinstance(variable, Choice) or not variable.discrete:
            return None
        knots: Array = np.arange(len(variable.values), dtype=float)
        if self.is_log_grid:
            count = min(self.upper - self.lower, 1e15) + 1
            knots = np.unique(np.geomspace(1, count, _KNOTS).round()) - 1 + self.lower
        if not len(knots):
            return None
        numbers = np.array([variable.value_at(knot) for knot in knots.tolist()], dtype=float)
        is_log = variable.scale == "log" or (not variable.scale and _is_geometric(numbers))
        return Spacing(knots, np.log(numbers) if is_log else numbers)


class StretchedAxis(Axis):
    """The coordinate asinh(value / knee): logarithmic beyond the knee, and linear across zero."""

    def __init__(self, variable: Real, knee: float, *, is_guess: bool = False) -> None:
        self.knee = knee
        super().__init__(variable, is_guess=is_guess)
        given = (*variable.coordinate_bounds, variable.start)
        self._given = {self._stretched(each): each for each in given if each is not None}

    def _stretched(self, coordinate: float) -> float:
        if abs(coordinate) < 1e8 * self.knee:
            return math.asinh(coordinate / self.knee)
        return math.copysign(math.log(2 * abs(coordinate)) - math.log(self.knee), coordinate)

    def value_at(self, coordinate: float) -> Value:
        """Rounded to 13 digits, so that a value comes back unchanged from its coordinate."""
        coordinate = min(max(coordinate, self.lower), self.upper)
        value = self.slope(coordinate) * math.tanh(coordinate)
        return self.variable.value_at(self._given.get(coordinate, float(f"{value:.13g}")))

    def slope(self, coordinate: float) -> float:
        size, knee = abs(coordinate), math.log(self.knee / 2)
        return math.exp(min(knee + size, 700)) + math.exp(knee - size)

    @property
    def middle(self) -> float:
        if not self.is_guess:
            return super().middle
        return self._stretched(sum(self.variable.coordinate_bounds) / 2)


class PeriodicAxis(Axis):
    """It goes on for a period beyond either bound, so that steps pass them. Points lie between."""

    def __init__(self, variable: Real | Integer) -> None:
        super().__init__(variable)
        self._first, self.period = (
            self.lower,
            (variable.ends[1] - variable.ends[0]) / (variable.step or 1),
        )
        self.period = round(self.period, 9) if variable.step else self.period
        beyond = math.ceil(self.period) if variable.discrete else self.period
        self.lower, self.upper = self.lower - beyond, self.upper + beyond

    def _wrapped(self, coordinate: float) -> float:
        """A coordinate within the period stays exactly as it is."""
        return coordinate - self.period * math.floor((coordinate - self._first) / self.period)

    def coordinate_of(self, value: Any) -> float:
        return self._wrapped(super().coordinate_of(value))

    def value_at(self, coordinate: float) -> Value:
        return super().value_at(
            self._wrapped(round(coordinate) if self.variable.discrete else coordinate)
        )

    @property
    def sample_bounds(self) -> tuple[float, float]:
        return self.variable.coordinate_bounds


@dataclass(frozen=True)
class Spacing:
    """Where models place a discrete variable's coordinates: a piecewise linear map."""

    knots: Array
    positions: Array

    def of(self, coordinates: Array) -> Array:
        """The positions of these coordinates."""
        return np.asarray(np.interp(coordinates, self.knots, self.positions))

    def coordinates_of(self, positions: Array) -> Array:
        """The coordinates at these positions, not yet rounded."""
        return np.asarray(np.interp(positions, self.positions, self.knots))

    def step_at(self, coordinate: float) -> float:
        """The mean distance to the neighbours."""
        ends = np.clip(coordinate + np.array([-1, 1]), self.knots[0], self.knots[-1])
        return float(np.diff(self.of(ends))[0] / np.diff(ends)[0])


def axis_of(
    variable: Variable, *, guesses_scale: bool, guesses_order: bool, wraps: bool = False
) -> Axis:
    """The axis that the study asks for, or else the one that the variable's numbers suggest."""
    if wraps and not isinstance(variable, Choice) and variable.periodic:
        return PeriodicAxis(variable)
    if guesses_order and isinstance(variable, Written):
        variable = variable.on_grid
    if isinstance(variable, Choice):
        numbers: list[Any] = [each for each in variable.choices if type(each) in (int, float)]
        if guesses_order and len(numbers) == len(variable.choices) >= AXES.least_ordered:
            start = None if variable.start is None else float(variable.start)
            return Axis(Real(values=tuple(numbers), start=start), is_guess=True)
    elif isinstance(variable, Real) and not variable.discrete:
        if variable.scale == "log":
            return StretchedAxis(variable, _below(variable.coordinate_bounds[0]))
        if guesses_scale and not variable.scale and (knee := _guessed_knee(variable)):
            return StretchedAxis(variable, knee, is_guess=True)
    return Axis(variable)


def _guessed_knee(variable: Real) -> float | None:
    (lower, upper), start = variable.coordinate_bounds, variable.start
    width, (near, far) = upper - lower, sorted([abs(lower), abs(upper)])
    if math.isinf(width):
        return None
    if lower > 0 or upper < 0:
        is_small = (
            far < AXES.only_positive * near
            if start is None
            else AXES.small_start * abs(start) <= width
        )
        return _below(near) if is_small and far >= AXES.decades * near else None
    size = abs(start) if start else 1.0 if start == 0 and width >= AXES.wide_range else math.inf
    if AXES.decades * size > width:
        return None
    return size if near else size / AXES.below_start


def _below(bound: float) -> float:
    return max(_LOGARITHMIC * bound, 1e-320)


def _is_geometric(numbers: Array) -> bool:
    """Whether the steps are more alike in logarithms, as those of most catalogues are."""
    if numbers[0] <= 0:
        return False
    linear, logarithmic = (
        np.log(np.diff(each) + 1e-300).std() for each in (numbers, np.log(numbers))
    )
    return bool(logarithmic < linear)
