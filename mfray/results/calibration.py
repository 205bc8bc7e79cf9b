"""What the measurements say of the parameters: the `calibration` of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mfray.methods.calibration.precision import Precision, Residuals
from mfray.methods.calibration.profiles import sides_of
from mfray.methods.calibration.scatter import Scatter, is_exact, typical_size
from mfray.methods.calibration.surroundings import Surveyor
from mfray.numerics import Array
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice
from mfray.records import Outputs, Point, Value
from mfray.results.fit_figures import SETTLED
from mfray.results.fit_remarks import UNLIKELY, remarks_on

_IN_COMBINATION = 0.5  # the correlation from which two undetermined variables go together
_MOST_OUTLIERS = 0.2  # of an output's measurements: more are a misfit of another kind


def calibration_at(
    surveyor: Surveyor, x: Mapping[str, Value], values: Outputs, optima: Sequence[Point]
) -> dict[str, Any]:
    """The fields that docs/calibration.md lists. Without a Jacobian, every error is None.

    `optima` are the verified local optima that the search has found, this fit first.
    """
    problem, layout = surveyor.problem, Residuals(surveyor)
    precision = Precision.at(surveyor, x, values)
    precision = precision if precision and precision.is_telling else None
    names = [name for name in problem.conditions.active(x) if name in surveyor.space.names]
    residuals = np.nan_to_num(layout.of(values))
    leverages = np.full(len(residuals), min(len(names) / len(residuals), 1))
    scatters, fitted = layout.scatters(residuals, leverages), len(names)
    if precision:
        residuals, leverages, scatters = (
            precision.residuals,
            precision.leverages,
            precision.scatters,
        )
        fitted += int(precision.is_fixed.sum()) - len(precision.around.free)
    outputs = _outputs(problem, layout, residuals, leverages, scatters)
    free = {surveyor.space.names[at] for at in surveyor.features.variable_of[surveyor.free(x)]}
    found: dict[str, Any] = {
        "chi_square": sum(each["chi_square"] for each in outputs.values()),
        "degrees_of_freedom": max(len(residuals) - fitted, 0),
        "confidence": problem.confidence,
        "parameters": {n: {"value": x[n], "error": None, "low": None, "high": None} for n in names},
        "correlation": {},
        "held": [name for name in names if name not in free],
        "undetermined": [],
        "combinations": [],
        "unprofiled": [],
        "on_bounds": [],
        "active_constraints": [],
        "outputs": outputs,
        "jacobian_error": None,
        "distance": None,
        "is_blocked": False,
    }
    is_estimated = not all(group.is_known and group.loss == "squares" for group in layout.groups)
    if precision and (found["degrees_of_freedom"] or not is_estimated):
        tail = (1 + problem.confidence) / 2
        degrees = found["degrees_of_freedom"] if is_estimated else np.inf
        _add_errors(found, precision, float(special.stdtrit(degrees, tail)))
    return found | {"remarks": [*remarks_on(found, optima, is_noisy=problem.is_noisy)]}


def _add_errors(found: dict[str, Any], precision: Precision, quantile: float) -> None:
    problem, parameters = precision.surveyor.problem, found["parameters"]
    names, is_loose = np.array(precision.names), precision.is_undetermined
    known = names[~is_loose].tolist()
    for name, error in zip(known, precision.standard_errors[~is_loose].tolist(), strict=True):
        value = parameters[name]["value"]
        parameters[name].update(
            error=error, low=value - quantile * error, high=value + quantile * error
        )
    # The others are refitted only linearly, which overstates the rise. So a profile only widens.
    for side in sides_of(precision):
        entry = parameters[name := precision.names[side.feature]]
        if (end := side.end(entry["value"], entry["error"], quantile)) is not None:
            entry.update(low=min(entry["low"], end), high=max(entry["high"], end))
        elif name not in found["unprofiled"]:
            found["unprofiled"].append(name)
    for name in known:
        entry, variable = parameters[name], problem.variables[name]
        assert not isinstance(variable, Choice)
        least, most = variable.ends
        if variable.periodic:
            least, most = entry["value"] - (most - least) / 2, entry["value"] + (most - least) / 2
        for key, end in (("low", max(entry["low"], least)), ("high", min(entry["high"], most))):
            entry[key] = end if np.isfinite(end) else None
    table = precision.correlation[np.ix_(~is_loose, ~is_loose)].tolist()
    inequalities = [each.equals is None for each in problem.constraints.values()]
    is_active = precision.is_active & np.array(inequalities, dtype=bool)
    found.update(
        correlation={
            name: dict(zip(known, row, strict=True)) for name, row in zip(known, table, strict=True)
        },
        undetermined=names[is_loose].tolist(),
        combinations=[names[each].tolist() for each in _combinations(precision)],
        on_bounds=names[precision.is_pressed | (precision.is_on_bound & ~is_loose)].tolist(),
        active_constraints=np.array([*problem.constraints], dtype=str)[is_active].tolist(),
        jacobian_error=precision.error,
        distance=precision.distance,
        is_blocked=precision.distance > SETTLED and precision.is_blocked,
    )


def _combinations(precision: Precision) -> list[list[int]]:
    """The sets of undetermined features that each have an effect, and make up for each other."""
    loose = np.flatnonzero(precision.is_undetermined & precision.has_effect)
    columns = precision.jacobian[:, loose] / np.linalg.norm(precision.jacobian[:, loose], axis=0)
    covariance = np.linalg.inv(columns.T @ columns + 1e-4 * np.eye(len(loose)))
    deviations = np.sqrt(np.diag(covariance))
    sets: list[set[int]] = []
    for row in np.abs(covariance / deviations / deviations[:, None]) > _IN_COMBINATION:
        linked = {*loose[row].tolist()}
        touched = [each for each in sets if each & linked]
        sets = [each for each in sets if each not in touched] + [linked.union(*touched)]
    return sorted(sorted(each) for each in sets if len(each) > 1)


def _outputs(
    problem: Problem, layout: Residuals, residuals: Array, leverages: Array, scatters: list[Scatter]
) -> dict[str, dict[str, Any]]:
    """For each entry of `fit`, how its residuals compare with its sigma."""
    found, start = {}, 0
    for group, scatter in zip(layout.groups, scatters, strict=True):
        for key in group.keys:
            series = problem.layout.fitted[key].measurements.series
            own, start = slice(start, start + len(series.values)), start + len(series.values)
            z, absorbed = residuals[own] / scatter.sigma, float(leverages[own].sum())
            left = max(len(z) - absorbed, 0.0)
            size = float(z @ z / max(left, 1)) ** 0.5
            worth = max(left, 1)
            if group.loss != "squares":  # a median wastes the rest
                size, worth = typical_size(z, absorbed), worth / 3
            is_unlikely = bool(special.chdtrc(worth, worth * size**2) < UNLIKELY)
            is_matched = is_exact(group, residuals[own])
            places = np.add(series.places, series.at is None)  # rows count from 1
            outliers = [] if is_matched else _outliers(z, absorbed, is_known=group.is_known)
            found[key] = {
                "measurements": len(z),
                "degrees_of_freedom": left,
                "chi_square": float(z @ z),
                "rms": float(np.mean((residuals[own] * layout.scales[own]) ** 2) ** 0.5),
                "sigma": scatter.sigma * float(np.mean(layout.scales[own] ** 2) ** 0.5),
                "is_estimated": not group.is_known,
                "loss": group.loss,
                "size": float(size),
                "exceeds_sigma": group.is_known and is_unlikely,
                "autocorrelation": _autocorrelation(z[np.argsort(series.places, kind="stable")]),
                "outliers": places[outliers].tolist(),
                "is_exact": is_matched,
            }
    return {key: found[key] for key in problem.fit}


def _outliers(z: Array, absorbed: float, *, is_known: bool) -> list[int]:
    """The few that lie beyond what the others' scatter explains, and sigma too. Worst first."""
    tail, worth = UNLIKELY / 2 / len(z), max(len(z) - absorbed, 1) / 3
    limit = -float(special.stdtrit(worth, tail)) * typical_size(z, absorbed)
    count = int((np.abs(z) > max(limit, -special.ndtri(tail) * is_known)).sum())
    worst: list[int] = np.argsort(-np.abs(z))[:count].tolist()
    return worst if limit and count <= _MOST_OUTLIERS * len(z) else []


def _autocorrelation(z: Array) -> float:
    """Between neighbours, about 0 and not about their mean. Outliers are drawn in."""
    z = np.clip(z, *np.array([-4, 4]) * np.median(np.abs(z)))
    return float(z[1:] @ z[:-1] / (z @ z)) if z.any() else 0.0
