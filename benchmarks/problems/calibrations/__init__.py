"""Eighteen small simulators, each with made-up measurements. Every third is held out from tuning.

The measurements are the simulator at its true parameters, plus seeded normal noise.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from benchmarks.harness.store import Store
from benchmarks.problems.calibrations import devices, ground, life, solids
from benchmarks.problems.calibrations.model import Model
from benchmarks.problems.fitted import Data, FittedProblem

_THREES = (
    (life.kinetics, life.pharmacokinetics, devices.battery),
    (devices.thermal_network, life.bioreactor, life.predator_prey),
    (life.epidemic, solids.modes, solids.prony),
    (solids.plasticity, ground.runoff, devices.solar_cell),
    (devices.heat_conduction, ground.well_test, solids.tyre),
    (life.spectrum, devices.transistor, ground.tracer),
)
MODELS = {model.name: model for three in _THREES for model in three}
HELD_OUT = {three[-1].name for three in _THREES}
COSTS = {"coarse": 0.1, "fine": 1.0}
MOVE = 0.1  # of a range, the most by which a seed moves the start


def _start(model: Model, seed: int) -> np.ndarray:
    """A range above zero counts in logarithms. The start is inside the box, and does not fail."""
    _, lower, upper, start = model.columns
    if seed == 1:
        return start
    rng, is_log = model.random(1, seed), lower > 0
    low, high, at = (np.log(x, where=is_log, out=x.copy()) for x in (lower, upper, start))
    while True:
        reach = MOVE * (high - low)
        moved = rng.uniform(np.maximum(at - reach, low), np.minimum(at + reach, high))
        np.exp(moved, where=is_log, out=moved)
        if all(np.isfinite(curve).all() for curve in model.fine(moved).values()):
            return moved


def posed(model: Model, data: Data, seed: int = 1) -> FittedProblem:
    """With the start of that seed, and no known least chi squared."""
    _, lower, upper, _ = model.columns.tolist()
    box = lower, upper, _start(model, seed).tolist()
    function, held_out = data.scored(model.fine), model.name in HELD_OUT
    return FittedProblem(
        model.name, function, *box, math.nan, held_out, data=data, jitter=model.jitter
    )


def _least(model: Model, data: Data) -> float:
    """From the true parameters, and from three starts."""
    test = posed(model, data)
    fits = (
        optimize.least_squares(
            lambda x: data.residuals(test.function(*x)),
            start,
            bounds=(test.lower, test.upper),
            x_scale="jac",
            diff_step=test.diff_step,
            max_nfev=60,
        )
        for start in (model.columns[0], *(_start(model, seed) for seed in (1, 2, 3)))
    )
    return float(min(2 * fit.cost for fit in fits))


@functools.cache
def calibration(name: str, seed: int = 1) -> FittedProblem:
    """The seed sets the start alone."""
    model = MODELS[name]
    data = model.measure(0)
    least = Store("calibration-optima").get_or_make(name, lambda: _least(model, data))
    return replace(posed(model, data, seed), optimum=least)
