"""`mfray.Optimizer`: the default search, one call at a time, with all its state in the journal."""

import contextlib
import os
import secrets
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from mfray.backends.external import ExternalBackend
from mfray.engine.evaluator import Evaluator
from mfray.engine.rereading import keep_places
from mfray.errors import InputError, InputNote, Paused, RunEnded, RunError, shown
from mfray.external.answers import ABANDONED, Answer, outcome_of, outputs_in
from mfray.external.carried import Carried, stamped
from mfray.external.cells import Cell, cells_of
from mfray.external.changes import point_given
from mfray.external.controller import ExternalController
from mfray.external.free_slots import free_slots, why_no_more
from mfray.external.telling import Receipt, Telling
from mfray.external.trials import Trial as Trial
from mfray.external.trials import trial_of
from mfray.interactive.result import Result
from mfray.interruption.controller import Controller
from mfray.interruption.options import Hierarchical
from mfray.methods.mads.starts import restart_point
from mfray.methods.search.options import Auto
from mfray.problem import schema
from mfray.problem.budget import UNLIMITED
from mfray.problem.problem import Problem
from mfray.problem.space import Locations
from mfray.records import Evaluation, Stage, Value
from mfray.results.from_records import summarise
from mfray.results.result import Result as Summary
from mfray.results.saved import save_result
from mfray.run.warm_start import Source
from mfray.run.warm_start import read as read_warm_start
from mfray.solver.loop import optimise
from mfray.storage import drafts
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal, StorageError
from mfray.study import steering, stored_study
from mfray.study.study import Study


class Optimizer(contextlib.AbstractContextManager["Optimizer"]):
    """The default search, for evaluations that you make yourself.

    `ask` gives trials, and `tell` takes their results: late, in any order, or never. No Ray starts,
    and nothing runs between two calls.

    Args:
        problem: What to optimise. Its simulators are never called, and may be `external`.
        budget: A `Budget` or its keys. Only a noisy problem needs one.
        out: A new run folder, which any number of processes may then `open`. Without it the run is
            kept in memory.
        seed: Makes the trials repeatable. By default it is the study's, or random.
        warm_start: Earlier results, as for `optimize`.

    Attributes:
        study: The study as it now stands.
        why_fewer: Why the latest `ask` gave fewer trials than were wanted. Empty if it gave all.

    Raises:
        ValueError: If the study needs something that ask and tell cannot do.
    """

    def __init__(
        self,
        problem: Problem | Study,
        budget: Any = None,
        *,
        out: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        warm_start: "Source | None" = None,
    ) -> None:
        if not isinstance(problem, Study):
            problem = Study(problem=problem, budget=budget or UNLIMITED)
        study = problem.replace(budget=budget, seed=seed)
        self.study = study.replace(seed=secrets.randbelow(2**31) if study.seed is None else None)
        _check(self.study)
        prior = None if warm_start is None else read_warm_start(warm_start, self.study)
        self._lock, self._memory = threading.Lock(), Journal.blank()
        self.why_fewer = ""
        self._carried: Carried | None = None
        self._locations: Locations | None = None
        self._folder = None if out is None else RunFolder.fresh(out, study.name)
        self._memory.put("external", True)
        if prior:
            prior.enter(self._memory)
        self._memory.commit()
        if self._folder:
            with _reporting_faults(self._folder):
                self._write_journal(self._folder)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Go on with the run in a folder that `Optimizer(..., out=path)` or `mfray ask` made."""
        folder = RunFolder.existing(path)
        with folder.reading() as journal:
            if not journal.get("external"):
                raise InputError("mfray runs its simulators. Use mfray resume.", source=folder.name)
            optimizer = cls(stored_study.load(folder, journal))
        optimizer._folder = folder
        return optimizer

    def __exit__(self, *_: object) -> None:
        """Nothing is held between two calls."""

    @contextlib.contextmanager
    def _editing(self) -> Iterator[Journal]:
        """The journal. A call that fails before `flush_to_disk` leaves a run folder as it was."""
        with self._lock:
            if self._folder is None:
                try:
                    yield self._memory
                finally:
                    self._memory.roll_back()
                return
            with _reporting_faults(self._folder), self._folder.editing() as journal:
                self.study = stored_study.load(self._folder, journal)
                yield journal

    def _evaluator(self, journal: Journal, backend: ExternalBackend | None = None) -> Evaluator:
        study, backend = self.study, backend or ExternalBackend(len(journal.pending()) + 1)
        # Who tells a failure knows of it already.
        settings = {"seed": study.seed or 0, "max_initial_failures": 10**9}
        # Taken and not shared, so that a call that fails leaves no half-changed history.
        carried, self._carried, self._locations = self._carried, None, None
        history = None
        if carried and carried.is_current(journal):
            history, self._locations = carried.history, carried.locations
        problem = history.problem if history else study.problem
        return Evaluator(problem, study.budget, journal, backend, history=history, **settings)

    def _save(self, evaluator: Evaluator, journal: Journal, ending: RunEnded | None = None) -> None:
        state = (
            "waiting",
            f"Trials that have been asked for and not told: {len(evaluator.running)}.",
        )
        try:
            if not evaluator.running:
                evaluator.check()
                evaluator.check_budget_left()
                if ending:
                    raise ending
        except RunEnded as ended:
            state = ended.status, ended.message
        if evaluator.problem.is_noisy:  # a tell may have brought fresh runs
            from mfray.methods.search.noisy.confirmation import publish_confirmed  # loads SciPy

            publish_confirmed(evaluator, only_if_latest=True)
        name, seconds = self._folder.name if self._folder else "", evaluator.seconds
        result = summarise(self.study, evaluator.history, evaluator.metadata, state, seconds, name)
        for key, value in {"seconds": seconds, "ending": state, "result": result.as_json()}.items():
            journal.put(key, value)
        carried = stamped(journal, evaluator.history, self._locations)
        journal.flush_to_disk()
        self._carried = carried
        if self._folder:
            _write_result(self._folder, result)

    def ask(self, count: int = 1) -> list[Trial]:
        """Give `count` new trials, which are out until they are told or abandoned.

        There are fewer if a budget, a simulator's `max_parallel` or the points of a grid do not
        allow so many. `why_fewer` then names the cause.
        """
        count, ending = schema.checked(schema.Count, count, "count"), None
        with self._editing() as journal:
            out = journal.pending()
            # The search plans for as many points as it has workers, so it is told the true number.
            allowed = int(min(count, free_slots(self.study.problem, out)))
            backend = ExternalBackend(len(out) + allowed)
            evaluator = self._evaluator(journal, backend)
            space = self.study.method.space(evaluator.problem)
            controller = ExternalController(evaluator, space, journal)
            controller.locations = self._locations = self._locations or controller.locations
            try:
                try:
                    ending = RunEnded("converged", optimise(self.study, controller))
                except Paused:
                    if not evaluator.problem.is_noisy:  # there, a round takes further seeds
                        _top_up(controller, backend, allowed)
            except RunEnded as ended:
                ending = ended
            self._save(evaluator, journal, ending)
        self.why_fewer = ""
        if len(backend.jobs) < count:
            self.why_fewer = ending.message if ending else why_no_more(evaluator, space)
        new = {job.number for job in backend.jobs}
        return [trial_of(evaluator.history, e) for e in evaluator.running if e.number in new]

    def pending(self) -> list[Trial]:
        """The trials that have been asked for and not told."""
        with self._editing() as journal:
            self._save(evaluator := self._evaluator(journal), journal)
        return [trial_of(evaluator.history, each) for each in evaluator.running]

    def tell(
        self,
        id: int,
        outputs: Any = None,
        *,
        failed: bool = False,
        x: Mapping[str, Any] | None = None,
        fidelity: Value | None = None,
    ) -> None:
        """Record a trial's result.

        Args:
            id: The trial's.
            outputs: As a simulator function would return them. NaN stands for one that is unknown.
            failed: In place of `outputs`: the design gave no result, so the search avoids it.
            x: The variables that were tested at other values than the trial's.
            fidelity: The fidelity that was tested, if it is not the trial's.

        Raises:
            ValueError: For an unknown id, a second result or a missing output. Nothing is recorded.
        """
        if not isinstance(id, int | float | np.number):
            raise schema.refuse(id, "a trial's id")
        if failed == (outputs is not None):
            raise InputError(f"give trial {shown(id)} either its outputs or failed=True.")
        cells = {} if x is None else cells_of(self.study.problem, x)
        labels = {} if fidelity is None else {"fidelity": Cell.of(fidelity)}
        self.record({id: Answer(outputs, x=cells, labels=labels)})

    def tell_all(self, answers: Mapping[int, Any], *, allows_repeats: bool = False) -> int:
        """Record the outputs of several trials, by id: all of them, or on any error none.

        None stands for a failure. With `allows_repeats`, a result that equals the recorded one is
        passed over. Returns how many results were new.
        """
        by_id = {id: Answer(outputs) for id, outputs in answers.items()}
        return self.record(by_id, allows_repeats=allows_repeats).count

    def record(self, answers: Mapping[int, Answer], *, allows_repeats: bool = False) -> Receipt:
        """As `tell_all`, for answers that may say what was tested. A repeat must be equal."""
        with self._editing() as journal:
            telling = Telling(journal, lambda: self._evaluator(journal))
            receipt = telling.record(answers, allows_repeats=allows_repeats)
            self._save(telling.evaluator, journal)
        return receipt

    def add(self, x: Mapping[str, Any], outputs: Any) -> None:
        """Record a point that was not asked for, with its outputs at the last fidelity.

        None stands for a failure. A point that is known or out is left as it is. The study must
        have one simulator, and no cases or noise.
        """
        with self._editing() as journal:
            evaluator, answer = self._evaluator(journal), Answer(outputs)
            stage = _lone_stage(self.study.problem, "add")
            if outputs is not None:
                outputs_in(self.study.problem, stage, answer)  # refused before any commit
            if evaluation := self._start(evaluator, x, stage):
                evaluator.record([outcome_of(evaluator, evaluation, answer)])
            self._save(evaluator, journal)

    def announce(self, x: Mapping[str, Any]) -> Trial | None:
        """Make a trial of a point of your own whose evaluation has begun, for a later `tell`.

        The search then does not ask for that point. Returns None if it is known or out already.
        The study must be as for `add`.
        """
        with self._editing() as journal:
            evaluator = self._evaluator(journal)
            evaluation = self._start(evaluator, x, _lone_stage(self.study.problem, "announce"))
            self._save(evaluator, journal)
        return trial_of(evaluator.history, evaluation) if evaluation else None

    def _start(self, evaluator: Evaluator, x: Mapping[str, Any], stage: Stage) -> Evaluation | None:
        problem = self.study.problem
        point = evaluator.point(point_given(problem, cells_of(problem, x)))
        is_out = any(each.point == point.number for each in evaluator.running)
        if point.verified or point.failed or is_out:
            return None
        return evaluator.start_now(point, stage)

    def abandon(self, id: int) -> None:
        """Give up a trial that will never be told, so that it no longer counts against any limit.

        It costs nothing, and says nothing about its design, which may be asked for again.
        """
        if not isinstance(id, int | float | np.number):
            raise schema.refuse(id, "a trial's id")
        self.record({id: Answer(None, ABANDONED)})

    def change(self, study: Study) -> None:
        """Go on with another budget, bounds, limits or objectives, as a resume may.

        Give it `optimizer.study.replace(...)`. A change that would make the recorded results
        untrue raises a `ValueError`.
        """
        _check(study)
        with self._editing() as journal:
            steering.record(journal, steering.changes_between(self.study, study))
            keep_places(journal, self.study.problem, study.problem)
            if self._folder:
                journal.put("study", stored_study.table_of(study))
            self.study, self._carried = study, None
            self._save(self._evaluator(journal), journal)

    def result(self) -> Result:
        """Where the run stands: the best design so far, and what has been spent."""
        with (
            self._folder.reading()
            if self._folder
            else contextlib.nullcontext(self._memory) as journal
        ):
            if stored := journal.get("result"):
                summary = Summary(**stored | {"run": self._folder.name if self._folder else ""})
                return Result.of(summary, None if self._folder else self._write_journal)
        self.pending()
        return self.result()

    def _write_journal(self, folder: RunFolder) -> None:
        with self._lock:
            for key, value in stored_study.description(folder, self.study).items():
                self._memory.put(key, value)
            self._memory.copy_to(folder.journal_path)


@contextlib.contextmanager
def _reporting_faults(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except (StorageError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        text = "Nothing was recorded. If the disk is full, make room and try again."
        raise RunError(f"{folder.name}: cannot write the journal: {cause}. {text}") from None


def _write_result(folder: RunFolder, result: Summary) -> None:
    """The journal has everything by now, so this must not fail the call."""
    try:
        save_result(folder, result)
    except OSError as error:
        drafts.remove(folder.result_path)  # it is out of date
        text = f"all is recorded, but result.json cannot be written: {error.strerror}."
        warnings.warn(InputNote(f"{folder.name}: {text}"), stacklevel=1)


def _check(study: Study) -> None:
    problem = study.problem
    refusals = {
        ("method", "name"): not isinstance(study.method, Auto),
        ("interruption", "policy"): isinstance(study.interruption, Hierarchical),
        ("uncertain",): bool(problem.uncertain),
    }
    for name, simulator in problem.layout.declared["simulators"].items():
        for key in ("progressive", "gradients"):
            refusals["simulators", name, key] = getattr(simulator, key)
    for path in (path for path, applies in refusals.items() if applies):
        raise InputError("ask and tell use the default search, without this. Remove it.", path)
    if problem.is_noisy and study.budget == UNLIMITED:
        text = "missing. Under noise, its last part goes to the fresh runs that confirm the answer."
        raise InputError(text, ["budget"])


def _lone_stage(problem: Problem, call: str) -> Stage:
    if len(problem.last_stages) > 1 or problem.is_noisy:
        raise InputError(f"{call} serves a study with one simulator, and no cases or noise.")
    return problem.last_stages[0]


def _top_up(controller: Controller, backend: ExternalBackend, count: int) -> None:
    """Where the search waits for trials that are out, other points are worth more than none."""
    rng = np.random.default_rng([controller.evaluator.seed, len(controller.history.points)])
    for _ in range(20 * count):
        # A point that had to wait for a budget or a limit would come before the search's own.
        is_work_waiting = controller.evaluator.idle_workers < count - len(backend.jobs)
        if len(backend.jobs) >= count or is_work_waiting:
            return
        if not controller.is_open(
            point := restart_point(controller, rng, controller.open_points, None)
        ):
            controller.submit(point)
            with contextlib.suppress(Paused):
                controller.evaluator.wait()
