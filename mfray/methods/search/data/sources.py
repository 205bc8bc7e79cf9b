"""What one output's values at several sources say of how to model it."""

from dataclasses import dataclass

import numpy as np

from mfray.numerics import Array, Indices, Mask

Aliases = dict[int, int | None]
TELLING_VALUES = 3  # from which a source may count as exact, constant or wrong


def merged(
    values: Array, limits: Array, misleading: float, *, is_exact: bool
) -> tuple[Array, Aliases]:
    """Values (s, p) by source, the truth first, and the alias of each source that is taken out.

    A source that has always been exact joins the truth, as all do with `is_exact`. Its alias is 0.
    One that is constant, or that lies, is left out. Its alias is None. A lie is an error of more
    than the share `misleading` of its range.
    """
    values, truth = values.copy(), values[0]
    aliases: Aliases = {}
    for source in range(1, len(values)):
        paired, known = np.isfinite(values[source] + truth), values[source]
        low, true, known = known[paired], truth[paired], known[np.isfinite(known)]
        is_constant = len(known) >= TELLING_VALUES and not np.ptp(known)
        # Only different values show it exact: a plateau proves nothing.
        if is_exact or (len(set(true)) >= TELLING_VALUES and np.allclose(low, true, 1e-12, 0)):
            values[0], aliases[source] = np.where(np.isnan(values[0]), values[source], values[0]), 0
        elif (
            is_constant
            or is_erratic(low, true, limits)
            or relative_error(low, true, known) > misleading
        ):
            aliases[source] = None
    values[list(aliases)] = np.nan
    return values, aliases


def merged_vector(values: Array, misleading: float) -> tuple[Array, Aliases]:
    """The same for values (s, p, k), by a blend of the entries. A row needs them all."""
    values = np.where(np.isfinite(values).all(axis=2, keepdims=True), values, np.nan)
    ranges = np.fmax.reduce(values, axis=(0, 1)) - np.fmin.reduce(values, axis=(0, 1))
    weights = (1.5 + np.cos(np.arange(len(ranges)))) / np.where(ranges > 1e-300, ranges, np.inf)
    aliases = merged(values @ weights, np.array([-np.inf, np.inf]), misleading, is_exact=False)[1]
    for source, alias in aliases.items():
        if alias == 0:
            values[0] = np.where(np.isnan(values[0]), values[source], values[0])
        values[source] = np.nan
    return values, aliases


def is_erratic(low: Array, true: Array, limits: Array) -> bool:
    """Whether it is exact at some places, and at others makes up or doubles a violation.

    That fits no model of a discrepancy. One value in common may be a floor or a ceiling.
    """
    cheap_excess, excess = (np.maximum(limits[0] - each, each - limits[1]) for each in (low, true))
    is_overstated = cheap_excess > 2 * np.maximum(excess, 0)
    return bool(is_overstated.any()) and len(set(true[(low == true) & (excess != 0)])) > 1


def relative_error(low: Array, true: Array, known: Array) -> float:
    """Of its most plausible multiple, for its range. A large one would bend the shared kernel."""
    if len(true) < TELLING_VALUES or not np.ptp(low):
        return 0.0
    low, true = low - low.mean(), true - true.mean()
    scale = low @ true / (low @ low)
    is_aligned = len(true) > TELLING_VALUES and scale * (low @ true) > 0.9 * (true @ true)
    scale = scale if is_aligned and scale > 0 else np.clip(scale, 0.5, 2)
    return float(np.ptp(true - scale * low) / (scale * np.ptp(known)))


def censored(y: Array, limits: Array, sources: Indices, places: Array) -> tuple[Array, Array]:
    """An output's values and their sides. Only a single output with one limit has any."""
    lower, upper = limits
    if y.ndim > 1 or not len(y) or np.isinf(lower) == np.isinf(upper):
        return y, np.zeros(len(y))
    sign, limit = (1, upper) if np.isinf(lower) else (-1, lower)
    sides = sign * censoring(sign * (y - limit), sources, places)
    return np.full(len(y), limit) if sides.all() else y, sides


def censoring(excess: Array, sources: Indices, places: Array) -> Array:
    """-1 at a constraint's floor, as in "no shortfall", and 1 at its ceiling, as in "all unmet".

    A value also recurs where only variables have moved that do not matter to it.
    """
    sides = np.zeros(len(excess))
    for own in (sources == source for source in np.unique(sources)):
        varies = np.ptp(places[own], axis=0) > 0
        for side, end in ((-1, excess[own].min()), (1, excess[own].max())):
            ties = own & (excess == end)
            if (end > 0) != (side > 0) or (ties == own).all() or not (ties.sum() > 1 or end == 0):
                continue
            is_everywhere = (np.ptp(places[ties], axis=0) > 0)[varies].all()
            if is_everywhere or end == 0 or (side > 0 and not ties[own][0]):
                sides[excess == end] = side
    return sides


@dataclass(eq=False)
class Inertia:
    """Along which variables each output has tied or moved, between points that differ in one."""

    ties: Mask  # by output and variable
    moves: Mask

    def compare(self, variable: int, changes: Array) -> None:
        """Take in the outputs' changes along one variable, which are NaN where unknown."""
        self.ties[:, variable] |= changes == 0
        self.moves[:, variable] |= np.abs(changes) > 0
