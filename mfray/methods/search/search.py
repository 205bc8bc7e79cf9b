"""The model-based search as a generator: from plans to points, and from results to the region."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.mads.descent import Descent
from mfray.methods.scheduler import Generator
from mfray.methods.search.blame import Bisection
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.design import AxisDesign
from mfray.methods.search.planning import Planning
from mfray.methods.search.plans import Plan, Trial
from mfray.methods.search.region import Region
from mfray.methods.search.screening import Screening
from mfray.methods.search.tuning import SEARCH
from mfray.methods.search.verdicts import Verdicts
from mfray.numerics import Array
from mfray.records import Computed, Interruption, Point, Stage


class ModelSearch(Generator):
    """Trust-region steps on local Gaussian processes, within one descent of MADS."""

    remembered = """region _screening _planning _design _ready _open _screened _idle_plans
        _fruitless has_converged"""
    patience = SEARCH.patience

    def __init__(
        self,
        controller: Controller,
        dataset: Dataset,
        descent: Descent,
        log: Callable[[dict[str, Any]], None],
    ) -> None:
        self._controller, self._dataset, self._features = controller, dataset, dataset.features
        self._descent, self._log = descent, log
        is_bounded = bool(np.isfinite(controller.space.upper - controller.space.lower).all())
        self.region = Region(controller.policy.outputs, self._features.count, is_bounded=is_bounded)
        self._screening = Screening(controller)
        self._planning = Planning(controller, dataset, self.region, self._screening, descent.faces)
        self._verdicts = Verdicts(controller.problem, dataset.tables, self.region)
        self._design = AxisDesign(controller, self._features)
        self._ready: deque[Trial] = deque()
        self._open: dict[Point, Trial] = {}
        self._screened: set[Point] = set()
        self._blamed: dict[Point, Bisection] = {}
        self._idle_plans = self._fruitless = 0
        self.has_converged = self.is_paused = False

    @property
    def is_busy(self) -> bool:
        return self._planning.is_busy

    @property
    def has_stalled(self) -> bool:
        """Whether the steps keep failing however short they are, as at a kink."""
        return self.region.has_stalled and not self.has_converged

    @property
    def _is_resting(self) -> bool:
        least_radius = SEARCH.stall**2 if self.has_stalled else SEARCH.least_radius
        is_spent = self._fruitless > SEARCH.fruitless_plans or self.region.radius < least_radius
        incumbent, faces = self._descent.barrier.incumbent, self._descent.faces
        is_early = not self._descent.has_begun or bool(incumbent and faces.is_overfull(incumbent))
        return self.has_converged or self.is_paused or is_spent or is_early

    def owns(self, point: Point) -> bool:
        return point in self._open or point in self._blamed or point in self._design.open

    def propose(self, idle: int) -> bool:
        """The design comes first, then the steps that are planned, and then a new plan."""
        region = self.region
        centre = region.centre or self._descent.open_start
        if centre is None or self._is_resting:
            return False
        if not self._design.has_begun:
            sample = self._dataset.sample(centre, region.radius) if region.centre else None
            sides = 2 if self._screening.is_design_free else 1
            self._design.begin(sample, region.radius, sides)
        if point := self._design.next_point(centre):
            self._submit(point, self._screening.for_design(), self._screening.intent(explores=True))
            return True
        while self._ready:
            if self._submit_step(self._ready.popleft()):
                return True
        self.prepare(idle)
        return False

    def prepare(self, count: int = 1) -> None:
        if self._design.is_nearly_done and not (self._ready or self._is_resting):
            self._planning.start(count)

    def _submit_step(self, trial: Trial) -> bool:
        point = self._controller.point_at(trial.step.place)
        if point.verified or point.failed or self._controller.is_open(point):
            self.region.resize(self.region.radius * SEARCH.shrinkage)
            return False
        others = self._controller.open_points
        if any(abs(self._step(point, p)).max() < SEARCH.twin * trial.step.length for p in others):
            return False
        stages = self._screening.for_step(point, trial.step.told)
        if not stages and (stages := self._screening.probe(point)):
            trial = trial.to_verify()
        self._open[point], self._fruitless = trial, self._fruitless * point.settled
        self._submit(point, stages, self._screening.intent(explores=trial.step.explores))
        return True

    def _submit(self, point: Point, stages: tuple[Stage, ...], intent: Intent) -> None:
        if stages:
            self._screened.add(point)
            self._controller.submit_stages(point, stages)
        else:
            self._controller.submit(point, intent)

    def observe(self, event: Point | Computed) -> float:
        """The gain is in the merit function."""
        if isinstance(event, Computed):
            if planned := self._planning.finish(event):
                self._adopt(event.value, *planned)
            return 0.0
        controller, region, is_own = self._controller, self.region, self.owns(event)
        is_screened, trial = event in self._screened, self._open.pop(event, None)
        self._screened.discard(event)
        if is_screened and not event.settled:
            why = Interruption("screened", controller.problem.objective)
            controller.evaluator.interrupt(event, why)
        self._dataset.tables.add(event)
        if is_own:
            self._planning.training.count(event)
        if event in self._design.open:
            self._design.observe(event)
        before, is_incumbent = region.centre, event is self._descent.barrier.incumbent
        is_offered = event.verified and (is_incumbent or (before and trial))
        gain = region.offer(event, is_incumbent=is_incumbent) if is_offered else 0.0
        if gain > SEARCH.revival * region.least_gain:
            self._idle_plans, self._fruitless, self.has_converged = 0, 0, False
        if bisection := self._blamed.pop(event, None):
            bisection.tell(is_spoilt=self._verdicts.is_spoilt(event, bisection.trial))
            self._bisect(bisection)
        elif trial and (event.verified or event.failed):
            self._learn(event, trial, gain)
        elif trial:
            self._follow_up(event, trial, is_screened=is_screened)
        elif before and region.centre is not before and not is_own:
            region.resize(max(region.radius, np.abs(self._step(before, event)).max()))
        return gain

    def _step(self, origin: Point, point: Point) -> Array:
        ends = self._features.encode(self._controller.locations.of_all([origin, point]))
        return np.asarray(ends[1] - ends[0])

    def _follow_up(self, point: Point, trial: Trial, *, is_screened: bool) -> None:
        """Verify, mend or shorten a step of which only cheap stages have told."""
        verdicts, is_barred = self._verdicts, self._verdicts.is_barred(point)
        scope = trial.scope * (SEARCH.repair_narrowing if is_barred else SEARCH.narrowing)
        if is_screened and not self._dataset.tables.is_doomed(point):
            if verdicts.is_suspect(point, trial):
                self._open[point] = trial
                return self._controller.submit(point, self._screening.intent(explores=True))
            if trial.step.told or is_barred:
                if scope > SEARCH.least_scope * trial.radius:
                    return self._planning.anchors.append((point, replace(trial, scope=scope)))
            elif trial.step.explores or not verdicts.is_hopeless(point, trial):
                return self._ready.appendleft(trial)
        origin, place = self._controller.locations.of_all([trial.origin, point])
        if self._screening.free_stages() and trial.scope and verdicts.is_spoilt(point, trial):
            self.region.resize(self.region.radius * SEARCH.blame_shrinkage)
            return self._bisect(Bisection(trial, origin, place, point.number))
        self._learn(point, trial, 0.0)
        if trial.step.length > SEARCH.shortest_retreat * trial.radius:
            # Half the step needs no plan, and brackets whatever cliff lies on the way.
            self._ready.appendleft(trial.halved(self._features.between(origin, place)))

    def _bisect(self, bisection: Bisection) -> None:
        controller, trial, ordered = self._controller, bisection.trial, self._features.ordered
        while (place := bisection.next_place()) is not None:
            if controller.is_open(point := controller.point_at(place)):
                break
            if not (point.evaluations or point.settled):
                self._blamed[point] = bisection
                return self._submit(point, self._screening.free_stages(), Intent.TRY)
            bisection.tell(is_spoilt=self._verdicts.is_spoilt(point, trial))
        for index in filter(ordered.__getitem__, bisection.culprits):
            self.region.restrict(ordered[:index].sum(), is_up=bisection.moves[index] > 0)
        if (rest := bisection.rest) is not None:
            self._planning.anchors.append((controller.point_at(rest), replace(trial, scope=0.0)))

    def _learn(self, point: Point, trial: Trial, gain: float) -> None:
        region, is_paid = self.region, point.verified or point.failed
        gain = gain or float(np.nan_to_num(region.merit(trial.origin) - region.merit(point)))
        with np.errstate(over="ignore"):
            ratio = float(np.clip(np.divide(gain, trial.gain), -9, 9) if trial.gain else gain > 0)
        pace = (1.0 if is_paid else SEARCH.least_pace) / math.sqrt(1 + len(self._open))
        region.learn(trial.step, point, ratio, pace)
        if is_paid and ratio <= 0 and not (features := self._features).is_held.all():
            moves = self._step(trial.origin, point)[: features.count] * features.discrete
            region.bar_jumps(moves * (np.abs(moves) > trial.radius))
        if is_paid:
            sizes = {"radius": trial.radius, "length": trial.step.length, "ratio": ratio}
            points = {"centre": trial.origin.number, "point": point.number}
            self._log(points | sizes | {"accepted": point is region.centre})

    def _adopt(self, plan: Plan | None, origin: Point, anchor: Trial | None) -> None:
        region, self._fruitless = self.region, self._fruitless + 1
        shrinkage = SEARCH.shrinkage ** (1 / (1 + len(self._open)))
        if anchor:
            if plan and plan.steps:
                self._ready.append(replace(anchor, step=plan.steps[0], gain=plan.gain))
            return
        if plan is None or not plan.steps:
            region.resize(region.radius * shrinkage)
        if plan is None:
            return
        region.reweigh(plan.weights)
        if not plan.gain:
            self._idle_plans += 1
            is_free = (region.room > 0.5).all()
            region.lift_restrictions()
            region.resize(region.radius * shrinkage)
            is_certain = is_free and plan.doubt < SEARCH.certainty * region.least_gain
            if is_certain or self._idle_plans > self._features.dimension + 2 + len(self._open):
                self.has_converged = True
                return
        radius = region.radius
        self._ready.extend(
            Trial(each, origin, plan.gain, radius, 2 * radius) for each in plan.steps
        )
