"""Latin hypercubes and Sobol sequences, in the box or in a region of it."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from mfray.methods.sweep.options import Sweep
from mfray.methods.sweep.points import Decoder, X, unmet
from mfray.methods.sweep.regions import Region, places_of, regions_of
from mfray.methods.sweep.tuning import SWEEP
from mfray.numerics import Array, Indices
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Value


def in_box(options: Sweep, problem: Problem, seed: int, first: int, last: int) -> list[X]:
    """This stretch of the design of a problem without expressions."""
    space = options.space(problem)
    shares = _design(options, problem, int(options.size(problem)), seed)[:, first:last]
    return [*_points(problem, space, Decoder(problem, space), shares, seed % 2**30 + first)]


def in_regions(options: Sweep, problem: Problem, seed: int) -> list[X]:
    """Distinct points that meet all expressions: as many as asked for, unless there are fewer.

    Where the plain design leaves a region, a uniform point of that region takes its place.
    """
    space, wanted = options.space(problem), int(options.size(problem))
    regions, found = regions_of(problem, space), dict[tuple[Value, ...], X]()
    decode = Decoder(problem, space, [name for each in regions for name in each.names])
    size, first_seed = wanted, seed % 2**30
    for attempt in itertools.count():
        shares = _design(options, problem, size, seed + attempt)
        rng, before = np.random.default_rng([seed, attempt]), len(found)
        if not all(_fill(shares, region, rng) for region in regions):
            break
        for x in _points(problem, space, decode, shares, first_seed):
            if len(found) < wanted and not unmet(problem, x):
                found.setdefault(tuple(x.values()), x)
            if len(found) == wanted:
                return [*found.values()]
        if attempt and len(found) == before:
            break
        size, first_seed = max(4 * wanted, SWEEP.least_redraw), first_seed + size
    return [*found.values()]


def _design(options: Sweep, problem: Problem, size: int, seed: int) -> Array:
    """Shares with a row for each free variable, and then for each uncertain input."""
    kind = qmc.Sobol if options.design == "sobol" else qmc.LatinHypercube
    with warnings.catch_warnings(action="ignore"):  # of a size that is no power of two
        return np.asarray(kind(len(problem.inputs) + 1, rng=seed).random(size).T)


def _points(
    problem: Problem, space: Space, decode: Decoder, shares: Array, first_seed: int
) -> Iterator[X]:
    places = places_of(space, range(space.dimension), shares[: space.dimension]).T
    uncertain = {
        name: each.quantiles(np.clip(shares[at], 1e-9, 1 - 1e-9)).tolist()
        for at, (name, each) in enumerate(problem.uncertain.items(), space.dimension)
    }
    for at, place in enumerate(places):
        x = decode(place) | {name: values[at] for name, values in uncertain.items()}
        yield x | {"seed": first_seed + at} if problem.is_noisy else x


def _fill(shares: Array, region: Region, rng: np.random.Generator) -> bool:
    """Replace the points that are outside the region. False if it is empty."""
    outside = np.flatnonzero(~region.holds(shares[region.rows]))
    while len(outside):
        if not (population := region.population(rng)).size:
            return False
        count = min(len(outside), population.shape[1], SWEEP.picks)
        picks = rng.permutation(_stratified(population, count, rng))
        shares[np.array(region.rows)[:, None], outside[:count]] = population[:, picks]
        outside = outside[count:]
    return True


def _stratified(population: Array, count: int, rng: np.random.Generator) -> list[int]:
    """One point from each of `count` cells that hold equally many, so that few lie together."""
    scaled = population / np.maximum(population.std(axis=1, keepdims=True), 1e-300)

    def picks(members: Indices, count: int) -> list[int]:
        if count == 1:
            return [int(rng.choice(members))]
        widest = scaled[:, members].std(axis=1).argmax()
        members, half = members[scaled[widest, members].argsort()], count // 2
        cut = len(members) * half // count
        return picks(members[:cut], half) + picks(members[cut:], count - half)

    return picks(np.arange(population.shape[1]), count)
