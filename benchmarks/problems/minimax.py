"""S2MPJ's minimax problems without other constraints, as the largest entry of a vector.

The boxes are those of collection.py. Every third is held out from tuning. Problems that only give
another start to one of these are left out.
"""

import functools
from dataclasses import replace

import numpy as np

from benchmarks.harness.store import Store
from benchmarks.problems import collection
from benchmarks.problems.composite import CHEBYSHEV, MAXIMUM, CompositeProblem, composite
from benchmarks.problems.optima import optimum

NAMES = (
    *("CB3", "DEMYMALO", "CB2"),
    *("HALDMADS", "MADSEN", "KIWCRESC"),
    *("MADSSCHJ", "MAKELA1", "MAKELA2"),
    *("MAKELA3", "MIFFLIN1", "MINMAXRB"),
    *("MIFFLIN2", "MINMAXBD", "POLAK1"),
    *("POLAK2", "POLAK4", "POLAK3"),
    *("POLAK5", "POLAK6", "SPIRAL"),
    *("ROSENMMX", "WOMFLET", "MAKELA4"),
)
HELD_OUT = NAMES[2::3]


def _one_of_each_pair(samples: np.ndarray) -> np.ndarray | None:
    """If each piece is another's negative, the first of each pair. Rows are points."""
    are_opposite = np.isclose(samples[:, :, None], -samples[:, None, :]).all(axis=0)
    return np.flatnonzero(np.triu(are_opposite).any(axis=1)) if are_opposite.any(0).all() else None


@functools.cache
def problem(name: str) -> CompositeProblem:
    given = collection.with_wide_bound(collection.plain(name))
    bound, slopes = collection.bound_of(given)
    assert (slopes[1:] < 0).all(), f"{name} has constraints that are not pieces"
    lower, upper, start = (np.delete(x, bound) for x in (given.lower, given.upper, given.start))

    def pieces(x: np.ndarray) -> np.ndarray:
        return np.array(given.function(*np.insert(x, bound, 0.0))[1:])

    nearby = start + np.random.default_rng(0).uniform(-0.1, 0.1, (3, len(start)))
    residuals = _one_of_each_pair(np.array([pieces(x) for x in nearby]))
    test = composite(
        name,
        MAXIMUM if residuals is None else CHEBYSHEV,
        pieces if residuals is None else lambda x: pieces(x)[residuals],
        lower=lower.tolist(),
        upper=upper.tolist(),
        start=start.tolist(),
        optimum=np.nan,
        held_out=name in HELD_OUT,
    )
    optima = Store("minimax-optima")
    if name not in optima:
        # The true maximum there, since SLSQP may leave the bound variable a little below it.
        optima.put(name, test.function(*np.delete(optimum(given, starts=5)[1], bound))[0])
    return replace(test, optimum=optima[name])
