"""Tuning the search's Gaussian process for data that span more than a search step."""

from collections.abc import Callable

import numpy as np

from mfray.numerics import Array
from mfray.numerics.models.local_kernel import TERMS
from mfray.numerics.models.local_process import Hyperparameters, LocalProcess, Readings

_CALLS = 25
_WAVY = 1.0, -1.0  # the logarithms of the Matern term's weight and length


def _r_squared(process: LocalProcess) -> float:
    y = process.readings.y
    return float(1 - np.mean((process.left_out() - y) ** 2) / y.var())


def tuned(
    places: Array, readings: Readings, score: Callable[[LocalProcess], float] = _r_squared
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
