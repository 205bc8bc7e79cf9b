"""How well a calibration knows each parameter, and from which measurements.

With J the Jacobian of the residuals in sigmas and C the covariance, measurement i gives
(C J^T)_ji^2 of the variance C_jj. That share is also how much the variance would fall, in
proportion, if the measurement's own did.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfray.methods.calibration.precision import Precision
from mfray.numerics import Array
from mfray.problem.measurements import Series
from mfray.problem.variables import Choice

_MOVE = 0.01  # of the range, for the response
_IN_STRETCH = 0.8  # of an entry's share
_LEAST_SHARE = 0.01  # of the variance: an entry of `fit` with less is not named
_LEAST_CORRELATION = 0.5


@dataclass
class Parameter:
    """An entry of `parameters` in `mfray explain --json`. What is not known is null or empty."""

    value: Any
    state: str  # "determined", "undetermined", "held" or "unknown"
    error: float | None = None
    error_over_value: float | None = None
    error_over_range: float | None = None
    response: float | None = None
    inflation: float | None = None
    correlated: dict[str, float] = field(default_factory=dict)
    combined_with: list[str] = field(default_factory=list)
    fixed_by: list[dict[str, Any]] = field(default_factory=list)


def parameters_of(
    calibration: Mapping[str, Any], precision: Precision | None
) -> dict[str, Parameter]:
    """From a result's `calibration`, and the Jacobian behind it if there is one."""
    is_judged = precision is not None and calibration["jacobian_error"] is not None
    columns = _columns(precision) if precision else {}
    found = {}
    for name, entry in calibration["parameters"].items():
        found[name] = each = Parameter(entry["value"], "unknown")
        if not (precision and is_judged):
            continue
        if name not in columns:
            each.state = "held"
            continue
        slopes = precision.jacobian[:, columns[name]]
        each.response = _MOVE * float(np.mean(slopes**2)) ** 0.5
        if entry["error"] is None:
            each.state = "undetermined"
            partners = (n for names in calibration["combinations"] if name in names for n in names)
            each.combined_with = [other for other in partners if other != name]
            continue
        each.state, each.error = "determined", entry["error"]
        each.error_over_value = entry["error"] / abs(each.value) if each.value else None
        others = sorted(calibration["correlation"][name].items(), key=lambda pair: -abs(pair[1]))
        each.correlated = {n: r for n, r in others if n != name and abs(r) >= _LEAST_CORRELATION}
        _add_sources(each, name, precision, columns[name])
    return found


def shares_of_response(precision: Precision) -> dict[str, dict[str, float] | None]:
    """By entry of `fit`, the Sobol indices of its linearised values, summed over them."""
    found: dict[str, dict[str, float] | None] = {}
    for key, rows in _rows(precision).items():
        squares = (precision.jacobian[rows] ** 2).sum(axis=0)
        total, columns = float(squares.sum()), _columns(precision).items()
        found[key] = {name: float(squares[at]) / total for name, at in columns} if total else None
    return found


def _columns(precision: Precision) -> dict[str, int]:
    return {name: at for at, name in enumerate(precision.names)}


def _rows(precision: Precision) -> dict[str, slice]:
    fitted = precision.surveyor.problem.layout.fitted
    keys = [key for group in precision.layout.groups for key in group.keys]
    ends = np.cumsum([0, *(len(fitted[key].entries) for key in keys)])
    return dict(zip(keys, map(slice, ends, ends[1:]), strict=True))


def _add_sources(found: Parameter, name: str, precision: Precision, column: int) -> None:
    problem = precision.surveyor.problem
    deviation, variable = precision.covariance[column, column] ** 0.5, problem.variables[name]
    if not isinstance(variable, Choice) and math.isfinite(variable.ends[1] - variable.ends[0]):
        found.error_over_range = float(deviation)  # a feature's range is 1
    variances = (precision.jacobian @ precision.covariance[column]) ** 2
    if not variances.any():  # an equality fixes it
        return
    found.inflation = float(deviation * np.linalg.norm(precision.jacobian[:, column]))
    shares = variances / variances.sum()
    for key, rows in _rows(precision).items():
        if (share := float(shares[rows].sum())) >= _LEAST_SHARE:
            first, last = _stretch(problem.layout.fitted[key].measurements.series, shares[rows])
            found.fixed_by.append({"fit": key, "share": share, "from": first, "to": last})
    found.fixed_by.sort(key=lambda each: -each["share"])


def _stretch(series: Series, shares: Array) -> tuple[float, float]:
    """The ends of the fewest neighbours that hold most of these shares. Rows count from 1."""
    places = np.array(series.places) + (series.at is None)
    order = np.argsort(places, kind="stable")
    before = np.append(0, np.cumsum(shares[order]))
    ends = np.searchsorted(before, before[:-1] + _IN_STRETCH * before[-1])
    first = int(np.where(ends <= len(shares), ends - np.arange(len(shares)), np.inf).argmin())
    return places[order[first]].item(), places[order[ends[first] - 1]].item()
