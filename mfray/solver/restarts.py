"""Letting restarts stand in for runs from scratch, for as long as checks bear them out."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple, NoReturn

from mfray.engine import costs
from mfray.engine.evaluator import Evaluator
from mfray.engine.history import rank
from mfray.engine.repeats import Repeat
from mfray.engine.restarts import is_restarted
from mfray.errors import BeginAgain
from mfray.records import Interruption, Outputs, Point, Stage
from mfray.storage.journal import Journal
from mfray.study import steering


@dataclass(frozen=True)
class RestartTuning:
    """A *verification* is what a point costs from scratch. There are n variables."""

    growth: float = 3.0  # of the verifications, or the n + 1 points, between two checks
    tolerated: float = 0.3  # of an output's range since the last check: a larger error ends them
    exact: float = 1e-5  # of the run's gain: a smaller error is none
    resolution: float = 5.0  # errors: points within so many of the best cannot be told from it
    patience: float = 5.0  # verifications, or times n + 1 points, without a gain above the error
    refutations: int = 2  # checks in a row that yield no new best
    safe_gain: float = 0.5  # of the best one's, for which a point well inside its limits is checked
    reserve: float = 2.5  # verifications: the end of the budget, which goes to runs from scratch
    reserve_share: float = 0.3  # of a small budget: the most for that, if it holds one
    dear: float = 0.9  # of a verification: restarts that cost more are given up
    timings: int = 4  # restarts, before they are judged by their cost
    last_checks: int = 3


RESTARTS = RestartTuning()


@dataclass
class _State:
    """Numbers are those of evaluations."""

    after: int  # later restarts stand in
    checked: int  # the last at the time of the latest check
    checks: int = 0
    refuted: int = 0  # in a row
    errors: dict[str, float] = field(default_factory=dict)  # at the latest check, by output
    error: float = 0.0  # the worst of those, in the objective's units
    is_over: bool = False


class _Check(NamedTuple):
    """A run from scratch, with its point's values and the best point as they were before it."""

    repeat: Repeat
    values: Outputs
    best: Point | None


class RestartCheck:
    """The search takes restarted values for true, and its best point runs from scratch at times.

    That ends when the error is large against what the search is gaining. The method then begins
    again from the verified best, and has restarts as a cheap fidelity, if they are of any use.
    """

    def __init__(self, evaluator: Evaluator, journal: Journal, *, suits_method: bool) -> None:
        self._evaluator, self._journal, self._suits_method = evaluator, journal, suits_method
        self._is_active = False

    def give_up(self) -> None:
        """Let no restart stand in during this launch."""
        self._suits_method = False

    def begin(self) -> None:
        """Take up the evaluator's present history. Raises `BeginAgain` after an edit."""
        self._history = history = self._evaluator.history
        self._problem = problem = history.problem
        self._check: _Check | None = None
        self._is_closed = False  # the rest of the budget goes to runs from scratch
        self._readings_seen, self._size = -1, len(problem.variables) - len(problem.constants) + 1
        self._is_active = False
        if not problem.restart_stages:
            return
        stored, last = self._journal.get("restarts"), history.last_evaluation
        self._state = state = _State(**stored) if stored else _State(last, last)
        edits = (*history.findings.edited_after.values(), *history.findings.outdated_until.values())
        if max(edits, default=0) > state.after:
            self._state = _State(last, last)
            for stage in problem.restart_stages:
                self._evaluator.metadata.withdraw_note(self._topic(stage))
            self._begin_again()
        self._save()
        self._review_use()
        has_one_answer = not (problem.has_front or problem.is_sampled)
        if self._suits_method and has_one_answer and not state.is_over:
            self._is_active = True
            history.restarts.replace_runs = history.best is not None
            history.let_restarts_stand_in(state.after)

    def _save(self) -> None:
        self._journal.put("restarts", asdict(self._state))

    def review(self) -> None:
        """Call it often. Raises `BeginAgain` when restarts no longer stand in."""
        history = self._evaluator.history
        if not history.problem.restart_stages:
            return
        readings = history.statuses.total()
        has_news, self._readings_seen = readings != self._readings_seen, readings
        if self._is_active and not self._is_closed and history.best is not None:
            self._is_closed = self._is_closing()
            history.restarts.replace_runs = not self._is_closed
            has_news |= self._is_closed
        if has_news:
            self._review_use()
        if has_news and self._is_active:
            self._advance(is_last=False)

    def finish(self) -> None:
        """Check what is left, since the method has ended. Raises `BeginAgain` or `RunEnded`."""
        for _ in range(RESTARTS.last_checks if self._is_active else 0):
            if self._check is not None:
                self._evaluator.wait_for(self._check.repeat)
            if self._meets_target(self._history.best):
                return
            self._advance(is_last=True)
            if self._check is None:
                return
        if self._is_active and self._check is not None:
            self._evaluator.wait_for(self._check.repeat)

    def _review_use(self) -> None:
        """Give up those that save nothing, and say which have been given up."""
        history, problem = self._history, self._problem
        stages = [
            s for s in problem.restart_stages if problem.simulators[s.simulator].restart_files
        ]
        if all(history.usage[stage].answers >= RESTARTS.timings for stage in stages):
            restarted = sum(costs.own_cost(history, stage) for stage in stages)
            whole = sum(costs.own_cost(history, problem.restart_stages[s]) for s in stages)
            history.restarts.are_too_dear = restarted > RESTARTS.dear * whole > 0
        for stage in problem.restart_stages:
            name = problem.declared_name(stage.simulator)
            if fault := history.restarts.fault(stage):
                text = (
                    f"Restarts of {name} have been given up, since {fault}. It runs from scratch."
                )
                self._evaluator.metadata.note(self._topic(stage), text)

    def _topic(self, stage: Stage) -> str:
        return f"restarts.{self._problem.declared_name(stage.simulator)}"

    def _advance(self, *, is_last: bool) -> None:
        history, state = self._history, self._state
        if self._check is not None:
            if not self._check.repeat.is_done:
                return
            self._judge(*self._check)
        if (best := history.best) is None or not history.restarts.stand_ins:
            # Without a best point, a run that is stopped would have no answer.
            return self._start(min(self._recent(), key=rank, default=None))
        ahead, recent = self._candidate(best), self._recent()
        if self._is_closed:
            return self._start(ahead)
        is_useless = all(map(history.restarts.fault, self._problem.restart_stages))
        if is_useless or self._is_at_resolution(is_last=is_last):
            return self._start(ahead) if ahead and recent else self._end()
        limit = RESTARTS.growth**state.checks
        is_due = self._spending(recent) >= limit or len(recent) >= limit * self._size
        if ahead and (is_due or is_last or self._meets_target(ahead)):
            self._start(ahead)
        elif recent and not state.checks and (is_due or is_last):
            # The largest change shows best whether restarts follow their designs.
            self._start(max(recent, key=lambda point: abs(point.objective - best.objective)))
        elif recent and is_due:
            self._start(min(recent, key=rank))

    def _recent(self) -> list[Point]:
        """The presumed points that are new since the last check."""
        return [
            point
            for point in self._history.restarts.stand_ins
            if point.verified and self._number_of(point) > self._state.checked
        ]

    def _number_of(self, point: Point) -> int:
        lasts = (point.readings[s] for s in self._problem.last_stages if s in point.readings)
        return max(reading.evaluation.number for reading in lasts)

    def _stages_of(self, point: Point) -> list[Stage]:
        """Those for which restarts stand in."""
        lasts = (stage for stage in self._problem.restart_of if stage in point.readings)
        return [stage for stage in lasts if is_restarted(point.readings[stage])]

    def _verification(self) -> float:
        return sum(costs.own_cost(self._history, stage) for stage in self._problem.restart_of)

    def _spending(self, points: Sequence[Point]) -> float:
        """What these points have cost, in verifications."""
        spent = sum(p.readings[stage].cost for p in points for stage in self._stages_of(p))
        return spent / (self._verification() or math.inf)

    def _share_of(self, stages: Sequence[Stage]) -> float:
        """Of the budget, that these stages take at one point."""
        history, problem = self._history, self._problem
        waits = (history.usage[problem.start_of(stage)].mean_wait for stage in stages)
        seconds = sum(costs.expected_seconds(history, stage) for stage in stages) + sum(waits)
        cost = sum(costs.own_cost(history, stage) for stage in stages)
        return self._evaluator.budget.share_used(len(stages), cost, seconds)

    def _is_closing(self) -> bool:
        """Whether the rest of the budget is needed for runs from scratch."""
        evaluator, problem = self._evaluator, self._problem
        one = self._share_of([*problem.restart_of])
        reserve = min(max(RESTARTS.reserve_share, one), RESTARTS.reserve * one)
        if problem.is_calibration:  # whose standard errors rest on such runs too
            reserve += 2 * self._size * one
        step = self._share_of([problem.restart_of.get(s, s) for s in problem.last_stages])
        under_way = 1 if evaluator.budget.time else 1 + len(evaluator.running)
        return 1 - evaluator.share_used < reserve + under_way * step

    def _meets_target(self, point: Point | None) -> bool:
        target = self._evaluator.budget.target
        if target is None or point is None:
            return False
        return point.feasible and point.objective <= self._problem.sign * target

    def _candidate(self, best: Point) -> Point | None:
        """Of the points that beat the best, the one to check: rather one that is safely inside."""
        history, errors = self._history, self._state.errors
        whole = (p for p in history.restarts.stand_ins if p.verified and p not in history.presumed)
        if not (ahead := sorted((p for p in whole if rank(p) < rank(best)), key=rank)):
            return None
        limits = self._problem.constraints
        for point in ahead:
            if all(
                _slack(limits[n].limits, point.values[n]) >= errors[n]
                for n in errors.keys() & limits
            ):
                gain, most = (best.objective - each.objective for each in (point, ahead[0]))
                is_enough = gain >= RESTARTS.safe_gain * most or not best.feasible
                loses_target = self._meets_target(ahead[0]) and not self._meets_target(point)
                if self._state.refuted or (is_enough and not loses_target):
                    return point
                break
        return ahead[0]

    def _is_exact(self) -> bool:
        """As far as the checks have shown, and as a target may need it."""
        progress, error = self._history.progress, self._state.error
        gain = abs(progress[0][1] - progress[-1][1]) if progress else 0.0
        return error <= (RESTARTS.exact * gain if self._evaluator.budget.target is None else 0)

    def _is_at_resolution(self, *, is_last: bool) -> bool:
        """Whether the search has got as far as the restarts' error lets it."""
        state, history = self._state, self._history
        if not state.checks or self._is_exact():
            return False
        if is_last or state.refuted >= RESTARTS.refutations:
            return True
        known = [point for point in history.points if point.verified]
        lead = min(known, key=rank)
        level = (p for p in known if p.violation <= lead.violation * (1 + RESTARTS.tolerated))
        reached = next(
            p for p in level if not lead.feasible or p.objective <= lead.objective + state.error
        )
        since = [point for point in history.restarts.stand_ins if point.number > reached.number]
        reach = RESTARTS.resolution * state.error
        near = [point for point in since if abs(point.objective - lead.objective) <= reach]
        if len(near) >= self._size or self._spending(near) >= 1:
            return True
        return max(len(since) / self._size, self._spending(since)) >= RESTARTS.patience

    def _start(self, point: Point | None) -> None:
        if point and self._evaluator.can_afford(stages := self._stages_of(point)):
            repeat = self._evaluator.repeat(point, stages, "repeat")
            self._check = _Check(repeat, dict(point.values), self._history.best)

    def _judge(self, repeat: Repeat, before: Outputs, best: Point | None) -> None:
        """Compare the errors with how far each output has ranged since the last check."""
        state, problem, point = self._state, self._problem, repeat.point
        self._check = None
        if repeat.has_failed or not point.verified:
            self._end()
        if best is None:  # it takes the place of the start, and nothing has ranged yet
            state.checked = self._history.last_evaluation
            return self._save()
        others = [before, *(each.values for each in [*self._recent(), point, best])]
        shares, ranges, state.errors = [0.0], {}, {}
        for name in (problem.objective, *problem.constraints):
            if (old := before.get(name)) is None or (new := point.values.get(name)) is None:
                continue
            values = [value for each in others if (value := each.get(name)) is not None]
            ranges[name], state.errors[name] = max(values) - min(values), abs(new - old)
            slack = (
                _slack(problem.constraints[name].limits, new) if name != problem.objective else 0
            )
            shares.append(state.errors[name] / (max(ranges[name], slack) or 1))
        is_lower = problem.sign * (before.get(problem.objective) or 0) < best.objective
        was_ahead = problem.violation(before) == 0 and (is_lower or not best.feasible)
        state.refuted = state.refuted + 1 if was_ahead and self._history.best is best else 0
        state.error = max(shares) * (ranges.get(problem.objective) or 1)
        state.checks, state.checked = state.checks + 1, self._history.last_evaluation
        self._save()
        if max(shares) > RESTARTS.tolerated and not self._is_exact() and not self._is_closed:
            self._end()

    def _end(self) -> NoReturn:
        self._state.is_over = True
        self._begin_again()

    def _begin_again(self) -> NoReturn:
        """Without the restarts that have stood in so far, whose points count as screened."""
        history, self._is_active = self._history, False
        self._save()
        for point in history.points:
            has_restart = any(map(is_restarted, point.readings.values()))
            is_presumed = point in history.restarts.stand_ins and not point.failed
            if is_presumed or (has_restart and not point.settled):
                self._evaluator.interrupt(point, Interruption("screened", self._problem.objective))
        steering.forget_searches(self._journal)
        raise BeginAgain


def _slack(limits: tuple[float, float], value: float | None) -> float:
    """How far a value is inside its limits."""
    return -math.inf if value is None else min(value - limits[0], limits[1] - value)
