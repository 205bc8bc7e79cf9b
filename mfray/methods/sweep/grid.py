"""Every combination of levels, over the box or over a small region of it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mfray.methods.sweep.options import Sweep
from mfray.methods.sweep.points import Decoder, X
from mfray.methods.sweep.regions import Region, places_of, regions_of
from mfray.methods.sweep.tuning import SWEEP
from mfray.numerics import Array
from mfray.problem.problem import Problem


def grid(options: Sweep, problem: Problem, seed: int, first: int, last: int) -> list[X]:
    """This stretch of the grid. It may have points that the expressions exclude."""
    space, rng = options.space(problem), np.random.default_rng(seed)
    counts, rows = np.array(options.counts(space), dtype=int), range(space.dimension)
    regions = [each for each in regions_of(problem, space) if _is_missed(each, counts[each.rows])]
    # The variables of such a region go together, as one axis of the grid.
    axes = {
        region.rows[0]: (region.rows, _over_region(region, counts[region.rows], rng))
        for region in regions
    }
    for row in set(rows).difference(*(region.rows for region in regions)):
        axes[row] = [row], places_of(space, [row], _nodes([counts[row]]), to_ends=True)
    ordered = [axes[row] for row in sorted(axes)]
    order = np.argsort([row for own, _ in ordered for row in own])
    combinations = itertools.product(*(places.T.tolist() for _, places in ordered))
    decode = Decoder(problem, space, [name for each in regions for name in each.names])
    points = [
        decode(np.array([*itertools.chain(*each)])[order])
        for each in itertools.islice(combinations, first, last)
    ]
    if problem.is_noisy:
        return [x | {"seed": seed % 2**30 + at} for at, x in enumerate(points, first)]
    return points


def _nodes(counts: Sequence[int] | Array) -> Array:
    """All combinations of evenly spaced shares, shape (n, nodes)."""
    levels = [np.linspace(0, 1, count) if count > 1 else [0.5] for count in counts]
    return np.array([*itertools.product(*levels)]).T


def _is_missed(region: Region, counts: Array) -> bool:
    """Whether the box's grid has no node in the region, or lacks levels in one that is small."""
    places = places_of(region.space, region.rows, _nodes(counts), to_ends=True)
    is_inside = region.holds_on_grid(places)
    if not is_inside.any():
        return True
    if (counts == _sizes(region)).all():  # it has every point that there is
        return False
    return region.is_small and any(len({*row[is_inside]}) < len({*row}) for row in places)


def _over_region(region: Region, counts: Array, rng: np.random.Generator) -> Array:
    """A grid over the region's own extent. If that misses it too, a point of it for each cell."""
    space, rows = region.space, region.rows
    if not (population := region.population(rng)).size:
        return population
    lower = population.min(axis=1, keepdims=True)
    widths = np.ptp(population, axis=1, keepdims=True)
    # A variable that takes all its values keeps them, as a choice must.
    is_whole = counts == _sizes(region)
    lower[is_whole], widths[is_whole] = 0.0, 1.0
    places = np.unique(places_of(space, rows, lower + widths * _nodes(counts)), axis=1)
    places = places[:, region.holds_on_grid(places)]
    if all(len({*row}) > count // 2 for row, count in zip(places, counts, strict=True)):
        return places
    draws = min(math.ceil(counts.prod() / SWEEP.picks), SWEEP.grid_populations)
    population = np.hstack([population, *(region.population(rng) for _ in range(draws - 1))])
    positions = (population - lower) / np.maximum(widths, 1e-300) * counts[:, None]
    cells = np.clip(positions, 0, counts[:, None] - 1).astype(int)
    central_first = np.linalg.norm(positions - cells - 0.5, axis=0).argsort()
    _, firsts = np.unique(cells[:, central_first], axis=1, return_index=True)
    return places_of(space, rows, population[:, central_first[firsts]])


def _sizes(region: Region) -> Array:
    """How many values each variable has."""
    space = region.space
    return np.where(space.discrete, space.sample_upper - space.sample_lower + 1, np.inf)[
        region.rows
    ]
