"""A decay with three parameters, as something to calibrate."""

import numpy as np
from scipy import optimize

import mfray

TIMES = np.linspace(0, 4, 30)
TRUE = {"a": 2.0, "b": 1.3, "c": 0.4}


def curve(x, times=TIMES):
    return x["a"] * np.exp(-x["b"] * np.asarray(times)) + x["c"]


def decay(x, at):
    return {"v": curve(x, at["v"]).tolist()}


def measured(sigma=0.02, seed=0, times=TIMES, **true):
    noise = np.random.default_rng(seed).normal(size=len(times))
    return curve(TRUE | true, times) + sigma * noise


def problem(fit, function=decay, variables=None, outputs=("v",), simulator=None, **more):
    box = {name: mfray.Real(0, 5, start=3) for name in TRUE}
    keys = {"noisy": False} | (simulator or {})
    return mfray.Problem(
        variables=box | (variables or {}),
        fit=fit if isinstance(fit, dict) else {"v": fit},
        simulators={"model": mfray.Simulator(function, outputs=[*outputs], **keys)},
        **more,
    )


def by_scipy(residuals, start=(2, 1.3, 0.4), **options):
    """The parameters, their covariance for residuals of deviation 1, and twice the cost."""
    found = optimize.least_squares(
        lambda z: residuals(dict(zip("abc", z, strict=False))), start, "3-point", **options
    )
    return found.x, np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


def column(result, key):
    return [each[key] for each in result.calibration["parameters"].values()]
