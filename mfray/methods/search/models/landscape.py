"""The models of all outputs over a wide region, for searches that compare many candidates."""

from collections.abc import Callable

import numpy as np

from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.models.surrogate import Surrogate
from mfray.numerics import Array, Indices
from mfray.numerics.models.local_process import Hyperparameters
from mfray.numerics.subproblems.elastic import solve_elastic

Goal = Callable[[Array], tuple[float, Array]]  # from the objectives to a value and its slopes
_ELASTIC = 30.0
_ROUNDING = 1e-3  # of the box: the length over which kinks are rounded off


class Landscape:
    """Outputs are warped, by column, with the failures last. Steps are from the sample's centre."""

    def __init__(
        self, features: Features, sample: Sample, known: dict[int, Hyperparameters]
    ) -> None:
        self.features, self.sample = features, sample
        self.surrogate = Surrogate(features, sample, known)
        self.outputs = outputs = self.surrogate.outputs
        self.warps, self.spreads = self.surrogate.warps, self.surrogate.spreads
        self._expressions = np.flatnonzero(outputs.expressions)
        self._units = np.ones(self.surrogate.size)
        slopes = self.surrogate.at(0 * sample.centre)[1][self._expressions]
        self._units[self._expressions] = np.linalg.norm(slopes, axis=1) * sample.unit
        self._units[~(self._units > 0)] = 1.0
        given = np.column_stack([outputs.limits, [-np.inf, 0.0]])
        self.equal = np.append(outputs.equalities, False)
        given[:, self.equal] = given[:, self.equal].mean(axis=0)
        self.limits = np.tile([[-np.inf], [np.inf]], len(self.equal))
        self.limits[:, self._expressions] = (given / self._units)[:, self._expressions]
        for column, warp in self.warps.items():
            self.limits[:, column] = warp(given[:, column])
        self.equal &= np.isfinite(self.limits[0])

    def at(self, step: Array, rounding: float = 0.0) -> tuple[Array, Array]:
        """The outputs (m,) after a step, and their gradients (m, d)."""
        values, slopes = self.surrogate.at(step, rounding)
        return self._scaled(values), slopes / self._units[:, None]

    def at_all(self, steps: Array) -> Array:
        """The outputs (p, m) after steps (p, d)."""
        values = [*map(self.surrogate.values, steps)]
        return self._scaled(np.reshape(values, (len(steps), len(self.equal))))

    def _scaled(self, values: Array) -> Array:
        """What is undefined is far outside its limit, or a very poor objective."""
        has_floor_alone = np.isfinite(self.limits[0]) & np.isinf(self.limits[1])
        return np.where(
            np.isnan(values), np.where(has_floor_alone, -1e3, 1e3), values / self._units
        )

    def natural(self, values: Array, columns: Indices) -> Array:
        """These columns of warped outputs (..., m), in their own units."""
        warps = (self.warps[column].inverse(values[..., column]) for column in columns)
        return np.stack([*warps], axis=-1)

    def natural_slopes(self, values: Array) -> Array:
        """The gradients (m, d) at the centre, whose outputs these are, in their own units."""
        slopes = self.surrogate.at(0 * self.sample.centre)[1]
        for column, warp in self.warps.items():
            slopes[column] /= warp.slope(values[column])
        return slopes

    def excess(self, values: Array) -> Array:
        """How far outputs (..., m) are outside their limits; negative inside."""
        return np.asarray(np.maximum(self.limits[0] - values, values - self.limits[1]))

    def box(self, radius: float) -> Array:
        """The ends (2, d) of the steps that stay within the bounds and this radius."""
        features, ends = self.features, np.zeros((2, self.features.dimension))
        room = np.array([features.lower, features.upper]) - self.sample.centre[: features.count]
        ends[:, : features.count] = np.clip([[-radius], [radius]], *room)
        return ends

    def steps_to(self, places: Array) -> Array:
        """From coordinates (..., n) to steps."""
        return self.features.steps(self.sample.centre, self.features.encode(places))

    def place_of(self, step: Array) -> Array:
        """The allowed coordinates that are nearest to a step's end."""
        space = self.features.space
        return space.projected(space.snap(self.features.decode(self.sample.centre + step)))

    def polished(self, step: Array, box: Array, goal: Goal, margins: Array) -> Array:
        """A step nearby with a lower goal, so far inside each limit. Choices stay as they are."""
        objectives, features = self.outputs.objectives, self.features

        def model(each: Array) -> tuple[Array, Array]:
            values, slopes = self.at(each, _ROUNDING * (box[1] - box[0]).max())
            natural = self.natural(values, objectives)
            value, by_objective = (weight * each for each in goal(natural))
            units = [self.warps[c].slope(v) for c, v in zip(objectives, natural, strict=True)]
            return np.append(value, values), np.vstack(
                [by_objective / np.array(units) @ slopes[objectives], slopes]
            )

        # However steep the goal is, the limits come first.
        weight = 1.0
        weight /= max(np.abs(model(step)[1][0]) @ (box[1] - box[0]), 1.0)
        inward = np.minimum(margins + 1e-7, (self.limits[1] - self.limits[0]) / 2)
        limits = np.column_stack([[-np.inf, np.inf], self.limits + np.array([inward, -inward])])
        is_choice = np.arange(len(step)) >= features.count
        # First with whole numbers relaxed, and then with those rounded.
        for is_held in [is_choice, features.is_held][: 1 + features.discrete.any()]:
            ends = np.where(is_held, step, [np.minimum(box[0], step), np.maximum(box[1], step)])
            found = solve_elastic(model, limits, np.append(False, self.equal), step, ends, _ELASTIC)
            step = self.steps_to(self.place_of(found[0]))
        return step

    def candidates(self, box: Array, parents: Array, count: int, rng: np.random.Generator) -> Array:
        """Allowed steps: anywhere in the box, between two parents, and beside one."""
        features, third = self.features, count // 3
        first, second = (parents[rng.integers(len(parents), size=count)] for _ in range(2))
        anywhere = rng.uniform(box[0], box[1], (count, features.dimension))
        anywhere[:, features.count :] = rng.random((count, features.dimension - features.count))
        between = first + rng.uniform(-0.3, 1.3, (count, 1)) * (second - first)
        reach = (box[1] - box[0] + features.is_held) * 10 ** rng.uniform(-1.5, 0.3, (count, 1))
        moves = rng.random(first.shape) < max(0.3, 1.5 / features.dimension)
        beside = first + moves * reach * rng.standard_normal(first.shape)
        steps = np.vstack([anywhere[:third], between[:third], beside[2 * third :]])
        grid = features.grid_steps(features.decode(self.sample.centre))
        steps[:, : features.count] = np.clip(steps, box[0] - grid, box[1] + grid)[
            :, : features.count
        ]
        return self.steps_to(np.array([*map(self.place_of, steps)]))
