"""The eight subproblems of the ensembles paper (appendix B), for any model with an uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from mfray.numerics import Array
from mfray.numerics.tuning import ENSEMBLE

_LARGEST_RATIO = 1e6  # stands for a spread of zero


@dataclass(frozen=True)
class Forecast:
    """Predictions at q places: the objective (q,), the excesses (q, m), and their spreads."""

    objective: Array
    excess: Array  # at most zero where a constraint holds
    objective_spread: Array
    spreads: Array


@dataclass(frozen=True)
class Distributions:
    """What stands for the normal distribution in P, PI and EI, as functions of margin / spread."""

    holds: Callable[[Array], Array]
    improves: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    pdf: Callable[[Array], Array]


def _gamma(ratio: Array) -> Array:
    return np.asarray(np.exp(-(ratio**2) / 2))


NORMAL = Distributions(ndtr, ndtr, ndtr, lambda ratio: _gamma(ratio) / np.sqrt(2 * np.pi))


def substitutes(*, smooth: bool) -> Distributions:
    """The sigmoids that an ensemble uses in place of the normal distribution (section 3.3)."""
    holds, improves = ENSEMBLE.smooth_slopes if smooth else ENSEMBLE.nonsmooth_slopes
    return Distributions(lambda t: expit(holds * t), lambda t: expit(improves * t), expit, _gamma)


def _ratio(margin: Array, spread: Array) -> Array:
    margin = np.clip(margin, -1e300, 1e300)  # infinite for an output that has no limit
    return np.asarray(margin / np.maximum(spread, np.abs(margin) / _LARGEST_RATIO + 1e-300))


def feasibility(forecast: Forecast, distributions: Distributions) -> Array:
    """P (q,): the probability that every constraint holds."""
    return np.asarray(distributions.holds(_ratio(-forecast.excess, forecast.spreads)).prod(axis=1))


def improvement_chance(forecast: Forecast, distributions: Distributions, best: float) -> Array:
    """PI (q,): the probability of an objective below `best`."""
    return distributions.improves(_ratio(best - forecast.objective, forecast.objective_spread))


def expected_improvement(forecast: Forecast, distributions: Distributions, best: float) -> Array:
    """EI (q,), cut off at zero: the paper's negative values would reward infeasibility."""
    margin, spread = best - forecast.objective, forecast.objective_spread
    ratio = _ratio(margin, spread)
    gain = margin * distributions.cdf(ratio) + spread * distributions.pdf(ratio)
    return np.maximum(gain, 0)


@dataclass(frozen=True)
class Criterion:
    """One of the subproblems SP1 to SP8, by its `number`. `exploration` is lambda."""

    number: int
    exploration: float

    @property
    def spreads_needed(self) -> dict[str, bool]:
        """The spreads that it reads, as keywords of `forecast`."""
        objective = self.number > 2 or self.exploration > 0
        constraint = self.number not in (1, 3) or self.exploration > 0
        return {"objective_spread": objective, "constraint_spread": constraint}

    def __call__(
        self, forecast: Forecast, distributions: Distributions, best: float | None
    ) -> tuple[Array, Array]:
        """The violation (q,) of the subproblem's constraints, and its objective (q,).

        With no feasible point yet, `best` is None, and the predicted violation comes first.
        """
        weight, spread = self.exploration, forecast.objective_spread
        excess = forecast.excess - weight * forecast.spreads
        violation = np.linalg.norm(np.maximum(excess, 0), axis=1)
        chance, bound = feasibility(forecast, distributions), forecast.objective - weight * spread
        if self.number == 1:
            return violation, bound
        if best is None:
            return violation, -chance
        if self.number == 2:
            return np.maximum(ENSEMBLE.p_c - chance, 0), bound
        gain = expected_improvement(forecast, distributions, best)
        if self.number == 3:
            return violation, -gain - weight * spread
        mu = 4 * chance * (1 - chance)
        merits = {
            4: gain * chance,
            5: gain * chance + weight * spread,
            6: gain * chance + weight * spread * mu,
            7: gain * chance + weight * (gain * mu + chance * spread),
            8: improvement_chance(forecast, distributions, best) * chance,
        }
        return np.zeros(len(gain)), -merits[self.number]
