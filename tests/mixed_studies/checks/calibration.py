"""What a calibration says of its residuals and its parameters, against the true slopes."""

import math

import numpy as np

from mixed_studies import solver, truth
from mixed_studies.checks.faults import is_close, require
from mixed_studies.checks.rows import common_seed

ROUGH = 0.1  # the error of the Jacobian from which a run warns of its standard errors


def parameters_are_the_answer(study, launch):
    result = launch.result
    is_due = study.is_calibration and result["success"] and result["x"]
    require(result["calibration"] or not is_due, "a fit has no calibration")
    require(study.is_calibration or not result["calibration"], "a design has a calibration")
    for name, each in result["calibration"]["parameters"].items() if is_due else ():
        require(each["value"] == solver.flat(result["x"])[name], "a parameter is not the answer's")
        if each["error"] is not None:
            variable = study.variables[name.partition("[")[0]]
            low, high = variable.get("bounds") or (min(variable["values"]), max(variable["values"]))
            is_inside = variable.get("periodic") or low <= each["low"] <= each["high"] <= high
            is_around = each["low"] <= each["value"] <= each["high"]
            require(is_inside and is_around, "an interval is misplaced", (name, each))


def verified_calibration(study, launch):
    return launch.result["verified"] and not study.is_sampled and launch.result["calibration"]


def residuals_at(study, launch, x):
    """By key, an array of values and sigmas. None if any is missing."""
    outputs = truth.outputs_at(study, x, common_seed(launch), whole=True)[0]
    found = {key: truth.residuals(study, key, outputs) for key in study.measured}
    return None if None in found.values() else {key: np.array(each) for key, each in found.items()}


def residuals_are_true(study, launch):
    if not (calibration := verified_calibration(study, launch)):
        return
    for key, pairs in residuals_at(study, launch, launch.result["x"]).items():
        said, (values, sigmas) = calibration["outputs"][key], pairs.T
        expected = {"measurements": len(values), "rms": math.sqrt(np.mean(values**2))}
        if not said["is_estimated"]:
            expected["chi_square"] = np.sum((values / sigmas) ** 2)
        for name, value in expected.items():
            require(is_close(said[name], value), f"a fit's {name} is untrue", (key, said, value))


def moved(x, name, step):
    vector, _, index = name.rstrip("]").partition("[")
    if not index:
        return x | {name: x[name] + step}
    return x | {vector: [each + step * (at == int(index)) for at, each in enumerate(x[vector])]}


def true_errors(study, launch, names):
    """From central differences, under the loss "squares". None at the edge of a failure."""

    def scaled(x):
        found = residuals_at(study, launch, x)
        return None if found is None else np.divide(*np.vstack([*found.values()]).T)

    x, columns = launch.result["x"], []
    for name in names:
        step = 1e-6 * max(abs(solver.flat(x)[name]), 0.1)
        above, below = scaled(moved(x, name, step)), scaled(moved(x, name, -step))
        if above is None or below is None:
            return None
        columns.append((above - below) / (2 * step))
    jacobian, residuals = np.transpose(columns), scaled(x)
    is_known = next(iter(study.table["fit"].values())).keys() & {"sigma", "relative"}
    variance = 1 if is_known else residuals @ residuals / (len(residuals) - len(names))
    return np.sqrt(variance * np.diag(np.linalg.inv(jacobian.T @ jacobian)))


def errors_are_true(study, launch):
    """Where the run gives them without reserve."""
    calibration = verified_calibration(study, launch)
    if not calibration or calibration["undetermined"]:
        return
    said = {n: p["error"] for n, p in calibration["parameters"].items() if p["error"] is not None}
    is_plain = not (
        any("loss" in each for each in study.table["fit"].values())
        or any("equals" in each for each in study.constraints.values())
        or any(model["deviation"] > 1e-9 for model in study.models.values())
    )
    if not (said and is_plain and calibration["jacobian_error"] < ROUGH):
        return
    if (errors := true_errors(study, launch, said)) is not None:
        allowed = 0.05 + 3 * calibration["jacobian_error"]
        is_true = np.abs(np.log(np.divide([*said.values()], errors))).max() <= allowed
        require(
            is_true, "a standard error is untrue", (said, errors, calibration["jacobian_error"])
        )
