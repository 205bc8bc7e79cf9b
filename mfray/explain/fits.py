"""Two kinds of Gaussian process over the whole box, of which cross-validation picks one."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mfray.numerics import Array
from mfray.numerics.models.local_kernel import TERMS, inverse_of
from mfray.numerics.models.local_process import Hyperparameters, LocalProcess, Readings

_CALLS = 25
_WAVY = 1.0, -1.0  # the logarithms of the Matern term's weight and length
_GOOD_FIT, _MOST_FEATURES = 0.98, 10  # beyond either, the second kind is not worth its time


class Fit(ABC):
    """One output's model, in the output's own units."""

    score: float  # R squared of predicting each value from the others

    @abstractmethod
    def means(self, x: Array) -> Array:
        """At q places."""

    @abstractmethod
    def band(self, x: Array) -> Array:
        """Two standard errors below and above the means, shape (2, q)."""


def best_fit(places: Array, readings: Readings) -> Fit:
    """Of an output that is not constant."""
    fits: list[Fit] = [_SearchFit(LocalProcess(places, readings, tuned(places, readings)))]
    if fits[0].score < _GOOD_FIT and places.shape[1] <= _MOST_FEATURES:
        fits.append(_SmoothFit(places[readings.rows], readings.y))
    return max(fits, key=lambda each: np.nan_to_num(each.score, nan=-np.inf))


class _SearchFit(Fit):
    """The search's own process, which suits trends and values that span decades."""

    def __init__(self, process: LocalProcess) -> None:
        self._process, self.score = process, _score(process)

    def means(self, x: Array) -> Array:
        return self._process.warp.inverse(self._process.means(x))

    def band(self, x: Array) -> Array:
        spreads = np.outer([-2, 2], self._process.spreads(x, with_noise=False))
        return self._process.warp.inverse(self._process.means(x) + spreads)


class _SmoothFit(Fit):
    """A squared exponential, which suits waves."""

    def __init__(self, x: Array, y: Array) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels  # slow to import

        smooth = kernels.RBF(np.full(x.shape[1], 0.25), (0.02, 100))
        kernel = kernels.ConstantKernel() * smooth + kernels.WhiteKernel(1e-3, (1e-8, 1))
        with warnings.catch_warnings(action="ignore"):  # a parameter on its bound is no fault
            self._process = fitted = GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)
        self.score = float(1 - np.mean((fitted.alpha_ / np.diag(inverse_of(fitted.L_))) ** 2))

    def means(self, x: Array) -> Array:
        return np.asarray(self._process.predict(x))

    def band(self, x: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):  # of variances rounded below zero
            means, spreads = self._process.predict(x, return_std=True)
        return np.asarray(means + np.outer([-2, 2], spreads))


def _score(process: LocalProcess) -> float:
    y = process.readings.y
    return float(1 - np.mean((process.left_out() - y) ** 2) / y.var())


def tuned(
    places: Array, readings: Readings, score: Callable[[LocalProcess], float] = _score
) -> Hyperparameters:
    """From the search's usual start and from a wavy one, which else would pass for noise."""
    usual = LocalProcess(places, readings, None)
    wavy = usual.hyperparameters.parameters.copy()
    wavy[places.shape[1] + TERMS - 1 :][:2] = _WAVY
    starts = [
        usual.tuned(_CALLS // 2, thoroughly=True),
        LocalProcess(places, readings, Hyperparameters(wavy)).tuned(_CALLS, thoroughly=False),
    ]
    best = max((LocalProcess(places, readings, each) for each in starts), key=score)
    return best.tuned(_CALLS, thoroughly=False)
