"""Where the box may hide a better design, by models of a wide region. It runs on a sampler."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree, distance

from mfray.methods.search.basins.chart import Chart
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sources import censored
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array, Indices, Mask
from mfray.numerics.acquisition.improvement import log_expected
from mfray.numerics.models.local_kernel import wide_parameters
from mfray.numerics.models.local_process import Hyperparameters, LocalProcess, Readings

_FAILURES = -1  # their model's key, beside the columns of the chart
_LAST = -1e300  # the score of a place that is chosen only if there is no other
_BEYOND = 0.06  # of the box: draws reach so far outside, and then land on a bound


@dataclass(frozen=True)
class Prospects:
    """Places in coordinates, the most promising first, and what the models have learnt."""

    places: list[Array]
    hyperparameters: dict[int, Hyperparameters]


@dataclass(frozen=True)
class Prospecting:
    """A search for `count` places within `reach` of the `centre`, by their expected improvement."""

    features: Features
    chart: Chart
    centre: Array
    to_beat: float
    reach: float
    pending: Array  # (k, d)
    known: dict[int, Hyperparameters]
    turn: int  # of this reach's plans
    count: int
    seed: list[int]

    def __call__(self) -> Prospects:
        """With an infinite reach, the places just fill the region."""
        with np.errstate(all="ignore"):
            return _Prospector(self).prospects()


class _Prospector:
    """Works in features. The models see them from the box's middle, in half widths."""

    def __init__(self, request: Prospecting) -> None:
        self._request, self._rng = request, np.random.default_rng(request.seed)
        self._features = features = request.features
        space, count, centre = features.space, features.count, request.centre
        # A periodic variable's seam is put opposite the centre.
        self._chart = chart = replace(
            request.chart, places=centre + features.steps(centre, request.chart.places)
        )
        self._pending = centre + features.steps(centre, request.pending)
        ends = features.encode(np.array([space.sample_lower, space.sample_upper]))[:, :count]
        ends = np.array([np.minimum(ends[0], centre[:count]), np.maximum(ends[1], centre[:count])])
        ends = np.where(
            np.isinf(features.periods[:count]), ends, centre[:count] + np.array([[-0.5], [0.5]])
        )
        if request.reach < 1:
            reach = np.maximum(request.reach, features.grid_steps(features.decode(centre))[:count])
            ends = np.clip(
                centre[:count] + np.array([-reach, reach]), features.lower, features.upper
            )
        self._box, self._unit = ends, min(request.reach, 0.5)
        self._middle = np.append(ends.mean(axis=0), centre[count:])
        self._spacing = BASINS.spacing * self._unit * np.sqrt(max(count, 1))
        outside = np.maximum(ends[0] - chart.places[:, :count], chart.places[:, :count] - ends[1])
        self._rows = self._thinned(np.flatnonzero(outside.max(axis=1, initial=0) <= self._unit / 2))
        self._models: dict[int, LocalProcess] = {}

    def _thinned(self, rows: Indices) -> Indices:
        """Of points that crowd, the best, and also a failure. Descents leave such crowds."""
        chart, spacing = self._chart, self._spacing
        while True:
            places, has_failed = chart.places[rows], chart.failures[rows] > 0
            tree = KDTree(np.column_stack([places, 2 * spacing * has_failed]))
            is_left, kept = np.ones(len(rows), dtype=bool), []
            for at, place in enumerate(tree.data):
                if is_left[at]:
                    kept.append(at)
                    is_left[tree.query_ball_point(place, spacing)] = False
            rows, spacing = rows[kept], 1.3 * spacing
            if len(rows) <= BASINS.most_points(places.shape[1]):
                return rows

    def prospects(self) -> Prospects:
        request = self._request
        is_modelled = (
            request.reach < np.inf and np.isfinite(self._chart.values[self._rows, 0]).sum() > 2
        )
        found = self._trained() if is_modelled else {}
        places = np.vstack([self._anywhere(BASINS.candidates // 2 + 2 * request.count)])
        if is_modelled:
            parents = self._chart.places[self._rows]
            places = np.vstack([places, self._beside(parents, BASINS.candidates // 2, 1.0)])
            scores = self._scores(places)
            closer = self._beside(places[np.argsort(-scores)], BASINS.candidates // 2, 0.3)
            places, scores = np.vstack([places, closer]), np.append(scores, self._scores(closer))
        else:
            scores = np.zeros(len(places))
        return Prospects([*self._chosen(places, scores)], found)

    def _readings(self) -> Iterator[tuple[int, Readings]]:
        chart, places = self._chart, self._chart.places[self._rows]
        for column, values in enumerate(chart.values[self._rows].T):
            rows = np.flatnonzero(np.isfinite(values))
            y, sides = censored(values[rows], chart.limits[:, column], 0 * rows, places[rows])
            if len(rows) > 1:
                yield column, Readings(rows, 0 * rows, y, sides, 1)
        if ((failures := chart.failures[self._rows]) > 0).any():
            rows = np.flatnonzero(np.isfinite(failures))
            yield _FAILURES, Readings(rows, 0 * rows, np.zeros(len(rows)), failures[rows], 1)

    def _trained(self) -> dict[int, Hyperparameters]:
        """The objective's model is tuned each time, and the others in turn."""
        request, found = self._request, {}
        places = (self._chart.places[self._rows] - self._middle) / self._unit
        first = Hyperparameters(wide_parameters(places.shape[1]))
        readings = dict(self._readings())
        for at, (key, each) in enumerate(readings.items()):
            known = request.known.get(key, first)
            rounds, turn = divmod(request.turn - 1, max(len(readings) - 1, 1))
            if not at or at == turn + 1 or key not in request.known:
                is_thorough = (rounds if at else request.turn - 1) % 4 == 0
                known = LocalProcess(places, each, known).tuned(
                    SEARCH.calls, thoroughly=is_thorough
                )
            found[key], self._models[key] = known, LocalProcess(places, each, known)
        return found

    def _scores(self, places: Array) -> Array:
        """The logarithm of the expected improvement, times the chance of being feasible."""
        x, scores = (places - self._middle) / self._unit, np.zeros(len(places))
        for key, model in self._models.items():
            means, spreads = model.means(x), np.maximum(model.spreads(x), 1e-9)
            if key == 0:
                if self._request.to_beat < np.inf:
                    margins = model.warp(np.array([self._request.to_beat])) - means
                    scores += log_expected(margins, spreads)
                continue
            limits = np.array([-np.inf, 0.0]) if key == _FAILURES else self._chart.limits[:, key]
            lower, upper = model.warp(limits)
            room = np.minimum(upper - means, means - lower)
            # No draw is within a narrow band, but a descent gets there from nearby.
            margins = (room + max(0.3 - (upper - lower) / 2, 0)) / spreads
            scores += special.log_ndtr(margins)
            if model.readings.sides.all():
                # Verdicts never make a model as sure as values do, and the objective's own
                # knows nothing where runs crash. So its promise there would outweigh any risk.
                scores[special.ndtr(margins) < BASINS.least_chance] = _LAST
        return np.nan_to_num(scores, nan=-np.inf)

    def _anywhere(self, count: int) -> Array:
        """Within a reach, many variables move only a few at a time."""
        features, (lower, upper), rng = self._features, self._box, self._rng
        beyond = _BEYOND * (self._request.reach < np.inf)
        shares = rng.uniform(-beyond, 1 + beyond, (count, features.count))
        places = np.hstack([lower + shares * (upper - lower), self._any_choices(count)])
        if self._request.reach < 1:
            places = np.where(self._moves(count), places, self._request.centre)
        return self._allowed(places)

    def _beside(self, parents: Array, count: int, scale: float) -> Array:
        """Mostly beside the first parents."""
        features, rng = self._features, self._rng
        places = parents[(len(parents) ** rng.random(count)).astype(int) - 1].copy()
        lengths = scale * self._unit * 10 ** rng.uniform(-1, 0.2, (count, 1))
        moves = self._moves(count)
        steps = lengths * rng.standard_normal((count, features.count))
        places[:, : features.count] += steps * moves[:, : features.count]
        is_redrawn = moves[:, features.count :] & (rng.random((count, 1)) < 0.3 * scale)
        places[:, features.count :] += 2 * is_redrawn * self._any_choices(count)
        return self._allowed(places)

    def _moves(self, count: int) -> Mask:
        """Which features move in each of so many draws: from one variable's to all."""
        size = self._features.space.dimension
        numbers = np.ceil((size + 1.0) ** self._rng.uniform(0, 1.3, (count, 1)) - 1)
        is_moved = self._rng.random((count, size)).argsort(axis=1) < numbers
        return np.asarray(is_moved[:, self._features.variable_of])

    def _any_choices(self, count: int) -> Array:
        return self._rng.random((count, self._features.dimension - self._features.count))

    def _allowed(self, places: Array) -> Array:
        """In the box, and on the grid."""
        features = self._features
        places[:, : features.count] = np.clip(places[:, : features.count], *self._box)
        if not features.is_held.any():
            return places
        return features.encode(features.space.snap(np.array([*map(features.decode, places)])))

    def _chosen(self, places: Array, scores: Array) -> Iterator[Array]:
        """The best that no expression excludes, apart from each other and from known points."""
        request, features, space = self._request, self._features, self._features.space
        known = distance.cdist(places, self._chart.places).min(axis=1)
        taken = distance.cdist(places, self._pending).min(axis=1, initial=np.inf)
        scores, left = np.where(known > self._spacing, scores, -np.inf), request.count
        for _ in range(BASINS.candidates):
            if self._models:  # a point under way tells of all that is nearer to it than to others
                worth = scores + 4 * np.log(np.minimum(taken / np.minimum(known, self._unit), 1))
            else:  # the furthest of a few: of all, it would be in a corner
                few = np.cumsum(scores > -np.inf) <= 4
                worth = np.where(few, scores + np.minimum(known, taken), -np.inf)
            if not left or not np.nanmax(worth) > -np.inf:
                return
            scores[at := np.nanargmax(worth)] = -np.inf
            place = space.snap(features.decode(places[at]))
            if not features.problem.excludes(space.decode(place)):
                taken, left = (
                    np.minimum(taken, np.linalg.norm(places - places[at], axis=1)),
                    left - 1,
                )
                yield place
