"""Derived objectives and constraints, as their formulas of the models of their leaves.

The residuals of a fit are nearly linear where their sum of squares is not even quadratic, and the
cases of a worst case are smooth where it has kinks. But the parts may also swing where the whole
does not. So a column keeps its own model where that predicts left-out readings clearly better.
"""

from typing import Self

import numpy as np

from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array, Indices, Mask
from mfray.numerics.models.local_process import LocalProcess
from mfray.numerics.models.warping import Warp
from mfray.problem.formulas import Dual


class Composed:
    """The `columns` that are composed, in the units of their `warps`."""

    def __init__(
        self, features: Features, sample: Sample, processes: dict[int, LocalProcess]
    ) -> None:
        assert sample.composition
        self._features, self._sample, self._composition = features, sample, sample.composition
        size = sample.composition.first_leaf
        self._first, self._count = size, len(sample.composition.leaves)
        self._processes = {key: each for key, each in processes.items() if key >= size}
        self._reads_variables = bool((self._composition.reads >= self._count).any())
        self._offsets = {key: _miss_at_centre(each) for key, each in self._processes.items()}
        plain = {
            column: (process, at)
            for key, process in processes.items()
            if key < size
            for at, column in enumerate(sample.columns_of(key).tolist())
        }
        self._kept = self._better_than(plain)
        self.columns = self._composition.columns[self._kept]
        self.warps = {column: _scaling(*plain[column]) for column in self.columns.tolist()}
        self._origins = np.array([warp.origin for warp in self.warps.values()])
        self._units = np.array([warp.unit for warp in self.warps.values()])
        self._signs = self._composition.signs[self._kept]

    @classmethod
    def of(
        cls, features: Features, sample: Sample, processes: dict[int, LocalProcess]
    ) -> Self | None:
        """None if no column is composed."""
        composed = cls(features, sample, processes) if sample.composition else None
        return composed if composed and len(composed.columns) else None

    def _better_than(self, plain: dict[int, tuple[LocalProcess, int]]) -> Indices:
        """The positions of the derived columns whose formulas predict well enough."""
        sample, composition = self._sample, self._composition
        rows = sample.true_rows[: SEARCH.compared_points]
        leaves = np.full((len(rows), self._count), np.nan)
        for key, process in self._processes.items():
            leaves[:, sample.columns_of(key) - self._first] = _at(process, process.left_out(), rows)
        composed = composition.signs * [
            self._formulas(sample.unit * sample.places[row], each)
            for row, each in zip(rows, leaves, strict=True)
        ]
        tables = {
            each: (_at(each, each.readings.y, rows), _at(each, each.left_out(), rows))
            for each in {plain[c][0] for c in composition.columns.tolist() if c in plain}
        }
        kept, is_defined = [], self._are_defined_nearby()
        for position, column in enumerate(composition.columns.tolist()):
            if column in plain and is_defined[position]:
                true, own = (table[:, plain[column][1]] for table in tables[plain[column][0]])
                if not _is_clearly_better(np.abs(own - true), np.abs(composed[:, position] - true)):
                    kept.append(position)
        return np.array(kept, dtype=int)

    def _are_defined_nearby(self) -> Mask:
        """For each derived column: at the centre, and with a root as far as the nearest reading.

        A subproblem would stall at the cusp where a root's domain ends. A model has none.
        """
        sample, features, formulas = self._sample, self._features, self._composition.formulas
        values, slopes = np.full(self._count, np.nan), np.zeros((self._count, features.dimension))
        for key, process in self._processes.items():
            own, first = sample.columns_of(key) - self._first, process.readings.y[0]
            values[own], per_unit = first, np.reshape(process.warp.slope(first), (-1, 1))
            slopes[own] = process.at(0 * sample.centre)[1] / per_unit
        reach = np.linalg.norm(sample.places[sample.true_rows[1:2]])
        moves = reach * np.eye(features.dimension)[~features.is_held & formulas.has_roots]
        moves = np.vstack([0 * sample.centre, moves, -moves])
        found = [self._formulas(sample.unit * move, values + slopes @ move) for move in moves]
        return np.asarray(np.isfinite(found).all(axis=0))

    def _formulas(self, step: Array, leaves: Array) -> Array:
        read = self._read(step, Dual(leaves, np.zeros((len(leaves), len(step)))))
        return self._composition.formulas.at(Dual(read.values, read.slopes[:, :0])).values

    def _read(self, step: Array, leaves: Dual) -> Dual:
        """What the formulas read, in their order."""
        if self._reads_variables:
            variables = self._features.numbers(self._sample.centre + step)
            leaves = Dual(*map(np.concatenate, zip(leaves, variables, strict=True)))
        return Dual(*(each[self._composition.reads] for each in leaves))

    def leaves(self, step: Array, values: Array, slopes: Array) -> Dual:
        """From the warped means and gradients of all columns, to what the formulas read."""
        natural, gradients = np.full(self._count, np.nan), np.zeros((self._count, len(step)))
        for key, process in self._processes.items():
            columns = self._sample.columns_of(key)
            natural[columns - self._first] = own = process.warp.inverse(
                values[columns] + self._offsets[key]
            )
            gradients[columns - self._first] = slopes[columns] / process.warp.slope(own)[:, None]
        return self._read(step, Dual(natural, gradients))

    def at(self, leaves: Dual, widths: dict[int, Array]) -> Dual:
        """The columns, with their kinks rounded off over these widths."""
        values, slopes = self._composition.formulas.at(leaves, widths)
        return Dual(
            (self._signs * values[self._kept] - self._origins) / self._units,
            (self._signs / self._units)[:, None] * slopes[self._kept],
        )

    def kink_sizes(self, leaves: Dual) -> dict[int, Array]:
        """As in `Formulas`."""
        return self._composition.formulas.kink_sizes(leaves)

    def curvature(
        self, leaves: Dual, weights: Array, widths: dict[int, Array], length: float
    ) -> Array:
        """Of a weighted sum, if the leaves were linear. By differences of this length."""
        moved = leaves.values + length * np.vstack([0 * leaves.values, leaves.slopes.T])
        slopes = [weights @ self.at(Dual(each, leaves.slopes), widths).slopes for each in moved]
        changes = np.nan_to_num(np.array(slopes[1:]) - slopes[0], posinf=0, neginf=0) / length
        return np.asarray((changes + changes.T) / 2)

    def variances(self, leaves: Dual, widths: dict[int, Array]) -> dict[int, Array]:
        """By key of the leaves' processes, the columns' variances per unit of that one's."""
        reads, blocks, ends = self._composition.reads, [], [0]
        natural = np.zeros(reads.max(initial=0) + self._count + 1)
        natural[reads] = leaves.values
        for key, process in self._processes.items():
            own = self._sample.columns_of(key) - self._first
            block = np.zeros((len(natural), process.error_modes.shape[1]))
            block[own] = process.error_modes / process.warp.slope(natural[own])[:, None]
            blocks.append(block[reads])
            ends.append(ends[-1] + block.shape[1])
        errors = np.hstack([np.zeros((len(reads), 0)), *blocks])
        squares = np.nan_to_num(self.at(Dual(leaves.values, errors), widths).slopes ** 2)
        parts = zip(self._processes, ends, ends[1:], strict=False)
        return {key: squares[:, start:end].sum(axis=1) for key, start, end in parts}


def _miss_at_centre(process: LocalProcess) -> Array:
    """It is taken out: a formula's slope depends on its leaves' values, and those are known."""
    centre = np.zeros(len(process.kernel.lengths))
    means = process.at(centre)[0]
    return -means if process.readings.rows[0] == 0 else 0 * means


def _scaling(process: LocalProcess, entry: int) -> Warp:
    """One that agrees with its own model's at the centre, and bends nothing."""
    first = np.atleast_1d(process.readings.y[0])
    return Warp(0, 0.0, 1.0, first[entry], 1 / process.warp.slope(first)[entry])


def _at(process: LocalProcess, values: Array, rows: Indices) -> Array:
    """From values for each of its readings, the true ones (q, k) at these rows, or NaN."""
    readings, values = process.readings, values.reshape(len(values), -1)
    own = {row: at for at, row in enumerate(readings.rows.tolist()) if not readings.sources[at]}
    padded = np.vstack([values, np.full(values.shape[1], np.nan)])
    return padded[[own.get(row, -1) for row in rows.tolist()]]


def _is_clearly_better(errors: Array, others: Array) -> bool:
    """Whether the logarithms of the first are lower by two standard errors, and by half."""
    ratios = np.log((others + 1e-300) / (errors + 1e-300))
    ratios = np.clip(ratios[np.isfinite(ratios)], -3, 3)
    return len(ratios) > 2 and ratios.mean() > np.log(2) + 2 * ratios.std() / len(ratios) ** 0.5
