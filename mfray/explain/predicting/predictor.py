"""From a run's records to predictions.

What the simulators return is modelled. Derived outputs are computed from draws of those models,
so a maximum keeps its kink, and a calibration's misfit its valley.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mfray.engine.history import History
from mfray.errors import InputError, advice, shown
from mfray.explain.predicting.coordinates import Coordinates
from mfray.explain.predicting.designs import Design
from mfray.explain.predicting.emulator import COVERAGE, NORMAL_QUANTILE, Emulator
from mfray.explain.predicting.evidence import Evidence
from mfray.explain.predicting.prediction import Estimate, Prediction, Predictions
from mfray.explain.predicting.tuning import PREDICTION
from mfray.numerics import Array, Indices, Mask
from mfray.problem.calculators import Columns
from mfray.problem.written import as_seen
from mfray.results.printing import listed

_FAR = "The design is far from any data, so these figures are guesses."
_DRAWS = 399  # at the shares 1/400, 2/400, ... of a normal, among which are the band's ends
_SHARES = np.arange(1, _DRAWS + 1) / (_DRAWS + 1)
_FARTHEST = 1e30  # of the ranges; beyond it, the kernel overflows
_NUMBERS_AT_ONCE = 2_000_000


@dataclass
class _Group:
    """Outputs that share a model."""

    evidence: Evidence
    columns: Indices

    @cached_property
    def names(self) -> list[str]:
        return [self.evidence.outputs[column] for column in self.columns]

    @cached_property
    def emulator(self) -> Emulator:
        return Emulator(self.evidence, self.columns)

    @property
    def has_model(self) -> bool:
        return self.emulator.designs >= self.emulator.needed

    @cached_property
    def deviates(self) -> Array:
        """Standard normal draws (S, k).

        All groups weigh their misses with the same random numbers, by point. So outputs that miss
        together are drawn together, and the error of their sum or difference comes out right.
        """
        numbers = self.emulator.numbers.tolist()
        weights = [np.random.default_rng(number).standard_normal(_DRAWS) for number in numbers]
        ranks = (np.transpose(weights) @ self.emulator.misses).argsort(axis=0).argsort(axis=0)
        return np.asarray(special.ndtri(_SHARES)[ranks])


class Predictor:
    """Models of a run's outputs at the last fidelity. Each is fitted when it is first needed.

    At each design an output has C + S values: the models' centres, and then draws of their errors.
    C is 1, or with uncertain inputs S, one for each draw of those.
    """

    def __init__(self, history: History) -> None:
        self.problem = problem = history.problem
        points = [point for point in history.points if point.readings]
        if not any(each.status == "ok" for point in points for each in point.readings.values()):
            raise InputError("no evaluation has answered, so there is nothing to predict from.")
        if len(points) > PREDICTION.most_points:
            every = -(-len(points) // PREDICTION.most_points)
            kept = {*points[::every], *points[-200:], history.best, *history.front.points}
            points = [point for point in points if point in kept]
        self._width = _DRAWS + (_DRAWS if problem.uncertain else 1)
        self._coordinates = Coordinates.suiting(problem, [point.x for point in points])
        cases = defaultdict[str, list[str]](list)
        for name in problem.simulators:
            cases[problem.declared_name(name)].append(name)
        self._evidence = [Evidence(history, points, c, self._coordinates) for c in cases.values()]
        self._groups = [
            _Group(each, columns) for each in self._evidence for columns in each.groups()
        ]

    def at(self, designs: Sequence[Design], outputs: Sequence[str] | None = None) -> Predictions:
        """The predictions of these outputs, by default all, at each design."""
        wanted = self._plain(outputs)
        needed = self._with_what_they_use(wanted)
        groups = [each for each in self._groups if not needed.isdisjoint(each.names)]
        size = sum(len(each.names) for each in groups) + len(needed)
        size += 100 * any(map(self._lacks_draws, designs))  # a place for each draw
        count, found = max(_NUMBERS_AT_ONCE // (self._width * size), 1), Predictions()
        with np.errstate(all="ignore"):
            for start in range(0, len(designs), count):
                found += self._predictions(designs[start : start + count], groups, needed, wanted)
        is_empty = all(e[0] is None for each in found for e in each.entries().values())
        if found and is_empty and (lacks := self._lacks(groups)):
            raise InputError(f"the run has too few evaluations to predict from. {lacks[0]}")
        return found

    def _plain(self, outputs: Sequence[str] | None) -> list[str]:
        """With a vector's entries, and an output's cases, in the place of its name."""
        known, members = self.problem.outputs, self.problem.layout.members
        if outputs is None:
            return list(known)
        if not len(outputs):
            raise InputError("it is empty. Name an output, or leave it out.", ["outputs"])
        wanted = set[str]()
        for name in [outputs] if isinstance(outputs, str) else outputs:
            if not isinstance(name, str) or not (name in members or name in known):
                hint = advice(name, self.problem.layout.nested(dict.fromkeys(known)))
                raise InputError(f"{shown(name)} is no output. {hint}", ["outputs"])
            wanted.update([name], members.get(name, ()))
        for entries in self.problem.layout.vectors.values():
            if not wanted.isdisjoint(entries):
                wanted.update(entries)
        return [name for name in known if name in wanted]

    def _with_what_they_use(self, wanted: Sequence[str]) -> set[str]:
        needed, seen = set(wanted), set[int]()
        for name, entry in reversed(self.problem.layout.derived.items()):
            if name in needed and id(entry.program) not in seen:  # a vector's entries share one
                seen.add(id(entry.program))
                needed.update(entry.program.variables)
        return needed

    def _lacks_draws(self, x: Design) -> bool:
        return not x.keys() >= self.problem.uncertain.keys()

    def _as_simulated(self, x: Design) -> Design:
        """Rounded by any number format in a command."""
        variables = {name: x[name] for name in self.problem.variables}
        return x if self._outside(x) else x | as_seen(self.problem.variables, variables)

    def _outside(self, x: Design) -> list[str]:
        variables: Any = self.problem.layout.variables
        bounded = (name for name in x if getattr(variables.get(name), "bounds", None))
        return [n for n in bounded if not variables[n].ends[0] <= x[n] <= variables[n].ends[1]]

    def _inputs(self, designs: Sequence[Design]) -> dict[str, Array]:
        """The numeric ones (q, 1), or (q, C + S) for an uncertain one that must be drawn."""
        inputs = {
            name: np.array([[x[name]] for x in designs], dtype=float)
            for name in self.problem.variables
            if not any(isinstance(x[name], str) for x in designs)
        }
        rng, has_draws = np.random.default_rng(0), any(map(self._lacks_draws, designs))
        for name, distribution in self.problem.uncertain.items():
            draws = distribution.quantiles(np.tile(rng.permutation(_SHARES), 2))
            given = np.array([[x.get(name, np.nan)] for x in designs], dtype=float)
            inputs[name] = np.where(np.isnan(given), draws, given) if has_draws else given
        return inputs

    def _predictions(
        self, designs: Sequence[Design], groups: list[_Group], needed: set[str], wanted: list[str]
    ) -> Iterator[Prediction]:
        problem, seen = self.problem, [*map(self._as_simulated, designs)]
        values, places = self._inputs(seen), self._coordinates.of(seen)[:, None]
        if problem.uncertain:
            draws = {name: values[name] for name in problem.uncertain}
            places = self._coordinates.with_draws(places[:, 0], draws)
        is_far, is_evaluated = ~_is_usable(places), np.ones(len(seen), dtype=bool)
        for group in groups:
            drawn, is_own_far, is_known = _draws(group, seen, places, self._width)
            values |= zip(group.names, np.moveaxis(drawn, -1, 0), strict=True)
            is_far |= is_own_far
            is_evaluated &= is_known
        calculator = Columns(values)
        for name, entry in problem.layout.derived.items():
            if name in needed:
                values[name] = np.broadcast_to(calculator.of(entry), (len(seen), self._width))
        figures = _figures(np.array([values[name] for name in wanted]))
        may_fail = np.logical_or.reduce(
            [each.fails_near(np.median(places, axis=1)) for each in self._evidence]
        )
        lacks = self._lacks(groups)
        for at, x in enumerate(designs):
            by_figure = {
                key: problem.layout.nested(dict(zip(wanted, _or_none(each[:, at]), strict=True)))
                for key, each in figures.items()
            }
            outputs = {
                name: Estimate({key: each[name] for key, each in by_figure.items()})
                for name in by_figure["mean"]
            }
            far, fails = bool(is_far[at] or self._outside(x)), bool(may_fail[at])
            notes = [*self._notes(x, is_far=far, may_fail=fails)]
            notes += lacks if np.isnan(figures["mean"][:, at]).any() else []
            yield Prediction(problem.shown(x), outputs, far, fails, bool(is_evaluated[at]), notes)

    def _notes(self, x: Design, *, is_far: bool, may_fail: bool) -> Iterator[str]:
        if is_far:
            yield _FAR
        if outside := self._outside(x):
            yield f"The design is outside the bounds of {listed(outside)}."
        if may_fail:
            yield "A simulator has failed at or beside the design, and may fail there."
        problem = self.problem
        if broken := problem.violated(problem.expression_values(x), problem.expressions):
            yield f"The design violates {listed(broken)}."

    def _lacks(self, groups: Sequence[_Group]) -> list[str]:
        """Sentences on the outputs that have no model."""
        names = defaultdict[tuple[int, int], list[str]](list)
        for each in groups:
            if not each.has_model:
                names[each.emulator.needed, each.emulator.designs] += each.names
        return [
            f"A model of {listed(own)} needs {needed} distinct designs at the last fidelity, and "
            f"the run has {designs}."
            for (needed, designs), own in names.items()
        ]


def notes_on(found: Predictions) -> list[str]:
    """What the notes say, once, with the number of designs if there are several."""
    counts = Counter(note for each in found for note in each.notes)
    if len(found) == 1:
        return [*counts]
    return [f"For {count:,} of {len(found):,} designs: {note}" for note, count in counts.items()]


def _is_usable(places: Array) -> Mask:
    """A value below zero has no place on a scale that was taken for logarithmic."""
    return np.asarray(np.abs(places).max(axis=(1, 2), initial=0) < _FARTHEST)


def _draws(
    group: _Group, designs: Sequence[Design], places: Array, width: int
) -> tuple[Array, Mask, Mask]:
    """The outputs (q, C + S, k) at places (q, 1 or C + S, D). Also: is far, and was evaluated."""
    count, size = len(designs), len(group.columns)
    drawn, is_far = np.full((count, width, size), np.nan), np.zeros(count, dtype=bool)
    if group.has_model:
        is_usable = _is_usable(places)
        forecast = group.emulator.at(np.vstack([*np.where(is_usable[:, None, None], places, 0)]))
        centres, errors = (e.reshape(count, -1, size) for e in (forecast.centres, forecast.errors))
        deviates = np.pad(group.deviates, ((width - _DRAWS, 0), (0, 0)))
        drawn[is_usable] = group.emulator.natural(centres + errors * deviates)[is_usable]
        is_far = forecast.is_far.reshape(count, -1).mean(axis=1) > 0.5
    rows = group.evidence.rows_of(designs)
    is_known = rows >= 0
    recorded = group.evidence.means[-1, rows[is_known]][:, group.columns]
    has_value = np.isfinite(recorded[:, 0])
    is_known[is_known] = has_value
    if not group.evidence.is_noisy[group.columns[0]]:
        drawn[is_known] = recorded[has_value, None]
    return drawn, is_far & ~is_known, is_known


def _figures(values: Array) -> dict[str, Array]:
    """From (m, q, C + S) to the figures (m, q). Where a formula is undefined, nothing counts."""
    values = np.where(np.isfinite(values), values, np.nan)
    centres, draws = values[..., :-_DRAWS], np.sort(values[..., -_DRAWS:], axis=-1)
    mean = np.nansum(centres, axis=-1) / np.isfinite(centres).sum(axis=-1)
    mean = np.where(np.ptp(centres, axis=-1) == 0, centres[..., 0], mean)  # without rounding
    counts = np.isfinite(draws).sum(axis=-1, keepdims=True)
    tail = np.maximum(np.round((1 - COVERAGE) / 2 * (counts + 1)).astype(int) - 1, 0)
    low, high = (np.take_along_axis(draws, at, -1)[..., 0] for at in (tail, counts - 1 - tail))
    low, high = np.minimum(low, mean), np.maximum(high, mean)
    error = np.maximum(high - mean, mean - low) / NORMAL_QUANTILE
    return {"mean": mean, "error": error, "low": low, "high": high}


def _or_none(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
