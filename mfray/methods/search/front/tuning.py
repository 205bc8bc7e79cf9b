"""The constants of the search for a front. Lengths are shares of each variable's range."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FrontTuning:
    """What docs/benchmarks.md tuned, on the tuning problems of benchmarks/search/fronts.py."""

    margin: float = 0.15  # of the front's range: how far beyond its ends the reference lies
    least_width: float = 1e-3  # of an objective's values: its range, where the front has none
    candidates: int = 300
    ranked: int = 40  # of those, by their exact hypervolume
    polished: int = 3  # and of those, by SLSQP
    rivals: int = 16  # the points of the front that such a step heeds
    penalty: float = 30.0  # on a predicted violation, in the outputs' typical changes
    parents: int = 60  # the nearest points of the front, which candidates descend from
    sample_factor: float = 1.5  # on the number of readings that a model trains on
    growth: float = 1.6  # of the radius, after a step that made
    good_ratio: float = 0.3  # this share of its predicted gain,
    shrinkage: float = 0.8  # and else
    least_radius: float = 0.02
    backoff: float = 0.1  # the least, in standard errors
    most_backoff: float = 2.0
    optimism: float = 1.5  # in standard errors, where the means promise nothing
    sure: float = 0.3  # of its lead: a step with a smaller error needs no cheap stage
    patience: float = 4.0  # see Generator
    design_left: float = 0.25  # the share of the design that may still run when steps begin
    points_per_case: int = 3  # verified for each case that has governed, before others go dormant
    searching: float = 0.25  # of what the dormant cases cost at a point: spent between two checks
    lag: int = 3  # a point is polled only while its frame is within so many halvings of the largest
    most_halvings: int = 22
    most_doublings: int = 2
    axis_share: float = 0.5  # of the polls
    fruitless_polls: int = 30  # in a row without a new point; then it tries anywhere


FRONT = FrontTuning()
