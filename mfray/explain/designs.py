"""The designs that a run has evaluated, with their outputs from scratch and from restarts."""

from collections.abc import Sequence

import numpy as np

from mfray.engine.history import History
from mfray.engine.restarts import is_restarted
from mfray.methods.search.data.features import Features
from mfray.methods.sweep.regions import is_active, places_of
from mfray.numerics import Array, Mask
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Outputs, Point

_MOST_DESIGNS, _LATEST = 4000, 250  # of a longer run, an even selection counts, and the latest
_MOST_RESTART_ERROR = 0.1  # of an output's standard deviation


class Designs:
    """The points with an answer at a last fidelity, or from a restart of it.

    `places` (p, D) are their features. Few points near the answer have run in the cases that do
    not govern, so a point need not have every output.
    """

    def __init__(self, history: History) -> None:
        self.problem = problem = history.problem
        self.space = Space(problem)
        self.features = Features(problem, self.space)
        stages = [*problem.last_stages, *problem.restart_stages]
        points = [
            point
            for point in history.points
            if not point.failed and any(stage in point.readings for stage in stages)
        ]
        if len(points) > _MOST_DESIGNS:
            some = points[:: len(points) // _MOST_DESIGNS + 1]
            points = [*dict.fromkeys(some + points[-_LATEST:])]
        self.points, self.places = points, self.places_of(points)
        self._true_outputs = [_true_outputs(problem, point) for point in points]
        self.restarted_outputs = [_restarted_outputs(problem, point) for point in points]

    def places_of(self, points: Sequence[Point]) -> Array:
        """The features (q, D) of these points."""
        coordinates = [self.space.encode(point.x) for point in points]
        shape = len(coordinates), self.space.dimension  # either may be 0
        return self.features.encode(np.reshape(coordinates, shape))

    def is_free_at(self, point: Point) -> Mask:
        """Which features (D,) are continuous, and active at this point."""
        features = self.features
        return np.asarray(~features.is_held & ~self.space.inactive(point)[features.variable_of])

    def true(self, name: str) -> Array:
        """An output (p,) from runs from scratch, with NaN where there is none."""
        return np.array([each.get(name) for each in self._true_outputs], dtype=float)

    def restarted(self, name: str) -> Array:
        """The same from restarts."""
        return np.array([each.get(name) for each in self.restarted_outputs], dtype=float)

    def restarts_show(self, name: str, values: Array) -> bool:
        """Whether their error is known, and small against the variation of these values."""
        errors, known = self.restarted(name) - self.true(name), values[np.isfinite(values)]
        errors = errors[np.isfinite(errors)]
        if not (len(errors) and len(known)):
            return False
        return bool(np.mean(errors**2) <= _MOST_RESTART_ERROR**2 * known.var())

    def at(self, unit: Array) -> Array:
        """From rows of the unit box to features."""
        problem, space = self.problem, self.space
        places = places_of(space, range(space.dimension), unit.T)
        by_name = dict(zip(space.names, places, strict=True))
        for name, axis, row in zip(space.names, space.axes, places, strict=True):
            if name in problem.conditions.stand_ins:
                stand_in = axis.coordinate_of(problem.conditions.stand_ins[name])
                row[:] = np.where(is_active(problem, name, by_name), row, stand_in)
        return self.features.encode(places.T)


def _true_outputs(problem: Problem, point: Point) -> Outputs:
    if point.verified:
        return point.values
    readings = (point.readings[stage] for stage in problem.last_stages if stage in point.readings)
    return {name: value for each in readings for name, value in each.outputs.items()}


def _restarted_outputs(problem: Problem, point: Point) -> Outputs:
    """With what is derived from them, and from the simulators that have no restarts."""
    stages = (problem.restart_of.get(stage, stage) for stage in problem.last_stages)
    readings = [point.readings[stage] for stage in stages if stage in point.readings]
    if not any(map(is_restarted, readings)):
        return {}
    outputs = {name: value for each in readings for name, value in each.outputs.items()}
    return outputs | problem.derived_values(None, point.x | outputs)
