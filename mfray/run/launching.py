"""Starting and resuming runs, in the user's process."""

import contextlib
import math
import os
import secrets
import shutil
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psutil

from mfray.backends.machine import usable_cpus
from mfray.backends.serial import SerialBackend
from mfray.engine.findings import Findings
from mfray.errors import InputError, RunError, under_key
from mfray.methods.sweep.options import Sweep
from mfray.problem import schema
from mfray.problem.problem import Problem
from mfray.queues.book import listing
from mfray.queues.trial import check_queues
from mfray.results.result import Result
from mfray.run import warm_start
from mfray.run.specs import specs_for
from mfray.run.warm_start import Source, WarmStart
from mfray.simulators.jobs import SimulatorSpec
from mfray.solver.loop import Launch, Task, Watcher, optimise, solve_in_folder
from mfray.solver.signals import StopSignals
from mfray.storage.folder import RunFolder
from mfray.storage.job_paths import refuse_job_copy
from mfray.storage.journal import Journal, StorageError
from mfray.study import steering, stored_study
from mfray.study.command_validation import rounding_formats
from mfray.study.study import Study

PathName = str | os.PathLike[str]
_Specs = dict[str, SimulatorSpec]


@dataclass(frozen=True, kw_only=True)
class LaunchOptions:
    """Where and how one launch runs. Only a warm start's rows are stored with the run."""

    signals: StopSignals
    watcher: Watcher
    workers: int | None = None
    address: str | None = None
    backend: str = "ray"
    warm_start: "Source | None" = None
    can_resume: bool = True  # else no batch job may be left for later

    def __post_init__(self) -> None:
        schema.checked(Literal["ray", "serial"], self.backend, "backend")
        schema.checked(schema.Count | None, self.workers, "workers")
        if self.address and self.backend == "serial":
            raise InputError("the serial backend uses no cluster. Drop one of them.", ["address"])

    @property
    def _finds_its_own_ray(self) -> bool:
        callers_own = "ray" in sys.modules and sys.modules["ray"].is_initialized()
        return self.backend == "ray" and not callers_own

    @property
    def cluster(self) -> str | None:
        """The address to connect to. `ray job submit` gives it through the environment."""
        address = self.address or os.environ.get("RAY_ADDRESS")
        return address if self._finds_its_own_ray and address not in ("", "local") else None

    @property
    def starts_ray(self) -> bool:
        """Whether the launch starts a local Ray of its own."""
        return self._finds_its_own_ray and not self.cluster


def start(
    study: Study, out: PathName | None, options: LaunchOptions, task: Task = optimise
) -> Result:
    """Begin a run of the study in a fresh folder, and return its result."""
    if study.seed is None:
        study = study.replace(seed=secrets.randbelow(2**31))
    specs, prior = _prepare(study, options)
    folder = RunFolder.fresh(out, study.name)
    with folder.live():
        RunFolder.fresh(folder.name, study.name)  # another process may have been quicker
        meta = stored_study.description(folder, study)
        _begin_journal(folder, lambda path: Journal.create(path, meta))
        try:
            launch = Launch(folder, task, specs, options.workers, study.method, {})
            return _launch(study, launch, options, prior)
        except InputError:
            folder.discard()
            raise


def resume(
    path: PathName,
    change: Callable[[Study], Study],
    out: PathName | None,
    options: LaunchOptions,
    *,
    retry_failed: bool = False,
) -> Result:
    """Go on with a run under its study as `change` returns it; with `out`, in a copy."""
    folder = RunFolder.existing(path)
    refuse_job_copy(path if out is None else out)
    copies = out is not None and Path(out).resolve() != folder.path.resolve()
    with folder.reading(recovers=copies) as journal:
        stored = stored_study.load(folder, journal)
    study = steering.keeping_noise(stored, change(stored).with_measurements_reread())
    changed = steering.changes_between(stored, study)
    study = stored_study.with_functions(study, folder.path)
    specs, prior = _prepare(study, options)
    if copies:
        if folder.is_live:
            raise folder.taken()
        folder = _copy(folder, out, study)
    with folder.live():
        changes = stored_study.description(folder, study)
        launch = Launch(
            folder, optimise, specs, options.workers, study.method, changes, changed, retry_failed
        )
        return _launch(study, launch, options, prior)


def _copy(original: RunFolder, out: PathName | None, study: Study) -> RunFolder:
    if any(job["state"] not in ("ended", "cancelled") for job in listing(original.jobs_path)):
        text = "it has batch jobs under way, which report only to this folder."
        remedy = "Resume it without --out, or cancel them with mfray stop."
        raise InputError(f"{text} {remedy}", source=original.name)
    with original.reading(recovers=True) as journal:
        folder = RunFolder.fresh(out, study.name)
        _begin_journal(folder, journal.copy_to)
    with contextlib.suppress(OSError):  # then their evaluations run again
        shutil.copytree(original.jobs_path, folder.jobs_path, symlinks=True)
    return folder


def _begin_journal(folder: RunFolder, write: Callable[[Path], None]) -> None:
    try:
        write(folder.journal_path)
    except (StorageError, OSError) as error:
        folder.discard()
        raise RunError(f"Cannot start the journal in {folder.name}: {error}.") from None


def _prepare(study: Study, options: LaunchOptions) -> tuple[_Specs, WarmStart | None]:
    """The specs and any warm start, after every check that needs no Ray. Nothing is written."""
    for name, simulator in study.problem.layout.declared["simulators"].items():
        if simulator.external:
            text = "someone else runs it. Use mfray ask and mfray tell, or mfray.Optimizer."
            raise InputError(text, ["simulators", name, "external"])
    with under_key("method"):
        study.method.loaded(study.here).check(study.problem)
        study.method.check_budget(study.problem, study.budget)
    if not study.here.is_dir():
        raise InputError(
            f"the study's folder, {study.here}, is gone. Put it back first. If the run began as "
            "a job, resume it from the folder that was that job's --working-dir."
        )
    check_queues(study.problem, study.here)
    stored_study.check_queued_functions(study)
    if options.starts_ray or options.backend == "serial":
        study.problem.check_one_node()
    if options.starts_ray:
        cpus = local_cpus(study.problem, options.workers)
        # GPUs are counted by Ray, and checked once it has started.
        offered = {"CPU": cpus, "memory": psutil.virtual_memory().total, "GPU": float("inf")}
        study.problem.check_resources(offered)
    specs = specs_for(study, local=options.starts_ray or options.backend == "serial")
    Findings(formats=rounding_formats(study)).applied_to(study.problem)  # which may refuse them
    source = options.warm_start
    if isinstance(study.method, Sweep):
        if source is not None:
            raise InputError("a sweep takes none. Name a table as method.design.", ["warm_start"])
        source = study.method.table and study.here / study.method.table
    return specs, None if source is None else warm_start.read(source, study)


def local_cpus(problem: Problem, workers: int | None) -> int:
    """The CPUs that a local Ray is given: more than there are, if the user asks for that."""
    cpus = usable_cpus()
    if workers is None or workers <= cpus or problem.queued_stages:  # then it counts jobs too
        return cpus
    largest = max(problem.resources_of(stage).cpus for stage in problem.stages)
    return max(cpus, math.ceil(workers * largest))


def _launch(
    study: Study, launch: Launch, options: LaunchOptions, prior: WarmStart | None
) -> Result:
    for left in (launch.folder.stop_path, launch.folder.live_path):  # by a launch that was killed
        left.unlink(missing_ok=True)
    if prior is not None:
        with launch.folder.writing() as journal:
            prior.enter(journal)
            journal.commit()
    stored_study.remember_functions(study, launch.folder.path)
    raised: list[BaseException] = []

    def watch(result: Result) -> bool:
        """An error in the user's callback stops the run in good order, and is raised afterwards."""
        try:
            return bool(raised or options.signals.received or options.watcher(result))
        except BaseException as error:
            raised.append(error)
            return True

    def leave_jobs(number: int) -> None:
        """SIGTERM comes from a shutdown, a time limit or `kill`, and must not cost hours."""
        if number == signal.SIGTERM and options.can_resume and launch.folder.jobs_path.exists():
            with contextlib.suppress(OSError):
                launch.folder.ask_to_stop("detach")

    options.signals.on_signal = leave_jobs
    if options.signals.received:
        leave_jobs(options.signals.received)
    if options.backend == "serial":
        result = solve_in_folder(launch, lambda _: SerialBackend(launch.specs), watch)
    else:
        from mfray.actors.driver import solve_on_ray

        cpus = local_cpus(study.problem, options.workers) if options.starts_ray else None
        result = solve_on_ray(study.problem, launch, watch, options.signals, options.cluster, cpus)
    if raised:
        raise raised[0]
    return result
