"""The part of the box where the expressions hold, for many points at once.

A *share* is a position in a variable's range from 0 to 1, on its own scale. Arrays have a row for
each variable and a column for each point.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from mfray.methods.sweep.subset_simulation import Population, excess_of
from mfray.methods.sweep.tuning import SWEEP
from mfray.numerics import Array, Mask
from mfray.problem import chains
from mfray.problem.axes import Axis, StretchedAxis
from mfray.problem.calculators import Columns
from mfray.problem.operations import Reduction, variables_of
from mfray.problem.problem import Problem
from mfray.problem.space import Space

_ROUNDING = 1e-12  # of an expression's typical size


def places_of(space: Space, rows: Sequence[int], shares: Array, *, to_ends: bool = False) -> Array:
    """The coordinates. The end values of a grid are as likely as the others, unless `to_ends`."""
    is_even = space.discrete[rows] & ~space.log_grids[rows]
    margins = np.where(is_even & (not to_ends), 0.5, 0.0)
    lower, upper = space.sample_lower[rows] - margins, space.sample_upper[rows] + margins
    places = lower[:, None] + shares * (upper - lower)[:, None]
    for at in np.flatnonzero(space.log_grids[rows]).tolist():
        spacing = space.spacings[rows[at]]
        ends = spacing.of(np.array([lower[at], upper[at]]))
        places[at] = spacing.coordinates_of(np.interp(shares[at], [0, 1], ends))
    places[space.discrete[rows]] = places[space.discrete[rows]].round()
    return np.asarray(places.clip(space.lower[rows, None], space.upper[rows, None], out=places))


def is_active(problem: Problem, name: str, places: Mapping[str, Array]) -> Mask:
    """Where a variable exists, given the coordinates of the free variables that decide it."""
    found = np.ones((), dtype=bool)
    for each in (name, *_parents(problem, name)):
        for parent, wanted in problem.variables[each].when.items():
            if parent in problem.constants:
                found = found & (problem.constants[parent] in wanted)
            else:
                coordinates = [*map(problem.variables[parent].coordinate_of, wanted)]
                found = found & np.isin(places[parent], coordinates)
    return found


class Region:
    """Where the expressions of these `names` hold. They depend on these `rows` of the space."""

    def __init__(self, problem: Problem, space: Space, names: list[str], rows: list[int]) -> None:
        self._problem, self.space, self.names, self.rows = problem, space, names, rows
        self._row_of = {space.names[row]: at for at, row in enumerate(rows)}
        used = variables_of(problem.expressions[name] for name in names)
        self._fixed = {n: float(problem.constants[n]) for n in used if n in problem.constants}
        self._readers = {
            n: _Reader(space.axes[rows[self._row_of[n]]]) for n in used - {*self._fixed}
        }
        self._limits = np.transpose([problem.constraints[name].limits for name in names])[..., None]
        self._probes = self._at_shares(np.random.default_rng(0).random((len(rows), SWEEP.trials)))
        # On a grid, many points lie exactly on a limit, but for rounding.
        if space.discrete[rows].all():
            self._limits = self._forgiving_limits

    def holds(self, shares: Array) -> Mask:
        """Whether all expressions hold at each point."""
        return _holds(self._at_shares(shares), self._limits)

    def holds_on_grid(self, places: Array) -> Mask:
        """The same for coordinates, which may well lie on a limit."""
        return _holds(self._at_places(places), self._forgiving_limits)

    @cached_property
    def is_small(self) -> bool:
        return bool(_holds(self._probes, self._limits).mean() < SWEEP.least_share)

    def population(self, rng: np.random.Generator) -> Array:
        """Shares that are uniform in it, or very near it if it is a surface, if it has any."""
        if self.is_small:
            continuous = ~self.space.discrete[self.rows]
            return Population(self._at_shares, self._limits, continuous, rng).settled()
        found: list[Array] = []
        while sum(each.shape[1] for each in found) < SWEEP.population:
            trials = rng.random((len(self.rows), SWEEP.trials))
            found.append(trials[:, self.holds(trials)])
        return np.hstack(found)

    @cached_property
    def _forgiving_limits(self) -> Array:
        sizes = np.median(np.abs(np.nan_to_num(self._probes, posinf=0, neginf=0)), axis=1)
        return np.asarray(self._limits + _ROUNDING * np.array([-sizes, sizes])[..., None])

    def _at_shares(self, shares: Array) -> Array:
        return self._at_places(places_of(self.space, self.rows, shares))

    def _at_places(self, places: Array) -> Array:
        """The expressions' values, in which an inactive variable has its stand-in."""
        x: dict[str, Array | float] = dict(self._fixed)
        by_name = dict(zip(self._row_of, places, strict=True))
        for name, reader in self._readers.items():
            x[name] = reader.values(by_name[name])
            if (stand_in := self._problem.conditions.stand_ins.get(name)) is not None:
                x[name] = np.where(is_active(self._problem, name, by_name), x[name], stand_in)
        columns, values = Columns(x), np.empty((len(self.names), places.shape[1]))
        for row, name in zip(values, self.names, strict=True):
            row[:] = columns.of(self._problem.expressions[name])
        return values


class _Reader:
    """`Axis.value_at` for arrays, exact to rounding."""

    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        # An even grid is linear between its ends.
        knots = range(len(axis.variable.values)) or axis.sample_bounds
        self._table = np.array([(at, axis.value_at(at)) for at in knots], dtype=float).T

    def values(self, coordinates: Array) -> Array:
        if isinstance(self._axis, StretchedAxis):  # which is logarithmic in a sweep
            return np.asarray(np.exp(coordinates + math.log(self._axis.knee / 2)))
        if self._axis.variable.discrete:
            return np.asarray(np.interp(coordinates, *self._table))
        return coordinates


def regions_of(problem: Problem, space: Space) -> list[Region]:
    """One for each group of expressions that share variables. Each can be filled on its own."""
    row_of = {name: row for row, name in enumerate(space.names)}
    groups = DisjointSet(range(space.dimension))

    def join(member: str | Reduction, variables: Sequence[str]) -> None:
        groups.add(member)
        for name in variables:
            for each in (name, *_parents(problem, name)):
                if each in row_of:
                    groups.merge(member, row_of[each])

    for name, expression in problem.expressions.items():
        own, reductions = expression.parts
        join(name, [*own])
        for reduction in reductions:
            if reduction not in groups:
                join(reduction, [*reduction.variables])
            groups.merge(name, reduction)
    found: dict[object, tuple[list[str], list[int]]] = {}
    for name in problem.expressions:
        found.setdefault(groups[name], ([], []))[0].append(name)
    for row in range(space.dimension):
        if groups[row] in found:
            found[groups[row]][1].append(row)
    return [Region(problem, space, names, rows) for names, rows in found.values() if rows]


def _parents(problem: Problem, name: str) -> list[str]:
    """The variables that decide whether this one is active."""
    return chains.ancestors(lambda each: problem.variables[each].when, name)


def _holds(values: Array, limits: Array) -> Mask:
    return np.asarray(~excess_of(values, limits).any(axis=0))
