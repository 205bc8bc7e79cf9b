"""A run's records in memory: the cache, the totals and the best point.

The evaluator and the journal's readers feed it the same records, so both see the same run.
"""

import gc
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from mfray.engine.blow_ups import BlowUps
from mfray.engine.findings import Findings
from mfray.engine.front import Front
from mfray.engine.rereading import Rereading
from mfray.engine.restarts import Restarts, is_restarted
from mfray.problem.problem import Problem
from mfray.problem.simulator import Simulator
from mfray.records import OUTAGE, Evaluation, Interruption, Point, Reading, Stage, Value
from mfray.storage.journal import Journal

Work = tuple[Stage, int | tuple[Value, ...]]  # with its point's number, or the inputs that matter


@dataclass
class Usage:
    """The totals of one simulator at one level."""

    evaluations: int = 0
    cost: float = 0.0
    answers: int = 0
    answer_seconds: float = 0.0
    failures: int = 0  # timeouts too
    latest_failure: Reading | None = None
    waits: int = 0  # of batch jobs that have started
    wait_seconds: float = 0.0

    @property
    def mean_wait(self) -> float:
        return self.wait_seconds / self.waits if self.waits else 0.0

    @property
    def mean_seconds(self) -> float | None:
        return self.answer_seconds / self.answers if self.answers else None


class History:
    """The points of a run with their readings, and the totals over them."""

    def __init__(self, problem: Problem, findings: Findings | None = None) -> None:
        self.findings = findings or Findings()
        self.problem = problem = self.findings.applied_to(problem)
        self.outside: set[Point] = set()  # of bounds that steering has changed
        self.progress: list[tuple[float, float]] = []  # the cost and objective of each new best
        self.points: list[Point] = []
        self.best: Point | None = None  # verified, by violation and then by objective
        self.front = Front(problem)  # with several objectives
        self.dormant: set[str] = set()  # cases that the search goes on without
        self.awake = problem.last_stages  # those of all other simulators
        self.presumed: dict[Point, None] = {}  # those that lack dormant cases
        self.restarts = Restarts(problem, self.findings.edited_after)
        self.lead: Point | None = None  # until then: the best by the outputs that it does have
        self.computed: set[str] = set()  # until then: the outputs that have had a value
        self.last_evaluation = 0
        self.evaluations = 0  # started and not lost
        self.cost = 0.0
        self.cost_by_purpose: defaultdict[str, float] = defaultdict(float)
        self.usage: defaultdict[Stage, Usage] = defaultdict(Usage)
        self.statuses: Counter[str] = Counter()
        self.points_completed = 0  # verified or failed
        self.counts_waits = False  # whether time in a batch queue is dear, as under a time budget
        self.interruptions: Counter[Interruption] = Counter()
        self.repeats: list[Reading] = []  # answers at a point's own seed
        self.outdated: list[Reading] = []  # answers of a simulator's earlier versions
        self.lacking_places: dict[str, set[range]] = {}  # evaluations from before measurements
        self.taken_back: list[Reading] = []  # failures that are to run again
        self._blow_ups = BlowUps(problem, self.points)
        self._evaluated: set[int] = set()
        self._by_values: dict[tuple[Value, ...], Point] = {}
        self._failures: Counter[Work] = Counter()
        self._sharers: dict[Work, list[Point]] = {}  # at the first level
        self._read_outside: dict[Work, dict[Stage, Reading]] = {}  # for sharers yet to come
        self._shared = [n for n, each in problem.simulators.items() if each.inputs is not None]
        self._closest: tuple[float, Point | None] = (math.inf, None)

    def point(self, number: int) -> Point:
        """The point with this number, counted from 1."""
        return self.points[number - 1]

    def find(self, x: Mapping[str, Value]) -> Point | None:
        """The point with these values, if there is one. Under noise, its seed is one of them."""
        return self._by_values.get(tuple(x.get(name, "") for name in self.problem.inputs))

    @property
    def least_infeasible(self) -> Point | None:
        """The best verified point, or else the given-up one with the least known violation."""
        return self.best or self._closest[1]

    @property
    def best_in_all_cases(self) -> Point | None:
        """The best, or a better one that lacks only its runs from scratch."""
        whole = (p for p in self.restarts.stand_ins if p.verified and p not in self.presumed)
        return min([self.best, *whole], key=rank) if self.best else None

    def add_point(self, x: Mapping[str, Value], *, may_be_outside: bool = False) -> Point:
        """Add a point that is not known yet, with its expressions' values, and return it."""
        ordered = {name: x[name] for name in self.problem.inputs}
        point = Point(len(self.points) + 1, ordered, self.problem.expression_values(ordered))
        self.points.append(point)
        self._by_values[tuple(ordered.values())] = point
        if may_be_outside and not self.allows(ordered):
            self.outside.add(point)
            self.set_interruption(point, Interruption("obsolete", self.problem.objective))
            return point
        for name in self._shared:
            work = self.work(point, Stage(name, 0))
            (sharers := self._sharers.setdefault(work, [])).append(point)
            for stage, reading in (self._read_outside.get(work, {}) | sharers[0].readings).items():
                if stage.simulator == name == reading.stage.simulator:
                    self._give(point, stage, reading)
        if point.readings:
            self.assess(point)
        return point

    def allows(self, x: Mapping[str, Value]) -> bool:
        """Whether each variable that is active at this point can take its value."""
        variables, active = self.problem.variables, self.problem.conditions.active(x)
        return all(variables[name].allows(active[name]) for name in active.keys() & variables)

    def work(self, point: Point, stage: Stage) -> Work:
        """What an evaluation depends on. Points for which that is equal share its reading."""
        inputs = self.problem.simulators[stage.simulator].inputs
        return stage, point.number if inputs is None else tuple(point.x[name] for name in inputs)

    def add_evaluation(self, evaluation: Evaluation) -> None:
        """Count an evaluation that has started."""
        point = self.point(evaluation.point)
        self._evaluated.add(point.number)
        if not self.is_outdated(evaluation):
            point.evaluations += 1
        self.evaluations += 1
        self.last_evaluation = evaluation.number

    def add_wait(self, stage: Stage, seconds: float) -> None:
        """Count the time that a batch job has waited."""
        self.usage[stage].waits += 1
        self.usage[stage].wait_seconds += seconds

    @property
    def points_evaluated(self) -> int:
        return len(self._evaluated)

    def is_outdated(self, evaluation: Evaluation) -> bool:
        """Whether its simulator has since been changed, or been given new places to answer at."""
        plain = evaluation.stage.simulator
        if any(evaluation.number in each for each in self.lacking_places.get(plain, ())):
            return True
        return evaluation.number <= self.findings.outdated_until.get(
            self.problem.declared_name(plain), 0
        )

    def unconfirmed(self, point: Point) -> list[Stage]:
        """The last stages that a point has read only before their simulators were edited."""
        findings, stages = self.findings, []
        for stage in self.problem.last_stages:
            name = self.problem.declared_name(stage.simulator)
            number = (
                point.readings[stage].evaluation.number if stage in point.readings else math.inf
            )
            is_earlier = number <= findings.edited_after.get(name, 0)
            is_open = is_earlier and number not in findings.confirmed.get(name, ())
            if is_open or (name in findings.commented and stage in point.readings):
                stages.append(stage)
        return stages

    def unconfirmed_answer(self) -> list[Point]:
        """The points of the answer that have such stages."""
        if not (self.findings.edited_after or self.findings.commented):
            return []
        points = self.front.of_interest or filter(None, [self.best])
        return [point for point in points if self.unconfirmed(point)]

    def failures_to_retry(self) -> list[tuple[Point, Stage]]:
        """The failures that have been taken back, and have not run again."""
        failures = ((self.point(each.evaluation.point), each.stage) for each in self.taken_back)
        return [
            (point, stage)
            for point, stage in dict.fromkeys(failures)
            if stage not in point.readings
            and point not in self.outside
            and not self.problem.unrelaxable_violations(point.values)
        ]

    def is_failure(self, reading: Reading) -> bool:
        """Whether a reading is a failure, or an answer without what its stage is run for."""
        if reading.status != "ok":
            return reading.status in ("failed", "timeout")
        problem, (name, level) = self.problem, reading.stage
        missing = [reading.outputs.get(output) is None for output in problem.required[name]]
        if not any(missing) or not (all(missing) or level == problem.simulators[name].last):
            return False
        computed = {output: v for output, v in reading.outputs.items() if v is not None}
        return not problem.violated(computed, problem.unrelaxable)

    def add_reading(self, reading: Reading) -> None:
        """Count a reading, and give it to its point if it is an answer or a final failure."""
        evaluation, stage = reading.evaluation, reading.stage
        point = self.point(evaluation.point)
        simulator = self.problem.simulators[stage.simulator]
        self._count(reading)
        if simulator.restart_level is not None and not self.is_outdated(evaluation):
            self.restarts.see(reading, is_failure=self.is_failure(reading))
        if self._sets_aside(point, reading):
            return
        stages = [stage]
        if reading.status in ("failed", "timeout"):
            self._failures[work := self.work(point, evaluation.stage)] += 1
            if self._failures[work] <= _retries(simulator, stage.level):
                return
            # A progressive simulator cannot get past the level at which it fails.
            top = simulator.levels_of_call(stage.level)[-1]
            stages = [Stage(stage.simulator, level) for level in range(stage.level, top + 1)]
        elif reading.status != "ok":
            return
        reading = self._blow_ups.removed_from(reading, self.best)
        work = self.work(point, Stage(stage.simulator, 0))
        if point in self.outside and simulator.inputs is not None:
            self._read_outside.setdefault(work, {}).update(dict.fromkeys(stages, reading))
        for sharer in self._sharers.get(work, [point]):
            if sharer not in self.outside:
                for each in stages:
                    self._give(sharer, each, reading)
                self.assess(sharer)
                if len(sharer.readings) > 1 and simulator.last == stage.level > 0:
                    self._blow_ups.remove_cheap_ones(sharer, stage, self.best)

    def _sets_aside(self, point: Point, reading: Reading) -> bool:
        """Keep a reading that is not its point's to have, and say whether it is such."""
        evaluation = reading.evaluation
        if self.is_outdated(evaluation):
            if reading.status == "ok" and not (evaluation.is_repeat or is_restarted(reading)):
                self.outdated.append(reading)
            return True
        if evaluation.purpose == "noise":
            return True
        if evaluation.is_repeat and reading.status != "ok":
            if not self._has_only_restarted(point, reading.stage):
                return True
        elif evaluation.is_repeat:
            self.repeats.append(reading)
            # If it has shown the point's own reading to be outdated, it takes that one's place.
            own = point.readings.get(reading.stage)
            return own is not None and not is_restarted(own)
        is_retried = evaluation.number <= self.findings.retried_until and self.is_failure(reading)
        if is_retried or reading.error.startswith(OUTAGE):
            self.taken_back.append(reading)
            return True
        return False

    def _has_only_restarted(self, point: Point, stage: Stage) -> bool:
        """Whether this is a run from scratch of a design that has only been restarted."""
        last = Stage(stage.simulator, self.problem.simulators[stage.simulator].last)
        restart = self.problem.restart_of.get(last)
        if restart is None or self.problem.start_of(stage) != self.problem.start_of(last):
            return False
        readings = [point.readings[each] for each in (restart, last) if each in point.readings]
        return bool(readings) and all(map(is_restarted, readings))

    def _give(self, point: Point, stage: Stage, reading: Reading) -> None:
        """A failure is also that of every stage that needs this one.

        A design that has run from scratch needs no restart, so that stage gets its reading too.
        """
        problem, stages = self.problem, [stage]
        if reading.status != "ok":
            stages = [s for s, chain in problem.chain_of.items() if s == stage or stage in chain]
        for each in stages:
            own = point.readings.get(each)
            if (
                own is None
                or reading.status == "ok"
                or (each in problem.restart_of and is_restarted(own))
            ):
                point.readings[each] = reading
            if each in problem.restart_of:
                point.readings.setdefault(problem.restart_of[each], reading)
        if stage in problem.restart_stages:
            self._stand_in(point, stage)

    def _stand_in(self, point: Point, stage: Stage) -> None:
        """Only with a whole answer that breaks no a-priori constraint: those are verdicts."""
        reading, after = point.readings[stage], self.restarts.stand_in_after
        is_due = after is not None and reading.evaluation.number > after and is_restarted(reading)
        is_whole = all(
            reading.outputs.get(n) is not None for n in self.problem.required[stage.simulator]
        )
        is_barred = self.problem.violated(reading.outputs, self.problem.unrelaxable)
        if is_due and reading.status == "ok" and is_whole and not is_barred:
            point.readings.setdefault(self.problem.restart_stages[stage], reading)

    def let_restarts_stand_in(self, after: int) -> None:
        """Take those after this evaluation for the last fidelity, where that has not run."""
        self.restarts.stand_in_after = after
        for point in self.points:
            if stages := [
                stage for stage in self.problem.restart_stages if stage in point.readings
            ]:
                for stage in stages:
                    self._stand_in(point, stage)
                self.assess(point)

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

    def assess(self, point: Point) -> None:
        """Judge a point by its readings."""
        problem = self.problem
        for stage in sorted(point.readings):
            outputs = point.readings[stage].outputs
            if stage in problem.restart_stages:  # which bars no design
                outputs = {n: v for n, v in outputs.items() if n not in problem.unrelaxable}
            point.values.update((name, v) for name, v in outputs.items() if v is not None)
        if problem.restart_stages:
            self.restarts.review(point)
        truths = {
            s.simulator: point.readings[s] for s in problem.last_stages if s in point.readings
        }
        self.points_completed -= point.verified or point.failed
        point.failed = not all(
            reading.status == "ok"
            and all(reading.outputs.get(output) is not None for output in problem.required[name])
            for name, reading in truths.items()
        )
        lacking = problem.simulators.keys() - truths.keys()
        point.verified = not point.failed and lacking <= self.dormant
        if point.verified and len(point.readings) > len(truths):
            self._drop_cheap_values(point, truths)
        if not self._compose(point, truths) and point.verified:
            point.failed, point.verified = True, False
        if point.presumed and not point.verified:  # a case has woken, and may be the worst
            for name in problem.layout.parts:
                point.values.pop(name, None)
        point.presumed = point.verified and (bool(lacking) or point in self.restarts.stand_ins)
        self.presumed.pop(point, None)
        self.points_completed += point.verified or point.failed
        point.violation = point.objective = math.inf
        if point.verified:
            self.set_interruption(point, None)
            known = (n for n in problem.constraints if problem.simulator_of.get(n) not in lacking)
            point.violation = problem.violation(point.values, known)
            point.objective = problem.sign * (point.values.get(problem.objective) or 0.0)
            if lacking:
                self.presumed[point] = None
            elif not point.presumed:
                before, self.best = self.best, min(self.best or point, point, key=rank)
                if self.best is not before and point.feasible:
                    self.progress.append((self.cost, problem.sign * point.objective))
                if problem.has_front and point.feasible and not problem.is_sampled:
                    self.front.add(point)
        elif self.best is None:
            self.computed.update(name for name, value in point.values.items() if value is not None)
            if point.is_incomplete and not problem.unrelaxable_violations(point.values):
                self.lead = min(self.lead or point, point, key=self.known_merit)
                self.lead = self.lead if self.known_merit(self.lead) < (math.inf,) else None

    def _drop_cheap_values(self, point: Point, truths: Mapping[str, Reading]) -> None:
        """An output that the last fidelity has not computed has no value, whatever others gave."""
        for name, simulator in self.problem.simulator_of.items():
            if simulator in truths and truths[simulator].outputs.get(name) is None:
                point.values.pop(name, None)

    def _compose(self, point: Point, truths: Mapping[str, Reading]) -> bool:
        """Add the composites' values, and say whether those that count are defined."""
        problem = self.problem
        if len(problem.outputs) == len(problem.simulator_of):
            return True
        known = point.x | {k: v for each in truths.values() for k, v in each.outputs.items()}
        # A dormant case is taken not to be the worst.
        for parts in problem.layout.parts.values() if point.verified else ():
            first = next((known[part] for part in parts if part in known), None)
            known = dict.fromkeys(parts, first) | known
        found = problem.derived_values(None, known)
        point.values.update((name, value) for name, value in found.items() if value is not None)
        return all(found[name] is not None for name in problem.composites)

    def set_dormant(self, names: Collection[str]) -> None:
        """Let points count as verified without these simulators, though never as the best."""
        self.dormant = set(names)
        self.awake = tuple(s for s in self.problem.last_stages if s.simulator not in names)
        for point in self.points:
            if point.presumed or (point.readings and not point.settled):
                self.assess(point)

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
            is_candidate = self.best is None and point not in self.outside
            if is_candidate and (known := self.problem.violation(point.values)) > 0:
                self._closest = min(self._closest, (known, point), key=lambda pair: pair[0])


def _retries(simulator: Simulator, level: int) -> int:
    """Under noise, a second try tells the machine's failures from the design's own."""
    if level == simulator.restart_level:  # its second try is a run from scratch
        return 0
    is_sample = simulator.noisy and (simulator.progressive or level == simulator.last)
    return 1 if is_sample and "retries" not in simulator.model_fields_set else simulator.retries


def rank(point: Point) -> tuple[float, float]:
    """Lower is better."""
    return point.violation, point.objective


def replay(journal: Journal, problem: Problem) -> History:
    """The history that a journal's records add up to."""
    # The collector would scan the growing records again and again, for a third of the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        history = History(problem, Findings.of(journal))
        rereading = Rereading(journal, problem)
        history.lacking_places = rereading.lacking_places()
        is_steered = any(each["key"].startswith("variables") for each in journal.get("changes", []))
        may_be_outside = is_steered or bool(history.findings.formats)
        interrupted = []
        for x, why in journal.points():
            # Other bounds may have given an inactive variable another stand-in.
            x = history.problem.conditions.canonical(x) if may_be_outside else x
            interrupted.append((history.add_point(x, may_be_outside=may_be_outside), why))
        waits = dict(journal.entries("waits"))
        for evaluation in journal.evaluations():
            history.add_evaluation(evaluation)
            if evaluation.number in waits:
                history.add_wait(evaluation.stage, waits[evaluation.number])
        for position, reading in enumerate(journal.readings()):
            point = history.point(reading.evaluation.point)
            history.add_reading(rereading.of(position, reading, point, guesses=True))
        known = {*problem.outputs, *problem.constraints, problem.objective}
        for point, why in interrupted:
            if (
                why is not None
                and not (point.verified or point in history.outside)
                and why.output in known
            ):
                history.set_interruption(point, why)
        return history
    finally:
        if was_collecting:
            gc.enable()
