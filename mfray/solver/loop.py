"""The solver's loop: one launch of a run, from opening the journal to the result."""

import contextlib
import os
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from mfray.backends.base import Backend
from mfray.backends.workspace import DISK_FULL
from mfray.engine.donors import Donors
from mfray.engine.evaluator import Evaluator
from mfray.engine.history import History
from mfray.engine.kept_folders import KeptFolders
from mfray.engine.left_folders import LeftFolders
from mfray.engine.rereading import keep_places
from mfray.errors import STOPPED, BeginAgain, RunEnded, RunError
from mfray.formats.nomad import cache
from mfray.interruption import hierarchical
from mfray.interruption.controller import Controller
from mfray.interruption.options import Hierarchical
from mfray.methods.dispatch import prepare_policy, run_method
from mfray.methods.options import MethodOptions
from mfray.methods.sweep.options import Sweep
from mfray.queues.backend import QueueBackend
from mfray.queues.book import listing
from mfray.records import Reading
from mfray.results.from_records import RunState, summarise
from mfray.results.result import Result
from mfray.results.saved import RUNNING, save_result
from mfray.simulators.jobs import SimulatorSpec
from mfray.solver import amendments
from mfray.solver.checks import Checks
from mfray.solver.onlookers import Onlookers
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal, StorageError
from mfray.study import steering, stored_study
from mfray.study.command_validation import warnings_about
from mfray.study.study import Study

_SAVE_SECONDS = 1.0  # how stale `status` may be, and how much a power cut may lose
_REPORT_SECONDS = 0.25
PILOT_DONE = "The Latin hypercube study is done. mfray resume optimises from it."

# The work of a launch. It returns a message when it has converged, or raises RunEnded.
Task = Callable[[Study, Controller], str]
# Sees the run as it goes, and returns true to stop it.
Watcher = Callable[[Result], bool]


@dataclass(frozen=True)
class Launch:
    """All that the solver needs beside the journal."""

    folder: RunFolder
    task: Task
    specs: dict[str, SimulatorSpec]
    workers: int | None
    method: MethodOptions  # the journal's has only the names of users' objects
    changes: dict[str, Any]  # to the journal's description of the study, on a resume
    changed: list[steering.Change] = field(default_factory=list)  # and what differs in it
    retries_failed: bool = False
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    # The user's, for batch jobs. A solver actor has that of its Ray.
    environment: dict[str, str] = field(default_factory=os.environ.copy, repr=False)


def optimise(study: Study, controller: Controller) -> str:
    """The usual task: prepare the policy and run the method."""
    evaluator = controller.evaluator
    evaluator.check()
    # Under uncertainty the answer comes from the models, which can give one without a budget.
    lacks_design = study.problem.uncertain and "design" not in evaluator.metadata.conclusions
    if not (evaluator.running or (lacks_design and evaluator.history.evaluations)):
        evaluator.check_budget_left()
    for warning in warnings_about(study, found_noisy=evaluator.history.findings.repeated):
        evaluator.metadata.note(warning, warning)
    if study.method.uses_policy(study.problem):
        controller.policy = prepare_policy(study.interruption, controller)
    elif isinstance(study.interruption, Hierarchical):
        text = "This method chooses its own fidelities, so the hierarchical policy is not used."
        evaluator.metadata.note("policy", text)
    controller.retry_failures(finishes=study.method.uses_policy(study.problem))
    steered = evaluator.metadata.state("rejudged")
    if evaluator.metadata.is_steered and controller.policy.is_adaptive and not steered.load():
        controller.rejudge()
        steered.save(True)
    method = study.method.loaded(study.here)
    if not study.problem.is_calibration or isinstance(method, Sweep):
        return run_method(method, controller)
    from mfray.methods.calibration.differences import Differences  # loads much of SciPy

    with Differences(evaluator).beside_method():
        return run_method(method, controller)


def pilot_only(study: Study, controller: Controller) -> NoReturn:
    """The task of `mfray pilot`: the Latin hypercube study, and then a stop."""
    assert isinstance(study.interruption, Hierarchical)
    controller.evaluator.budget = study.budget.model_copy(update={"target": None})
    hierarchical.study(study.interruption, controller)
    raise RunEnded("stopped", PILOT_DONE)


def solve_in_folder(
    launch: Launch, make_backend: Callable[[Study], Backend], watcher: Watcher
) -> Result:
    """Do a launch's task as the journal's one writer, and save the result."""
    folder = launch.folder
    try:
        with folder.writing() as journal:
            study = _begin(launch, journal)
            with contextlib.closing(_backend(launch, study, journal, make_backend)) as backend:
                solver = Solver(study, journal, backend, watcher, folder.name)
                solver.work_in(folder, launch.specs)
                result = solver.run(launch.task)
            if study.nomad_cache and launch.task is optimise:
                result = _fill_cache(study, solver.evaluator.history, result)
            result = replace(result, jobs=listing(folder.jobs_path))
            solver.tidy_folders()  # the last ones arrive while the backend closes
            save_result(folder, result)
            for path in (folder.live_path, folder.stop_path):
                path.unlink(missing_ok=True)
    except (StorageError, OSError) as error:
        raise RunError(
            f"The run broke off: {error}. What was recorded is safe in {folder.name}, "
            "and mfray resume goes on with it."
        ) from None
    return result


def _backend(
    launch: Launch, study: Study, journal: Journal, make_backend: Callable[[Study], Backend]
) -> Backend:
    """With batch queues if the study has any, or an earlier launch has left jobs."""
    local, path = make_backend(study), launch.folder.jobs_path
    if not (study.problem.queued_stages or path.exists() or journal.open_jobs()):
        return local
    most = launch.workers or study.max_workers
    return QueueBackend(local, study.problem, launch.specs, path, launch.environment, most)


def _begin(launch: Launch, journal: Journal) -> Study:
    """Enter what the launch changes, and return the study that it runs."""
    is_new = journal.get("launch") != launch.token  # a solver that starts again finds it all done
    if is_new:
        is_refitted = any(key[0] == "fit" for key, _, _ in launch.changed)
        earlier = stored_study.load(launch.folder, journal).problem if is_refitted else None
        for key, value in (launch.changes | {"launch": launch.token}).items():
            journal.put(key, value)
        steering.record(journal, launch.changed)
        if earlier:
            keep_places(journal, earlier, stored_study.load(launch.folder, journal).problem)
    study = stored_study.load(launch.folder, journal).replace(method=launch.method)
    amendments.add_seeds(journal, study)
    amendments.note_formats(journal, study)
    if is_new and launch.retries_failed:
        amendments.take_back_failures(journal, study)
    journal.put("result", None)
    journal.put("ending", None)
    journal.commit()
    launch.folder.result_path.unlink(missing_ok=True)
    return study


def _fill_cache(study: Study, history: History, result: Result) -> Result:
    try:
        cache.add_points(study.here / str(study.nomad_cache), study.problem, history.points)
    except OSError as error:
        note = f"Cannot write {study.nomad_cache}: {error.strerror}."
        return replace(result, notes=[*result.notes, note])
    return result


def _not_retried(history: History) -> str | None:
    pending = history.failures_to_retry()
    text = f"Failed evaluations that are still to run again: {len(pending)}."
    return f"{text} mfray resume with more budget begins with them." if pending else None


def solve_in_memory(
    study: Study, backend: Backend, watcher: Watcher = lambda _: False
) -> tuple[Result, History]:
    """The result and history of a run that keeps no folder, as on the simulated clock."""
    with Journal.blank() as journal, contextlib.closing(backend):
        solver = Solver(study, journal, backend, watcher, run="")
        solver.evaluator.donors = Donors(None, solver.evaluator.history)
        return solver.run(optimise), solver.evaluator.history


class Solver:
    """An evaluator whose progress is saved, and shown to a watcher, as a task goes on."""

    def __init__(
        self, study: Study, journal: Journal, backend: Backend, watcher: Watcher, run: str
    ) -> None:
        assert study.seed is not None
        self._study, self._journal, self._watcher, self._run = study, journal, watcher, run
        self.evaluator = Evaluator(
            study.problem,
            study.budget,
            journal,
            backend,
            seed=study.seed,
            max_initial_failures=study.max_initial_failures,
        )
        self.evaluator.on_tick, self.evaluator.on_reading = self._tick, self._see
        self._backend = backend
        self._folder: RunFolder | None = None
        self._specs: Mapping[str, SimulatorSpec] = {}
        self._onlookers: Onlookers | None = None
        self._kept: KeptFolders | None = None
        self._fault = ""
        self._saved_at = self._reported_at = -_SAVE_SECONDS
        self._readings_reported = 0

    def work_in(self, folder: RunFolder, specs: Mapping[str, SimulatorSpec]) -> None:
        """Keep files in this folder from now on, and watch those of these simulators."""
        self._folder, self._specs = folder, specs
        self._onlookers = Onlookers(folder, self.evaluator)
        history, choice = self.evaluator.history, self._study.keep_folders
        self.evaluator.left_folders = LeftFolders(folder.chains_path, history)
        jobs = [job.evaluation for job in self._journal.open_jobs()]
        in_use = {number for each in jobs for number in (each.number, each.donor or 0)}
        self.evaluator.donors = Donors(folder.restarts_path, history, in_use)
        self._kept = KeptFolders(folder.evaluations_path, choice, history, self._backend)

    def tidy_folders(self) -> None:
        """Remove the kept folders of points that have been beaten."""
        if self._kept is not None:
            self._kept.tidy()

    def run(self, task: Task) -> Result:
        """Do the task until it ends in any way, and record the ending and the result."""
        evaluator = self.evaluator
        self._checks = Checks(self._study, evaluator, self._journal, self._backend, self._specs)
        if task is not optimise:
            self._checks.leave_noise_out()
        if self._checks.has_found_noise(self._study):
            self._reload()
        evaluator.take_up_jobs()
        while (ending := self._attempt(task)) is None:
            self._reload()
        status, message = ending
        if status != "stopped" and (stop_reason := evaluator.setup_check.stop_reason(at_end=True)):
            status, message = "error", stop_reason
        self._journal.put("ending", [status, message])
        warnings = self._backend.settle()
        result = self._result((status, message))
        result = replace(result, notes=[*result.notes, *warnings])
        self._save(result)
        return result

    def _attempt(self, task: Task) -> RunState | None:
        """How the task has ended, or None if it must begin again."""
        try:
            with self._checks.watching():
                space = self._study.method.space(self.evaluator.problem)
                ending = "converged", task(self._study, Controller(self.evaluator, space))
        except BeginAgain:
            return None
        except RunEnded as ended:
            ending = ended.status, ended.message
        except RunError as error:
            ending = "error", str(error)
        return self._after(ending)

    def _after(self, ending: RunState) -> RunState | None:
        """The ending, unless the last checks give the run reason and leave to go on."""
        may_go_on = ending[0] not in ("stopped", "error")
        if may_go_on:
            self.evaluator.keep_only_repeats()
        else:
            self.evaluator.drain()
        try:
            self._checks.finish(may_call=may_go_on)
        except BeginAgain:
            if may_go_on:
                return None
            self._reload()
            return self._after(ending)
        except RunEnded as ended:
            return self._after((ended.status, ended.message))
        except RunError as error:
            return self._after(("error", str(error)))
        return ending

    def _reload(self) -> None:
        """Take up what the checks have found, as a resume would."""
        self._study = self._checks.with_noise(self._study)
        amendments.add_seeds(self._journal, self._study)
        if self._folder is not None:
            amendments.note_formats(self._journal, self._study)
        self._journal.commit()
        self.evaluator.reload(self._study.problem)
        for folders in filter(None, [self.evaluator.left_folders, self._kept]):
            folders.follow(self.evaluator.history)
        if self.evaluator.donors:
            self.evaluator.donors.follow(self.evaluator.history, self.evaluator.in_use)

    def _result(self, state: RunState) -> Result:
        evaluator = self.evaluator
        history, metadata, seconds = evaluator.history, evaluator.metadata, evaluator.seconds
        result = summarise(self._study, history, metadata, state, seconds, self._run)
        passing = [*self._backend.notes.values()]  # true only now, so not in the metadata
        if state is RUNNING:
            passing += filter(None, [evaluator.setup_check.warning(), *self._checks.waits()])
        else:
            passing += filter(None, [_not_retried(history)])
            outlook = self._checks.unchecked_streak() or result.outlook
            sentences = filter(None, [outlook, self._checks.unchecked_noise()])
            result = replace(result, outlook=" ".join(sentences) or None)
        return replace(result, notes=[*result.notes, *passing]) if passing else result

    def _save(self, result: Result) -> None:
        self._journal.put("seconds", result.seconds)
        self._journal.put("result", result.as_json())
        self._journal.flush_to_disk()

    def _see(self, reading: Reading) -> None:
        self._checks.see(reading)
        if self._kept is not None:
            self._kept.see(reading)
        if self._onlookers is not None:
            self._onlookers.see(reading)
        if reading.status == "lost" and reading.error.startswith(DISK_FULL):
            self._fault = (
                f"The run broke off: on {reading.node or 'a node'}, {reading.error}. "
                "Make room, and mfray resume goes on with it."
            )

    def _tick(self) -> None:
        if fault := self._fault or self._backend.fault:
            raise RunError(fault)
        self._checks.review()
        now, readings = time.monotonic(), self.evaluator.history.statuses.total()
        if readings == self._readings_reported and now - self._reported_at < _REPORT_SECONDS:
            return
        self._readings_reported, self._reported_at = readings, now
        result = self._result(RUNNING)
        if now - self._saved_at >= _SAVE_SECONDS:
            self._saved_at = now
            self._save(result)
            if self._onlookers is not None:
                self._onlookers.show(result)
                self._onlookers.heed()
            self.tidy_folders()
        if self._watcher(result):
            if self._onlookers is not None:
                self._onlookers.heed()  # a signal may have asked to leave the jobs
            raise RunEnded("stopped", STOPPED)
