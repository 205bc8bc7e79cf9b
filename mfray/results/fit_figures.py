"""Reading a result's `calibration`, without loading SciPy."""

import math
from collections.abc import Mapping
from typing import Any

SETTLED = 0.5  # standard errors from the least misfit
_MUCH = 0.1  # of chi squared


def interval_of(parameter: Mapping[str, Any]) -> tuple[float, float]:
    """The ends of a fitted parameter's interval. JSON has null for an infinite one."""
    low, high = parameter["low"], parameter["high"]
    return -math.inf if low is None else low, math.inf if high is None else high


def lacks_sigma(calibration: dict[str, Any]) -> bool:
    """Whether errors would take a scatter that no measurement is left to show."""
    return not (calibration["degrees_of_freedom"] or is_chi_square(calibration))


def is_chi_square(calibration: dict[str, Any]) -> bool:
    """Whether the misfit is a sum of squares over given sigmas."""
    outputs = calibration["outputs"].values()
    return all(each["loss"] == "squares" and not each["is_estimated"] for each in outputs)


def can_fall_much(calibration: dict[str, Any]) -> bool:
    """Whether the way to the least misfit nearby would change the look of the residuals."""
    distance, outputs = calibration["distance"] or 0.0, calibration["outputs"].values()
    squares = sum(each["size"] ** 2 * each["degrees_of_freedom"] for each in outputs)
    return bool(distance > SETTLED and distance**2 > _MUCH * squares)
