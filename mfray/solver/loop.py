"""The solver's loop: one launch of a run, from opening the journal to the result."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

from mfray.backends.base import Backend
from mfray.backends.workspace import DISK_FULL
from mfray.engine.evaluator import Evaluator
from mfray.engine.history import History
from mfray.engine.kept_folders import KeptFolders
from mfray.engine.left_folders import LeftFolders
from mfray.errors import STOPPED, RunEnded, RunError
from mfray.formats.nomad import cache
from mfray.interruption import hierarchical
from mfray.interruption.controller import Controller
from mfray.interruption.options import Hierarchical
from mfray.methods.dispatch import prepare_policy, run_method
from mfray.methods.options import MethodOptions
from mfray.records import Reading
from mfray.results.result import Result, RunState, summarise
from mfray.results.saved import RUNNING, save_result
from mfray.simulators.jobs import SimulatorSpec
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


def optimise(study: Study, controller: Controller) -> str:
    """The usual task: prepare the policy and run the method."""
    evaluator = controller.evaluator
    evaluator.check()
    if not evaluator.running:
        evaluator.check_budget_left()
    for warning in warnings_about(study):
        evaluator.metadata.note(warning, warning)
    if study.method.uses_policy(study.problem):
        controller.policy = prepare_policy(study.interruption, controller)
    elif isinstance(study.interruption, Hierarchical):
        text = "This method chooses its own fidelities, so the hierarchical policy is not used."
        evaluator.metadata.note("policy", text)
    steered = evaluator.metadata.state("rejudged")
    if evaluator.metadata.is_steered and controller.policy.is_adaptive and not steered.load():
        controller.rejudge()
        steered.save(True)
    return run_method(study.method.loaded(study.here), controller)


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
            known = journal.get("study")  # a solver that starts again finds the changes made
            for key, value in (launch.changes | {"result": None, "ending": None}).items():
                journal.put(key, value)
            steering.record(journal, launch.changed * (journal.get("study") != known))
            journal.commit()
            folder.result_path.unlink(missing_ok=True)
            study = stored_study.load(folder, journal).replace(method=launch.method)
            with contextlib.closing(make_backend(study)) as backend:
                solver = Solver(study, journal, backend, watcher, folder.name)
                solver.onlookers = Onlookers(folder, solver.evaluator)
                history = solver.evaluator.history
                solver.evaluator.left_folders = LeftFolders(folder.chains_path, history)
                kept = solver.keep_folders_in(folder.evaluations_path)
                result = solver.run(launch.task)
            if study.nomad_cache and launch.task is optimise:
                result = _fill_cache(study, history, result)
            kept.tidy()  # the last ones arrive while the backend closes
            save_result(folder, result)
            for path in (folder.live_path, folder.stop_path):
                path.unlink(missing_ok=True)
    except (StorageError, OSError) as error:
        raise RunError(
            f"The run broke off: {error}. What was recorded is safe in {folder.name}, "
            "and mfray resume goes on with it."
        ) from None
    return result


def _fill_cache(study: Study, history: History, result: Result) -> Result:
    try:
        cache.add_points(study.here / str(study.nomad_cache), study.problem, history.points)
    except OSError as error:
        note = f"Cannot write {study.nomad_cache}: {error.strerror}."
        return replace(result, notes=[*result.notes, note])
    return result


def solve_in_memory(
    study: Study, backend: Backend, watcher: Watcher = lambda _: False
) -> tuple[Result, History]:
    """The result and history of a run that keeps no folder, as on the simulated clock."""
    with Journal.blank() as journal, contextlib.closing(backend):
        solver = Solver(study, journal, backend, watcher, run="")
        return solver.run(optimise), solver.evaluator.history


class Solver:
    """An evaluator whose progress is saved, and shown to a watcher, as a task goes on."""

    def __init__(
        self, study: Study, journal: Journal, backend: Backend, watcher: Watcher, run: str
    ) -> None:
        assert study.seed is not None
        self._study, self._journal, self._watcher, self._run = study, journal, watcher, run
        settings = {"seed": study.seed, "max_initial_failures": study.max_initial_failures}
        self.evaluator = Evaluator(study.problem, study.budget, journal, backend, **settings)
        self.evaluator.on_tick, self.evaluator.on_reading = self._tick, self._see
        self._backend = backend
        self.onlookers: Onlookers | None = None
        self._kept: KeptFolders | None = None
        self._fault = ""
        self._saved_at = self._reported_at = -_SAVE_SECONDS
        self._readings_reported = 0

    def keep_folders_in(self, path: Path) -> KeptFolders:
        """Keep evaluations' folders here from now on, as the study asks."""
        history = self.evaluator.history
        self._kept = KeptFolders(path, self._study.keep_folders, history, self._backend)
        return self._kept

    def run(self, task: Task) -> Result:
        """Do the task until it ends in any way, and record the ending and the result."""
        evaluator = self.evaluator
        try:
            controller = Controller(evaluator, self._study.method.space(self._study.problem))
            status, message = "converged", task(self._study, controller)
        except RunEnded as ending:
            status, message = ending.status, ending.message
        except RunError as error:
            status, message = "error", str(error)
        evaluator.drain()
        if status != "stopped" and (stop_reason := evaluator.setup_check.stop_reason(at_end=True)):
            status, message = "error", stop_reason
        self._journal.put("ending", [status, message])
        result = self._result((status, message))
        self._save(result)
        return result

    def _result(self, state: RunState) -> Result:
        evaluator = self.evaluator
        history, metadata, seconds = evaluator.history, evaluator.metadata, evaluator.seconds
        result = summarise(self._study, history, metadata, state, seconds, self._run)
        passing = [*self._backend.notes.values()]  # true only now, so not in the metadata
        if state is RUNNING and (warning := evaluator.setup_check.warning()):
            passing.append(warning)
        return replace(result, notes=[*result.notes, *passing]) if passing else result

    def _save(self, result: Result) -> None:
        self._journal.put("seconds", result.seconds)
        self._journal.put("result", result.as_json())
        self._journal.flush_to_disk()

    def _see(self, reading: Reading) -> None:
        if self._kept is not None:
            self._kept.see(reading)
        if self.onlookers is not None:
            self.onlookers.see(reading)
        if reading.status == "lost" and reading.error.startswith(DISK_FULL):
            self._fault = (
                f"The run broke off: on {reading.node or 'a node'}, {reading.error}. "
                "Make room, and mfray resume goes on with it."
            )

    def _tick(self) -> None:
        if self._fault:
            raise RunError(self._fault)
        now, readings = time.monotonic(), self.evaluator.history.statuses.total()
        if readings == self._readings_reported and now - self._reported_at < _REPORT_SECONDS:
            return
        self._readings_reported, self._reported_at = readings, now
        result = self._result(RUNNING)
        if now - self._saved_at >= _SAVE_SECONDS:
            self._saved_at = now
            self._save(result)
            if self.onlookers is not None:
                self.onlookers.show(result)
                self.onlookers.heed()
            if self._kept is not None:
                self._kept.tidy()
        if self._watcher(result):
            raise RunEnded("stopped", STOPPED)
