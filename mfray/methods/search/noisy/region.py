"""Where a descent under noise stands, and how finely it samples there."""

from dataclasses import dataclass

import numpy as np

from mfray.methods.search.noisy.steps import NoisyPlan
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics import Array


@dataclass(eq=False)
class NoisyRegion:
    """A ring of designs lies one `radius` from the `centre`, and runs on so many `seeds`."""

    centre: Array  # coordinates
    is_bounded: bool
    radius: float = NOISE.first_radius
    seeds: int = NOISE.least_seeds
    source: int = 1  # the cheapest that may still stand in for the truth: a level plus 1

    def move(self, centre: Array, radius: float | None = None) -> None:
        """Put the centre at these coordinates, with this radius if one is given."""
        self.centre, self.radius = centre, radius or self.radius

    def resize(self, plan: NoisyPlan, *, is_clear: bool) -> None:
        """After a plan. `is_clear` says whether the ring's designs differed beyond their noise."""
        is_significant, factor = plan.significance > NOISE.significant, 1.0
        if (is_significant and plan.length > self.radius) or not is_clear:
            factor = NOISE.growth if is_significant else NOISE.widening
        elif plan.length < NOISE.short_step * self.radius:
            factor = NOISE.shrinkage
        if plan.is_outside and not is_clear:  # with no way in sight
            factor = max(factor, (NOISE.first_radius / self.radius) ** 0.5)
        largest = NOISE.largest_radius if self.is_bounded else 1e9
        self.radius = float(np.clip(factor * self.radius, NOISE.least_radius, largest))

    def raise_seeds(self, seeds: int) -> None:
        """Use at least so many from now on."""
        self.seeds = max(seeds, self.seeds)

    def raise_source(self) -> None:
        """Give up the cheapest fidelity that is left."""
        self.source += 1
