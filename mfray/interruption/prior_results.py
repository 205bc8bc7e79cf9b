"""A warm start's rows, which are prior data.

They never enter the history, so they cannot be the answer or reach a target. They say where to
look, and once the run's own evaluations have agreed with them, they also train models.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mfray.engine.history import History
from mfray.interruption.tuning import PRIOR
from mfray.numerics import Array, Mask
from mfray.problem.outputs import Outputs
from mfray.problem.space import Space
from mfray.problem.written import as_seen
from mfray.records import Point, PriorPoint, Stage, Value


@dataclass
class PriorRow:
    """All that a warm start reports of one point. A stage that failed has no outputs."""

    x: dict[str, Value]
    outputs: dict[Stage, dict[str, float]]


class PriorResults:
    """Prior data as arrays: a row per point, in the source's order, and the columns of `Outputs`.

    `reported` has each simulator's values from the highest level that the source reached, which
    is its `top` stage. `trusted` has those that models may use, and is NaN until `trust`.
    """

    def __init__(self, history: History, space: Space, prior_points: Sequence[PriorPoint]) -> None:
        self._history, problem = history, history.problem
        self.outputs = Outputs(problem)
        by_values: dict[tuple[Value, ...], PriorRow] = {}
        for values, stage, outputs in prior_points:
            # A row has no seed if the run has turned noisy since.
            x = dict(zip(problem.inputs, (*values, 0), strict=False))
            x = problem.conditions.canonical(as_seen(problem.variables, x))
            if not history.allows(x):  # since steering has changed a range
                continue
            row = by_values.setdefault(tuple(x.values()), PriorRow(x, {}))
            if stage is not None:
                row.outputs[stage] = outputs
        self.rows, self.point_count = list(by_values.values()), len(prior_points)
        self._share()
        self._index = {values: index for index, values in enumerate(by_values)}
        reached = {stage for row in self.rows for stage, said in row.outputs.items() if said}
        self.top = list({stage.simulator: stage for stage in sorted(reached)}.values())
        places = [space.encode(row.x) for row in self.rows]
        self.places = np.reshape(places, (len(places), space.dimension))
        self.reported = self._table(map(self._computed, self.rows))
        for stage in self.top:
            self.reported = filled(self.reported, self.at(stage))
        self.trusted = np.full(self.reported.shape, np.nan)
        self.is_checked = not self.rows
        known = [column[np.isfinite(column)] for column in self.reported.T]
        spreads = [np.ptp(np.quantile(c, PRIOR.quantiles)) if len(c) else 0.0 for c in known]
        self._spread = np.array(spreads)

    def _share(self) -> None:
        """A simulator with `inputs` is reported at only one of the points that share it."""
        for stage in self._history.problem.stages:
            if (inputs := self._history.problem.simulators[stage.simulator].inputs) is not None:
                keys = [tuple(row.x[name] for name in inputs) for row in self.rows]
                pairs = list(zip(keys, self.rows, strict=True))
                known = {key: row.outputs[stage] for key, row in pairs if stage in row.outputs}
                for key, row in pairs:
                    row.outputs.update({stage: known[key]} if key in known else {})

    def _computed(self, row: PriorRow) -> dict[str, float | None]:
        """The expressions and the composites."""
        problem = self._history.problem
        known = row.x | self._at_top(row)
        return problem.expression_values(row.x) | problem.derived_values(None, known)

    def _at_top(self, row: PriorRow) -> dict[str, float]:
        return {name: v for stage in self.top for name, v in row.outputs.get(stage, {}).items()}

    def reported_of(self, names: Sequence[str]) -> Array:
        """Any outputs of the simulators, a row for each point."""
        rows = [[*map(self._at_top(row).get, names)] for row in self.rows]
        return np.array(rows, dtype=float).reshape(len(rows), len(names))

    def _table(self, rows: Iterable[Mapping[str, float | None]]) -> Array:
        return np.reshape([*map(self.outputs.vector, rows)], (-1, len(self.outputs.names)))

    def at(self, stage: Stage) -> Array:
        """The values reported at one stage."""
        return self._table(row.outputs.get(stage, {}) for row in self.rows)

    def index_of(self, point: Point) -> int | None:
        """The point's row, if it has one."""
        return self._index.get(tuple(point.x.values()))

    def evaluated(self) -> dict[int, Point]:
        """By row, the points at which the run has readings of its own."""
        pairs = ((self.index_of(point), point) for point in self._history.points if point.readings)
        return {index: point for index, point in pairs if index is not None}

    @property
    def start(self) -> Point | None:
        """The best row that the run has verified."""
        points = self.evaluated().values() if self.rows else ()
        verified = (point for point in points if point.verified)
        return min(verified, key=lambda point: (point.violation, point.objective), default=None)

    def differs(self, reported: Array, own: Array) -> Mask:
        """Per output, whether the run's own value contradicts the report. A missing one does."""
        tolerance = PRIOR.of_the_spread * self._spread + PRIOR.of_the_size * np.abs(own)
        return np.asarray(np.isfinite(reported) & ~(np.abs(reported - own) <= tolerance))

    def has_outputs(self, values: Array) -> Mask:
        """Per row, whether it has more than the expressions, which are always known."""
        return np.asarray(np.isfinite(values[..., ~self.outputs.expressions]).any(axis=-1))

    def trust(self, values: Array) -> None:
        """Let models use these values, except in rows that have only expressions."""
        self.trusted = np.where(self.has_outputs(values)[:, None], values, np.nan)

    def usable(self) -> Mask:
        """The trusted rows, less those that the run's own readings have replaced."""
        usable = self.has_outputs(self.trusted)
        if usable.any():
            usable[list(self.evaluated())] = False
        return usable


def outdated_points(history: History) -> list[PriorPoint]:
    """What simulators gave before they were changed, with what the others give at those points."""
    readings = [(history.point(each.evaluation.point), each) for each in history.outdated]
    points = dict.fromkeys(point for point, _ in readings)
    readings[:0] = [(point, each) for point in points for each in point.readings.values()]
    return [
        PriorPoint(
            tuple(point.x.values()),
            reading.stage,
            {name: value for name, value in reading.outputs.items() if value is not None},
        )
        for point, reading in readings
        if reading.status == "ok"
    ]


def filled(values: Array, others: Array) -> Array:
    """`values`, with each NaN replaced from `others`."""
    return np.where(np.isnan(values), others, values)
