"""A SciPy user's functions as one simulator. Its process imports this, so SciPy stays out."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfray.numerics import Array

OBJECTIVE = "fun"


def numbers_in(returned: Any) -> Array:
    """What a function has returned as a flat array, with NaN for what is masked or not real."""
    with warnings.catch_warnings(action="ignore"):  # of masked entries that become NaN
        values = np.ma.filled(np.ma.asarray(returned).astype(complex), np.nan).ravel()
    return np.where(values.imag == 0, values.real, np.nan)


@dataclass(frozen=True)
class VectorFunction:
    """The function of one constraint, which may have several rows."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    at_start: Array
    outputs: dict[str, int]  # the row of each
    barriers: dict[int, tuple[float, float]]  # the limits of the rows that must be kept

    def values(self, x: list[float]) -> Array:
        """The constraint's rows at x."""
        values = numbers_in(self.function(np.array(x), *self.args))
        if values.size != self.at_start.size:
            text = f"a constraint gave {values.size} values, but {self.at_start.size} at x0"
            raise ValueError(text)
        return values


@dataclass(frozen=True)
class Functions:
    """The simulator, which calls each function once, with an array of its own."""

    objective: Callable[[Array], Any]
    vectors: list[VectorFunction]
    start: list[float]

    def __call__(self, point: Mapping[str, float]) -> dict[str, Any]:
        x = [float(point[f"x{index}"]) for index in range(len(self.start))]
        answer: dict[str, Any] = {}
        for are_kept in (True, False):
            is_barred = False
            for vector in self.vectors:
                if bool(vector.barriers) == are_kept:
                    values = vector.at_start if x == self.start else vector.values(x)
                    answer |= {name: values[row] for name, row in vector.outputs.items()}
                    kept = vector.barriers.items()
                    is_barred |= not all(low <= values[row] <= high for row, (low, high) in kept)
            if is_barred:
                return answer | {OBJECTIVE: math.nan}
        value = self.objective(np.array(x))
        while isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        return answer | {OBJECTIVE: value}
