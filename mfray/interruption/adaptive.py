"""Interruption that learns from the run itself, and checks its own decisions.

One rule decides: a point stops when its chance of being feasible and better than the incumbent
is small against the cost still to pay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.options import Adaptive
from mfray.interruption.policy import Decision, Intent, Memory, Policy
from mfray.interruption.predictor import Lessons, Prediction, Predictor
from mfray.interruption.prior_validation import confirms, validate_prior_results
from mfray.interruption.router import Router, Tallies
from mfray.interruption.tuning import ADAPTIVE
from mfray.numerics import Array
from mfray.numerics.ranking import violation
from mfray.records import Interruption, Point, Stage


@dataclass(eq=False)
class AdaptiveMemory(Memory):
    """What the adaptive policy has learnt, and what it is waiting for."""

    tallies: Tallies = field(default_factory=Tallies)
    lessons: Lessons = field(default_factory=Lessons)
    asked: dict[Point, set[Stage]] = field(default_factory=dict)  # of open points, for the tallies
    doubtful: list[Point] = field(default_factory=list)  # from which audits choose
    # Why each point under audit was interrupted, and the objective that it has to beat.
    auditing: dict[Point, tuple[Interruption, float]] = field(default_factory=dict)
    # Per cheap stage, of the points that it failed on: how many were sound, and of how many.
    failures: dict[Stage, tuple[int, int]] = field(default_factory=dict)


class AdaptivePolicy(Policy):
    """The policy that rules points out on corrected cheap readings, and audits itself."""

    is_adaptive = speculates = True
    memory: AdaptiveMemory

    def __init__(self, options: Adaptive, controller: Controller) -> None:
        super().__init__(controller.history)
        self._options = options
        self._controller, self._evaluator = controller, controller.evaluator
        summary = self._evaluator.metadata.conclusions.get("policy", {})
        self._audits, self._wrong = summary.get("audits", 0), summary.get("wrong_interruptions", 0)
        validate_prior_results(controller)
        paired = Predictor(controller, self.outputs, Lessons()).stages_paired_in(controller.prior)
        self._prior_stages = [stage for stage in paired if confirms(controller, stage)]
        self.restore(AdaptiveMemory())
        for point in self.history.points:
            self._learn_from(point)

    def restore(self, memory: Memory) -> None:
        assert isinstance(memory, AdaptiveMemory)
        self.memory = memory
        self._predictor = Predictor(self._controller, self.outputs, memory.lessons)
        self._predictor.recall(self._controller.prior, self._prior_stages)
        self._router = Router(self.history, self._predictor, memory.tallies)

    def decide(self, point: Point, intent: Intent) -> Decision:
        router = self._router
        if intent is Intent.SCREEN:
            missing = [stage for stage in router.cheap_stages() if stage not in point.readings]
            return sorted(missing, key=router.cost)[:1] or self._screened(point)
        prediction = self._predictor.predict([point])
        chances = self._chances(prediction)[0]
        risk = self._options.risk * (ADAPTIVE.promising_risk if intent is Intent.PROMISING else 1)
        if full := router.full_cost:
            risk *= router.remaining_cost(point) / full
        if point.readings and (chances.prod() < risk or chances.min() == 0):
            return self._ruled_out(prediction, int(chances.argmin()))
        if why := self._doomed_by_failure(point, risk):
            return why
        all_told = np.isfinite(prediction.errors).all()
        stage = router.next_stage(point, float(chances.prod()) if all_told else None)
        if stage in self.problem.last_stages or not router.is_learning(stage):
            self.memory.asked.setdefault(point, set()).add(stage)
        return [stage]

    def _chances(self, prediction: Prediction) -> Array:
        """Per output, the chance that it lets the point count. Unknown outputs give 1."""
        from scipy.special import stdtr  # slow to import, and not needed before the first reading

        cutoff, outputs = self.cutoff, self.outputs
        values, errors = prediction.values, prediction.errors
        excess = outputs.excess(values)
        room = cutoff.violation * cutoff.scales - excess
        goals = [0, *outputs.parts] if self.problem.over_cases == "worst" else [0]
        room[:, goals] = cutoff.objective - values[:, goals]
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = stdtr(prediction.freedom, room / errors)
            # Hardly any point is within an equality's tolerance: ask only whether this one may be.
            chances = np.minimum(chances * (1 + outputs.equalities), 1.0)
            chances = np.where(errors == 0, room >= 0, chances)
            chances[:, 0] *= (room[:, 0] != 0) | (errors[:, 0] != 0)
            chances = np.where(np.isfinite(errors), chances, 1.0)
            # Several small violations may add up to more than the incumbent's.
            certain = np.fmax(excess - ADAPTIVE.certain_errors * errors, 0) / cutoff.scales
        if self.history.front.points:
            chances[:, outputs.objectives] = 1.0
            chances[:, 0] = self._chances_undominated(prediction)
        if self.history.best is not None and self.history.best.feasible:
            # Whatever a restart aims at, a finished simulator's violation spares the other ones.
            chances[(prediction.levels == -1) & (excess > 0) & ~outputs.equalities] = 0.0
        if cutoff.violation > 0:
            for row in np.flatnonzero(violation(certain, 1.0) > cutoff.violation):
                chances[row, certain[row].argmax()] = 0.0
        return np.asarray(chances)

    def _chances_undominated(self, prediction: Prediction) -> Array:
        from mfray.numerics.hypervolume import chance_undominated

        front, columns = self.history.front, self.outputs.objectives
        rivals = [front.values]
        if (front.values <= front.reference).all(axis=1).any():  # each limit is a rival too
            limits = np.where(np.eye(len(columns)), front.reference, -np.inf)
            rivals.append(limits[np.isfinite(front.reference)])
        widening = 1 + ADAPTIVE.certain_errors / prediction.freedom[:, columns]  # for heavy tails
        errors = prediction.errors[:, columns] * widening
        return chance_undominated(np.vstack(rivals), prediction.values[:, columns], errors)

    def _ruled_out(self, prediction: Prediction, column: int) -> Interruption:
        if not column and self.problem.has_front:  # name an objective that the readings tell of
            known = np.isfinite(prediction.values[0, self.outputs.objectives])
            column = int(self.outputs.objectives[known.argmax()])
        name = self.outputs.names[column]
        level: int | None = int(prediction.levels[0, column])
        if level == -1:
            source = self.problem.simulator_of.get(name)
            level = None if source is None else self.problem.simulators[source].last
        is_limit = 0 < column <= len(self.problem.constraints)
        return Interruption("constraint" if is_limit else "objective", name, level)

    def _screened(self, point: Point) -> Interruption:
        """Why a screened point stops. If it is ruled out as well, that is the better reason."""
        prediction = self._predictor.predict([point])
        chances = self._chances(prediction)[0]
        if chances.prod() < self._options.risk:
            return self._ruled_out(prediction, int(chances.argmin()))
        return Interruption("screened", self.problem.objective)

    def _failed_stages(self, point: Point) -> dict[Stage, str]:
        """The cheap stages that left out every required output, each with the first of those."""
        failed = {}
        for stage, reading in point.readings.items():
            required = self.problem.required[stage.simulator]
            is_restart = stage in self.problem.restart_stages  # which says nothing of the design
            if (
                required
                and not is_restart
                and all(reading.outputs.get(name) is None for name in required)
            ):
                failed[stage] = required[0]
        return failed

    def _doomed_by_failure(self, point: Point, risk: float) -> Interruption | None:
        for stage, output in self._failed_stages(point).items():
            sound, seen = self.memory.failures.get(stage, (0, 0))
            chance = (sound + ADAPTIVE.failure_prior) / (seen + 2 * ADAPTIVE.failure_prior)
            if self.history.best is not None and chance < risk:
                return Interruption("failure", output, stage.level)
        return None

    def learn(self, point: Point) -> None:
        why = point.interruption
        culprit = why and (self.problem.simulator_of.get(why.output), why.level)
        for stage in self.memory.asked.pop(point, set()) & point.readings.keys():
            ruled_out = stage == culprit
            if stage in self.problem.last_stages and not why:
                required = self.problem.required[stage.simulator]
                limits = (name for name in required if name in self.problem.constraints)
                ruled_out = point.failed or bool(self.problem.violated(point.values, limits))
            self.memory.tallies.record(stage, ruled_out)
        if point in self.memory.auditing:
            self._score_audit(point, *self.memory.auditing.pop(point))
        self._learn_from(point)
        if not why:
            self.memory.tallies.decay()
            self._publish()

    def _learn_from(self, point: Point) -> None:
        self._predictor.learn(point)
        why = point.interruption
        if why is None and point.settled:
            for stage in self._failed_stages(point):
                sound, seen = self.memory.failures.get(stage, (0, 0))
                self.memory.failures[stage] = sound + point.verified, seen + 1
        elif why and why.cause in ("constraint", "objective", "failure"):
            stage_read = self.problem.stage_of(why)
            if stage_read and stage_read not in self.problem.last_stages:
                self.memory.doubtful.append(point)
                del self.memory.doubtful[: -ADAPTIVE.audit_candidates]

    def estimate(self, points: Sequence[Point]) -> tuple[Array, Array]:
        prediction = self._predictor.predict(points)
        return prediction.values, prediction.errors

    @property
    def screenings(self) -> int:
        cost = sum(map(self._router.cost, self._router.cheap_stages()))
        count = ADAPTIVE.screening_share * self._router.full_cost / cost if cost else 0
        # Under a limit on evaluations a cheap one is not cheap.
        limit = self._evaluator.budget.evaluations
        return int(count if limit is None else min(count, limit / ADAPTIVE.screening_rounds))

    def audits(self, *, converged: bool) -> list[Point]:
        full, share = self._controller.full_cost, self._options.audit
        spent = self.history.cost_by_purpose["audit"] + full * len(self.memory.auditing)
        if not (self.memory.doubtful and full and share):
            return []
        allowed = share * self.history.cost * (1 if converged else ADAPTIVE.routine_audit_share)
        count = int((allowed - spent) / full)
        count = min(max(count, 1), ADAPTIVE.audits_at_convergence) if converged else min(count, 1)
        in_doubt = filter(self._is_in_doubt, dict.fromkeys(self.memory.doubtful))
        if count <= 0 or not (points := [*in_doubt]):
            return []
        prediction = self._predictor.predict(points)
        chances, cutoff = self._chances(prediction), self.cutoff
        # Among points that exact outputs ruled out, those that would win if the output lied.
        gains = np.nan_to_num(cutoff.objective - prediction.values[:, 0], nan=0.0, posinf=0.0)
        # At the end, a large violation for a small gain is a jump, and a jump may be a lie.
        excess = violation(self.outputs.excess(prediction.values), 1.0)
        jumps = np.divide(excess, gains, out=np.zeros(len(points)), where=(gains > 0) & converged)
        latest, likeliest = -np.arange(len(points)), -chances.prod(axis=1).round(3)
        order = np.lexsort((latest, -jumps, gains <= 0, likeliest))
        chosen = [points[index] for index in order[:count]]
        for point in chosen:
            assert point.interruption is not None
            self.memory.auditing[point] = (point.interruption, cutoff.objective)
        self.memory.doubtful = [point for point in points if point not in chosen]
        return chosen

    def _is_in_doubt(self, point: Point) -> bool:
        """It may since have been verified, or ruled out by a last fidelity."""
        why = point.interruption
        return why is not None and self.problem.stage_of(why) not in self.problem.last_stages

    def _score_audit(self, point: Point, why: Interruption, to_beat: float) -> None:
        self._audits += 1
        is_wrong = point.feasible and point.objective < to_beat
        is_wrong &= not self.problem.has_front or point in self.history.front.points
        self._wrong += is_wrong
        stage = None if why.cause == "failure" else self.problem.stage_of(why)
        if stage is None or stage not in point.readings:  # a damaged journal may have lost it
            return
        column = self.outputs.columns_of[stage.simulator] == self.outputs.names.index(why.output)
        low, true = point.readings[stage].outputs.get(why.output), point.values.get(why.output)
        is_not_exact_after_all = self._predictor.exact(stage)[column].any() and low != true
        self.memory.overturned += bool(is_wrong or is_not_exact_after_all)
        if is_wrong:
            self._predictor.distrust(stage, why.output)

    def _publish(self) -> None:
        paired = filter(self._predictor.pair_count, self.problem.stages)
        summary = {"audits": self._audits, "wrong_interruptions": self._wrong}
        fidelities = [self._describe(stage) for stage in paired]
        self._evaluator.metadata.conclude("policy", summary | {"fidelities": fidelities})

    def _describe(self, stage: Stage) -> dict[str, Any]:
        names = np.array(self.outputs.names)[self.outputs.columns_of[stage.simulator]]
        exact = self._predictor.exact(stage)
        corrected = self._predictor.useful(stage) & ~exact & (not self._router.is_learning(stage))
        outputs = {"exact": names[exact].tolist(), "corrected": names[corrected].tolist()}
        return {"simulator": stage.simulator, "fidelity": self.problem.fidelity_of(stage)} | outputs
