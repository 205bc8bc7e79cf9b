"""Problems with a nearly free fidelity that shows crashes, and a demand that it cannot judge."""

import math

import numpy as np

import mfray


def _shortfall(x: np.ndarray) -> tuple[float, float]:
    """A demand that is flat where it is met, and settings that must stay near their start."""
    supply = x[:6].prod() ** (1 / 6) * (1 - np.abs(x[6:] - 0.7).sum())
    return np.arange(1, 7) @ x[:6], max(0.3 - supply, 0)


def _plateau(x: np.ndarray) -> tuple[float, float]:
    """A demand that is wholly unmet over most of the box."""
    return x.sum(), np.clip(0.9 - min(x[:3]), 0, 0.15)


def _cliffs(x: np.ndarray) -> tuple[float, float]:
    """A crash just below the start of every other variable, at either fidelity."""
    return ((x + 0.2) ** 2).sum() if min(x[::2]) > 0.69 else math.nan, 0.0


_TARGETS = {
    _shortfall: 1.03 * 6 * 0.3 * 720 ** (1 / 6),
    _plateau: 1.03 * 2.7,
    _cliffs: 1.01 * 5 * (0.89**2 + 0.2**2),
}


FUNCTIONS = {function.__name__.lstrip("_"): function for function in _TARGETS}


def problem(name: str) -> tuple[mfray.Problem, float]:
    """The problem, and the objective at which it counts as solved."""

    def simulate(x, fidelity):
        objective, unmet = FUNCTIONS[name](np.array(list(x.values())))
        return objective, unmet if fidelity == "fine" else 1.0

    levels = {"fidelities": ["coarse", "fine"], "costs": [0.005, 1]}
    posed = mfray.Problem(
        variables={f"x{index}": mfray.Real(0, 1, start=0.7) for index in range(10)},
        minimize="f",
        constraints={"unmet": {"max": 0}},
        simulators={"model": mfray.Simulator(simulate, outputs=["f", "unmet"], **levels)},
    )
    return posed, _TARGETS[FUNCTIONS[name]]
