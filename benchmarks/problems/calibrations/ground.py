"""Water and oil in the ground. A parameter is its true value, its bounds and its start."""

import functools
import math

import numpy as np
from scipy import linalg, special

from benchmarks.problems.calibrations.model import model

_rng = np.random.default_rng(0)
_RAIN = (_rng.exponential(14, 180) * (_rng.random(180) < 0.3)).tolist()  # mm a day


@model(
    sigma=0.015,
    capacity=(115, 30, 400, 200),  # mm
    shape=(2.4, 0.5, 6, 1.5),
    wilting=(0.65, 0.2, 1, 0.45),
    threshold=(14, 1, 60, 25),  # mm
    quick=(0.38, 0.05, 1, 0.2),  # 1/day
    inter=(0.11, 0.01, 0.5, 0.2),
    percolation=(1.3, 0.1, 6, 2.5),  # mm a day
    base=(0.025, 0.002, 0.15, 0.05),
)
def runoff(p, coarse):
    """A soil and two tanks with thresholds, after HBV, in ten steps a day or four."""
    capacity, shape, wilting, threshold, quick, inter, percolation, base = p.tolist()
    substeps, soil, upper, lower, flows = 4 if coarse else 10, 0.6 * capacity, 0.0, 30.0, []
    for rain in _RAIN:
        flows.append(0.0)
        for _ in range(substeps):
            recharge = rain * min(soil / capacity, 1) ** shape
            soil += (rain - recharge - 2.5 * min(soil / (wilting * capacity), 1)) / substeps
            upper += recharge / substeps
            fast = min((quick * max(upper - threshold, 0) + inter * upper) / substeps, upper)
            down, slow = min(percolation / substeps, upper - fast), base * lower / substeps
            upper, lower = upper - fast - down, lower + down - slow
            flows[-1] += fast + slow
    return {"flow": np.array(flows)}


@functools.cache
def _stehfest(terms: int) -> np.ndarray:
    half, comb = terms // 2, math.comb
    sums = [
        sum(
            k ** (half + 1) * comb(half, k) * comb(2 * k, k) * comb(k, i - k)
            for k in range((i + 1) // 2, min(i, half) + 1)
        )
        for i in range(1, terms + 1)
    ]
    return np.array(sums) * (-1.0) ** (half + np.arange(1, terms + 1)) / math.factorial(half)


@model(
    sigma=0.004,
    is_relative=True,
    jitter=1e-11,
    permeability=(36, 2, 500, 15),  # mD
    skin=(2.8, 0, 15, 5),
    storage=(240, 20, 5000, 600),
    storativity=(0.06, 0.005, 0.5, 0.15),
    interporosity=(2.2e-7, 1e-8, 1e-5, 6e-7),
)
def well_test(p, coarse):
    """Drawdown in Warren and Root's fissured rock, by 10 of Stehfest's terms or 4."""
    permeability, skin, storage, omega, interporosity = p
    weights = _stehfest(4 if coarse else 10)
    times = 2e4 * permeability * np.geomspace(1e-3, 200, 50)
    s = math.log(2) / times[:, None] * np.arange(1, len(weights) + 1)
    matrix = (1 - omega) * s
    root = np.sqrt(s * (omega * matrix + interporosity) / (matrix + interporosity))
    face = special.k0e(root) / (root * special.k1e(root)) + skin
    pressure = math.log(2) / times * ((face / (s * (1 + storage * s * face))) @ weights)
    return {"drawdown": 100 / permeability * pressure}


@model(
    sigma=0.01,
    velocity=(1.25, 0.3, 4, 0.8),  # columns an hour
    dispersion=(0.035, 0.003, 0.3, 0.08),
    immobile=(0.55, 0.05, 3, 0.25),  # over the mobile water
    exchange=(0.7, 0.03, 10, 2),  # 1/h
)
def tracer(p, coarse):
    """A pulse through a soil column with immobile water, in 40 cells or 10."""
    velocity, dispersion, immobile, exchange = p
    cells = 10 if coarse else 40
    carried, spread, eye = velocity * cells, dispersion * cells**2, np.eye(cells)
    down, up = spread + carried / 2, spread - carried / 2
    flow = down * np.eye(cells, k=-1) + up * np.eye(cells, k=1) - 2 * spread * eye
    flow[0, 0] = flow[-1, -1] = -down
    trade, back = exchange * eye, exchange / immobile * eye
    advance = linalg.expm(0.1 * np.block([[flow - trade, trade], [back, -back]]))
    deficit, filled = np.ones(2 * cells), np.zeros(50)
    for i in range(len(filled)):
        deficit = advance @ deficit
        filled[i] = 1 - deficit[cells - 1]
    return {"outflow": filled - np.r_[np.zeros(8), filled[:-8]]}  # a step up, then one down
