"""Rounds of designs on common seeds, and the sample that their means make for the models."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mfray.interruption.controller import Controller
from mfray.methods.auto.dataset import Sample
from mfray.methods.auto.features import Features
from mfray.methods.noisy.tuning import NOISE
from mfray.numerics import Array
from mfray.numerics.models.local_process import Readings
from mfray.numerics.replications import covariance_of_means, tamed, variance_of_seeds
from mfray.records import Stage


@dataclass(frozen=True)
class Round:
    """`values` are by design, seed and output. Source 0 is the truth, and else a level plus 1."""

    places: Array
    values: Array
    source: int

    @classmethod
    def of(cls, controller: Controller, numbers: list[list[int]], source: int) -> "Round":
        """From the numbers of its points, a row for each design."""
        outputs, rows = (
            controller.policy.outputs,
            [[*map(controller.history.point, r)] for r in numbers],
        )
        values = np.array([[outputs.exact(point) for point in row] for row in rows])
        for stage in stages_of(controller, source) if source else ():
            for index in np.ndindex(values.shape[:2]):
                if stage in (point := rows[index[0]][index[1]]).readings:
                    values[index][outputs.columns_of[stage.simulator]] = outputs.read(point, stage)
        return cls(controller.locations.of_all(row[0] for row in rows).copy(), values, source)


def stages_of(controller: Controller, source: int) -> list[Stage]:
    """Each simulator at this source's level, or at its last."""
    lasts = controller.problem.last_stages
    return [Stage(name, min(source - 1, last) if source else last) for name, last in lasts]


def sample_of(
    rounds: list[Round],
    features: Features,
    floors: dict[int, float],
    kept: list[Array],
    centre: Array,
    radius: float,
) -> Sample | None:
    """The means nearest to the centre, with their covariances. None while an output has none.

    `floors` has, for each column that is wanted, a deviation that adds to the measured one.
    `kept` has, by column, the values up to which the means must stay as they are.
    """
    origin = features.encode(centre)
    places = features.encode(np.vstack([each.places for each in rounds])) - origin
    sources = np.concatenate([[each.source] * len(each.places) for each in rounds])
    distances = np.linalg.norm(places, axis=1)
    count = max(stage.level for stage in features.problem.last_stages) + 1
    order = np.lexsort((distances, sources > 0))
    order = order[np.sort(np.argsort(distances[order], kind="stable")[: NOISE.most_rows])]
    unit = max(float(np.quantile(distances[order], 0.6)), radius / 4, features.grid_step(centre))
    readings, has_failed = {}, np.zeros(len(order), dtype=bool)
    for column, floor in floors.items():
        tables = [each.values[:, :, column] for each in rounds]
        tables = [table[np.isfinite(table).any(axis=1)] for table in tables]
        is_known = np.concatenate(
            [np.isfinite(each.values[:, :, column]).any(axis=1) for each in rounds]
        )
        if not (is_known[order] & (sources[order] == 0)).any():
            return None
        tables = tables if floor else tamed(tables, kept[column], NOISE.fence)
        means = np.concatenate([np.nanmean(table, axis=1) for table in tables])
        usual = variance_of_seeds(tables[-2 * NOISE.remembered :])
        blocks = (
            covariance_of_means(table, usual) + floor**2 * (np.eye(len(table)) + 1) / table.shape[1]
            for table in tables
            if len(table)
        )
        noise = linalg.block_diag(*blocks)
        rows = np.flatnonzero(is_known[order])
        own = (np.cumsum(is_known) - 1)[order[rows]]
        has_failed |= ~is_known[order]
        observed = rows, sources[order[rows]], means[own], np.zeros(len(rows))
        readings[column] = Readings(*observed, count, noise=noise[np.ix_(own, own)])
    if has_failed.any():
        zeros = np.zeros(len(order), dtype=int)
        failures = Readings(np.arange(len(order)), zeros, 0.0 * zeros, 2.0 * has_failed - 1, 1)
        readings[rounds[0].values.shape[2]] = failures
    return Sample(origin, unit, places[order] / unit, readings)


def ring(
    features: Features, centre: Array, radius: float, count: int, rng: np.random.Generator
) -> Array:
    """Coordinates around a centre: along orthogonal directions, first one way and then back."""
    size, here = features.count, features.encode(centre)
    turned = np.linalg.qr(rng.standard_normal((size, size)))[0] * min(size, 4) ** 0.5
    directions = np.stack([turned, -turned], axis=1).reshape(2 * size, size)
    moves = np.zeros((count, features.dimension))
    moves[:, :size] = np.resize(
        directions if count >= 2 * size else np.vstack([turned, -turned]), (count, size)
    )
    lengths = np.maximum(radius, features.grid_steps(centre))
    places = np.array([features.decode(here + move * lengths) for move in moves])
    space = features.space
    for index in np.flatnonzero(space.unordered):
        is_drawn = rng.random(count) < max(0.3, size == 0) / space.unordered.sum()
        places[is_drawn, index] = rng.integers(space.upper[index] + 1, size=is_drawn.sum())
    return np.array([space.projected(space.snap(place)) for place in places])
