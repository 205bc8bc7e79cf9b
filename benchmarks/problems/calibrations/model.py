"""A simulator with its parameters and its instruments' noise, and the numerics that they share."""

import functools
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, linalg

from benchmarks.problems.fitted import Curves, Data

TIGHT = 1e-8  # the relative tolerance of adaptive steps


@dataclass(frozen=True)
class Model:
    simulate: Callable[[np.ndarray, bool], Curves]  # of the parameters, and whether coarse
    parameters: dict[str, tuple[float, float, float, float]]  # true, lower, upper and start
    noise: Callable[[np.ndarray], np.ndarray]  # the sigmas of a true curve
    is_relative: bool
    jitter: float

    @property
    def name(self) -> str:
        return self.simulate.__name__

    @property
    def columns(self) -> np.ndarray:
        """The true values, the lower and upper bounds, and the start."""
        return np.array([*self.parameters.values()], dtype=float).T

    def fine(self, x: np.ndarray) -> Curves:
        return self.simulate(x, False)

    def coarse(self, x: np.ndarray) -> Curves:
        return self.simulate(x, True)

    def in_logarithms(self) -> "Model":
        """For relative noise, which is then alike along a curve."""

        @functools.wraps(self.simulate)
        def simulate(x: np.ndarray, coarse: bool) -> Curves:
            return {name: np.log(curve) for name, curve in self.simulate(x, coarse).items()}

        return replace(self, simulate=simulate, noise=lambda curve: self.noise(np.ones_like(curve)))

    def random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.name.encode()), *stream])

    def measure(self, seed: int) -> Data:
        rng, measured, sigmas = self.random(0, seed), {}, {}
        for name, curve in self.fine(self.columns[0]).items():
            sigmas[name] = self.noise(curve)
            measured[name] = rng.normal(curve, sigmas[name])
        return Data(measured, sigmas)


def model(sigma: float, is_relative: bool = False, jitter: float = 0.0, **parameters: tuple):
    """`sigma` is a share of each value if relative, and else of a curve's largest."""

    def noise(curve: np.ndarray) -> np.ndarray:
        return sigma * (np.abs(curve) if is_relative else np.full(len(curve), np.abs(curve).max()))

    return lambda simulate: Model(simulate, parameters, noise, is_relative, jitter)


def printed(curve: np.ndarray, digits: int) -> np.ndarray:
    """As read back from a solver's text file."""
    return np.array([float(f"{value:.{digits}g}") for value in curve])


def biased(curve: np.ndarray, coarse: bool) -> np.ndarray:
    """A smooth error of up to 4 %, for a simulator that has nothing to coarsen."""
    return curve * (1.01 + 0.03 * np.cos(np.linspace(0, 4, len(curve)))) if coarse else curve


def linear_states(rates, first, step: float, count: int, coarse: bool) -> np.ndarray:
    """Of y' = rates y after each step: exact, or by two implicit Euler steps for each."""
    if coarse:
        advance = np.linalg.matrix_power(linalg.inv(np.eye(len(first)) - step / 2 * rates), 2)
    else:
        advance = linalg.expm(step * rates)
    states = [np.array(first, dtype=float)]
    for _ in range(count):
        states.append(advance @ states[-1])
    return np.array(states[1:]).T


def states(slope, first, step: float, count: int, coarse: bool, rtol: float = TIGHT) -> np.ndarray:
    """Of y' = slope(*y) after each step: adaptively, or by one step of Heun's for each."""
    if coarse:
        path = [np.array(first, dtype=float)]
        for _ in range(count):
            early = np.array(slope(*path[-1]))
            late = np.array(slope(*np.maximum(path[-1] + step * early, 0)))
            path.append(np.maximum(path[-1] + step * (early + late) / 2, 0))
        return np.array(path[1:]).T
    times, tolerances = step * np.arange(count + 1), {"rtol": rtol, "atol": rtol / 100}
    with warnings.catch_warnings(action="error", category=integrate.ODEintWarning):
        try:
            path = integrate.odeint(lambda y, _: slope(*y.tolist()), first, times, **tolerances)
        except integrate.ODEintWarning:
            return np.full((len(first), count), np.nan)
    return path[1:].T
