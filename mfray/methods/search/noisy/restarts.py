"""Restarts under noise: where the next begins, when it has failed, and whether it has won."""

from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.mads.starts import random_places
from mfray.methods.search.data.features import Features
from mfray.methods.search.noisy.region import NoisyRegion
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.rounds import Round
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics import Array


@dataclass(eq=False)
class NoisyRestarts:
    """More seeds refine one basin, so restarts get only a share of the budget.

    They first try each other value of a choice. Then they begin far from all earlier ends, for as
    long as that finds new basins.
    """

    _controller: Controller
    _sampling: Replicated
    best: NoisyRegion
    _ends: list[Array] = field(default_factory=list)  # coordinates, of all descents
    _tried: set[tuple[int, float]] = field(default_factory=set)  # a choice and one of its values
    _best_rounds: list[Round] = field(default_factory=list)  # set aside during a far restart
    _is_far: bool = False  # whether the latest restart is one from far away
    _finds_basins: bool = True  # whether all such have found a new one
    _spent: float = 0.0  # of the budget, by those that are over
    _begun_at: float = 0.0  # the share of the budget that was used before the latest

    def __post_init__(self) -> None:
        self._space, self._evaluator = self._controller.space, self._controller.evaluator
        self._features = Features(self._controller.problem, self._space)

    def _untried_choices(self) -> list[tuple[int, float]]:
        """With no ordered variable, the rings have tried them."""
        space, centre = self._space, self.best.centre
        inactive = np.isin(
            space.names, [*self._controller.problem.conditions.inactive(space.decode(centre))]
        )
        return [
            (index, value)
            for index in np.flatnonzero(space.unordered & ~inactive).tolist()
            for value in np.arange(space.upper[index] + 1.0).tolist()
            if self._features.count and value != centre[index] and (index, value) not in self._tried
        ]

    def begin(self, ring_runs: int) -> NoisyRegion | None:
        """The next restart's region, if one is due. A ring around the best takes so many runs."""
        ring_share = ring_runs * self._sampling.allowance.share()
        rings_left = self._sampling.runs_left() / ring_runs
        if self._spent + ring_share > NOISE.restart_share or rings_left < NOISE.last_rounds:
            return None
        start = self._with_another_choice()
        self._is_far = start is None
        is_refined = self.best.seeds >= NOISE.restart_seeds
        if self._is_far and self._finds_basins and is_refined and rings_left >= NOISE.least_rounds:
            start = self._far_away()
        if start is None:
            return None
        if self._is_far:
            self._best_rounds = self._sampling.rounds
            self._sampling.use_only([])
        self._ends.append(self.best.centre)
        self._begun_at = self._evaluator.share_used
        return NoisyRegion(start, self.best.is_bounded, source=self.best.source)

    def _with_another_choice(self) -> Array | None:
        for index, value in self._untried_choices():
            self._tried |= {(index, value), (index, float(self.best.centre[index]))}
            start = self.best.centre.copy()
            start[index] = value
            if not self._controller.problem.excludes(self._space.decode(start)):
                return start
        return None

    def _far_away(self) -> Array | None:
        """Of some random places that the expressions allow, the furthest from all ends."""
        space, features = self._space, self._features
        rng = np.random.default_rng([self._evaluator.seed, len(self._controller.history.points)])
        places = [space.projected(place) for place in space.snap(random_places(space, rng))]
        places = [p for p in places if not self._controller.problem.excludes(space.decode(p))]
        ends = features.encode(np.array([*self._ends, self.best.centre]))

        def distance(place: Array) -> float:
            return float(np.linalg.norm(features.steps(features.encode(place), ends), axis=1).min())

        return max(places, key=distance, default=None)

    @property
    def rival(self) -> Array | None:
        """The best end, if the restart under way shares its rounds and so its models."""
        return None if self._is_far else self.best.centre

    def has_returned(self, region: NoisyRegion) -> bool:
        """Whether a restart has come to where an earlier descent ended."""
        choices, ends = self._space.unordered, np.array(self._ends)
        is_known = (ends[:, choices] == region.centre[choices]).all(axis=1)
        if self._is_far:
            gaps = np.abs(self._features.steps(*map(self._features.encode, (region.centre, ends))))
            is_known &= gaps.max(axis=1) < NOISE.first_radius
        return bool(is_known.any())

    @property
    def is_spent(self) -> bool:
        """Whether the restart under way has used up their share."""
        return self._spent + self._evaluator.share_used - self._begun_at > NOISE.restart_share

    @property
    def can_compare(self) -> bool:
        return self._sampling.runs_left() >= 2 * self._comparing_seeds

    @property
    def _comparing_seeds(self) -> int:
        return max(2 * NOISE.least_seeds, self.best.seeds)

    def settle_on(self, region: NoisyRegion) -> None:
        """Take a descent for the best without a comparison, since it is good enough."""
        self.best = region

    def begin_comparison(self, region: NoisyRegion) -> None:
        """Run a restart's end beside the best: rounds on different seeds cannot be compared."""
        designs = np.array([self.best.centre, region.centre])
        self._sampling.begin_round(designs, self._comparing_seeds)

    def end(self, region: NoisyRegion, *, is_compared: bool) -> None:
        """Take in a restart that is over. If it is compared, the last round has done that."""
        self._spent += self._evaluator.share_used - self._begun_at
        if is_compared:
            self._ends.append(region.centre)
        if is_compared and self._second_is_better(self._sampling.rounds[-1].values):
            self.best = region
        elif self._is_far:
            self._sampling.use_only(self._best_rounds)
        self._finds_basins &= is_compared or not self._is_far

    def _second_is_better(self, values: Array) -> bool:
        """By the share of failed runs, the clear violation and the objective."""
        known = np.isfinite(values)
        counts = np.maximum(known.sum(axis=1), 1)
        means = np.where(known, values, 0).sum(axis=1) / counts
        errors = NOISE.significant * self._sampling.deviations() / np.sqrt(counts)
        violations = np.maximum(self._controller.policy.outputs.excess(means) - errors, 0)
        failing = (~known[:, :, 0]).mean(axis=1)
        return bool(np.lexsort((means[:, 0], violations.sum(axis=1), failing))[0])
