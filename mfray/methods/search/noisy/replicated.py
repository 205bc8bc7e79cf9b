"""Sampling under noise: rounds of designs on common seeds, and what they show of the noise."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.search.noisy.allowance import Allowance
from mfray.methods.search.noisy.crashes import has_failed
from mfray.methods.search.noisy.rounds import Round, new_points, recorded_rounds, stages_of
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics import Array
from mfray.numerics.replications import deviation, deviation_of_verdicts
from mfray.records import Point


@dataclass(eq=False)
class _OpenRound:
    rows: list[list[Point]]  # by design and seed
    source: int
    wanted: int  # runs
    submitted: list[Point] = field(default_factory=list)
    spare: deque[Point] = field(default_factory=deque)  # the rest of a seed that was added


@dataclass(eq=False)
class Replicated:
    """Runs one round at a time, and never blocks. Each run is a point whose `x` has its seed."""

    _controller: Controller
    allowance: Allowance
    rounds: list[Round] = field(default_factory=list)  # that are over, and that models use
    _set_aside: list[Round] = field(default_factory=list)  # those of other basins
    _open: _OpenRound | None = None

    def __post_init__(self) -> None:
        self._problem, self._outputs = self._controller.problem, self._controller.policy.outputs

    def recall(self) -> None:
        """Take in the rounds that only the records show, such as an earlier search's."""
        own: list[Round | _OpenRound] = [
            *self.rounds,
            *self._set_aside,
            *filter(None, [self._open]),
        ]
        known = {point for each in own for row in each.rows for point in row}
        if found := recorded_rounds(self._controller, known):
            self.rounds = sorted(self.rounds + found, key=lambda each: each.rows[0][0].number)

    def use_only(self, rounds: list[Round]) -> None:
        """Set all other rounds aside: far from the centre, they would only blur its models."""
        self._set_aside = [each for each in (*self._set_aside, *self.rounds) if each not in rounds]
        self.rounds = list(rounds)

    def begin_round(self, designs: Array, seeds: int, source: int = 0) -> None:
        """Submit each design, given by its coordinates, on the same fresh seeds."""
        values = [self._controller.space.decode(place) for place in designs]
        rows = new_points(self._controller, values, seeds)
        self._open = current = _OpenRound(rows, source, len(rows) * seeds)
        for row in rows:
            for point in row:
                self._submit(current, point)

    def _submit(self, current: _OpenRound, point: Point) -> None:
        current.submitted.append(point)
        self._controller.submit_stages(point, stages_of(self._controller, current.source))

    def finish_round(self) -> bool:
        """Close the round if enough of its runs are back. Says whether none is open any more."""
        controller, current = self._controller, self._open
        if current is None:
            return True
        if sum(not controller.is_open(point) for point in current.submitted) < current.wanted:
            if controller.evaluator.is_external:
                self._add_runs(current)
            return False
        self.rounds.append(Round(controller, current.rows, current.source))
        self._open = None
        return True

    def _add_runs(self, current: _OpenRound) -> None:
        """Further trials get a further seed. They stand in for any that are never told."""
        controller = self._controller
        while controller.evaluator.idle_workers > 0 and self.runs_left() > 0:
            if not current.spare:
                added = new_points(controller, [row[0].x for row in current.rows], 1)
                for row, (point,) in zip(current.rows, added, strict=True):
                    row.append(point)
                    current.spare.append(point)
            self._submit(current, current.spare.popleft())

    def deviations(self) -> Array:
        """Of one run's outputs at the centre, in the latest rounds at full fidelity."""
        latest = [each.values for each in self.rounds if not each.source][-NOISE.remembered :]
        columns = range(len(self._outputs.names))
        measured = [deviation([table[:, :, at] for table in latest]) for at in columns]
        floors = self.floors()
        return np.where(floors > 0, floors, measured)

    def floors(self) -> Array:
        """The deviations of outputs that are a yes or a no by chance, which a round may miss."""
        floors = np.zeros(len(self._outputs.names))
        for at, limits in enumerate(self._outputs.limits.T):
            tables = [each.values[:, :, at] for each in self.rounds if not each.source]
            if tables and deviation(tables):
                values = np.concatenate([table.ravel() for table in tables])
                floors[at] = deviation_of_verdicts(values, limits)
        return floors

    def kept_back(self) -> int:
        """The runs that are kept for the confirmation."""
        if self._problem.has_front:
            return self.allowance.kept_back(NOISE.confirming_front)
        has_limits = np.isfinite(self._outputs.limits).any(axis=0) & (self.deviations() > 1e-12)
        has_failures = any(map(has_failed, self._controller.history.points))
        return self.allowance.kept_back(NOISE.confirming[int(has_limits.any() or has_failures)])

    def answer_size(self) -> int:
        """The designs that share those runs."""
        if not self._problem.has_front:
            return 1
        runs = self.kept_back()
        return int(max(min(runs**0.5, runs / NOISE.least_confirming), 1))

    def runs_left(self) -> int:
        """The runs that the search may still make."""
        return self.allowance.left() - self.kept_back()

    @property
    def affords_a_round(self) -> bool:
        """Whether that is enough for the smallest round."""
        return self.runs_left() >= 2 * NOISE.least_seeds
