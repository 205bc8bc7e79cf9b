"""Quadratic functions of a step. They stand apart from their fit, which loads SciPy."""

from dataclasses import dataclass

import numpy as np

from mfray.numerics import Array


@dataclass(frozen=True)
class Quadratics:
    """m models around one centre: values (m,), gradients (m, n) and Hessians (m, n, n)."""

    values: Array
    gradients: Array
    hessians: Array

    def at(self, steps: Array) -> Array:
        """The predictions (..., m) at steps (..., n)."""
        slopes = self.gradients + np.einsum("jab,...b->...ja", self.hessians, steps) / 2
        return np.asarray(self.values + np.einsum("...ja,...a->...j", slopes, steps))

    def jacobian(self, step: Array) -> Array:
        """The Jacobian (m, n) at a step (n,)."""
        return np.asarray(self.gradients + self.hessians @ step)
