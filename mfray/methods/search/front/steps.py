"""Choosing the points that add most hypervolume on the models, which runs on a sampler actor.

As in SAMO-COBRA (de Winter, van Stein and Baeck, 2021), the models' means decide.
"""

from dataclasses import dataclass

import moocore
import numpy as np
from scipy import special

from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.models.landscape import Goal, Landscape
from mfray.numerics import Array, hypervolume
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Stage


@dataclass(frozen=True)
class FrontStep:
    """A proposed place. `explained` is the share of its risk that each cheap stage would settle."""

    place: Array
    gain: float  # of hypervolume in the frame, as predicted
    frame: hypervolume.Frame
    explained: dict[Stage, float]


@dataclass(frozen=True)
class FrontRequest:
    """All that a sampler needs for `count` steps. Places are features."""

    features: Features
    sample: Sample
    hyperparameters: dict[int, Hyperparameters]
    front: Array  # (k, m): minimised objectives
    parents: Array  # the places of some of its points, or of the least infeasible one
    pending: Array
    limits: Array  # the study's reference
    radius: float
    backoff: Array  # for each output, in standard errors
    cheap: list[Stage]
    seed: list[int]
    count: int
    margins: Array | float = 0.0  # beside the backoff, in the landscape's units

    def __call__(self) -> list[FrontStep]:
        """The steps, each chosen as if those before it had come true."""
        with np.errstate(all="ignore"):
            planner = _Planner(self)
            return [step for _ in range(self.count) if (step := planner.next_step())]


class _Planner:
    def __init__(self, request: FrontRequest) -> None:
        self._request, sample = request, request.sample
        self._land = land = Landscape(request.features, sample, request.hyperparameters)
        self._objectives, self._box = land.outputs.objectives, land.box(request.radius)
        self._backoff = np.append(request.backoff, 0)
        rng, parents = (
            np.random.default_rng(request.seed),
            request.features.steps(sample.centre, request.parents),
        )
        self._steps = land.candidates(self._box, parents, FRONT.candidates, rng)
        self._values = land.at_all(self._steps)
        pending, first = request.features.steps(sample.centre, request.pending), sample.readings[0]
        failures = sample.readings.get(len(land.outputs.names))
        rows = [first.rows[first.sources == 0], *([failures.rows] if failures else [])]
        self._taken = np.vstack([pending, sample.unit * sample.places[np.concatenate(rows)]])
        self._frame = self._frame_for(request.front)
        self._front = self._frame(request.front)
        for values in land.at_all(pending):
            self._believe(values)

    def _frame_for(self, front: Array) -> hypervolume.Frame:
        """Around the front that the models expect, so that a small one may grow."""
        land = self._land
        natural, violations = (
            land.natural(self._values, self._objectives),
            self._violations(self._values),
        )
        seen = [land.sample.readings[column].y for column in self._objectives]
        hopeful = np.clip(
            natural[violations <= violations.min()],
            *np.transpose([(y.min() - np.ptp(y), y.max()) for y in seen]),
        )
        both = moocore.filter_dominated(np.vstack([front, hopeful]))
        least = np.array([FRONT.least_width * (np.ptp(y) or abs(y[0]) or 1.0) for y in seen])
        return hypervolume.Frame.around(
            np.vstack([front, both]), least, FRONT.margin, self._request.limits
        )

    def _scaled(self, values: Array) -> Array:
        return self._frame(self._land.natural(values, self._objectives))

    def _violations(self, values: Array, margins: Array | float = 0) -> Array:
        return np.asarray(np.maximum(self._land.excess(values) + margins - 1e-6, 0).sum(axis=-1))

    def _believe(self, values: Array) -> None:
        if not self._violations(values):
            self._front = np.vstack([self._front, self._scaled(values)])

    def _goal_near(self, values: Array) -> Goal:
        """Only the points that come close to dominating these outputs bear on it."""
        gaps = (self._front - self._scaled(values)).max(axis=1)
        rivals, frame = self._front[np.argsort(gaps)[: FRONT.rivals]], self._frame

        def goal(natural: Array) -> tuple[float, Array]:
            value, slopes = hypervolume.merit(rivals, frame.reference, frame(natural))
            return -value, -slopes / frame.width

        return goal

    def _merit(self, values: Array) -> float:
        scaled, reference = self._scaled(values), self._frame.reference
        gain = hypervolume.improvement(self._front, reference, scaled) ** (1 / len(scaled))
        return gain or float(hypervolume.lead(self._front, reference, scaled[None])[0])

    def _starts(self, values: Array) -> list[int]:
        """The best candidates, which lie apart among the objectives."""
        scaled, violations = self._scaled(values), self._violations(values)
        leads = hypervolume.lead(self._front, self._frame.reference, scaled)
        rows = np.argsort(violations - leads)[: FRONT.ranked]
        merits = np.array([self._merit(values[row]) for row in rows]) - violations[rows]
        chosen: list[int] = []
        for row in rows[np.argsort(-merits)].tolist():
            if all(np.linalg.norm(scaled[row] - scaled[other]) > 0.1 for other in chosen):
                chosen.append(row)
        return chosen[: FRONT.polished]

    def _is_new(self, step: Array) -> bool:
        land, space = self._land, self._land.features.space
        gap = np.linalg.norm(self._taken - step, axis=1).min(initial=np.inf)
        return bool(gap > 1e-9) and not land.features.problem.excludes(
            space.decode(land.place_of(step))
        )

    def next_step(self) -> FrontStep | None:
        land, found = self._land, []
        for row in self._starts(self._values):
            step = self._steps[row]
            margins = self._backoff * land.spreads(step[None])[0] * ~land.equal
            margins += self._request.margins
            found += [
                step,
                land.polished(step, self._box, self._goal_near(self._values[row]), margins),
            ]
        steps = np.array([*filter(self._is_new, found)])
        values = land.at_all(steps)
        merits = np.array([*map(self._merit, values)]) - FRONT.penalty * self._violations(values)
        if not len(steps) or (merits.max() <= 0 and self._violations(values).min() == 0):
            return self._exploring()
        return self._admit(steps[merits.argmax()], values[merits.argmax()])

    def _exploring(self) -> FrontStep | None:
        """The candidate that would add most if the models erred in its favour."""
        land = self._land
        spreads = FRONT.optimism * land.spreads(self._steps, with_noise=False)
        hoped = np.clip(self._values, *land.limits)
        hoped[:, self._objectives] = -np.inf
        hoped = np.clip(hoped, self._values - spreads, self._values + spreads)
        for row in self._starts(hoped):
            if self._merit(hoped[row]) > 0 and self._is_new(self._steps[row]):
                return self._admit(self._steps[row], hoped[row])
        return None

    def _admit(self, step: Array, values: Array) -> FrontStep:
        gain = max(self._merit(values), 0) ** len(self._objectives) * (not self._violations(values))
        explained = self._explained(step, values) if self._request.cheap else {}
        self._taken = np.vstack([self._taken, step])
        self._believe(values)
        return FrontStep(self._land.place_of(step), gain, self._frame, explained)

    def _explained(self, step: Array, values: Array) -> dict[Stage, float]:
        land, objectives = self._land, self._objectives
        spreads = land.spreads(step[None])[0]
        risks = 2 * np.nan_to_num(special.ndtr(np.minimum(land.excess(values) / spreads, 0)))
        errors = self._scaled(values + spreads) - self._scaled(values)
        risks[objectives] = np.minimum(errors / (FRONT.sure * max(self._merit(values), 1e-9)), 1)
        risks *= np.minimum(spreads / 1e-3, 1)
        return land.surrogate.settled_by(self._request.cheap, step, risks / max(risks.sum(), 1))
