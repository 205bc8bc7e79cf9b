"""Cheap fidelities for a test problem, which help, mislead or lie."""

import zlib

import numpy as np

from benchmarks.problems.base import TestProblem

COSTS = {1: 0.01, 2: 0.1, 3: 1.0}  # by fidelity


def simulator_of(test: TestProblem, best: list[float], family: str, seed: int):
    lower, upper = np.array(test.lower), np.array(test.upper)
    optimum = (np.array(best) - lower) / (upper - lower)

    def truth(unit: np.ndarray) -> np.ndarray:
        return np.array(test.function(*(lower + unit * (upper - lower))))

    rng = np.random.default_rng(seed)
    nearby = np.clip(optimum + rng.uniform(-0.1, 0.1, (200, len(lower))), 0, 1)
    sizes = np.std([truth(unit) for unit in nearby], axis=0)  # of each output, near the optimum
    waves, phases = rng.normal(0, 3, (len(sizes), len(lower))), rng.uniform(0, 7, len(sizes))

    def simulate(x, fidelity):
        unit = (np.array(list(x.values())) - lower) / (upper - lower)
        values, coarseness = truth(unit), {1: 1.0, 2: 0.3, 3: 0.0}[fidelity]
        if not coarseness:
            return values
        ripple = 0.05 * coarseness * sizes * np.sin(waves @ unit + phases)
        if family in ("honest", "a-tenth"):
            return values + ripple
        if family == "biased":
            return 0.8 * values + coarseness * sizes * np.sign(phases - 3.5) + ripple
        if family == "useless":  # noise for odd seeds, a constant for even ones
            noise = np.random.default_rng([zlib.crc32(unit.tobytes()), fidelity])
            return sizes * noise.normal(size=len(sizes)) if seed % 2 else np.ones(len(sizes))
        if family == "deceptive":
            return truth(1 - np.roll(unit, 1))
        if np.abs(unit - optimum).max() < 0.05:
            values[1:] = sizes[1:]
        return values

    return simulate
