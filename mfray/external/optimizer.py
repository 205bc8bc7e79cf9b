"""`mfray.Optimizer`: the default search, one call at a time, with all its state in the journal."""

import contextlib
import os
import secrets
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfray.backends.external import ExternalBackend
from mfray.backends.specs import spec_for
from mfray.engine.evaluator import Evaluator
from mfray.engine.job_building import job_for
from mfray.errors import InputError, Paused, RunEnded
from mfray.external.answers import outcome_of, refuse_unless_equal
from mfray.interruption.controller import Controller
from mfray.interruption.options import Hierarchical
from mfray.methods.auto.options import Auto
from mfray.methods.mads.starts import restart_point
from mfray.problem import schema
from mfray.problem.budget import UNLIMITED
from mfray.problem.problem import Problem
from mfray.records import Evaluation, Value
from mfray.results.result import Result, summarise
from mfray.results.saved import save_result
from mfray.run.warm_start import read as read_warm_start
from mfray.simulators.jobs import Outcome
from mfray.solver.loop import optimise
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal
from mfray.study import steering, stored_study
from mfray.study.study import Study

Answers = Mapping[int, Any]  # by trial: its outputs, or None if it has failed


@dataclass(frozen=True)
class Trial:
    """An evaluation to make. `x` also has the values of its case, and the outputs that it needs."""

    id: int
    x: dict[str, Any]
    simulator: str
    fidelity: Value | None


class Optimizer(contextlib.AbstractContextManager["Optimizer"]):
    """Ask for trials, and tell their results: late, in any order, or never.

    With `out` the run is kept there, and any number of processes may use it. Else it is in memory.
    """

    def __init__(
        self,
        problem: Problem | Study,
        budget: Any = None,
        *,
        out: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        warm_start: str | os.PathLike[str] | None = None,
    ) -> None:
        study = problem if isinstance(problem, Study) else Study(problem=problem, budget=UNLIMITED)
        study = study.replace(budget=budget, seed=seed)
        self.study = study.replace(seed=secrets.randbelow(2**31) if study.seed is None else None)
        _check(self.study)
        prior = None if warm_start is None else read_warm_start(warm_start, self.study)
        self._lock, self._memory = threading.Lock(), Journal.blank()
        self._folder = None if out is None else RunFolder.fresh(out, study.name)
        self._memory.put("external", True)
        if self._folder:
            meta = stored_study.description(self._folder, self.study) | {"external": True}
            Journal.create(self._folder.journal_path, meta)
        if prior:
            with self._writing() as journal:
                prior.enter(journal)
                journal.flush_to_disk()

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """The optimiser of a run that an earlier one began."""
        folder = RunFolder.existing(path)
        with folder.reading() as journal:
            if not journal.get("external"):
                raise InputError("mfray runs its simulators. Use mfray resume.", source=folder.name)
            optimizer = cls(stored_study.load(folder, journal))
        optimizer._folder = folder
        return optimizer

    def __exit__(self, *_: object) -> None:
        """Nothing is held between two calls."""

    def _writing(self) -> contextlib.AbstractContextManager[Journal]:
        return self._folder.writing() if self._folder else contextlib.nullcontext(self._memory)

    @contextlib.contextmanager
    def _evaluator(self, count: int = 0) -> Iterator[tuple[Evaluator, ExternalBackend]]:
        """With room for so many more trials. The result is saved afterwards."""
        with self._lock, self._writing() as journal:
            study = self.study = (
                stored_study.load(self._folder, journal) if self._folder else self.study
            )
            backend = ExternalBackend(len(journal.pending()) + count)
            # Who tells a failure knows of it already.
            settings = {"seed": study.seed or 0, "max_initial_failures": 10**9}
            evaluator = Evaluator(study.problem, study.budget, journal, backend, **settings)
            self._ending: RunEnded | None = None
            yield evaluator, backend
            self._save(evaluator, journal)

    def _save(self, evaluator: Evaluator, journal: Journal) -> None:
        state = (
            "waiting",
            f"Trials that have been asked for and not told: {len(evaluator.running)}.",
        )
        try:
            if not evaluator.running:
                evaluator.check()
                evaluator.check_budget_left()
                if self._ending:
                    raise self._ending
        except RunEnded as ending:
            state = ending.status, ending.message
        name, seconds = self._folder.name if self._folder else "", evaluator.seconds
        result = summarise(self.study, evaluator.history, evaluator.metadata, state, seconds, name)
        for key, value in {"seconds": seconds, "ending": state, "result": result.as_json()}.items():
            journal.put(key, value)
        journal.flush_to_disk()
        if self._folder:
            save_result(self._folder, result)

    def ask(self, count: int = 1) -> list[Trial]:
        """So many new trials, or fewer once a budget or the points that there are have run out."""
        count = schema.checked(schema.Count, count, "count")
        with self._evaluator(count) as (evaluator, backend):
            controller = Controller(evaluator, self.study.method.space(evaluator.problem))
            try:
                with contextlib.suppress(Paused):
                    self._ending = RunEnded("converged", optimise(self.study, controller))
                _top_up(controller, backend, count * (not self._ending))
            except RunEnded as ending:
                self._ending = ending
            new = {job.number for job in backend.jobs}
            return [_trial(evaluator, each) for each in evaluator.running if each.number in new]

    def pending(self) -> list[Trial]:
        """The trials that have been asked for and not told."""
        with self._evaluator() as (evaluator, _):
            return [_trial(evaluator, each) for each in evaluator.running]

    def tell(self, id: int, outputs: Any = None, *, failed: bool = False) -> None:
        """Record a trial's outputs, as a simulator function would return them, or its failure."""
        if failed == (outputs is not None):
            raise InputError(f"give trial {id} either its outputs or failed=True.")
        self.tell_all({id: outputs})

    def tell_all(self, answers: Answers, *, allows_repeats: bool = False) -> int:
        """Record all, or on any error none. Returns how many are new: a repeat may be equal."""
        with self._evaluator() as (evaluator, _):
            out = {each.number: each for each in evaluator.running}
            outcomes = [
                outcome_of(evaluator, out[id], told) for id, told in answers.items() if id in out
            ]
            for id in answers.keys() - out.keys():
                refuse_unless_equal(evaluator, id, answers[id], allows_repeats)
            evaluator.record([*outcomes])
        return len(outcomes)

    def add(self, x: Mapping[str, Any], outputs: Any) -> None:
        """Record a point that was not asked for, with a lone simulator's true outputs or None."""
        with self._evaluator(1) as (evaluator, _):
            (stage,) = evaluator.problem.last_stages
            point = evaluator.point(evaluator.problem.layout.flat(x))
            if not (point.settled or any(each.point == point.number for each in evaluator.running)):
                evaluator.record(
                    [outcome_of(evaluator, evaluator.start_now(point, stage), outputs)]
                )

    def abandon(self, id: int) -> None:
        """Give up a trial that will never be told. It costs nothing, and says nothing."""
        with self._evaluator() as (evaluator, _):
            levels = {each.number: each.stage.level for each in evaluator.running}
            if id not in levels:
                refuse_unless_equal(evaluator, id, None, False)
            evaluator.record([Outcome(id, levels[id], "cancelled")])

    def change(self, study: Study) -> None:
        """Go on with another budget, bounds, limits or objectives, as a resume may."""
        _check(study)
        with self._lock, self._writing() as journal:
            steering.record(journal, steering.changes_between(self.study, study))
            if self._folder:
                journal.put("study", stored_study.table_of(study))
            self.study = study
            journal.flush_to_disk()
        self.pending()

    def result(self) -> Result:
        """Where the run stands."""
        with (
            self._folder.reading()
            if self._folder
            else contextlib.nullcontext(self._memory) as journal
        ):
            if stored := journal.get("result"):
                return Result(**stored | {"run": self._folder.name if self._folder else ""})
        self.pending()
        return self.result()


def _check(study: Study) -> None:
    problem = study.problem
    refusals = {
        ("method", "name"): not isinstance(study.method, Auto),
        ("interruption", "policy"): isinstance(study.interruption, Hierarchical),
        ("uncertain",): bool(problem.uncertain),
    }
    for name, simulator in problem.layout.declared["simulators"].items():
        for key in ("noisy", "progressive", "gradients"):
            refusals["simulators", name, key] = getattr(simulator, key)
    for path in (path for path, applies in refusals.items() if applies):
        raise InputError("ask and tell use the default search, without this. Remove it.", path)


def _top_up(controller: Controller, backend: ExternalBackend, count: int) -> None:
    """Where the search waits for trials that are out, other points are worth more than none."""
    rng = np.random.default_rng([controller.evaluator.seed, len(controller.history.points)])
    for _ in range(20 * count):
        if len(backend.jobs) >= count:
            return
        if not controller.is_open(
            point := restart_point(controller, rng, controller.open_points, None)
        ):
            controller.submit(point)
            with contextlib.suppress(Paused):
                controller.evaluator.wait()


def _trial(evaluator: Evaluator, evaluation: Evaluation) -> Trial:
    problem, stage = evaluator.problem, evaluation.stage
    job = job_for(problem, evaluation, evaluator.history.point(evaluation.point), None)
    x = spec_for(stage.simulator, problem).values_for(job, active_only=True)
    return Trial(
        evaluation.number, x, problem.declared_name(stage.simulator), problem.fidelity_of(stage)
    )
