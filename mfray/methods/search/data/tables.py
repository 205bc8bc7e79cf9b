"""Every reading of a run in arrays, which are rebuilt from the records."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mfray.engine.restarts import is_restarted
from mfray.interruption.controller import Controller
from mfray.methods.search.data.composition import Composition
from mfray.methods.search.data.sources import Inertia
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array, Indices, Mask
from mfray.problem.outputs import Outputs
from mfray.records import Point, Stage


@dataclass(eq=False)
class Tables:
    """For each stage, a row of outputs for each point, with NaN for unknown.

    The leaves of derived outputs follow the usual columns.
    """

    _controller: Controller
    _read: dict[Point, int] = field(default_factory=dict)  # how many readings each had
    # 1 if a point has failed, and -1 if it is verified.
    _outcomes: Array = field(default_factory=lambda: np.zeros((0, 1)))
    inertia: dict[Stage, Inertia] = field(init=False)

    def __post_init__(self) -> None:
        controller, self._problem = self._controller, self._controller.problem
        self.outputs = Outputs(self._problem, Composition(self._problem).leaves)
        stages = controller.problem.stages
        self._count = len(self.outputs.names)
        shape = 2, self._count, controller.space.dimension
        self.inertia = {each: Inertia(*np.zeros(shape, dtype=bool)) for each in stages}
        # One more column is 0 where the stage has been read.
        self._tables = {s: np.full((len(self._outcomes), self._count + 1), np.nan) for s in stages}
        # Those of each restart's donor, toward which it leans.
        self._donors = {s: self._tables[s].copy() for s in self._problem.restart_stages}
        for point, count in self._read.items():
            self._copy(point, count)

    def at(self, stage: Stage, rows: Indices) -> Array:
        """The outputs (p, m) of the points with these positions in the history.

        A restart's change from its donor's values is stretched to what the truth would show.
        """
        self._make_room()
        values = self._tables[stage][rows, :-1]
        if stage not in self._donors:
            return values
        restarts = self._controller.history.restarts
        if restarts.fault_of_values(stage):
            return np.full(values.shape, np.nan)
        shares = restarts.shares(stage, self.outputs.names)
        changes = np.nan_to_num(values - self._donors[stage][rows, :-1])
        return np.asarray(values + changes * (1 / shares - 1))

    def refresh(self) -> None:
        """Take in the readings that no event has brought: after a resume, or an audit."""
        self._make_room()
        recent = slice(-SEARCH.recent_points, None)
        points, places = (
            self._controller.history.points[recent],
            self._controller.locations.all[recent],
        )
        for point, may_have_neighbour in zip(points, _share_a_half(places), strict=True):
            if self._read.get(point) != len(point.readings):
                self._fill(point)
                if may_have_neighbour:
                    self._compare(point)
        if best := self._controller.history.best:
            self.add(best)

    def add(self, point: Point) -> None:
        """Take in a point's readings."""
        self._make_room()
        self._fill(point)
        self._compare(point)

    def _copy(self, point: Point, count: int) -> None:
        """Put a point's first so many readings into the tables."""
        for stage in list(point.readings)[:count]:
            if stage in self._donors and not self._copy_donor(point, stage):
                continue
            row = self._tables[stage][point.number - 1]
            row[self.outputs.columns_of[stage.simulator]] = self.outputs.read(point, stage)
            row[-1] = 0

    def _copy_donor(self, point: Point, stage: Stage) -> bool:
        """Says whether the point has a restart that is a source of its own: it may be the truth."""
        reading, last = point.readings[stage], self._problem.restart_stages[stage]
        if (
            reading.status != "ok"
            or not is_restarted(reading)
            or point.readings.get(last) is reading
        ):
            return False
        donor = self._controller.history.restarts.of_donor(reading)
        self._donors[stage][point.number - 1, :-1] = self.outputs.vector(donor)
        return bool(donor)

    def _fill(self, point: Point) -> None:
        row, why = point.number - 1, point.interruption
        self._read[point] = len(point.readings)
        self._copy(point, len(point.readings))
        has_failed = point.failed or (why is not None and why.cause == "failure")
        self._outcomes[row] = 1 if has_failed else -1 if point.verified else np.nan
        if self._problem.unrelaxable_violations(point.values):
            self._outcomes[row] = 0  # simulators may well leave out the rest

    def _compare(self, point: Point) -> None:
        """With the recent points that differ from it in one variable."""
        locations = self._controller.locations
        first = max(len(locations.all) - SEARCH.recent_points, 0)
        differs = locations.all[first:] != locations.of(point)
        for row in np.flatnonzero(differs.sum(axis=1) == 1)[-2 * differs.shape[1] :]:
            for stage in point.readings:
                other, own = self._tables[stage][[first + row, point.number - 1], :-1]
                self.inertia[stage].compare(differs[row].argmax(), own - other)

    def is_doomed(self, point: Point) -> bool:
        """Whether a point has failed, or a cheap stage foretells that it would."""
        rows = np.arange(max(point.number - SEARCH.recent_points, 0), len(self._outcomes))
        return bool(self.failures(rows)[point.number - 1 - rows[0]] > 0)

    def exact_values(self, point: Point) -> Array:
        """A point's cheap outputs that have so far equalled the true ones, and else NaN."""
        found, recent = np.full(self._count, np.nan), slice(-2 * SEARCH.recent_points, None)
        for stage in point.readings:
            last = Stage(stage.simulator, self._problem.simulators[stage.simulator].last)
            gaps = np.abs(self._tables[stage][recent] - self._tables[last][recent])[:, :-1]
            is_exact = (gaps == 0).any(axis=0) & ~(gaps > 0).any(axis=0) & np.isnan(found)
            found[is_exact] = self._tables[stage][point.number - 1, :-1][is_exact]
        return found[: len(self._controller.policy.outputs.names)]

    def failures(self, rows: Indices) -> Array:
        """1 for a failure and -1 for none. A gap in what verified points all have counts as one."""
        outcomes = self._outcomes[rows, 0]
        labels = np.where(outcomes == 0, np.nan, outcomes)
        for table in (each for stage, each in self._tables.items() if stage not in self._donors):
            known = np.isfinite(table[rows])
            if (verified := known[:, -1] & (outcomes < 0)).any():
                gaps = known[:, -1] & ~known[:, known[verified].all(axis=0)].all(axis=1)
                if (gaps & (outcomes != 0)).any():
                    foretold = np.where(known[:, -1] & np.isnan(outcomes), 2.0 * gaps - 1, np.nan)
                    labels = np.fmax(labels, foretold)
        return labels

    def _make_room(self) -> None:
        if (count := len(self._controller.history.points)) > len(self._outcomes):

            def grown(table: Array) -> Array:
                return np.vstack([table, np.full((count, table.shape[1]), np.nan)])

            self._outcomes = grown(self._outcomes)
            self._tables = {stage: grown(table) for stage, table in self._tables.items()}
            self._donors = {stage: grown(table) for stage, table in self._donors.items()}


def _share_a_half(places: Array) -> Mask:
    """Which places (p, n) equal another in the first or the second half of their variables.

    Two that differ in one variable do, so the others need no comparison of all pairs.
    """
    shares = np.zeros(len(places), dtype=bool)
    for half in np.array_split(places + 0.0, 2, axis=1):  # adding zero turns -0.0 into 0.0
        keys = [row.tobytes() for row in half]
        counts = Counter(keys)
        shares |= np.array([counts[key] > 1 for key in keys], dtype=bool)
    return shares
