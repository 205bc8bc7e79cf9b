"""From a run's records to what the models of one step train on."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import distance

from mfray.interruption.controller import Controller
from mfray.methods.search.data.composition import Composition
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.grouping import far_from_limits, leaf_groups
from mfray.methods.search.data.level import CheapLevel, Level, Vantage
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.data.sources import Aliases, censored, merged, merged_vector
from mfray.methods.search.data.tables import Tables
from mfray.methods.search.data.tangents import given_slopes, tangent
from mfray.methods.search.metric import Metric
from mfray.methods.search.rules import Rules
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array, Indices
from mfray.numerics.models.local_process import Readings
from mfray.records import Point, Stage

Source = tuple[Indices, Array]  # one output's values at some rows of the places


@dataclass
class _Series:
    """The truth and then each cheap fidelity, of one column of the tables or of a group."""

    columns: Indices
    sources: list[Source]
    aliases: Aliases


@dataclass(eq=False)
class Dataset:
    """Chooses the readings around a centre, for each output and source."""

    _controller: Controller
    rules: Rules
    _size_factor: float = 1.0
    tables: Tables = field(init=False)

    def __post_init__(self) -> None:
        controller, self._problem = self._controller, self._controller.problem
        self.features = Features(self._problem, controller.space, self.rules.logarithms)
        self.failure_column = len(controller.policy.outputs.names)
        self.tables = Tables(controller)
        self._compositions: dict[frozenset[str], Composition] = {}
        self._outputs = self.tables.outputs
        self._foreign = functools.cache(self.features.foreign_to)
        self._prior_leaves = controller.prior.reported_of(
            self._outputs.names[self.failure_column :]
        )
        self._prior_places = self.features.encode(controller.prior.places)
        self._has_gradients = any(each.gradients for each in self._problem.simulators.values())
        size = SEARCH.points_per_variable * self.features.dimension + SEARCH.least_points
        self._size = int(
            min(self._size_factor * size, max(SEARCH.most_points, 2 * self.features.dimension))
        )

    def sample(
        self,
        centre: Point,
        radius: float,
        metric: Metric | None = None,
        vantage: Vantage | None = None,
    ) -> Sample:
        """The readings nearest to a point that is known at the vantage's level, at each source."""
        controller, count = self._controller, len(self._controller.history.points)
        metric, vantage = metric or Metric(), vantage or Vantage()
        location, prior = controller.locations.of(centre), controller.prior
        origin = self.features.encode(location)
        recent = np.arange(max(count - SEARCH.recent_points, 0), count)
        numbers = np.append(centre.number - 1, recent[recent != centre.number - 1])
        numbers, places = _by_distance(
            numbers,
            self.features.steps(origin, self.features.encode(controller.locations.all[numbers])),
            metric,
        )
        if vantage.ends:
            ends = self.features.encode(controller.locations.of_all(vantage.ends))
            to_ends = distance.cdist(places, self.features.steps(origin, ends)).min(axis=1)
            is_kept = (numbers >= vantage.first) | (np.linalg.norm(places, axis=1) <= to_ends)
            numbers, places = numbers[is_kept], places[is_kept]
        priors = np.flatnonzero(prior.usable())
        priors, beside = _by_distance(
            priors, self.features.steps(origin, self._prior_places[priors]), metric
        )
        blocks = [places, beside[: self._size]]
        level = vantage.level
        found = self._composites(numbers, level) | self._simulated(numbers, blocks, radius, level)
        priors = priors[: self._size]
        reported = np.hstack([prior.trusted[priors], self._prior_leaves[priors]])
        for series in found.values() if len(prior.rows) else ():
            rows, values = self._nearest(_of(reported, series.columns))
            series.sources.append((rows + len(places), values))
        failures = self._nearest(
            (level if isinstance(level, CheapLevel) else self.tables).failures(numbers)
        )
        has_failures = (failures[1] > 0).any()
        sources = [source for series in found.values() for source in series.sources]
        sources += [failures] if has_failures else []
        used = np.unique(np.concatenate([rows for rows, _ in sources]))
        places = np.vstack(blocks)[used]
        distances = np.linalg.norm(places[1:], axis=1) if len(used) > 1 else radius
        least = max(radius / 100, self.features.grid_step(location))
        places /= (unit := max(float(np.quantile(distances, 0.6)), least))
        readings = {key: self._readings(series, used, places) for key, series in found.items()}
        if has_failures:
            rows, sides = np.searchsorted(used, failures[0]), failures[1]
            readings[self.failure_column] = Readings(rows, 0 * rows, 0 * sides, sides, 1)
        groups = {
            key: series.columns + (series.columns >= self.failure_column)
            for key, series in found.items()
            if len(series.columns) > 1
        }
        if (frame := metric.frame) is not None and len(used) > 1:
            frame = frame / max(np.quantile(metric.lengths(places[1:]), 0.6), least / unit)
        return Sample(origin, unit, places, readings, groups, self._composition(), metric, frame)

    def _composition(self) -> Composition | None:
        if not self.rules.formulas:
            return None
        dormant = frozenset(self._controller.history.dormant)
        if dormant not in self._compositions:
            self._compositions[dormant] = Composition(self._problem, dormant)
        return each if len((each := self._compositions[dormant]).columns) else None

    def _groups(self, columns: Indices, truths: Array) -> dict[int, Indices]:
        """By key, the columns that share a kernel or stand alone. `truths` are (p, all columns)."""
        outputs, count = self._outputs, self.failure_column
        most = max(SEARCH.own_models, self.features.dimension)
        limits = columns[np.isfinite(outputs.limits[:, columns]).any(axis=0)]
        near = truths[: self._size]
        far = limits[far_from_limits(near[:, limits], outputs.excess(near[0])[limits], most)]
        alone = np.setdiff1d(columns[columns < count], np.append(far, outputs.parts))
        groups = {column: np.array([column]) for column in alone.tolist()}
        if len(far):  # its members change, so its key is none of theirs
            groups[-1 - int(limits[0])] = far
        leaves = columns[(columns >= count) & self.rules.formulas]
        for positions in leaf_groups([outputs.names[column] for column in leaves], most):
            groups[int(leaves[positions[0]]) + 1] = leaves[positions]
        return groups

    def _composites(self, numbers: Indices, level: Level) -> dict[int, _Series]:
        """Of the objectives and constraints that no one simulator gives."""
        outputs, points = self._controller.policy.outputs, self._controller.history.points
        if not outputs.composites.any():
            return {}
        exact = np.full((len(numbers), len(self._outputs.names)), np.nan)
        seen = [level.seen(points[at]) for at in numbers.tolist()]
        exact[:, : self.failure_column] = [*map(outputs.exact, seen)]
        if len(outputs.parts):  # a case may have woken since
            exact[[not each.verified for each in seen], 0] = np.nan
        return {
            key: _Series(columns, [self._nearest(_of(exact, columns))], {})
            for key, columns in self._groups(np.flatnonzero(outputs.composites), exact).items()
        }

    def _simulated(
        self, numbers: Indices, blocks: list[Array], radius: float, level: Level
    ) -> dict[int, _Series]:
        """Of the simulators that are awake. An output that has no true value has none."""
        found, outputs = {}, self._outputs
        misleading = SEARCH.misleading if self.rules.misleading else math.inf
        for name, simulator in self._problem.simulators.items():
            if name in self._controller.history.dormant:
                continue
            stages = [Stage(name, each) for each in (simulator.last, *range(simulator.last))]
            stages = [each for each in level.stages if each.simulator == name] or stages
            tables = np.array([self.tables.at(stage, numbers) for stage in stages])
            beside, slopes = self._tangents(stages[0], numbers, blocks, radius)
            for key, columns in self._groups(outputs.columns_of[name], tables[0]).items():
                if len(columns) > 1:
                    values, aliases = merged_vector(tables[:, :, columns], misleading)
                else:
                    limits, is_exact = _of(outputs.limits, columns), outputs.unrelaxable[columns[0]]
                    values, aliases = merged(
                        _of(tables, columns), limits, misleading, is_exact=is_exact
                    )
                (rows, true), *cheap = map(self._nearest, values)
                given = np.isfinite(slopes[:, columns]).all(axis=1)
                true = np.concatenate([true, _of(slopes[given], columns)])
                if len(rows):
                    truth = np.append(rows, beside[given]), true
                    found[key] = _Series(columns, [truth, *cheap], aliases)
        return found

    def _nearest(self, values: Array) -> Source:
        is_known = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        rows = np.flatnonzero(is_known)[: self._size // (1 + self._has_gradients)]
        return rows, values[rows]

    def _tangents(
        self, stage: Stage, numbers: Indices, blocks: list[Array], radius: float
    ) -> Source:
        """The rows and outputs that stand for given gradients. Their places join `blocks`."""
        controller, table = self._controller, self.tables.at(stage, numbers)
        count, first, values = (~self.features.discrete).sum(), sum(map(len, blocks)), [table[:0]]
        if count and self._problem.simulators[stage.simulator].gradients:
            known = np.flatnonzero(np.isfinite(table).any(axis=1))[: max(self._size // count, 2)]
            distances = np.linalg.norm(blocks[0][known], axis=1)
            distances[:1] = distances[1] if len(known) > 1 else radius
            for row, length in zip(known, distances, strict=True):
                point = controller.history.points[numbers[row]]
                slopes = given_slopes(controller, self.features, point, stage, self._outputs)
                steps, changes = tangent(self.features, slopes, length)
                blocks.append(blocks[0][row] + steps)
                values.append(table[row] + changes)
        return np.arange(first, sum(map(len, blocks))), np.vstack(values)

    def _readings(self, series: _Series, used: Indices, places: Array) -> Readings:
        by_source, aliases, column = series.sources, series.aliases, int(series.columns[0])
        rows, y = (np.concatenate(each) for each in zip(*by_source, strict=True))
        rows, count = np.searchsorted(used, rows), len(by_source)
        sources = np.repeat(np.arange(count), [len(each) for each, _ in by_source])
        y, sides = censored(y, self._outputs.limits[:, column], sources, places[rows])
        # At a floor, an output ties along variables that it does follow.
        inert, kept = [] if sides.any() else self._inert(series.columns, aliases), np.arange(len(y))
        foreign = self._foreign(self._outputs.names[column])
        if inert or foreign:  # repeats would reward any fit that shrinks the variance along them
            others = np.delete(places[rows], [*inert, *foreign], axis=1)
            keys = np.column_stack([sources, y.reshape(len(y), -1).sum(axis=1), others.round(9)])
            kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        columns = rows[kept], sources[kept], y[kept], sides[kept]
        return Readings(*columns, count, inert, aliases, foreign)

    def _inert(self, columns: Indices, aliases: Aliases) -> list[int]:
        """Only exact sources count: a cheap one may leave out what matters."""
        ties, moves = np.zeros((2, self._controller.space.dimension), dtype=bool)
        for stage, inertia in self.tables.inertia.items():
            if stage in self._problem.last_stages or aliases.get(stage.level + 1) == 0:
                ties |= inertia.ties[columns].any(axis=0)
                moves |= inertia.moves[columns].any(axis=0)
        # A constant says nothing of where it may change.
        return np.flatnonzero((ties & ~moves & moves.any())[self.features.ordered]).tolist()


def _of(table: Array, columns: Indices) -> Array:
    """These columns of a table, and a lone one without its axis."""
    return table[..., columns if len(columns) > 1 else columns[0]]


def _by_distance(labels: Indices, places: Array, metric: Metric) -> Source:
    order = np.argsort(metric.lengths(places), kind="stable")
    return labels[order], places[order]
