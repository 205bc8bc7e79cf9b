"""Rounds of designs on common seeds, and the sample that their means make for the models."""

import zlib
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.noisy.replications import Design, design_of
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics import Array
from mfray.numerics.models.local_process import Readings
from mfray.numerics.replications import covariance_of_means, deviation, tamed, variance_of_seeds
from mfray.records import Point, Stage, Value


@dataclass(frozen=True, eq=False)
class Round:
    """Its points are by design and seed. Source 0 is the truth, and else a level plus 1."""

    _controller: Controller
    rows: list[list[Point]]
    source: int

    @cached_property
    def places(self) -> Array:
        """The designs' coordinates."""
        return self._controller.locations.of_all(row[0] for row in self.rows).copy()

    @cached_property
    def values(self) -> Array:
        """By design, seed and output, with NaN for unknown."""
        outputs, rows = self._controller.policy.outputs, self.rows
        values = np.array([[outputs.exact(point) for point in row] for row in rows])
        for stage in stages_of(self._controller, self.source) if self.source else ():
            for index in np.ndindex(values.shape[:2]):
                if stage in (point := rows[index[0]][index[1]]).readings:
                    values[index][outputs.columns_of[stage.simulator]] = outputs.read(point, stage)
        return values

    @property
    def has_failures(self) -> bool:
        """Whether a point that has run lacks an output."""
        has_run = [[bool(point.readings) for point in row] for row in self.rows]
        return bool(np.isnan(self.values[np.array(has_run)]).any())


def stages_of(controller: Controller, source: int) -> list[Stage]:
    """Each simulator at this source's level, or at its last. A restart is no fresh sample."""
    listed = {name: each.listed_levels for name, each in controller.problem.simulators.items()}
    return [Stage(name, levels[min(source, len(levels)) - 1]) for name, levels in listed.items()]


def new_points(
    controller: Controller, designs: list[dict[str, Value]], seeds: int
) -> list[list[Point]]:
    """For each distinct and allowed design, its points at the same fresh seeds."""
    evaluator = controller.evaluator
    first = zlib.crc32(f"{evaluator.seed}".encode()) % 2**30 + len(controller.history.points)
    distinct = {tuple(x.values()): x for x in designs}
    allowed = [x for x in distinct.values() if not controller.problem.excludes(x)]
    if not allowed:
        raise RunEnded("exhausted", "Found no design that the expressions allow. Give a start.")
    return [[evaluator.point(x | {"seed": first + at}) for at in range(seeds)] for x in allowed]


def recorded_rounds(controller: Controller, known: Container[Point]) -> list[Round]:
    """The rounds that the records hold beside the `known` points.

    Seeds that ran at the same designs make a round. One seed alone does not show its noise.
    """
    by_seed: dict[tuple[Value, int], list[Point]] = {}
    for point in controller.history.points:
        if point not in known and (source := _source_of(controller, point)) is not None:
            by_seed.setdefault((point.x["seed"], source), []).append(point)
    columns: dict[tuple[tuple[Design, ...], int, int], list[list[Point]]] = {}
    for (seed, source), points in by_seed.items():
        designs = tuple(design_of(controller.problem, point.x) for point in points)
        # Seeds and numbers rise together within a round, which tells two at the same designs apart.
        key = designs, source, int(seed) - points[0].number
        columns.setdefault(key, []).append(points)
    return [
        Round(controller, [list(row) for row in zip(*seeds, strict=True)], source)
        for (_, source, _), seeds in columns.items()
        if len(seeds) >= NOISE.least_seeds
    ]


def _source_of(controller: Controller, point: Point) -> int | None:
    """The best source at which every simulator has run."""
    if point.verified or point.failed:
        return 0
    levels = {stage.level for stage in point.readings}
    for level in sorted(levels, reverse=True):
        if all(stage in point.readings for stage in stages_of(controller, level + 1)):
            return level + 1
    return None


def sample_of(
    rounds: list[Round],
    features: Features,
    floors: dict[int, float],
    kept: list[Array],
    centre: Array,
    radius: float,
    risk: Callable[[Array], Array] | None,
) -> Sample | None:
    """The means nearest to the centre, with their covariances. None while an output has none.

    `floors` has, for each column that is wanted, a deviation that adds to the measured one.
    `kept` has, by column, the values up to which the means must stay as they are.
    `risk` is positive at the features where too many runs fail, if that depends on the design.
    """
    origin = features.encode(centre)
    places = features.steps(origin, features.encode(np.vstack([each.places for each in rounds])))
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
        unseen = deviation(tables) ** 2
        blocks = (_covariance(table, usual, unseen, floor) for table in tables if len(table))
        noise = linalg.block_diag(*blocks)
        rows = np.flatnonzero(is_known[order])
        own = (np.cumsum(is_known) - 1)[order[rows]]
        has_failed |= ~is_known[order]
        observed = rows, sources[order[rows]], means[own], np.zeros(len(rows))
        readings[column] = Readings(*observed, count, noise=noise[np.ix_(own, own)])
    if risk:
        zeros, excess = np.zeros(len(order), dtype=int), risk(origin + places[order])
        excess = np.where(has_failed & (sources[order] == 0), np.maximum(excess, 1), excess)
        failures = Readings(np.arange(len(order)), zeros, excess, 0.0 * zeros, 1)
        readings[rounds[0].values.shape[2]] = failures
    return Sample(origin, unit, places[order] / unit, readings)


def _covariance(table: Array, usual: float | None, unseen: float, floor: float) -> Array:
    """Of a round's means. Where failures leave no design two runs, its variance is `unseen`."""
    each = np.eye(len(table))
    covariance = covariance_of_means(table, usual) + floor**2 * (each + 1) / table.shape[1]
    has_repeats = np.isfinite(table).sum(axis=1).max() > 1
    return np.asarray(covariance if has_repeats else covariance + unseen * each)


def ring(
    features: Features,
    centre: Array,
    radius: float,
    count: int,
    rng: np.random.Generator,
    varies_choices: bool,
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
    space = features.space
    decoded = [features.decode(here + move * lengths) for move in moves]
    places = np.reshape(decoded, (count, space.dimension))
    for index in np.flatnonzero(space.unordered & varies_choices):
        is_drawn = rng.random(count) < max(0.3, size == 0) / space.unordered.sum()
        places[is_drawn, index] = rng.integers(space.upper[index] + 1, size=is_drawn.sum())
    allowed = [space.projected(space.snap(place)) for place in places]
    return np.reshape(allowed, (count, space.dimension))
