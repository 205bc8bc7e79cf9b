"""From a run's records to what the models of one step train on."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import distance

from mfray.interruption.controller import Controller
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sources import Aliases, censoring, merged
from mfray.methods.search.data.tables import Tables
from mfray.methods.search.data.tangents import tangent
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array, Indices
from mfray.numerics.models.local_process import Readings
from mfray.records import Point, Stage


@dataclass(frozen=True)
class Sample:
    """`places` (p, d) are features, measured from the `centre` in units of `unit`.

    `readings` are by column of the outputs. One more column is positive where simulators fail.
    """

    centre: Array
    unit: float
    places: Array
    readings: dict[int, Readings]


Source = tuple[Indices, Array]  # one output's values at some rows of the places


@dataclass(eq=False)
class Dataset:
    """Chooses the readings around a centre, for each output and source."""

    _controller: Controller
    _size_factor: float = 1.0
    tables: Tables = field(init=False)
    _first: int = 0  # the points from this one on are the current descent's
    _ends: Array = field(init=False)  # the features of earlier descents' ends

    def __post_init__(self) -> None:
        controller, self._problem = self._controller, self._controller.problem
        self._outputs = controller.policy.outputs
        self.features, self.tables = Features(self._problem, controller.space), Tables(controller)
        self.failure_column = len(self._outputs.names)
        self._foreign = [self.features.foreign_to(name) for name in self._outputs.names]
        self._ends = np.zeros((0, self.features.dimension))
        self._prior_places = self.features.encode(controller.prior.places)
        self._has_gradients = any(each.gradients for each in self._problem.simulators.values())
        size = SEARCH.points_per_variable * self.features.dimension + SEARCH.least_points
        self._size = int(
            min(self._size_factor * size, max(SEARCH.most_points, 2 * self.features.dimension))
        )

    def begin_descent(self, ends: list[Point]) -> None:
        """From now on, leave out the old points that are nearer to an earlier descent's end.

        Else the models would see that well, and lead every restart straight back into it.
        """
        self.tables.refresh()
        self._first = len(self._controller.history.points)
        self._ends = self.features.encode(self._controller.locations.of_all(ends))

    def sample(self, centre: Point, radius: float) -> Sample:
        """The readings nearest to a verified point, at each source."""
        controller, count = self._controller, len(self._controller.history.points)
        location, prior = controller.locations.of(centre), controller.prior
        origin = self.features.encode(location)
        recent = np.arange(max(count - SEARCH.recent_points, 0), count)
        numbers = np.append(centre.number - 1, recent[recent != centre.number - 1])
        numbers, places = _by_distance(
            numbers, self.features.encode(controller.locations.all[numbers]) - origin
        )
        if len(self._ends):
            to_ends = distance.cdist(places, self._ends - origin).min(axis=1)
            is_kept = (numbers >= self._first) | (np.linalg.norm(places, axis=1) <= to_ends)
            numbers, places = numbers[is_kept], places[is_kept]
        priors = np.flatnonzero(prior.usable())
        priors, beside = _by_distance(priors, self._prior_places[priors] - origin)
        blocks = [places, beside[: self._size]]
        found, aliases = self._sources(numbers, blocks, radius)
        for column in found if len(prior.rows) else ():
            rows, told = self._nearest(prior.trusted[priors[: self._size], column])
            found[column].append((rows + len(places), told))
        if ((failures := self._nearest(self.tables.failures(numbers)))[1] > 0).any():
            found[self.failure_column] = [failures]
        used = np.unique(np.concatenate([rows for each in found.values() for rows, _ in each]))
        places = np.vstack(blocks)[used]
        distances = np.linalg.norm(places[1:], axis=1) if len(used) > 1 else radius
        least = max(SEARCH.least_unit * radius, self.features.grid_step(location))
        places /= (unit := max(float(np.quantile(distances, 0.6)), least))
        readings = {
            column: self._readings(column, each, aliases.get(column, {}), used, places)
            for column, each in found.items()
        }
        return Sample(origin, unit, places, readings)

    def _sources(
        self, numbers: Indices, blocks: list[Array], radius: float
    ) -> tuple[dict[int, list[Source]], dict[int, Aliases]]:
        """By column: the truth and then each cheap fidelity, and those that are taken out."""
        found: dict[int, list[Source]] = {}
        aliases = {}
        history = self._controller.history
        if self._outputs.composites.any():
            exact = np.array([self._outputs.exact(history.points[at]) for at in numbers.tolist()])
            if len(self._outputs.parts):  # a case may have woken since
                exact[[not history.points[at].verified for at in numbers.tolist()], 0] = np.nan
            composites = np.flatnonzero(self._outputs.composites).tolist()
            found = {column: [self._nearest(exact[:, column])] for column in composites}
        for name, simulator in self._problem.simulators.items():
            if name in history.dormant:
                continue
            levels = [simulator.last, *range(simulator.last)]
            tables = np.array([self.tables.at(Stage(name, level), numbers) for level in levels])
            beside, slopes = self._tangents(Stage(name, simulator.last), numbers, blocks, radius)
            for column in self._outputs.columns_of[name].tolist():
                limits = self._outputs.limits[:, column]
                is_exact = self._outputs.unrelaxable[column]
                values, aliases[column] = merged(tables[:, :, column], limits, is_exact=is_exact)
                (rows, true), *cheap = map(self._nearest, values)
                given = np.isfinite(slopes[:, column])
                truth = np.append(rows, beside[given]), np.append(true, slopes[given, column])
                found[column] = [truth, *cheap]
        return found, aliases

    def _nearest(self, values: Array) -> Source:
        rows = np.flatnonzero(np.isfinite(values))[: self._size // (1 + self._has_gradients)]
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
                steps, changes = tangent(controller, self.features, point, stage, length)
                blocks.append(blocks[0][row] + steps)
                values.append(table[row] + changes)
        return np.arange(first, sum(map(len, blocks))), np.vstack(values)

    def _readings(
        self, column: int, by_source: list[Source], aliases: Aliases, used: Indices, places: Array
    ) -> Readings:
        rows, y = (np.concatenate(each) for each in zip(*by_source, strict=True))
        rows, count = np.searchsorted(used, rows), len(by_source)
        sources = np.repeat(np.arange(count), [len(each) for each, _ in by_source])
        if column == self.failure_column:
            return Readings(rows, sources, 0 * y, y, count)
        sides, (lower, upper) = np.zeros(len(y)), self._outputs.limits[:, column]
        if np.isinf(lower) != np.isinf(upper):
            sign, limit = (1, upper) if np.isinf(lower) else (-1, lower)
            sides = sign * censoring(sign * (y - limit), sources, places[rows])
            y = np.full(len(y), limit) if sides.all() else y
        # At a floor, an output ties along variables that it does follow.
        inert, kept = [] if sides.any() else self._inert(column, aliases), np.arange(len(y))
        foreign = self._foreign[column]
        if inert or foreign:  # repeats would reward any fit that shrinks the variance along them
            others = np.delete(places[rows], [*inert, *foreign], axis=1)
            keys = np.column_stack([sources, y, others.round(9)])
            kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        columns = rows[kept], sources[kept], y[kept], sides[kept]
        return Readings(*columns, count, inert, aliases, foreign)

    def _inert(self, column: int, aliases: Aliases) -> list[int]:
        """Only exact sources count: a cheap one may leave out what matters."""
        ties, moves = np.zeros((2, self._controller.space.dimension), dtype=bool)
        for stage, inertia in self.tables.inertia.items():
            if stage in self._problem.last_stages or aliases.get(stage.level + 1) == 0:
                ties, moves = ties | inertia.ties[column], moves | inertia.moves[column]
        # A constant says nothing of where it may change.
        return np.flatnonzero((ties & ~moves & moves.any())[self.features.ordered]).tolist()


def _by_distance(labels: Indices, places: Array) -> Source:
    order = np.argsort(np.einsum("ij,ij->i", places, places), kind="stable")
    return labels[order], places[order]
