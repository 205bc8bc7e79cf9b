"""Moving a point onto expression constraints that leave it no volume, as an equality does."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mfray.numerics import Array
from mfray.problem.axes import Axis
from mfray.problem.calculators import Values
from mfray.problem.operations import variables_of
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice
from mfray.problem.written import as_seen
from mfray.records import Value

X = dict[str, Value]
_DIFFERENCE = 1e-7  # of a variable's range
_SAME_NORMAL = 1e-5  # constraints at a smaller angle are one, written twice
_NEWTON_STEPS, _GRID_MOVES = 30, 60


class Projection:
    """The nearest point that meets these expressions, by Gauss-Newton steps on the violated ones.

    They are met to rounding, so an inequality is still never relaxed.
    """

    def __init__(self, problem: Problem, axes: Mapping[str, Axis], names: Sequence[str]) -> None:
        self._problem, self.names = problem, names
        used = variables_of(problem.expressions[name] for name in names)
        self._axes = {name: axis for name, axis in axes.items() if name in used}
        self._ends = {
            name: axis.variable.coordinate_bounds
            for name, axis in self._axes.items()
            if not axis.variable.discrete
        }
        self._last: tuple[X, X] = ({}, {})  # methods ask about a point several times in a row

    def __call__(self, x: X) -> X:
        """The nearest such point, or the same one if none is found."""
        if x != self._last[0]:
            found = self._by_continuous(x) or self._by_continuous(self._by_discrete(x))
            self._last = x, found or x
        return dict(self._last[1])

    def rounded(self, x: X) -> X:
        """The point as simulators see it. Where rounding breaks a limit, one variable makes up."""
        variables = self._problem.variables
        seen = as_seen(variables, x)
        if seen == x or not self._targets(seen) or self._targets(x):
            return seen
        mended = (as_seen(variables, self._newton(seen, [name]) or seen) for name in self._ends)
        return next((each for each in mended if not self._targets(each)), seen)

    def _targets(self, x: X) -> dict[str, float]:
        """The value that each violated expression should have."""
        values, targets = self._problem.expression_values(x), {}
        for name in self._problem.violated(values, self.names):
            constraint, value = self._problem.constraints[name], values[name] or 0.0
            lower, upper = constraint.limits
            is_exact = constraint.equals is not None
            targets[name] = (lower + upper) / 2 if is_exact else min(max(value, lower), upper)
        return targets

    def _residuals(self, x: X, targets: Mapping[str, float]) -> Array:
        expressions = (self._problem.expressions[name] for name in targets)
        values = np.array([*map(Values(x).of, expressions)], dtype=float)
        return np.asarray(values - list(targets.values()))

    def _by_continuous(self, x: X) -> X | None:
        """A variable on a bound or at zero is there for a reason, so it moves last."""
        if not (targets := self._targets(x)):
            return x
        inside = [name for name, ends in self._ends.items() if x[name] not in ends]
        in_use = [name for name in inside if x[name]]
        attempts = [inside, [*self._ends]]
        if len(in_use) > len(targets):
            attempts.insert(0, in_use)
        found = (self._newton(x, list(free)) for free in dict.fromkeys(map(tuple, attempts)))
        return next(filter(None, found), None)

    def _newton(self, x: X, free: list[str]) -> X | None:
        active: dict[str, float] = {}
        last_length = math.inf
        for _ in range(_NEWTON_STEPS + len(free)):
            if not (violated := self._targets(x)):
                return x
            size, active = len(active) - len(free), active | violated
            if not free or (step := self._step(x, free, active)) is None:
                return None
            for name, move in zip(list(free), step.tolist(), strict=True):
                lower, upper = self._ends[name]
                value = float(x[name]) + move
                x = x | {name: min(max(value, lower), upper) + 0.0}
                if not lower <= value <= upper:
                    free.remove(name)
            length = float(np.abs(step).max())
            if length >= last_length and size == len(active) - len(free):
                break
            last_length = length
        return None if self._targets(x) else x

    def _step(self, x: X, free: list[str], active: Mapping[str, float]) -> Array | None:
        """The shortest one, in shares of the ranges, that the linearised constraints ask for."""
        residuals, columns, widths = self._residuals(x, active), [], []
        for name in free:
            axis, value = self._axes[name], float(x[name])
            lower, upper = axis.sample_bounds
            widths.append(width := (upper - lower) * axis.slope(axis.coordinate_of(value)))
            share = _DIFFERENCE * (-1) ** (value + _DIFFERENCE * width > self._ends[name][1])
            moved = self._residuals(x | {name: value + share * width}, active)
            columns.append((moved - residuals) / share)
        jacobian = np.nan_to_num(np.transpose(columns), posinf=0, neginf=0)
        norms = np.linalg.norm(jacobian, axis=1)
        if not (np.isfinite(residuals + norms).all() and norms.any()):
            return None
        norms[norms == 0] = np.inf
        step = np.linalg.lstsq(jacobian / norms[:, None], -residuals / norms, rcond=_SAME_NORMAL)[0]
        return np.asarray(step * widths)

    def _by_discrete(self, x: X) -> X:
        """Greedy moves of one discrete variable at a time, for as long as the violation falls."""

        def violation(each: X) -> float:
            return self._problem.violation(self._problem.expression_values(each), self.names)

        for _ in range(_GRID_MOVES):
            best = min([x, *self._grid_moves(x)], key=violation) if violation(x) else x
            if best is x:
                break
            x = best
        return x

    def _grid_moves(self, x: X) -> list[X]:
        """Of 1, 8, 64 and so on steps either way, the shortest first."""
        moves = []
        for name, axis in self._axes.items():
            if axis.variable.discrete and not isinstance(axis.variable, Choice):
                (lower, upper), at = axis.sample_bounds, axis.coordinate_of(x[name])
                for length in 8.0 ** np.arange(math.log(max(upper - lower, 1), 8) + 1e-9):
                    moves += [(length, name, axis.value_at(at + s * length)) for s in (-1, 1)]
        return [x | {name: value} for _, name, value in sorted(moves, key=lambda each: each[0])]
