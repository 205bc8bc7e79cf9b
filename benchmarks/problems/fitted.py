"""Problems in which a simulator's curves are fitted to measurements."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import mfray
from benchmarks.problems.base import TestProblem

Curves = dict[str, np.ndarray]  # by output


@dataclass(frozen=True)
class Data:
    measured: Curves
    sigmas: Curves | None = None

    @functools.cached_property
    def _joined(self) -> tuple[np.ndarray, np.ndarray | float]:
        sigmas = np.concatenate([*self.sigmas.values()]) if self.sigmas else 1.0
        return np.concatenate([*self.measured.values()]), sigmas

    def residuals(self, values: Sequence[float]) -> np.ndarray:
        """Of what a `scored` function gives."""
        measured, sigmas = self._joined
        return (np.array(values[1:]) - measured) / sigmas

    def scored(self, simulate: Callable[[np.ndarray], Curves]) -> Callable[..., list[float]]:
        """A function that gives chi squared, and then the curves end to end."""

        def function(*x: float) -> list[float]:
            with np.errstate(all="ignore"):
                curves = simulate(np.array(x, dtype=float))
                values = np.concatenate([[0.0], *(curves[name] for name in self.measured)])
                values[0] = np.sum(self.residuals(values) ** 2)
            return values.tolist()

        return function

    def split(self, values: Sequence[float]) -> dict[str, list[float]]:
        ends = np.cumsum([len(each) for each in self.measured.values()])
        parts = np.split(np.array(values[1:]), ends[:-1])
        return {name: part.tolist() for name, part in zip(self.measured, parts, strict=True)}


@dataclass(frozen=True, eq=False)
class FittedProblem(TestProblem):
    """`function` is scored by `data`. mfray gets the curves and the measurements."""

    data: Data | None = None
    jitter: float = 0.0  # the relative error of the curves that is not smooth

    def excess(self, values: Sequence[float]) -> np.ndarray:
        return np.zeros(0)

    @property
    def diff_step(self) -> float:
        """The relative step at which a forward difference is best."""
        return max(self.jitter, np.finfo(float).eps) ** 0.5

    def problem(self, function: Callable | None = None, **simulator: object) -> mfray.Problem:
        function = function or (lambda x, fidelity: self.function(*x.values()))
        model = mfray.Simulator(
            lambda x, fidelity=None: self.data.split(function(x, fidelity)),
            outputs=list(self.data.measured),
            noisy=False,
            **simulator,
        )
        sigmas = self.data.sigmas or {}
        fit = {
            name: mfray.Measurements(values, **{"sigma": sigmas[name]} if sigmas else {})
            for name, values in self.data.measured.items()
        }
        return mfray.Problem(variables=self.variables, fit=fit, simulators={"model": model})
