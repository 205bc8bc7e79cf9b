"""What a point's cheap readings say about its true outputs, learnt from verified points."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.prior_results import PriorResults
from mfray.interruption.tuning import ADAPTIVE
from mfray.numerics import Array, Indices, Mask
from mfray.numerics.models.discrepancy import Discrepancy
from mfray.problem.outputs import Outputs
from mfray.records import Point, Stage


@dataclass(frozen=True)
class Prediction:
    """Estimated outputs, their standard errors, and the degrees of freedom of those.

    Each has shape (p, m). `levels` says which level an entry rests on, or -1.
    """

    values: Array
    errors: Array
    freedom: Array
    levels: Array


@dataclass(eq=False)
class Trust:
    """Where one cheap stage's model holds, and what wrong interruptions did to each output."""

    widening: Array  # of its errors
    suspended_until: Array  # a count of pairs
    focus: Point | None = None  # of the model, until a new one is due


@dataclass(eq=False)
class Lessons:
    """All that a predictor is rebuilt from."""

    points: list[Point] = field(default_factory=list)  # in the order in which they were verified
    trust: dict[Stage, Trust] = field(default_factory=dict)


class _Pairs:
    """The low and true values of one simulator's outputs at one cheap level."""

    def __init__(self, outputs: int, trust: Trust) -> None:
        self.rows: deque[tuple[Array, Array, Array]] = deque(maxlen=ADAPTIVE.pairs_kept)
        self.always_equal = np.ones(outputs, dtype=bool)
        self.values_seen: list[set[float]] = [set() for _ in range(outputs)]
        self.count = 0
        self.has_echoes = False
        self.trust = trust
        self.model: tuple[Mask, Discrepancy | None] | None = None  # fitted when first needed

    def add(self, place: Array, low: Array, true: Array, *, is_echo: bool) -> None:
        """An *echo* is the answer itself in the place of a report, and so proves nothing exact."""
        self.has_echoes |= is_echo
        self.rows.append((place, low, true))
        self.count += 1
        self.always_equal &= np.isnan(low) | (np.abs(low - true) <= 1e-12 * np.abs(true))
        for seen, value in zip(self.values_seen, low.tolist(), strict=True):
            if len(seen) < ADAPTIVE.values_to_be_exact and not (is_echo or np.isnan(value)):
                seen.add(value)
        self.model = self.trust.focus = None

    @property
    def exact(self) -> Mask:
        varied = [len(seen) >= ADAPTIVE.values_to_be_exact for seen in self.values_seen]
        return np.asarray(self.always_equal & np.array(varied, dtype=bool))


class Predictor:
    """A model of the discrepancy between each cheap stage and its simulator's last one."""

    def __init__(self, controller: Controller, outputs: Outputs, lessons: Lessons) -> None:
        problem, space = controller.problem, controller.space
        self._outputs, self._locations = outputs, controller.locations
        self._history = controller.history
        self._width = np.maximum(space.sample_upper - space.sample_lower, 1e-300)
        self._window = ADAPTIVE.window(space.dimension)
        cheap = [stage for stage in problem.stages if stage not in problem.last_stages]
        needed = [stage for stage in cheap if problem.required[stage.simulator]]
        self._pairs: dict[Stage, _Pairs] = {}
        for stage in needed:
            count = len(outputs.columns_of[stage.simulator])
            trust = lessons.trust.setdefault(stage, Trust(np.ones(count), np.zeros(count)))
            self._pairs[stage] = _Pairs(count, trust)
        self._last_stages = set(problem.last_stages)
        self._lessons, self._learnt = lessons, set[Point]()
        self._focus: Point | None = None

    def recall(self, prior: PriorResults, stages: list[Stage]) -> None:
        """Take in a warm start's trusted pairs at these stages, and then its lessons' points."""
        foci = [pairs.trust.focus for pairs in self._pairs.values()]
        for stage in stages:
            is_followed = bool(self._history.problem.simulators[stage.simulator].progress)
            for place, low, true in self._prior_pairs(prior, stage):
                is_echo = is_followed and np.array_equal(low, true)
                self._pairs[stage].add(place, low, true, is_echo=is_echo)
        for point in self._lessons.points:
            self._pair(point)
        for pairs, focus in zip(self._pairs.values(), foci, strict=True):
            pairs.trust.focus = focus

    def learn(self, point: Point) -> None:
        """Pair a verified point's cheap readings with its true outputs."""
        # A difference beside its centre would make a correction look exact.
        is_new = point.verified and point not in self._learnt and not point.is_finite_difference
        if is_new and self._pairs:
            self._lessons.points.append(point)
            self._pair(point)

    def _pair(self, point: Point) -> None:
        self._learnt.add(point)
        self._focus = point  # the search is where it last verified
        truth = self._outputs.exact(point)
        for stage, pairs in self._pairs.items():
            columns = self._outputs.columns_of[stage.simulator]
            is_restart = stage in self._history.problem.restart_stages
            if is_restart and not self._history.restarts.pair(point, stage):
                continue
            if stage in point.readings and np.isfinite(truth[columns]).all():
                place, origin = self._locations.of(point).copy(), self._origin(point, stage)
                low, true = self._outputs.read(point, stage) - origin, truth[columns] - origin
                pairs.add(place, low, true, is_echo=self._is_echo(point, stage))

    def _is_echo(self, point: Point, stage: Stage) -> bool:
        """Whether a followed solver had its last values at this report, and ended about then."""
        simulator = self._history.problem.simulators[stage.simulator]
        if simulator.progress is None or stage.level == simulator.restart_level:
            return False
        stages = (Stage(stage.simulator, level) for level in simulator.listed_levels)
        call = [point.readings[each] for each in stages if each in point.readings]
        later = sum(each.seconds for each in call if each.level > stage.level)
        has_gone_on = later > ADAPTIVE.going_on * sum(each.seconds for each in call)
        return not has_gone_on and point.readings[stage].outputs == call[-1].outputs

    def _origin(self, point: Point, stage: Stage) -> Array | float:
        """A restart leans toward its donor's values, so it is modelled as a change from those."""
        if stage not in self._history.problem.restart_stages:
            return 0.0
        values = self._outputs.vector(self._history.restarts.of_donor(point.readings[stage]))
        return values[self._outputs.columns_of[stage.simulator]]

    def stages_paired_in(self, prior: PriorResults) -> list[Stage]:
        """The cheap stages at which a warm start has more pairs than the one that checks them."""
        return [stage for stage in self._pairs if len(self._prior_pairs(prior, stage)) > 1]

    def _prior_pairs(self, prior: PriorResults, stage: Stage) -> list[tuple[Array, Array, Array]]:
        if not any(top.simulator == stage.simulator for top in self._last_stages & {*prior.top}):
            return []
        columns = self._outputs.columns_of[stage.simulator]
        low, true = prior.at(stage)[:, columns], prior.reported[:, columns]
        is_trusted = np.isfinite(prior.trusted[:, columns]).all(axis=1)
        rows = np.flatnonzero(is_trusted & np.isfinite(low).any(axis=1))[-ADAPTIVE.pairs_kept :]
        return [(prior.places[row], low[row], true[row]) for row in rows]

    def pair_count(self, stage: Stage) -> int:
        """How many pairs the stage has had, those no longer kept included."""
        return self._pairs[stage].count if stage in self._pairs else 0

    def distrust(self, stage: Stage, output: str) -> None:
        """Ignore an output for a while after a wrong interruption, and then widen its errors."""
        pairs = self._pairs[stage]
        column = self._outputs.columns_of[stage.simulator] == self._outputs.names.index(output)
        trust = pairs.trust
        trust.suspended_until[column] = pairs.count + self._window * trust.widening[column]
        trust.widening[column] *= ADAPTIVE.widening
        pairs.model = trust.focus = None

    def exact(self, stage: Stage) -> Mask:
        """Per output of the simulator, whether this stage gives its true value."""
        declared = self._outputs.unrelaxable[self._outputs.columns_of[stage.simulator]]
        return np.asarray(self._pairs[stage].exact | declared)

    def useful(self, stage: Stage) -> Mask:
        """Per output of the simulator, whether this stage is exact or can be corrected."""
        useful = self.exact(stage)
        columns, model = self._model(self._pairs[stage])
        if model is not None:
            useful[columns] |= model.useful
        return useful

    def _model(self, pairs: _Pairs) -> tuple[Mask, Discrepancy | None]:
        if pairs.model is None:
            pairs.model = self._fit(pairs)
        return pairs.model

    def _fit(self, pairs: _Pairs) -> tuple[Mask, Discrepancy | None]:
        pairs.trust.focus = focus = pairs.trust.focus or self._focus
        if not pairs.rows or focus is None:
            return ~pairs.always_equal, None
        places = np.array([place for place, _, _ in pairs.rows]) / self._width
        distances = np.linalg.norm(places - self._locations.of(focus) / self._width, axis=1)
        nearest = np.argsort(distances, kind="stable")[: self._window]
        low = np.array([pairs.rows[index][1] for index in nearest])
        true = np.array([pairs.rows[index][2] for index in nearest])
        columns = (np.isfinite(low).mean(axis=0) > ADAPTIVE.known_share) & ~pairs.exact
        columns &= ~(pairs.always_equal & pairs.has_echoes)  # a model of those would have no error
        columns &= pairs.trust.suspended_until <= pairs.count
        rows = np.isfinite(low[:, columns]).all(axis=1)
        if not (columns.any() and rows.any()):
            return columns, None
        block = np.ix_(rows, columns)
        return columns, Discrepancy(places[nearest][rows], low[block], true[block])

    def predict(self, points: Sequence[Point]) -> Prediction:
        """The true outputs, each from whichever reading tells it most precisely."""
        values = np.array([self._outputs.exact(point) for point in points])
        errors = np.where(np.isnan(values), np.nan, 0.0)
        result = Prediction(values, errors, np.ones(values.shape), np.full(values.shape, -1.0))
        rows_by_stage = defaultdict(list)
        for row, point in enumerate(points):
            for stage in () if point.verified or point.failed else point.readings:
                if stage in self._pairs:
                    rows_by_stage[stage].append(row)
        for stage in sorted(rows_by_stage):
            rows = rows_by_stage[stage]
            value, error, freedom = self._from_stage(stage, [points[row] for row in rows])
            block = np.ix_(np.array(rows), self._outputs.columns_of[stage.simulator])
            better = np.isfinite(value) & ~(error >= errors[block])
            targets = (values, errors, result.freedom, result.levels)
            sources: tuple[Array | float, ...] = (value, error, freedom, stage.level)
            for target, source in zip(targets, sources, strict=True):
                target[block] = np.where(better, source, target[block])
        if len(parts := self._outputs.parts):
            self._combine(result, parts)
        return result

    def _combine(self, result: Prediction, parts: Indices) -> None:
        """The objective over cases, where every case that is awake has an estimate."""
        problem, names = self._history.problem, self._outputs.names
        owners = [problem.simulator_of.get(names[at]) for at in parts]  # a composite has none
        parts = parts[[owner not in self._history.dormant for owner in owners]]
        values, errors = result.values[:, parts], result.errors[:, parts]
        rows = np.flatnonzero(np.isnan(result.values[:, 0]) & np.isfinite(values).all(axis=1))
        combine = np.mean if problem.over_cases == "mean" else np.max
        result.values[rows, 0] = combine(values[rows], axis=1)
        result.errors[rows, 0] = errors[rows].max(axis=1)
        result.freedom[rows, 0] = result.freedom[rows][:, parts].min(axis=1)

    def _from_stage(self, stage: Stage, points: Sequence[Point]) -> tuple[Array, Array, float]:
        pairs = self._pairs[stage]
        low = np.array([self._outputs.read(point, stage) for point in points])
        value, error = np.where(pairs.exact, low, np.nan), np.zeros(low.shape)
        origins = np.reshape([self._origin(point, stage) for point in points], (len(points), -1))
        origins = np.broadcast_to(origins, low.shape)
        columns, model = self._model(pairs)
        if model is None or not model.useful.any():
            return value, error, 1.0
        places = self._locations.of_all(points) / self._width
        centre, error[:, columns] = model.predict(places, (low - origins)[:, columns])
        value[:, columns] = np.where(model.useful, centre + origins[:, columns], np.nan)
        return value, error * pairs.trust.widening, max(model.freedom, 1)
