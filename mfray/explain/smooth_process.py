"""A Gaussian process with a squared exponential kernel, which suits waves."""

import warnings

import numpy as np

from mfray.numerics import Array
from mfray.numerics.models.local_kernel import inverse_of


class SmoothProcess:
    """Of values (n,) at places (n, D). `r_squared` is of predicting each from the others."""

    def __init__(self, places: Array, values: Array) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels  # slow to import

        smooth = kernels.RBF(np.full(places.shape[1], 0.25), (0.02, 100))
        kernel = kernels.ConstantKernel() * smooth + kernels.WhiteKernel(1e-3, (1e-8, 1))
        with warnings.catch_warnings(action="ignore"):  # a parameter on its bound is no fault
            fitted = GaussianProcessRegressor(kernel, normalize_y=True).fit(places, values)
        self._process = fitted
        self.r_squared = float(1 - np.mean((fitted.alpha_ / np.diag(inverse_of(fitted.L_))) ** 2))

    def means(self, places: Array) -> Array:
        """At places (q, D)."""
        return np.asarray(self._process.predict(places))
