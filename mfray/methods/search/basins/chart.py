"""All that is known of the box at one fidelity, as arrays."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import distance

from mfray.interruption.controller import Controller
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.level import Level
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array, Indices, Mask
from mfray.records import Point


@dataclass(frozen=True)
class Chart:
    """A row for each point, the least `merits` first. Column 0 is the objective."""

    numbers: Indices
    places: Array  # features
    values: Array  # NaN where unknown
    limits: Array  # (2, m)
    failures: Array  # 1 for a failure, -1 for none, and else NaN
    merits: Array
    is_surveyed: Mask

    def best_start(self, is_free: Mask) -> tuple[int, float] | None:
        """The number of a good point that is far from all better ones, and that distance.

        Such a point is the best known of a basin of its own (Preuss's nearest-better clustering).
        """
        ranks = np.cumsum(self.is_surveyed) / max(self.is_surveyed.sum(), 1)
        if not len(rows := np.flatnonzero(is_free & np.isfinite(self.merits))[: BASINS.candidates]):
            return None
        gaps = distance.cdist(self.places[rows], self.places[: rows[-1] + 1])
        gaps[np.arange(rows[-1] + 1) >= rows[:, None]] = np.sqrt(self.places.shape[1])
        nearest = gaps.min(axis=1)
        at = (np.log(nearest + 1e-12) - BASINS.greed * ranks[rows]).argmax()
        return int(self.numbers[rows[at]]), float(nearest[at])


class Charting:
    """Makes charts of a history's latest points."""

    def __init__(self, controller: Controller, features: Features, level: Level) -> None:
        self._controller, self._features, self._level = controller, features, level
        self._outputs = controller.policy.outputs
        self._rows: dict[Point, tuple[tuple[int, bool], Array]] = {}

    def _row(self, point: Point) -> Array:
        """The outputs, and last whether it has failed."""
        state = len(point.readings), point.verified
        if point not in self._rows or self._rows[point][0] != state:
            seen = self._level.seen(point)
            failure = 1.0 if seen.failed else -1.0 if seen.verified else np.nan
            self._rows[point] = state, np.append(self._outputs.exact(seen), failure)
        return self._rows[point][1]

    def chart(self, surveyed: set[Point], centre: Point) -> Chart:
        """The points of the survey are spread out, so they set the outputs' scales."""
        controller, outputs = self._controller, self._outputs
        recent = controller.history.points[-SEARCH.recent_points :]
        points = [*dict.fromkeys([centre, *(each for each in recent if each.readings)])]
        table = np.array([*map(self._row, points)])
        is_read = np.isfinite(table[:, np.append(~outputs.expressions, True)]).any(axis=1)
        is_read[0] = True  # the centre may still be under way
        points, table = [p for p, read in zip(points, is_read, strict=True) if read], table[is_read]
        values, failures = table[:, :-1], table[:, -1]
        is_surveyed = np.array([each in surveyed for each in points], dtype=bool)
        terms = outputs.excess(values)
        terms[:, 0] = values[:, 0] - values[0, 0]
        scaled = terms / _typical_sizes(terms[is_surveyed] if is_surveyed.sum() > 2 else terms)
        violations = np.where(scaled[:, 1:] > 0, scaled[:, 1:], 0)
        merits = scaled[:, 0] + BASINS.violation * violations.sum(axis=1)
        merits = np.where(failures < 0, merits, np.inf)
        counts = ((violations > 0) & is_surveyed[:, None]).sum(axis=0) + (violations > 0).any(
            axis=0
        )
        counts[(outputs.expressions & outputs.unrelaxable)[1:]] = 0
        most = np.argsort(-counts, kind="stable")[: min(BASINS.most_limits, (counts > 0).sum())]
        columns, order = np.append(0, np.sort(most) + 1), np.argsort(merits, kind="stable")
        return Chart(
            numbers=np.array([each.number for each in points])[order],
            places=self._features.encode(controller.locations.of_all(points))[order],
            values=values[np.ix_(order, columns)],
            limits=outputs.limits[:, columns],
            failures=failures[order],
            merits=merits[order],
            is_surveyed=is_surveyed[order],
        )


def _typical_sizes(terms: Array) -> Array:
    """Of each column's entries that are known and not zero."""
    sizes = np.sort(np.where(np.isfinite(terms) & (terms != 0), np.abs(terms), np.inf), axis=0)
    middle = sizes[
        np.isfinite(sizes).sum(axis=0).clip(max=2 * len(sizes) - 1) // 2, range(len(terms.T))
    ]
    return np.where(np.isfinite(middle), middle, 1.0)
