"""How far the models may be wrong about a step, in the subproblem's scaled units."""

import numpy as np
from scipy import special

from mfray.methods.search.models.surrogate import Surrogate
from mfray.methods.search.subproblem import Solution, Subproblem
from mfray.numerics import Array
from mfray.records import Stage


class StepErrors:
    """Arrays have an entry for each of the surrogate's columns."""

    def __init__(self, surrogate: Surrogate, subproblem: Subproblem) -> None:
        self._surrogate, self._sub = surrogate, subproblem

    def spreads(self, step: Array) -> Array:
        """The standard errors after a step."""
        return np.asarray(self._surrogate.spreads(step[None])[0] / self._sub.scales)

    def roughness(self, step: Array) -> Array:
        """Their part that no further reading would explain."""
        return np.asarray(self._surrogate.roughness(step) / self._sub.scales)

    def risks(self, solution: Solution) -> Array:
        """How likely each column is to spoil the step, up to a half."""
        excess = np.append(solution.values[0], self._sub.excess(solution.values)[1:])
        scores = np.minimum(excess / self.spreads(solution.step), 0)
        return np.asarray(np.nan_to_num(special.ndtr(scores)))

    def settled_by(
        self, stages: list[Stage], solution: Solution, step: Array
    ) -> dict[Stage, float]:
        """The share of the step's variance that a reading at each stage would remove."""
        if not stages:
            return {}
        weights = np.maximum(self._sub.weights(solution), 2 * self.risks(solution))
        stakes = (weights * self.spreads(step)) ** 2
        return self._surrogate.settled_by(stages, step, np.nan_to_num(stakes / stakes.sum()))

    def of_slopes(self, solution: Solution) -> dict[int, Array]:
        """Square roots of the covariances of the changes along the region's axes, by column.

        The objective's is the Lagrangian's. But a constraint with a floor keeps its own: on a
        draw of the Lagrangian, a step would often be inside, where it shows nothing.
        """
        surrogate, sub = self._surrogate, self._sub
        signs = np.where(sub.box[1] < -sub.box[0], -1.0, 1.0)  # toward the side that has room
        moves = sub.metric.squeezed(np.diag(signs * sub.lengths))

        def covariance(weights: Array) -> Array:
            one_sided = surrogate.slope_covariance(solution.step, weights / sub.scales, moves)
            return np.asarray(one_sided * np.outer(signs, signs))

        weights, covariances = sub.weights(solution), {}
        weights[weights <= 1e-3] = 0
        for column, process in surrogate.alone.items():
            if weights[column] and 0 < abs(process.readings.sides).mean() < 1:
                covariances[column] = covariance(1.0 * (np.arange(surrogate.size) == column))
                weights[column] = 0
        covariances = {0: covariance(weights), **covariances}
        if sub.projected.any():  # no point will ever show the slope across those
            normals = sub.metric.squeezed(sub.normals(solution)) * sub.lengths
            along = np.eye(len(moves)) - np.linalg.pinv(normals, 1e-5) @ normals
            covariances = {column: along @ each @ along for column, each in covariances.items()}
        return {column: principal_axes(each) for column, each in covariances.items()}


def principal_axes(covariance: Array) -> Array:
    """A square root of it, whose columns they are, the longest last."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 1e-300)))
