"""How far apart the evaluated designs lie, and how far other places are from them."""

import numpy as np
from scipy.spatial import KDTree

from mfray.explain.predicting.tuning import PREDICTION
from mfray.numerics import Array, Indices, Mask


def farthest_first(places: Array, most: int, least_gap: float) -> tuple[Indices, Array]:
    """Rows of (n, D), from the most central one on, each the farthest from those before it.

    Also returns those distances, from the second row on. They fall.
    """
    rows = [int(np.linalg.norm(places - places.mean(axis=0), axis=1).argmin())]
    gaps, chosen = np.full(len(places), np.inf), []
    while len(rows) < most:
        gaps = np.minimum(gaps, np.linalg.norm(places - places[rows[-1]], axis=1))
        if gaps.max() <= least_gap:
            break
        rows.append(int(gaps.argmax()))
        chosen.append(gaps.max())
    return np.array(rows), np.array(chosen)


class Spacing:
    """The designs at `rows` of the places (n, D), which stand for all.

    Cross-validation tests a model only over the distances that lie between its designs. A cluster
    around an optimum says nothing of a place that is farther from it than its members are apart.
    """

    def __init__(self, places: Array, variables: int) -> None:
        extents = np.ptp(places, axis=0)
        self._middle = places.min(axis=0) + extents / 2
        # An unbounded variable may have gone far, and a huge range may hardly have been used.
        self._units = np.maximum(extents, min(extents.max(), 1.0) or 1.0)
        scaled = self.scaled(places)
        self.rows, self._gaps = farthest_first(
            scaled, PREDICTION.most_designs, PREDICTION.least_gap
        )
        self._tree, self._enough = KDTree(scaled[self.rows]), variables + 2

    def scaled(self, places: Array) -> Array:
        """Measured from the middle of the designs, whose extent is 1."""
        return np.asarray((places - self._middle) / self._units)

    def neighbours(self, scaled: Array) -> tuple[Array, Indices]:
        """The distance (q,) to the nearest design, and the nearest few (q, m), among `rows`."""
        ranks = np.arange(min(self._enough, len(self.rows))) + 1
        distances, nearest = self._tree.query(scaled, ranks)
        return distances[:, 0], nearest

    def support(self, gaps: Array) -> Array:
        """How many designs lay at least so far from those before them. From 1 on, enough did."""
        counts = np.searchsorted(-self._gaps, -gaps, side="right")
        return np.asarray(counts / (PREDICTION.tested * self._enough))

    def is_far(self, gaps: Array) -> Mask:
        """Whether places at these distances lie beyond what the designs have tested."""
        is_apart = gaps * self._units.min() > PREDICTION.never_far
        return np.asarray((self.support(gaps) < 1) & is_apart)
