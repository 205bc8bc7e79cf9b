"""Telling a simulator that is out of service, as without its licence, from designs that crash."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NoReturn

from mfray.engine.evaluator import Evaluator
from mfray.engine.pauses import lost_to_outage
from mfray.engine.repeats import Repeat
from mfray.engine.restarts import is_restarted
from mfray.errors import BeginAgain, RunError
from mfray.records import OUTAGE, Point, Reading, Stage
from mfray.storage.journal import Journal
from mfray.study import steering

_FIRST_STREAK, _LONGEST_STREAK = 5, 20  # failures before a check. It doubles at each false alarm
_LEAST_PATIENCE = 60.0  # seconds. A run that has lasted longer waits for as long again


class OutageCheck:
    """After a streak of failures, runs a point again that has worked.

    If that fails too, the failures say nothing of their points: they become lost, and run again.
    """

    def __init__(self, evaluator: Evaluator, journal: Journal) -> None:
        self._evaluator, self._journal = evaluator, journal
        # The keys have declared names, so that all cases count together.
        self._streaks: defaultdict[Stage, list[Reading]] = defaultdict(list)
        self._lengths: defaultdict[Stage, int] = defaultdict(lambda: _FIRST_STREAK)
        self._controls: dict[Stage, Repeat] = {}
        self._down: tuple[int, Stage] | None = None  # a point's number, and where it had worked
        history = evaluator.history
        recent = history.points[-2 * _LONGEST_STREAK :]
        readings = {r.evaluation.number: r for point in recent for r in point.readings.values()}
        readings |= {reading.evaluation.number: reading for reading in history.repeats}
        for number in sorted(readings):
            self.see(readings[number])

    def _key(self, stage: Stage) -> Stage:
        return Stage(self._evaluator.problem.declared_name(stage.simulator), stage.level)

    def see(self, reading: Reading) -> None:
        """Take account of a reading that the history has."""
        history, key = self._evaluator.history, self._key(reading.stage)
        if is_restarted(reading):  # after its failure comes a run from scratch, which tells
            return
        if history.is_failure(reading):
            is_control = reading.evaluation.purpose == "repeat"
            if not (is_control or history.is_outdated(reading.evaluation)):
                self._streaks[key].append(reading)
        elif reading.status == "ok" and key in self._streaks:
            # One that began before a failure may have got its licence in time.
            number = reading.evaluation.number
            self._streaks[key] = [r for r in self._streaks[key] if r.evaluation.number > number]

    def review(self) -> None:
        """Start the checks that are due. Raises `BeginAgain` when one has found an outage."""
        for key, control in list(self._controls.items()):
            if control.is_done:
                del self._controls[key]
                if any(map(self._evaluator.history.is_failure, control.readings.values())):
                    self._take_back(key, control)
                self._lengths[key] = min(2 * self._lengths[key], _LONGEST_STREAK)
        for key in self._suspects():
            if key not in self._controls and (found := self._latest_answer(key)):
                point, stage = found
                if self._evaluator.can_afford([stage]):
                    self._controls[key] = self._evaluator.repeat(point, [stage], "repeat")

    def _suspects(self) -> list[Stage]:
        return [
            key
            for key, streak in self._streaks.items()
            if len(streak) >= self._lengths[key]
            and len({reading.evaluation.point for reading in streak}) > 1
        ]

    def _latest_answer(self, key: Stage) -> tuple[Point, Stage] | None:
        history = self._evaluator.history
        stages = [stage for stage in history.problem.stages if self._key(stage) == key]
        for point in reversed(
            history.points if any(history.usage[s].answers for s in stages) else []
        ):
            for stage in stages:
                reading = point.readings.get(stage)
                is_own = reading and reading.stage == stage
                if (
                    reading
                    and is_own
                    and reading.status == "ok"
                    and not history.is_failure(reading)
                ):
                    return point, stage
        return None

    def _take_back(self, key: Stage, control: Repeat) -> None:
        stage = next(each for each in control.stages if self._key(each) == key)
        self.declare(control.point, stage, list(control.readings.values()))

    def declare(self, point: Point, stage: Stage, repeated: list[Reading]) -> NoReturn:
        """Begin an outage, which these repeats have shown. The point has worked at this stage."""
        evaluator, history, key = self._evaluator, self._evaluator.history, self._key(stage)
        since = point.readings[stage].evaluation.number
        failures = [each for each in repeated if history.is_failure(each)]
        for other in [each for each in self._streaks if each.simulator == key.simulator]:
            streak = self._streaks.pop(other)
            failures += [r for r in streak if other == key or r.evaluation.number > since]
        for reading in filter(lambda each: each.final, failures):
            self._journal.replace_final_reading(lost_to_outage(reading))
            if not reading.evaluation.is_repeat:
                evaluator.interrupt(history.point(reading.evaluation.point), None)
        has_learnt = not all(reading.evaluation.is_repeat for reading in failures)
        if has_learnt and not history.problem.is_sampled:  # whose searches keep only their samples
            steering.forget_searches(self._journal)
        evaluator.pauses.set_out_of_service(key.simulator, math.inf)
        self._down = point.number, stage
        raise BeginAgain

    def wait_for_service(self, meanwhile: Callable[[], object]) -> None:
        """After an outage has been found, try the point that had worked until it does again."""
        self._controls.clear()
        if self._down is None:
            return
        evaluator, (number, stage) = self._evaluator, self._down
        name, since = self._key(stage).simulator, evaluator.seconds
        control = evaluator.repeat(evaluator.history.point(number), [stage], "repeat")
        while not control.is_done:
            left = since + max(since, _LEAST_PATIENCE) - evaluator.seconds
            if left <= 0 and name in evaluator.pauses.current and not evaluator.running:
                cause = evaluator.pauses.current[name].cause.removeprefix(f"{OUTAGE}: ")
                raise RunError(
                    f"Simulator {name} is out of service: it fails even at point {number}, where "
                    f"it has worked before ({cause.rstrip('.')}). The run has waited "
                    f"{evaluator.seconds - since:.0f} s. Those failures cost nothing, and mfray "
                    "resume goes on once it works again."
                )
            evaluator.wait(max(left, 1.0))
            meanwhile()
        evaluator.pauses.set_out_of_service(name, evaluator.history.last_evaluation)
        self._down = None
        evaluator.metadata.note(
            f"outage.{name}",
            f"Simulator {name} was out of service until evaluation "
            f"{evaluator.history.last_evaluation}. Its failures are lost, and have cost nothing.",
        )

    def finish(self) -> None:
        """See the checks out that are under way or due, since the method has ended."""
        self.review()
        for control in self._controls.values():
            self._evaluator.wait_for(control)
        self.review()

    def warning(self) -> str | None:
        """What to say of a streak that the budget was too small to check."""
        for key in self._suspects():
            if key not in self._controls and self._latest_answer(key):
                return (
                    f"The last {len(self._streaks[key])} evaluations of {key.simulator} all "
                    "failed. If it was out of service, mfray resume with more budget finds that "
                    "out, and does not charge for them."
                )
        return None
