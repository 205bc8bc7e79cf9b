"""The constants of `predict`. `python -m benchmarks predictions --tuning` measures their effect."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PredictionTuning:
    """Distances are in shares of the variables' ranges, and d is the number of variables."""

    # Which designs a model is given.
    least_gap: float = 1e-3  # of the designs' extent; nearer ones add nothing but rounding
    most_points: int = 4000  # that are looked at
    most_designs: int = 800  # at the last fidelity
    most_cheap: int = 150  # at each cheaper one
    most_tuned: int = 150  # of the designs that hyperparameters are tuned on
    cheap_levels: int = 2  # those with the most readings
    most_alone: int = 12  # outputs of a simulator with a kernel each; further ones share kernels

    # How wide the band is.
    overfit: float = 2.0  # n designs widen it by this times (d + 4) / n, since tuning saw them all
    local: float = 2.5  # times the root mean square miss at the d + 2 nearest designs
    tested: float = 1.5  # times d + 2: so many designs must have been predicted over a distance
    warp_reach: float = 1.0  # times an output's range: how far past it a logarithm is trusted
    noise_prior: float = 4.0  # degrees of freedom that the pooled noise has at each design

    # When a design is far from the data.
    never_far: float = 0.05
    beyond: float = 0.25  # of one variable's range, past all its evaluated values
    failure_reach: float = 1.5  # times the distance to the nearest design: so near a failure counts


PREDICTION = PredictionTuning()
