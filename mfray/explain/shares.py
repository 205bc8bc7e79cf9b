"""Each variable's share in an output's variation over the whole box, where the data support one."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import stats

from mfray.explain.designs import Designs
from mfray.explain.predicting.emulator import NORMAL_QUANTILE, Emulator
from mfray.explain.predicting.evidence import DesignValues
from mfray.explain.predicting.spacing import farthest_first
from mfray.explain.smooth_process import SmoothProcess
from mfray.numerics import Array

_MOST_POINTS, _PER_FEATURE = 250, 3  # whichever allows more, since fewer could not cover the box
_LEAST_GAP = 0.02  # of the ranges: nearer points would flatter the cross-validation
_LEAST_FIT = 0.7  # R squared
_MOST_FAR = 1 / 3  # the share of the box that may be far from the data
_MOST_ERROR = 0.5  # the model's squared error over the box, as a share of its variance there
_GOOD_FIT, _MOST_FEATURES = 0.98, 10  # beyond either, a second process is not worth its time
_PROBES = 256


class BoxModel:
    """The emulator of one output over the whole box. `lack` says why there is none, if so."""

    def __init__(self, designs: Designs, name: str) -> None:
        self._designs, features = designs, designs.features
        values, restarted = designs.true(name), designs.restarted(name)
        if designs.restarts_show(name, restarted):
            values = np.where(np.isfinite(values), values, restarted)
        rows = np.flatnonzero(np.isfinite(values))
        if len(rows):
            most = max(_MOST_POINTS, _PER_FEATURE * features.dimension)
            rows = rows[farthest_first(designs.places[rows], most, _LEAST_GAP)[0]]
        columns = np.setdiff1d(np.arange(features.dimension), features.foreign_to(name))
        values, needed = values[rows], len(columns) + 3
        self.points, self.lack = len(rows), ""
        if len(rows) < needed:
            self.lack = f"A model needs {needed} well-separated points."
        elif not (np.ptp(values) and len(columns)):
            self.lack = "The value has been the same everywhere."
        self._known = DesignValues(
            places=designs.places[rows][:, columns],
            columns=columns,
            variables=len(set(features.variable_of[columns])),
            is_choice=columns >= features.count,
            numbers=rows,
            means=values[None, :, None],
            counts=np.ones((len(rows), 1)),
            squares=np.zeros((len(rows), 1)),
            is_noisy=np.array([designs.problem.is_sampled]),
        )
        self._emulator = Emulator(self._known, np.arange(1))

    @cached_property
    def _smooth(self) -> SmoothProcess | None:
        """If it predicts better than the emulator. It then gives the shares."""
        known, to_beat = self._known, np.nan_to_num(self._emulator.r_squared[0], nan=-np.inf)
        if to_beat >= _GOOD_FIT or len(known.columns) > _MOST_FEATURES:
            return None
        smooth = SmoothProcess(known.places, known.means.ravel())
        return smooth if smooth.r_squared > to_beat else None

    @property
    def fit(self) -> float:
        """R squared of predicting each value from the others."""
        return self._smooth.r_squared if self._smooth else float(self._emulator.r_squared[0])

    @property
    def predicts_well(self) -> bool:
        return not self.lack and self.fit >= _LEAST_FIT

    def band(self, places: Array) -> Array:
        """The low ends of the 95 % band, the means and the high ends, shape (3, q)."""
        found = self._emulator.at(places)
        sides = np.array([-NORMAL_QUANTILE, 0, NORMAL_QUANTILE])[:, None, None]
        return self._emulator.natural(found.centres + sides * found.errors)[..., 0]

    @cached_property
    def objection(self) -> str:
        """Why the data do not support shares, or nothing."""
        if self.lack:
            return self.lack
        probes = stats.qmc.Sobol(self._designs.space.dimension, rng=0).random(_PROBES)
        found = self._emulator.at(self._designs.at(probes))
        if found.is_far.mean() > _MOST_FAR:
            return "The points do not cover the ranges. Run a sweep, or a larger one."
        low, mean, high = self._emulator.natural(
            found.centres + np.array([-1, 0, 1])[:, None, None] * found.errors
        )
        if self.predicts_well and np.mean(((high - low) / 2) ** 2) <= _MOST_ERROR * mean.var():
            return ""
        return (
            "The model does not predict it well enough. It may be rough or noisy, or need more "
            "points."
        )

    @cached_property
    def shares(self) -> dict[str, float]:
        """The model's total Sobol indices."""
        names = self._designs.space.names
        return dict(zip(names, total_indices(self._means, len(names)).tolist(), strict=True))

    def _means(self, unit: Array) -> Array:
        places = self._designs.at(unit)
        if self._smooth:
            return self._smooth.means(places[:, self._known.columns])
        return self._emulator.means(places)[:, 0]


def total_indices(function: Callable[[Array], Array], dimension: int) -> Array:
    """Sobol's total indices of a function of rows in the unit box, by Jansen's estimator.

    One variable at a time, since SciPy's `sobol_indices` holds dimension^2 numbers per sample.
    """
    if dimension == 1:
        return np.ones(1)
    samples = stats.qmc.Sobol(2 * dimension, bits=64, rng=0).random(2048 if dimension <= 6 else 512)
    first, second = samples[:, ::2], samples[:, 1::2]  # far columns may be correlated
    values, changes = function(first), np.zeros(dimension)
    for axis in range(dimension):
        mixed = np.where(np.arange(dimension) == axis, second, first)
        changes[axis] = np.mean((function(mixed) - values) ** 2) / 2
    variance = np.var([values, function(second)])
    return np.asarray(np.clip(np.nan_to_num(changes / variance), 0, 1))
