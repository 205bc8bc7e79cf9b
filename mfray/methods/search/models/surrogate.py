"""The objectives and constraints near a centre, from models of what the simulators return."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.models.composed import Composed
from mfray.numerics import Array
from mfray.numerics.models.local_process import Hyperparameters, Means
from mfray.numerics.models.warping import AnyWarp, VectorWarp
from mfray.problem.outputs import Outputs
from mfray.records import Stage


class Surrogate:
    """It has the m columns of `Outputs` and one for failures. Steps are from the sample's centre.

    A column is an exact expression, is modelled, or is `composed` of modelled outputs. The latter
    two are in the units of their `warps`. `alone` has the processes that are of one column.
    """

    def __init__(
        self, features: Features, sample: Sample, known: dict[int, Hyperparameters]
    ) -> None:
        self.features, self.sample = features, sample
        self.outputs = Outputs(features.problem)
        self.size = size = len(self.outputs.names) + 1
        self._expressions = np.flatnonzero(self.outputs.expressions)
        processes = {key: sample.process(key, known) for key in sample.readings}
        self.warps: dict[int, AnyWarp] = {}
        for key, process in processes.items():
            warp = process.warp
            for at, column in enumerate(sample.columns_of(key).tolist() if key < size else ()):
                self.warps[column] = warp.of_entry(at) if isinstance(warp, VectorWarp) else warp
        self.composed = Composed.of(features, sample, processes)
        replaced = self.composed.warps if self.composed else {}
        self.warps |= replaced
        self.processes = {
            key: process
            for key, process in processes.items()
            if (self.composed if key >= size else key in sample.groups or key not in replaced)
        }
        self.alone = {
            key: process
            for key, process in self.processes.items()
            if key < size and key not in sample.groups
        }
        self._apart = [
            k for k, each in self.processes.items() if k in sample.groups or each.is_turned
        ]
        self._scalars = [key for key in self.processes if key not in self._apart]
        self._means = Means(sample.places, [self.processes[key] for key in self._scalars])
        self._count = size + (len(sample.composition.leaves) if sample.composition else 0)

    def _modelled(self, step: Array) -> tuple[Array, Array]:
        """The processes' means and gradients by column, the leaves too."""
        x = step / self.sample.unit
        values, slopes = np.zeros(self._count), np.zeros((self._count, len(step)))
        values[self._scalars], slopes[self._scalars] = self._means.at(x)
        for key in self._apart:
            columns = self.sample.columns_of(key)
            values[columns], slopes[columns] = self.processes[key].at(x)
        return values, slopes / self.sample.unit

    def at(self, step: Array, rounding: float = 0.0) -> tuple[Array, Array]:
        """The columns (m + 1,), which are NaN where undefined, and their gradients (m + 1, d).

        Kinks are rounded off over this length of a step.
        """
        values, slopes = self._without_expressions(step, rounding)
        if len(columns := self._expressions):
            features, here = self.features, self.sample.centre + step
            values[columns] = self._exact(here)
            for axis in features.in_expressions:
                move = 1e-7 if here[axis] + 1e-7 < features.upper[axis] else -1e-7
                moved = self._exact(here + move * (np.arange(len(step)) == axis))
                slopes[columns, axis] = np.nan_to_num((moved - values[columns]) / move)
        return values, slopes

    def values(self, step: Array) -> Array:
        """The same without the gradients."""
        values = self._without_expressions(step, 0.0)[0]
        if len(self._expressions):
            values[self._expressions] = self._exact(self.sample.centre + step)
        return values

    def _without_expressions(self, step: Array, rounding: float) -> tuple[Array, Array]:
        values, slopes = self._modelled(step)
        if composed := self.composed:
            leaves = composed.leaves(step, values, slopes)
            found = composed.at(leaves, self._widths(rounding))
            values[composed.columns], slopes[composed.columns] = found
        return values[: self.size], slopes[: self.size]

    def _exact(self, features: Array) -> Array:
        values = self.features.expression_values(features)
        return np.array([values[self.outputs.names[c]] for c in self._expressions], dtype=float)

    @cached_property
    def _kink_sizes(self) -> dict[int, Array]:
        assert self.composed
        step, unit = 0 * self.sample.centre, self.sample.unit
        leaves = self.composed.leaves(step, *self._modelled(step))
        sizes = self.composed.kink_sizes(leaves._replace(slopes=unit * leaves.slopes))
        return {kink: size / unit for kink, size in sizes.items()}

    def _widths(self, rounding: float) -> dict[int, Array]:
        return {kink: rounding * size for kink, size in self._kink_sizes.items()}

    def curvature(self, step: Array, weights: Array, rounding: float) -> Array:
        """The Gauss-Newton matrix (d, d) of the columns' weighted sum: its formulas' own part."""
        assert self.composed
        leaves = self.composed.leaves(step, *self._modelled(step))
        weights = weights[self.composed.columns]
        return self.composed.curvature(leaves, weights, self._widths(rounding), rounding / 100)

    @cached_property
    def _shares_at_centre(self) -> Array:
        """See `shares`."""
        shares = np.zeros((self.size, len(self.processes)))
        for at, (key, process) in enumerate(self.processes.items()):
            if key < self.size:
                shares[self.sample.columns_of(key), at] = (process.error_modes**2).sum(axis=1)
        if self.composed:
            shares[self.composed.columns] = self._composed_shares(0 * self.sample.centre)
        return shares

    def _composed_shares(self, step: Array) -> Array:
        assert self.composed
        values, slopes = self._modelled(step)
        widths = self._widths(0.1 * np.abs(step).max(initial=0))
        leaves = self.composed.leaves(step, values, slopes)
        by_key = self.composed.variances(leaves, widths)
        none = np.zeros(len(self.composed.columns))
        return np.transpose([by_key.get(key, none) for key in self.processes]).reshape(
            len(none), -1
        )

    def shares(self, step: Array) -> Array:
        """The columns' variances (m + 1, P) per unit of each process's.

        A formula is linearised at both ends of the step: a sum of squares is flat at its least.
        """
        shares = self._shares_at_centre
        if self.composed:
            shares, columns = shares.copy(), self.composed.columns
            shares[columns] = (shares[columns] + self._composed_shares(step)) / 2
        return shares

    def spreads(self, steps: Array, *, with_noise: bool = True) -> Array:
        """The columns' standard errors (p, m + 1) after steps (p, d)."""
        x = steps / self.sample.unit
        own = [each.spreads(x, with_noise=with_noise) ** 2 for each in self.processes.values()]
        variances = np.reshape(own, (len(self.processes), len(steps))).T
        if not self.composed:
            return np.asarray(np.sqrt(variances @ self._shares_at_centre.T))
        pairs = zip(steps, variances, strict=True)
        variances = np.reshape([self.shares(step) @ each for step, each in pairs], (-1, self.size))
        return np.asarray(np.sqrt(variances))

    def roughness(self, step: Array) -> Array:
        """The part (m + 1,) of those errors that no further reading would explain: the nugget."""
        nuggets = [each.kernel.noises[0] for each in self.processes.values()]
        return np.asarray(np.sqrt(self.shares(step) @ nuggets))

    def slope_covariance(self, step: Array, weights: Array, moves: Array) -> Array:
        """Of the changes over q moves (q, d) from the centre, in a weighted sum of the columns."""
        covariance, here = np.zeros((len(moves), len(moves))), 0 * self.sample.centre
        for share, process in zip(
            weights**2 @ self.shares(step), self.processes.values(), strict=True
        ):
            if share > 0:
                covariance += share * process.slope_covariance(here, moves / self.sample.unit)
        return covariance

    def keys_behind(self, columns: Iterable[int]) -> set[int]:
        """Those of the processes that these columns rest on."""
        keys, columns = set[int](), set(columns)
        for key in self.processes:
            if key < self.size and not columns.isdisjoint(self.sample.columns_of(key).tolist()):
                keys.add(key)
        if self.composed and not columns.isdisjoint(self.composed.warps):
            keys.update(key for key in self.processes if key >= self.size)
        return keys

    def settled_by(self, stages: Iterable[Stage], step: Array, stakes: Array) -> dict[Stage, float]:
        """How much of the columns' stakes in a step a reading at each stage would settle."""
        x, problem = step / self.sample.unit, self.features.problem
        parts = self.shares(step) * [each.spread(x) ** 2 for each in self.processes.values()]
        stakes = stakes @ np.nan_to_num(parts / parts.sum(axis=1, keepdims=True))
        leaves = self.sample.composition.leaves if self.sample.composition else []
        names, settled = [*self.outputs.names, "", *leaves], dict.fromkeys(stages, 0.0)
        for stake, (key, process) in zip(stakes.tolist(), self.processes.items(), strict=True):
            owner = problem.simulator_of.get(names[self.sample.columns_of(key)[0]])
            for stage in settled if stake > 1e-3 * stakes.sum() else ():
                source = stage.level + 1
                is_last = stage in problem.last_stages
                alias = 0 if is_last else process.readings.aliases.get(source, source)
                if stage.simulator == owner and alias is not None:
                    settled[stage] += stake * process.share_explained(x, alias)
        return settled
