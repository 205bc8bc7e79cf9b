"""The goal of one objective: the least merit by an exact penalty, within a trust region."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from mfray.engine.history import rank
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Cutoff, Intent
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.faces import Faces
from mfray.methods.search.blame import Bisection
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Vantage
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.goal import Goal, PlanJob
from mfray.methods.search.metric import Metric
from mfray.methods.search.planning import Planning
from mfray.methods.search.plans import Plan, Trial
from mfray.methods.search.progress import Progress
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
    """While it leads it follows a descent of MADS, whose barrier then says which point is best."""

    mends_steps = True

    _controller: Controller
    _dataset: Dataset
    _faces: Faces
    _vantage: Vantage
    _trials: Trials
    _screening: Screening
    region: Region
    _planning: Planning
    _verdicts: Verdicts
    progress: Progress
    _descent: Descent | None = None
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
        faces: Faces,
        vantage: Vantage,
        trials: Trials,
        screening: Screening,
    ) -> Self:
        """With a new region, which has no centre until a point is verified."""
        is_bounded = bool(np.isfinite(controller.space.upper - controller.space.lower).all())
        outputs, count = controller.policy.outputs, dataset.features.count
        region = Region(outputs, dataset.rules, count, is_bounded, vantage.level)
        planning = Planning(controller, dataset, region, screening, faces, vantage.level)
        verdicts = Verdicts(controller, dataset.tables, region)
        parts = trials, screening, region, planning, verdicts
        size = controller.space.dimension
        memory = 2 * (size + 2) + min(controller.evaluator.workers - 1, 2 * size)
        return cls(controller, dataset, faces, vantage, *parts, Progress(region, memory))

    def follow(self, descent: Descent | None) -> None:
        """Lead, with this descent of MADS behind it, or go on alone."""
        self._descent, self._is_paused = descent, False
        if (
            descent and self.region.centre
        ):  # it has taken the lead, and no other basin draws it away
            self._vantage = Vantage()
        self._set_cutoff()

    def _set_cutoff(self) -> None:
        """The policy knows only the lead's."""
        incumbent = self.region.incumbent
        own = Cutoff(incumbent.objective, 0.0) if incumbent and incumbent.feasible else Cutoff()
        self._trials.cutoff = None if self._descent else own

    @property
    def vantage(self) -> Vantage:
        return self._vantage

    @property
    def radius(self) -> float:
        return self.region.radius

    @property
    def metric(self) -> Metric:
        return self.region.metric

    @property
    def start(self) -> Point | None:
        """The centre, or while the descent's start is running, that."""
        return self.region.centre or (self._descent.open_start if self._descent else None)

    @property
    def has_stalled(self) -> bool:
        """Whether the steps keep failing however short they are, as at a kink."""
        return self.region.has_stalled and not self.has_converged

    @property
    def _is_fruitless(self) -> bool:
        return self._plans_without_new_point > SEARCH.fruitless_plans

    @property
    def is_forestalled(self) -> bool:
        """Whether its plans still promise gains, but only at points that are known."""
        return self._is_fruitless and not self._plans_without_gain

    @property
    def has_ended(self) -> bool:
        """Whether its steps have converged, or come to nothing."""
        least_radius = SEARCH.stall**2 if self.has_stalled else SEARCH.least_radius
        return self.has_converged or self._is_fruitless or self.region.radius < least_radius

    @property
    def is_resting(self) -> bool:
        incumbent = self._descent.barrier.incumbent if self._descent else self.region.incumbent
        is_early = self._descent is not None and not self._descent.has_begun
        is_overfull = bool(incumbent and self._faces.is_overfull(incumbent))
        return self.has_ended or self._is_paused or is_early or is_overfull

    @property
    def fresh_steps(self) -> int:
        """Those under way from its present centre."""
        return self._trials.open_from(self.region.centre)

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
        jobs = self._planning.share_out(centre, sample, known, count, self.fresh_steps)
        return [PlanJob(work, partial(self._adopt, centre, anchor)) for work, anchor in jobs]

    def on_known(self) -> None:
        self.region.resize(self.radius * SEARCH.shrinkage)

    def on_submit(self, point: Point) -> None:
        if not point.settled or self._vantage.level.stages:
            self._plans_without_new_point = 0

    def learn(self, point: Point, trial: Trial | None, *, is_own: bool, is_screened: bool) -> float:
        """The gain is in the merit function."""
        region, seen = self.region, self._vantage.level.seen(point)
        before, is_incumbent = region.centre, self._is_incumbent(point)
        is_offered = seen.verified and (is_incumbent or (before and trial))
        gain = region.offer(point, is_incumbent=is_incumbent) if is_offered else 0.0
        self._set_cutoff()
        if seen.verified or seen.failed:
            self.progress.note_point()
        if gain > SEARCH.revival * region.least_gain:
            self._plans_without_gain = self._plans_without_new_point = 0
            self.has_converged = False
        if bisection := self._blamed.pop(point, None):
            bisection.tell(is_spoilt=self._verdicts.is_spoilt(point, bisection.trial))
            self._bisect(bisection)
        elif trial and (seen.verified or seen.failed):
            self._judge(point, trial, gain)
        elif trial:
            self._follow_up(point, trial, is_screened=is_screened)
        elif before and region.centre is not before and not is_own:
            region.resize(max(region.radius, np.abs(self._step(before, point)).max()))
        return gain

    def _is_incumbent(self, point: Point) -> bool:
        if self._descent:
            return point is self._descent.barrier.incumbent
        seen, incumbent = self._vantage.level.seen, self.region.incumbent
        return incumbent is None or rank(seen(point)) < rank(seen(incumbent))

    def _step(self, origin: Point, point: Point) -> Array:
        ends = self._features.encode(self._controller.locations.of_all([origin, point]))
        return self._features.steps(*ends)

    def _follow_up(self, point: Point, trial: Trial, *, is_screened: bool) -> None:
        """Verify, mend or shorten a step that has run only at cheap stages."""
        verdicts, is_barred = self._verdicts, self._verdicts.is_barred(point)
        scope = trial.scope * (SEARCH.repair_narrowing if is_barred else SEARCH.narrowing)
        if (
            is_screened
            and not self._vantage.level.stages
            and not self._dataset.tables.is_doomed(point)
        ):
            if self._rules.suspicion and verdicts.is_suspect(point, trial):
                return self._trials.submit(point, (), self._screening.intent(explores=True), trial)
            if trial.step.explained or is_barred:
                if scope > SEARCH.least_scope * trial.radius:
                    return self._planning.mend(point, replace(trial, scope=scope))
            elif trial.step.explores or not verdicts.is_hopeless(point, trial):
                return self._trials.add(trial, is_urgent=True)
        origin, place = self._controller.locations.of_all([trial.origin, point])
        place = origin + self._controller.space.steps(origin, place)
        may_bisect = self._rules.blame and self._screening.free_stages() and trial.scope
        if may_bisect and verdicts.is_spoilt(point, trial):
            self.region.resize(self.region.radius * SEARCH.blame_shrinkage)
            return self._bisect(Bisection(trial, origin, place, point.number))
        self._judge(point, trial, 0.0)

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
        region, seen = self.region, self._vantage.level.seen(point)
        is_paid = seen.verified or seen.failed
        self.progress.steps += is_paid
        gain = gain or float(np.nan_to_num(region.merit(trial.origin) - region.merit(point)))
        with np.errstate(over="ignore"):
            ratio = float(np.clip(np.divide(gain, trial.gain), -9, 9) if trial.gain else gain > 0)
        pace = (1.0 if is_paid else SEARCH.least_pace) / math.sqrt(1 + self._trials.open_count)
        step = trial.step
        if step.roughness * trial.gain < SEARCH.digits * region.size and step.explores:
            step = replace(step, roughness=0.0)  # the last digits are no reason to look wider
        region.learn(step, point, ratio, pace)
        if is_paid and self._descent:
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
        self.progress.note_plan(plan)
        if not plan.gain:
            self._plans_without_gain += 1
            is_free = (region.extents > 0.5).all()
            region.lift_restrictions()
            region.resize(region.radius * shrinkage)
            is_certain = is_free and plan.uncertainty < SEARCH.certainty * region.least_gain
            patience = self._features.dimension + 2 + self._trials.open_count
            if is_certain or self._plans_without_gain > patience:
                self.has_converged = True
                return
        for step in plan.steps:
            self._trials.add(
                Trial(step, origin, plan.gain * step.gain_share, region.radius, 2 * region.radius)
            )
