"""A run's records in memory: the cache, the totals and the best point.

The evaluator and the journal's readers feed it the same records, so both see the same run.
"""

import gc
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter

from mfray.problem.problem import Problem
from mfray.records import Evaluation, Interruption, Point, Reading, Stage, Value
from mfray.storage.journal import Journal


@dataclass
class Usage:
    """The totals of one simulator at one level."""

    evaluations: int = 0
    cost: float = 0.0
    answers: int = 0
    answer_seconds: float = 0.0
    failures: int = 0  # timeouts too
    latest_failure: Reading | None = None

    @property
    def mean_seconds(self) -> float | None:
        return self.answer_seconds / self.answers if self.answers else None


class History:
    """The points of a run with their readings, and the totals over them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.points: list[Point] = []
        self.best: Point | None = None  # verified, by violation and then by objective
        self.lead: Point | None = None  # until then: the best by the outputs that it does have
        self.computed: set[str] = set()  # until then: the outputs that have had a value
        self.last_evaluation = 0
        self.evaluations = 0  # started and not lost
        self.cost = 0.0
        self.cost_by_purpose: defaultdict[str, float] = defaultdict(float)
        self.usage: defaultdict[Stage, Usage] = defaultdict(Usage)
        self.statuses: Counter[str] = Counter()
        self.points_evaluated = 0
        self.points_completed = 0  # verified or failed
        self.interruptions: Counter[Interruption] = Counter()
        self._by_values: dict[tuple[Value, ...], Point] = {}
        self._failures: Counter[tuple[int, Stage]] = Counter()
        self._closest: tuple[float, Point | None] = (math.inf, None)

    def point(self, number: int) -> Point:
        """The point with this number, counted from 1."""
        return self.points[number - 1]

    def find(self, x: Mapping[str, Value]) -> Point | None:
        """The point with these values, if there is one."""
        return self._by_values.get(tuple(x[name] for name in self.problem.inputs))

    @property
    def least_infeasible(self) -> Point | None:
        """The best verified point, or else the given-up one with the least known violation."""
        return self.best or self._closest[1]

    def add_point(self, x: Mapping[str, Value]) -> Point:
        """Add a point that is not known yet, with its expressions' values, and return it."""
        ordered = {name: x[name] for name in self.problem.inputs}
        point = Point(len(self.points) + 1, ordered, self.problem.expression_values(ordered))
        self.points.append(point)
        self._by_values[tuple(ordered.values())] = point
        return point

    def add_evaluation(self, evaluation: Evaluation) -> None:
        """Count an evaluation that has started."""
        point = self.point(evaluation.point)
        self.points_evaluated += point.evaluations == 0
        point.evaluations += 1
        self.evaluations += 1
        self.last_evaluation = evaluation.number

    def add_reading(self, reading: Reading) -> None:
        """Count a reading, and give it to its point if it is an answer or a final failure."""
        evaluation, stage = reading.evaluation, reading.stage
        point = self.point(evaluation.point)
        simulator = self.problem.simulators[stage.simulator]
        self._count(reading)
        if reading.status == "ok":
            point.readings[stage] = reading
        elif reading.status in ("failed", "timeout"):
            self._failures[point.number, evaluation.stage] += 1
            if self._failures[point.number, evaluation.stage] <= simulator.retries:
                return
            # A progressive simulator cannot get past the level at which it fails.
            top = simulator.last if simulator.progressive else stage.level
            for level in range(stage.level, top + 1):
                point.readings.setdefault(Stage(stage.simulator, level), reading)
        else:
            return
        self._assess(point)

    def _count(self, reading: Reading) -> None:
        self.statuses[reading.status] += 1
        if reading.status == "lost":
            self.evaluations -= 1
            return
        usage = self.usage[reading.stage]
        has_reported = reading.level > reading.evaluation.stage.level
        usage.evaluations += not (reading.status == "cancelled" and has_reported)
        usage.cost += reading.cost
        self.cost += reading.cost
        self.cost_by_purpose[reading.evaluation.purpose] += reading.cost
        if reading.status == "ok":
            usage.answers += 1
            usage.answer_seconds += reading.seconds
        elif reading.status != "cancelled":
            usage.failures, usage.latest_failure = usage.failures + 1, reading

    def _assess(self, point: Point) -> None:
        problem = self.problem
        for stage in sorted(point.readings):
            outputs = point.readings[stage].outputs
            point.values.update((name, v) for name, v in outputs.items() if v is not None)
        complete = [
            reading.status == "ok"
            and all(reading.outputs.get(output) is not None for output in problem.required[name])
            for name, simulator in problem.simulators.items()
            if (reading := point.readings.get(Stage(name, simulator.last)))
        ]
        self.points_completed -= point.verified or point.failed
        point.failed = not all(complete)
        point.verified = not point.failed and len(complete) == len(problem.simulators)
        self.points_completed += point.verified or point.failed
        if point.verified:
            self.set_interruption(point, None)
            point.violation = problem.violation(point.values)
            point.objective = problem.sign * (point.values[problem.objective] or 0.0)
            self.best = min(self.best or point, point, key=attrgetter("violation", "objective"))
        elif self.best is None:
            self.computed.update(name for name, value in point.values.items() if value is not None)
            if point.is_incomplete and not problem.unrelaxable_violations(point.values):
                self.lead = min(self.lead or point, point, key=self.known_merit)
                self.lead = self.lead if self.known_merit(self.lead) < (math.inf,) else None

    def known_merit(self, point: Point) -> tuple[float, float]:
        """The violation and the objective, as far as they are known. Infinite if neither leads."""
        known = {name: value for name, value in point.values.items() if value is not None}
        objective = self.problem.sign * known.get(
            self.problem.objective, self.problem.sign * math.inf
        )
        has_limits = any(
            n in known for n in self.problem.constraints if n in self.problem.simulator_of
        )
        return self.problem.violation(
            known
        ) if has_limits or objective < math.inf else math.inf, objective

    def set_interruption(self, point: Point, interruption: Interruption | None) -> None:
        """Set why a point is given up, or with None that it is not."""
        if point.interruption is not None:
            self.interruptions[point.interruption] -= 1
        point.interruption = interruption
        if interruption is not None:
            self.interruptions[interruption] += 1
            if self.best is None and (known := self.problem.violation(point.values)) > 0:
                self._closest = min(self._closest, (known, point), key=lambda pair: pair[0])


def replay(journal: Journal, problem: Problem) -> History:
    """The history that a journal's records add up to."""
    # The collector would scan the growing records again and again, for a third of the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        history = History(problem)
        interrupted = [(history.add_point(x), why) for x, why in journal.points()]
        for evaluation in journal.evaluations():
            history.add_evaluation(evaluation)
        for reading in journal.readings():
            history.add_reading(reading)
        for point, why in interrupted:
            if why is not None and not point.verified:
                history.set_interruption(point, why)
        return history
    finally:
        if was_collecting:
            gc.enable()
