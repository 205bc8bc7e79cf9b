"""Where noise is slight against the way to go, the exact search covers that way on one seed.

It needs a run for each step where the rounds need a ring, and has formulas and a metric.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.mads.options import Mads
from mfray.methods.search.descents import PenaltyDescents
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.tuning import NOISE
from mfray.methods.search.rules import Rules
from mfray.records import Point


@dataclass(eq=False)
class Approach:
    """It ends once its gains are within the noise, and leaves half the runs to the rounds."""

    _controller: Controller
    _sampling: Replicated
    _descents: PenaltyDescents
    _deviation: float  # of the objective, at the start
    radius: float  # for the first ring after it
    _runs_for_rounds: int
    _last_gain: tuple[int, float] | None = None  # the count of points then, and the objective

    @classmethod
    def if_slight(
        cls, controller: Controller, sampling: Replicated, behind: Mads, rules: Rules
    ) -> Self | None:
        """Judged by the first ring: every output must vary far more between designs than seeds.

        One that varies with neither may be a rare event, whose noise begins nearer its limit.
        """
        ring, deviations = sampling.rounds[0], sampling.deviations()
        if np.isnan(ring.values).any():
            return None
        means = ring.values.mean(axis=1)
        with np.errstate(all="ignore"):
            ratios = np.where(np.ptp(means, axis=0) > 0, deviations / means.std(axis=0), np.inf)
        ratio = float(ratios[~controller.policy.outputs.expressions].max())
        is_slight = ratio < NOISE.slight and not (ring.source or ring.has_failures)
        if not (rules.approach and is_slight) or controller.problem.has_front:
            return None
        radius = max(NOISE.first_radius * ratio / NOISE.slight / 2, NOISE.least_radius)
        descents = PenaltyDescents.begin(controller, behind, replace(rules, basins=False))
        return cls(controller, sampling, descents, deviations[0], radius, sampling.runs_left() // 2)

    @property
    def end(self) -> Point | None:
        """Its best point."""
        return self._descents.incumbent

    def step(self) -> bool:
        """Says whether it is over, and then gives up its open points."""
        self._descents.step()
        is_spent = self._sampling.runs_left() <= self._runs_for_rounds
        if is_over := is_spent or self._has_stalled() or self._descents.is_over():
            for point in self._controller.open_points:
                self._controller.drop(point)
        return is_over

    def _has_stalled(self) -> bool:
        if not (self.end and self.end.feasible):
            return False
        done, objective = self._controller.history.points_completed, self.end.objective
        # A sum of squares has less noise near its least than at the start.
        noise = min(self._deviation, NOISE.slight * abs(objective))
        if not self._last_gain or objective < self._last_gain[1] - noise:
            self._last_gain = done, objective
        patience = 2 * (self._controller.space.dimension + 2) + self._controller.evaluator.workers
        return done - self._last_gain[0] > patience
