"""One moment of a run, as the report's sections read it."""

import itertools
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from mfray.engine.front import Front
from mfray.engine.history import History, replay
from mfray.engine.metadata import RunMetadata
from mfray.errors import STOPPED
from mfray.problem.constraints import Constraint
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Point, Reading, Stage, Value
from mfray.report.clock import Clock
from mfray.results.answer import front_of
from mfray.results.from_records import summarise
from mfray.results.result import Result
from mfray.results.saved import RUNNING, read_result
from mfray.storage.folder import RunFolder
from mfray.study import stored_study
from mfray.study.study import Study


@dataclass(frozen=True)
class Verified:
    """A verified point, with the run's cost and the time at which it became one."""

    point: Point
    cost: float
    moment: float


@dataclass(frozen=True)
class Snapshot:
    """A run's study, result and records at the moment `now`."""

    study: Study
    result: Result
    ending: str  # the result's message, without what it says of the answer
    history: History
    readings: list[Reading]  # in the order in which they came in
    running: list[Reading]  # what each running evaluation works on, and since when it does
    method_log: list[Any]
    prior: set[tuple[Value, ...]]  # the points of a warm start's rows
    now: float
    front: Front

    @classmethod
    def of(cls, folder: RunFolder) -> Self:
        """The run in this folder as it stands, live or ended."""
        result = read_result(folder)
        with folder.reading() as journal:
            study, metadata = stored_study.load(folder, journal), RunMetadata(journal)
            history, readings = replay(journal, study.problem), list(journal.readings())
            running = journal.unfinished(with_jobs=result.status == "running")
            log = metadata.state("method").log()
            prior = {prior_point.values for prior_point in metadata.prior_points()}
            _, ending = journal.get("ending") or ("stopped", STOPPED)
        if result.status == "running":  # the stored result lags behind the records
            result = summarise(study, history, metadata, RUNNING, result.seconds, result.run)
        else:
            readings, running = readings + running, []
        front = front_of(history, metadata.conclusions)
        return cls(
            study, result, ending, history, readings, running, log, prior, time.time(), front
        )

    @property
    def problem(self) -> Problem:
        return self.study.problem

    @property
    def cost_label(self) -> str:
        return "cost" if self.problem.has_declared_costs else "cost (CPU seconds)"

    def name_of(self, stage: Stage) -> str:
        """A stage in words, as in "structure at 32"."""
        fidelity = self.problem.fidelity_of(stage)
        return stage.simulator if fidelity is None else f"{stage.simulator} at {fidelity}"

    @cached_property
    def clock(self) -> Clock:
        spans = [(reading.evaluation.started, reading.finished) for reading in self.readings]
        spans += [(reading.evaluation.started, self.now) for reading in self.running]
        return Clock(spans, self.result.seconds)

    @cached_property
    def start(self) -> Point | None:
        """The study's own start, if the run has got to it."""
        space = Space(self.problem)
        if self.problem.is_sampled or space.start is None:
            return None
        return self.history.find(space.decode(space.start))

    @cached_property
    def verified(self) -> list[Verified]:
        """The verified points, in the order in which they were verified."""
        costs = itertools.accumulate(reading.cost for reading in self.readings)
        pairs = enumerate(zip(self.readings, costs, strict=True))
        ends = {(r.evaluation.number, r.level): (at, cost, r.finished) for at, (r, cost) in pairs}
        found = []
        for point in (each for each in self.history.points if each.verified):
            truths = (point.readings[stage] for stage in self.problem.last_stages)
            found.append((max(ends[r.evaluation.number, r.level] for r in truths), point))
        found.sort(key=lambda pair: pair[0])
        return [Verified(point, cost, moment) for (_, cost, moment), point in found]

    @cached_property
    def x(self) -> dict[str, Value]:
        """The answer's active variables, with each entry of a vector on its own."""
        return self.problem.layout.flat(self.result.x or {})

    @cached_property
    def outputs(self) -> dict[str, float | None]:
        """The answer's outputs, with each entry of a vector on its own."""
        return self.problem.layout.flat(self.result.outputs or {})

    @cached_property
    def best(self) -> Point | None:
        """The verified point of the answer, or where that is a mean, one of its runs."""
        variables, active = self.problem.variables, self.problem.conditions.active
        for each in reversed(self.verified):
            if {n: v for n, v in active(each.point.x).items() if n in variables} == self.x:
                return each.point
        return None

    @cached_property
    def constraints(self) -> dict[str, Constraint]:
        """As they are declared, and as the result names them."""
        return dict(self.problem.layout.declared["constraints"])

    def is_answer(self, point: Point) -> bool:
        """Whether this point is the result's."""
        return self.problem.conditions.active(point.x) == self.x
