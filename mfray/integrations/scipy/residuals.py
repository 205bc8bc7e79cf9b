"""A SciPy user's residuals as a simulator. Its process imports this, so SciPy stays out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfray.integrations.scipy.functions import numbers_in
from mfray.numerics import Array

RESIDUALS, ROOTS = "fun", "roots"


@dataclass(frozen=True)
class Scaling:
    """The search's variables, which are x in units of `sizes`."""

    names: list[str]
    sizes: Array
    start: Array
    lower: Array
    upper: Array

    def x_of(self, point: Mapping[str, Any]) -> Array:
        """The start and the bounds come back exactly, whatever the division has rounded."""
        scaled = np.array([point[name] for name in self.names], dtype=float)
        x = np.clip(scaled * self.sizes, self.lower, self.upper)
        for exact in (self.start, self.lower, self.upper):
            x = np.where(scaled == exact / self.sizes, exact, x)
        return np.asarray(x)


@dataclass(frozen=True)
class Loss:
    """SciPy's rho(z), which gives its value and two derivatives at z = (residual / scale)^2."""

    rho: Callable[[Array], Any]
    scale: float

    def at(self, residuals: Array) -> Array:
        """Those three, of shape (3, m)."""
        return np.asarray(self.rho((residuals / self.scale) ** 2), dtype=float)

    def roots(self, residuals: Array) -> Array:
        """Residuals whose plain squares are the loss, but for a constant."""
        rise = self.at(residuals)[0] - self.at(0 * residuals)[0]
        return np.asarray(np.sign(residuals) * self.scale * np.sqrt(np.maximum(rise, 0)))


@dataclass(frozen=True)
class ResidualFunction:
    """The simulator. It gives `size` residuals, of which those beyond the function's are 0."""

    function: Callable[[Array], Any]
    scaling: Scaling
    at_start: Array
    size: int
    own_loss: Loss | None

    def __call__(self, point: Mapping[str, float]) -> dict[str, list[float]]:
        x, values = self.scaling.x_of(point), self.at_start
        if (x != self.scaling.start).any():
            values = numbers_in(self.function(x))
        if values.size != self.at_start.size:
            raise ValueError(f"fun gave {values.size} residuals, but {self.at_start.size} at x0")
        answer = {RESIDUALS: values}
        if self.own_loss:
            answer[ROOTS] = self.own_loss.roots(values)
        zeros = [0.0] * (self.size - values.size)
        return {name: each.tolist() + zeros for name, each in answer.items()}
