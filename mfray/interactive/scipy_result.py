"""SciPy's result, with the methods of mfray's."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from mfray.errors import InputError, shown
from mfray.interactive.result import Result
from mfray.numerics import Array

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from mfray.explain.predicting.prediction import Prediction, Predictions
    from mfray.report.explanation import Explained


class ScipyResult(OptimizeResult):  # type: ignore[misc]
    """What `minimize` and `least_squares` return: SciPy's keys, and the methods of `Result`.

    Attributes:
        mfray_result: The `Result` of the same run. Its variables are named x0, x1 and so on.
    """

    mfray_result: Result
    _sizes: Array | float

    @classmethod
    def of(
        cls, answer: Mapping[str, Any], result: Result, *, keeps_folder: bool, sizes: Any = 1.0
    ) -> Self:
        """SciPy's answer for a run whose variables are its x over `sizes`."""
        joined = cls(answer)
        # Setting an attribute would add a key, which SciPy prints.
        object.__setattr__(joined, "mfray_result", result if keeps_folder else result.packed())
        object.__setattr__(joined, "_sizes", sizes)
        return joined

    def predict(self, x: Any, outputs: Sequence[str] | None = None) -> "Prediction | Predictions":
        """As `Result.predict`, at an array like `x`, or at each row of a table of them."""
        if isinstance(x, Mapping) or hasattr(x, "columns"):
            return self.mfray_result.predict(x, outputs)
        try:
            places = np.array(x, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            places = np.empty(0)
        if places.ndim > 2 or places.shape[-1] != len(self.x):
            wanted = f"the shape ({len(self.x)},), or (rows, {len(self.x)})"
            raise InputError(f"found {shown(x)}, expected numbers in {wanted}.", ["x"])
        return self.mfray_result.predict(places / self._sizes, outputs)

    def explain(self) -> "Explained":
        """As `Result.explain`."""
        return self.mfray_result.explain()

    def plot(self, kind: str | None = None, output: str | None = None) -> "Figure":
        """As `Result.plot`."""
        return self.mfray_result.plot(kind, output)

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """As `Result.report`."""
        return self.mfray_result.report(path)

    def to_dataframe(self) -> "pandas.DataFrame":
        """As `Result.to_dataframe`."""
        return self.mfray_result.to_dataframe()
