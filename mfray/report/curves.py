"""Each entry of `fit`: what was measured, beside what one design gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfray.numerics import Array
from mfray.problem.measurements import Measurements
from mfray.problem.problem import Problem
from mfray.report import drawing


@dataclass(frozen=True)
class Curve:
    """Arrays with a number for each measurement. `fitted` is NaN where a design gives none."""

    key: str
    at: str | None  # what to call the places, unless they are rows
    places: Array  # `at`, or else the rows, from 1
    measured: Array
    fitted: Array
    sigma: Array
    is_sigma_given: bool

    @property
    def residuals(self) -> Array:
        """Measured less fitted, in sigmas."""
        return drawing.plottable((self.measured - self.fitted) / self.sigma)

    @property
    def size(self) -> float:
        """The residuals' root mean square."""
        return _rms(self.residuals)


def curves_of(
    problem: Problem, outputs: Mapping[str, float | None], calibration: Mapping[str, Any] | None
) -> list[Curve]:
    """In the study's order. A sigma that no calibration has estimated is the residuals' size."""
    curves = {}
    for group in problem.layout.fit_groups:
        simulated = drawing.plottable(map(outputs.get, group.entries))
        scales, start = np.array(group.scales), 0
        scatter = 1.0 if group.is_known else _rms((simulated - group.values) / scales) or 1.0
        for key in group.keys:
            measurements = problem.layout.fitted[key].measurements
            series = measurements.series
            own, start = slice(start, start + len(series.values)), start + len(series.values)
            sigma = scales[own] * scatter
            # With none to spare, the measurements say nothing of their sigma.
            if calibration and calibration["degrees_of_freedom"] and not group.is_known:
                sigma = scales[own] / _rms(scales[own]) * calibration["outputs"][key]["sigma"]
            curves[key] = Curve(
                key,
                _name_of_places(measurements),
                drawing.plottable(series.places) + (series.at is None),
                drawing.plottable(series.values),
                simulated[own],
                sigma,
                group.is_known,
            )
    return [curves[key] for key in problem.fit]


def _name_of_places(measurements: Measurements) -> str | None:
    """Their column's, whose unit `at_scale` may have changed. A list of places has no name."""
    if not isinstance(measurements.at, str):
        return None if measurements.series.at is None else "where it was measured"
    scale = measurements.at_scale
    return measurements.at if scale == 1 else f"{measurements.at}, times {scale:g}"


def _rms(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.mean(known**2) ** 0.5) if len(known) else 0.0
