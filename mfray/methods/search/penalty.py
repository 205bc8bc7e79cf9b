"""The goal of one objective: the least merit by an exact penalty, within a trust region."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.mads.descent import Descent
from mfray.methods.search.blame import Bisection
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.goal import Goal, PlanJob
from mfray.methods.search.metric import Metric
from mfray.methods.search.planning import Planning
from mfray.methods.search.plans import Plan, Trial
from mfray.methods.search.region import Region
from mfray.methods.search.screening import Screening
from mfray.methods.search.trials import Trials
from mfray.methods.search.tuning import SEARCH
from mfray.methods.search.verdicts import Verdicts
from mfray.numerics import Array
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Point


@dataclass(eq=False)
class Penalty(Goal):
    """It goes with one descent of MADS, whose incumbent is the best point by the barrier."""

    mends_steps = True

    _controller: Controller
    _dataset: Dataset
    _descent: Descent
    _trials: Trials
    _screening: Screening
    region: Region
    _planning: Planning
    _verdicts: Verdicts
    _matter: set[int] | None = None  # the columns that bore on the last step
    _blamed: dict[Point, Bisection] = field(default_factory=dict)  # by the part that is being tried
    _plans_without_gain: int = 0
    _plans_without_new_point: int = 0
    _is_paused: bool = False
    has_converged: bool = False

    def __post_init__(self) -> None:
        self._features, self._rules = self._dataset.features, self._dataset.rules

    @classmethod
    def begin(
        cls,
        controller: Controller,
        dataset: Dataset,
        descent: Descent,
        trials: Trials,
        screening: Screening,
    ) -> Self:
        """With a new region, which has no centre until a point is verified."""
        is_bounded = bool(np.isfinite(controller.space.upper - controller.space.lower).all())
        outputs, count = controller.policy.outputs, dataset.features.count
        region = Region(outputs, dataset.rules, count, is_bounded=is_bounded)
        planning = Planning(controller, dataset, region, screening, descent.faces)
        verdicts = Verdicts(controller, dataset.tables, region)
        return cls(controller, dataset, descent, trials, screening, region, planning, verdicts)

    @property
    def radius(self) -> float:
        return self.region.radius

    @property
    def metric(self) -> Metric:
        return self.region.metric

    @property
    def start(self) -> Point | None:
        """The centre, or while the descent's start is running, that."""
        return self.region.centre or self._descent.open_start

    @property
    def has_stalled(self) -> bool:
        """Whether the steps keep failing however short they are, as at a kink."""
        return self.region.has_stalled and not self.has_converged

    @property
    def is_resting(self) -> bool:
        least_radius = SEARCH.stall**2 if self.has_stalled else SEARCH.least_radius
        is_spent = (
            self._plans_without_new_point > SEARCH.fruitless_plans
            or self.region.radius < least_radius
        )
        incumbent, faces = self._descent.barrier.incumbent, self._descent.faces
        is_early = not self._descent.has_begun or bool(incumbent and faces.is_overfull(incumbent))
        return self.has_converged or self._is_paused or is_spent or is_early

    def set_paused(self, is_paused: bool) -> None:
        """Rest while another generator has its turn, or go on."""
        self._is_paused = is_paused

    def owns(self, point: Point) -> bool:
        return point in self._blamed

    def next_centre(self) -> Point | None:
        return None if self._planning.gives_way else self.region.centre

    def columns_that_matter(self, sample: Sample) -> set[int]:
        return self._matter or super().columns_that_matter(sample)

    def plan(
        self, centre: Point, sample: Sample, known: dict[int, Hyperparameters], count: int
    ) -> list[PlanJob]:
        jobs = self._planning.share_out(centre, sample, known, count)
        return [PlanJob(work, partial(self._adopt, centre, anchor)) for work, anchor in jobs]

    def on_known(self) -> None:
        self.region.resize(self.radius * SEARCH.shrinkage)

    def on_submit(self, point: Point) -> None:
        if not point.settled:
            self._plans_without_new_point = 0

    def learn(self, point: Point, trial: Trial | None, *, is_own: bool, is_screened: bool) -> float:
        """The gain is in the merit function."""
        region = self.region
        before, is_incumbent = region.centre, point is self._descent.barrier.incumbent
        is_offered = point.verified and (is_incumbent or (before and trial))
        gain = region.offer(point, is_incumbent=is_incumbent) if is_offered else 0.0
        if gain > SEARCH.revival * region.least_gain:
            self._plans_without_gain = self._plans_without_new_point = 0
            self.has_converged = False
        if bisection := self._blamed.pop(point, None):
            bisection.tell(is_spoilt=self._verdicts.is_spoilt(point, bisection.trial))
            self._bisect(bisection)
        elif trial and (point.verified or point.failed):
            self._judge(point, trial, gain)
        elif trial:
            self._follow_up(point, trial, is_screened=is_screened)
        elif before and region.centre is not before and not is_own:
            region.resize(max(region.radius, np.abs(self._step(before, point)).max()))
        return gain

    def _step(self, origin: Point, point: Point) -> Array:
        ends = self._features.encode(self._controller.locations.of_all([origin, point]))
        return np.asarray(ends[1] - ends[0])

    def _follow_up(self, point: Point, trial: Trial, *, is_screened: bool) -> None:
        """Verify, mend or shorten a step of which only cheap stages have told."""
        verdicts, is_barred = self._verdicts, self._verdicts.is_barred(point)
        scope = trial.scope * (SEARCH.repair_narrowing if is_barred else SEARCH.narrowing)
        if is_screened and not self._dataset.tables.is_doomed(point):
            if self._rules.suspicion and verdicts.is_suspect(point, trial):
                return self._trials.submit(point, (), self._screening.intent(explores=True), trial)
            if trial.step.told or is_barred:
                if scope > SEARCH.least_scope * trial.radius:
                    return self._planning.mend(point, replace(trial, scope=scope))
            elif trial.step.explores or not verdicts.is_hopeless(point, trial):
                return self._trials.add(trial, is_urgent=True)
        origin, place = self._controller.locations.of_all([trial.origin, point])
        may_bisect = self._rules.blame and self._screening.free_stages() and trial.scope
        if may_bisect and verdicts.is_spoilt(point, trial):
            self.region.resize(self.region.radius * SEARCH.blame_shrinkage)
            return self._bisect(Bisection(trial, origin, place, point.number))
        self._judge(point, trial, 0.0)
        if self._rules.retreat and trial.step.length > SEARCH.shortest_retreat * trial.radius:
            # Half the step needs no plan, and brackets whatever cliff lies on the way.
            self._trials.add(trial.halved(self._features.between(origin, place)), is_urgent=True)

    def _bisect(self, bisection: Bisection) -> None:
        controller, trial, ordered = self._controller, bisection.trial, self._features.ordered
        while (place := bisection.next_place()) is not None:
            if controller.is_open(point := controller.point_at(place)):
                break
            if not (point.evaluations or point.settled):
                self._blamed[point] = bisection
                return self._trials.submit(point, self._screening.free_stages(), Intent.TRY)
            bisection.tell(is_spoilt=self._verdicts.is_spoilt(point, trial))
        for index in filter(ordered.__getitem__, bisection.culprits):
            self.region.restrict(ordered[:index].sum(), is_up=bisection.moves[index] > 0)
        if (rest := bisection.rest) is not None:
            self._planning.mend(controller.point_at(rest), replace(trial, scope=0.0))

    def _judge(self, point: Point, trial: Trial, gain: float) -> None:
        region, is_paid = self.region, point.verified or point.failed
        gain = gain or float(np.nan_to_num(region.merit(trial.origin) - region.merit(point)))
        with np.errstate(over="ignore"):
            ratio = float(np.clip(np.divide(gain, trial.gain), -9, 9) if trial.gain else gain > 0)
        pace = (1.0 if is_paid else SEARCH.least_pace) / math.sqrt(1 + self._trials.open_count)
        region.learn(trial.step, point, ratio, pace)
        features = self._features
        if self._rules.rested_moves and is_paid and ratio <= 0 and not features.is_held.all():
            moves = self._step(trial.origin, point)[: features.count] * features.discrete
            region.bar_jumps(moves * (np.abs(moves) > trial.radius))
        if is_paid:
            sizes = {"radius": trial.radius, "length": trial.step.length, "ratio": ratio}
            points = {"centre": trial.origin.number, "point": point.number}
            log = self._controller.evaluator.metadata.state("method")
            log.append(points | sizes | {"accepted": point is region.centre})

    def _adopt(self, origin: Point, anchor: Trial | None, plan: Plan | None) -> None:
        region = self.region
        self._plans_without_new_point += 1
        if plan and plan.matter:
            self._matter = plan.matter
        shrinkage = SEARCH.shrinkage ** (1 / (1 + self._trials.open_count))
        if anchor:
            if plan and plan.steps:
                self._trials.add(replace(anchor, step=plan.steps[0], gain=plan.gain))
            return
        if plan is None or not plan.steps:
            region.resize(region.radius * shrinkage)
        if plan is None:
            return
        region.reweigh(plan.weights)
        region.reshape(plan.metric)
        if not plan.gain:
            self._plans_without_gain += 1
            is_free = (region.room > 0.5).all()
            region.lift_restrictions()
            region.resize(region.radius * shrinkage)
            is_certain = is_free and plan.doubt < SEARCH.certainty * region.least_gain
            patience = self._features.dimension + 2 + self._trials.open_count
            if is_certain or self._plans_without_gain > patience:
                self.has_converged = True
                return
        for step in plan.steps:
            self._trials.add(Trial(step, origin, plan.gain, region.radius, 2 * region.radius))
