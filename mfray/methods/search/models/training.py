"""Keeping the models' hyperparameters up to date, on trainer actors."""

from dataclasses import dataclass, field, replace

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.tuning import SEARCH
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Computed, Point


@dataclass(frozen=True)
class TrainingRequest:
    """A search for better hyperparameters of each output in the sample."""

    sample: Sample
    known: dict[int, Hyperparameters]
    thorough: set[int]

    def __call__(self) -> dict[int, Hyperparameters]:
        """The new hyperparameters, by column."""
        found = {}
        with np.errstate(all="ignore"):
            for column in self.sample.readings:
                process = self.sample.process(column, self.known)
                found[column] = process.tuned(SEARCH.calls, thoroughly=column in self.thorough)
        return found


@dataclass(eq=False)
class Training:
    """Spends a steady time per point on the outputs whose models are most out of date."""

    _controller: Controller
    known: dict[int, Hyperparameters] = field(default_factory=dict)
    _trained_at: dict[int, int] = field(default_factory=dict)  # as counts of points
    _thorough_at: dict[int, int] = field(default_factory=dict)
    _points: int = 1
    _credit: float = 0.0  # in seconds

    def __post_init__(self) -> None:
        self.running: set[int] = set()  # computations end with the process, and are not saved

    def count(self, point: Point) -> None:
        """Earn the time for training that a new point brings."""
        self._points += 1
        self._credit += self._seconds_per_point() * (point.verified or SEARCH.cheap_credit)

    def finish(self, event: Computed) -> None:
        """Take in a computation's end, if it is a fit."""
        if event.number in self.running:
            self.running.remove(event.number)
            self.known = self.known | (event.value or {})

    def _seconds_per_point(self) -> float:
        """Where simulators are quick, the time that fits take falls off after the first points."""
        controller, size = self._controller, self._controller.space.dimension
        seconds = SEARCH.training_seconds + SEARCH.training_per_square * size**2
        return seconds * (SEARCH.haste if is_hurried(controller) else 1)

    def start(self, sample: Sample, matter: set[int]) -> None:
        """Fan out the fits that are due. `matter` has the columns that bear on the steps."""
        urgency = {}
        for column, readings in sample.readings.items():
            age = self._points - self._trained_at.get(column, -1000)
            weight = 1 if column in matter else SEARCH.idle_urgency
            is_constant = not (np.ptp(readings.y) or readings.sides.any())
            urgency[column] = age * weight * (not is_constant) / max(len(readings.y) / 15, 1)
        chosen, thorough, seconds = [], set(), 0.0
        for column in sorted(urgency, key=lambda column: -urgency[column]):
            if urgency[column] < 1 or seconds >= self._credit:
                break
            size, age = (
                len(sample.readings[column].y),
                self._points - self._thorough_at.get(column, 0),
            )
            if age >= SEARCH.thorough_share * size * (1 if column in matter else 2):
                thorough.add(column)
                self._thorough_at[column] = self._points
            calls = SEARCH.calls * (5 if column in thorough else 1)
            seconds += calls * _likelihood_seconds(size, sample.places.shape[1])
            self._trained_at[column] = self._points
            chosen.append(column)
        self._credit = min(self._credit - seconds, 3 * self._seconds_per_point())
        evaluator = self._controller.evaluator
        parts = min(len(chosen), evaluator.workers, SEARCH.most_actors, int(1 + seconds / 0.2))
        for part in range(parts):
            share = replace(sample, readings={c: sample.readings[c] for c in chosen[part::parts]})
            request = TrainingRequest(share, self.known, thorough)
            self.running.add(evaluator.compute("trainer", request))


def is_hurried(controller: Controller) -> bool:
    """Whether the run is long and its simulators quick, so that the models would set its pace."""
    is_long = controller.history.points_evaluated > SEARCH.unhurried(controller.space.dimension)
    is_quick = controller.full_seconds < SEARCH.quick_seconds
    return is_long and is_quick and not controller.evaluator.is_external


def _likelihood_seconds(size: int, dimension: int) -> float:
    """What one call takes, by a formula and not by the clock, so that seeded runs repeat."""
    return 2.5e-4 + size**2 * (6e-8 + 4e-10 * dimension + 3e-11 * size)
