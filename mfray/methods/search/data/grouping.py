"""Which outputs share one kernel. A model each would cost too much where there are hundreds."""

import numpy as np

from mfray.numerics import Array, Indices


def leaf_groups(names: list[str], most_alone: int) -> list[Indices]:
    """The positions of each vector's entries. Other outputs stand alone, unless they are many."""
    by_stem: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        by_stem.setdefault(name.partition("[")[0], []).append(at)
    vectors = [each for each in by_stem.values() if len(each) > 1]
    alone = [each for each in by_stem.values() if len(each) == 1]
    if len(alone) > most_alone:
        alone = [[at for (at,) in alone]]
    return [np.array(each) for each in vectors + alone]


def far_from_limits(values: Array, excess: Array, most_near: int) -> Indices:
    """All but the columns that are nearest to their limits, for how much they vary.

    `values` are (p, k), and `excess` (k,) is that of the centre.
    """
    if len(excess) <= most_near + 1:
        return np.zeros(0, dtype=int)
    ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
    distances = np.abs(excess) / np.maximum(ranges, 1e-300)
    return np.sort(np.argsort(np.nan_to_num(distances, nan=-1), kind="stable")[most_near:])
