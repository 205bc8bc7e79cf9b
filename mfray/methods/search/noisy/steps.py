"""Fitting the models to a noisy sample and stepping on their means, on a trainer actor."""

from dataclasses import dataclass

import moocore
import numpy as np

from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.front.steps import FrontRequest
from mfray.methods.search.models.landscape import Landscape
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics import Array
from mfray.numerics.models.local_process import Hyperparameters


@dataclass(frozen=True)
class NoisyPlan:
    """Where to go. With one objective, `designs` begins with the best place on the models."""

    hyperparameters: dict[int, Hyperparameters]
    designs: Array  # coordinates of the designs that may be the answer
    means: Array  # their outputs, by column
    error: float = 0.0  # of the first one's objective
    steps: Array | None = None  # with several objectives: places that add to their front
    significance: float = 0.0  # the first one's gain, in standard errors
    length: float = 0.0  # of the step to it
    active: tuple[int, ...] = ()  # the columns of the noisy limits that hold it back
    is_outside: bool = False  # whether the centre is clearly beyond a limit


@dataclass(frozen=True)
class NoisyRequest:
    """`margins` say how far inside its limits each output must be for a confirmation to pass."""

    features: Features
    sample: Sample
    hyperparameters: dict[int, Hyperparameters]
    margins: Array
    radius: float  # with 0, only designs of the sample compete
    limits: Array  # the study's reference
    count: int  # of steps toward a front
    seed: list[int]

    def __call__(self) -> NoisyPlan:
        """The plan, with hyperparameters that are tuned first."""
        with np.errstate(all="ignore"):
            known = {}
            for column in self.sample.readings:
                last = self.hyperparameters.get(column)
                process = self.sample.process(column, self.hyperparameters)
                known[column] = process.tuned(
                    NOISE.calls, thoroughly=self.seed[-1] % 3 == 0 or not last
                )
            land = Landscape(self.features, self.sample, known)
            return (
                self._for_front(land, known) if len(self.limits) > 1 else self._for_one(land, known)
            )

    def _kept(self, land: Landscape, steps: Array) -> Array:
        """The margins (p, m) in the landscape's units, with its own errors."""
        margins = NOISE.caution * land.spreads(steps, with_noise=False)
        for column, process in land.surrogate.alone.items():
            margins[:, column] += np.append(self.margins, 0)[column] / process.warp.unit
        margins[:, -1] = 0
        return np.asarray(np.minimum(margins, (land.limits[1] - land.limits[0]) / 2))

    def _violations(self, land: Landscape, steps: Array, values: Array) -> Array:
        kept = self._kept(land, steps)
        excess = land.excess(values) + kept - np.clip(kept / 10, 1e-6, 1e-3)
        return np.asarray(np.maximum(excess, 0).sum(axis=1))

    def _means(self, land: Landscape, values: Array) -> Array:
        means = np.full((len(values), len(self.margins)), np.nan)
        columns = np.array([column for column in land.warps if column < len(self.margins)])
        means[:, columns] = land.natural(values, columns)
        return means

    def _for_one(self, land: Landscape, known: dict[int, Hyperparameters]) -> NoisyPlan:
        sample, process, here = self.sample, land.surrogate.alone[0], 0 * self.sample.centre
        box, truths = land.box(NOISE.reach * self.radius), process.readings.sources == 0
        steps = np.unique(sample.unit * sample.places[process.readings.rows[truths]], axis=0)
        distances = np.linalg.norm(steps, axis=1)
        steps = steps[distances <= np.median(distances)]  # far off, the model may ignore its data
        if self.radius:
            rng = np.random.default_rng(self.seed)
            steps = np.vstack([here, land.candidates(box, here[None], NOISE.candidates, rng)])

        def ranked(steps: Array) -> Array:
            values = land.at_all(steps)
            risk = land.spreads(steps, with_noise=False)[:, 0] * (0.5 if self.radius else 1)
            order = np.lexsort((values[:, 0] + risk, self._violations(land, steps, values)))
            return np.asarray(steps[order])

        steps = ranked(steps)
        if self.radius:
            unit, found = process.warp.unit, [here, steps[0]]
            for _ in range(2):  # the margins depend on the place
                kept = self._kept(land, np.array(found))
                found = [
                    land.polished(step, box, lambda v: (v[0] / unit, np.ones(1) / unit), margins)
                    for step, margins in zip(found, kept, strict=True)
                ]
            steps = ranked(np.array([*found, (found[0] + here) / 2, steps[0]]))
        space, problem = self.features.space, self.features.problem
        places = [land.place_of(step) for step in (*steps[: NOISE.finalists], here)]
        designs = np.array(
            [each for each in places if not problem.excludes(space.decode(each))] or places
        )
        steps = land.steps_to(designs)
        values, best = land.at_all(np.vstack([steps, here])), steps[:1] / sample.unit
        uncertainty = np.sqrt(max(process.slope_covariance(here, best)[0, 0], 1e-300))
        spreads, kept = land.spreads(steps[:1], with_noise=False)[0], self._kept(land, steps[:1])[0]
        is_active = land.excess(values[0]) + kept > -spreads
        active = [at for at in np.flatnonzero(self.margins).tolist() if is_active[at]]
        is_outside = self._violations(land, here[None], values[-1:])[0] > 1
        # A step toward a limit is only as sure as that limit's model.
        moves = np.abs(values[-1] - values[0])
        significance = min([moves[0] / uncertainty, *(moves[active] / spreads[active])])
        significance = np.inf if is_outside else significance
        error = process.spreads(best, with_noise=False)[0] * process.warp.unit
        length = np.abs(steps[0, : self.features.count]).max(initial=0)
        return NoisyPlan(
            known,
            designs,
            self._means(land, values[:-1]),
            error,
            None,
            significance,
            length,
            (*active,),
            bool(is_outside),
        )

    def _for_front(self, land: Landscape, known: dict[int, Hyperparameters]) -> NoisyPlan:
        sample, objectives = self.sample, land.outputs.objectives
        steps = np.unique(sample.unit * sample.places[sample.readings[0].rows], axis=0)
        values = land.at_all(steps)
        violations = self._violations(land, steps, values)
        rows = np.flatnonzero(violations == violations.min())
        rows = rows[moocore.is_nondominated(land.natural(values[rows], objectives))]
        front = land.natural(values[rows], objectives)[: len(rows) * (not violations.min())]
        request = FrontRequest(
            features=self.features,
            sample=sample,
            hyperparameters=known,
            front=front,
            parents=sample.centre + steps[rows],
            pending=steps[:0],
            limits=self.limits,
            radius=1.0,
            backoff=0 * self.margins,
            cheap=[],
            seed=self.seed,
            count=self.count,
            margins=self._kept(land, steps[rows]).mean(axis=0),
        )
        found = request() if self.count else []
        designs = np.array([*map(land.place_of, steps[rows])])
        places = np.reshape([step.place for step in found], (-1, designs.shape[1]))
        return NoisyPlan(known, designs, self._means(land, values[rows]), steps=places)
