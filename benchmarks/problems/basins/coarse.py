"""A coarse fidelity for a problem with several basins, which is honest or misleads."""

import numpy as np

from benchmarks.problems.base import Function
from benchmarks.problems.basins import MODELS, best_basins

COSTS = {"coarse": 0.01, "fine": 1.0}
FAMILIES = ("honest", "misleading")
ERROR = 0.02  # a wave's amplitude, over the range between an output's 5th and 95th percentiles


def smooth_coarse(name: str, family: str, seed: int) -> Function:
    """Each output errs by a wave, so that the edges of crashes and verdicts move too.

    The misleading one has true constraints, but raises the best basin and sinks the second best.
    """
    test, rng = MODELS[name].smooth, np.random.default_rng(seed)
    lower, width = np.array(test.lower), np.subtract(test.upper, test.lower)
    samples = [test.function(*x) for x in lower + width * rng.random((200, len(lower)))]
    sizes = ERROR * np.ptp(np.percentile(samples, [5, 95], axis=0), axis=0)
    waves, phases = rng.normal(0, 3, (len(sizes), len(lower))), rng.uniform(0, 7, len(sizes))
    best, second = best_basins(name)
    centres = (np.array([best.x, second.x]) - lower) / width
    reach = np.linalg.norm(centres[0] - centres[1]) / 2
    height = 0.0
    if family == "misleading":
        height = 2 * (second.value - best.value + 5 * sizes[0])
        sizes[1:] = 0  # an error could remove the second-best basin's feasible island

    def coarse(*x: float) -> list[float]:
        unit = (x - lower) / width
        values = test.function(*x) + sizes * np.sin(waves @ unit + phases)
        near_best, near_second = np.exp(-((unit - centres) ** 2).sum(axis=1) / reach**2)
        values[0] += height * (near_best - near_second)
        return values.tolist()

    return coarse


def coarse_of(name: str, family: str, seed: int) -> Function:
    """What the simulator answers at the coarse fidelity."""
    return MODELS[name].posed(smooth_coarse(name, family, seed)).function
