"""Ensembles of surrogates, or Gaussian processes, propose points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mfray.methods.mads.options import Mads
from mfray.methods.mads.search import Search
from mfray.methods.mads.trust_radius import Merit, gain
from mfray.methods.mads.tuning import ENSEMBLE, MADS
from mfray.records import Point


@dataclass(eq=False)
class EnsembleSearch(Search):
    """A search that optimises an acquisition criterion within a radius of the incumbent."""

    handicap = ENSEMBLE.handicap

    _options: Mads
    _rng: np.random.Generator
    _radius: float = field(init=False)
    _completed: int = field(init=False)  # points, when the last attempt began
    _shrinkage: float = ENSEMBLE.shrinkage
    _fits_left: int = 0  # in an attempt that screens
    _screened: list[Point] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._radius = MADS.first_radius * self._data.mesh.size
        self._completed = self._history.points_completed

    def is_hopeful(self) -> bool:
        dimension = self._data.dimension
        needed = dimension * (ENSEMBLE.screened_start if self._screenings else 1)
        has_data = self._history.points_completed > needed or self._data.has_prior_data
        return has_data and self._failures < dimension + self._controller.evaluator.workers

    def encourage(self, length: float) -> None:
        self._failures, self._radius = 0, max(self._radius, length * ENSEMBLE.revived_radius)

    def _found_nothing(self) -> None:
        self._failures += ENSEMBLE.empty_fit_failures(self._data.dimension)
        self._radius *= ENSEMBLE.shrinkage

    def _learn(self, origin: Point, point: Point, before: Merit, after: Merit) -> None:
        if gain(before, after):
            largest = max(ENSEMBLE.largest_radius, self._data.mesh.size)
            self._failures, self._radius = 0, min(self._radius * ENSEMBLE.growth, largest)
        else:
            self._failures, self._radius = self._failures + 1, self._radius * self._shrinkage

    def _start(self, incumbent: Point) -> None:
        completed, workers = self._history.points_completed, self._controller.evaluator.workers
        waited, self._completed = max(completed - self._completed - 1, 0) / workers, completed
        shrinkages = min(1 + ENSEMBLE.bystanders * waited, ENSEMBLE.most_shrinkages)
        self._shrinkage = ENSEMBLE.shrinkage ** (shrinkages / math.sqrt(self._wanted))
        if not self._screenings:
            return self._propose(incumbent, self._wanted, self._finish)
        # Cheap outputs rule proposals out, and teach the next fit, before one is verified.
        self._fits_left = min(ENSEMBLE.most_fits, self._screenings // ENSEMBLE.screened_at_once)
        self._propose_for_screening(incumbent)

    def _propose_for_screening(self, incumbent: Point) -> None:
        if self._fits_left <= 0:
            return self._finish([])
        self._fits_left -= 1
        self._propose(incumbent, self._wanted + ENSEMBLE.screened_at_once - 1, self._screen_any)

    def _screen_any(self, points: list[Point]) -> None:
        self._screened = points
        if points:
            self._screen(points)
        else:
            self._finish([])

    def _on_screened(self, incumbent: Point) -> None:
        before, *merits = self._data.merits([incumbent, *self._screened])
        ranked = sorted(zip(merits, self._screened, strict=True), key=lambda pair: pair[0])
        if hopeful := [p for merit, p in ranked if gain(before, merit) and not p.verified]:
            self._finish(hopeful[: self._wanted])
        else:
            self._propose_for_screening(incumbent)

    def _propose(self, centre: Point, count: int, go_on: Callable[[list[Point]], None]) -> None:
        from mfray.methods.mads.ensemble_proposals import EnsembleRequest  # SciPy is slow to import

        local_data = self._data
        size = ENSEMBLE.training_points(local_data.dimension)
        around = local_data.around(centre, ENSEMBLE.oversampling * size, past_cliffs=True)
        running = local_data.steps(centre, self._controller.open_points)
        radius, seed = max(self._radius, 1e-12), int(self._rng.integers(2**32))
        self._run_fit(
            EnsembleRequest(around, self._options, radius, size, count, running, seed),
            lambda found: go_on(self._new_points(centre, local_data.adopt(centre, found), 0.0)),
        )
