"""The Python entry points."""

import os
import signal
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from mfray.errors import InputError, shown
from mfray.interactive.notebook import NotebookProgress
from mfray.interactive.result import Result
from mfray.interruption.options import PolicyOptions
from mfray.methods.options import MethodOptions
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem
from mfray.results import result as summaries
from mfray.results.saved import read_result
from mfray.run import launching
from mfray.run.warm_start import Source
from mfray.solver.signals import StopSignals
from mfray.storage.folder import RunFolder
from mfray.study.study import Study

Callback = Callable[[Result], object]


def optimize(
    problem: Problem | Study,
    budget: Budget | dict[str, Any] | None = None,
    *,
    method: MethodOptions | str | None = None,
    interruption: PolicyOptions | str | None = None,
    workers: int | None = None,
    seed: int | None = None,
    name: str | None = None,
    max_workers: int | None = None,
    max_initial_failures: int | None = None,
    keep_folders: str | None = None,
    out: launching.PathName | None = None,
    address: str | None = None,
    backend: str = "ray",
    warm_start: "Source | None" = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Result:
    """Optimise a problem, sweep it, or calibrate it against its measurements.

    Ctrl-C leaves a run that can be resumed, and then raises `KeyboardInterrupt`.

    Args:
        problem: A `Problem`, or a `Study` from `load_study`. The other arguments replace a
            study's own.
        budget: When to stop, such as `{"evaluations": 200}` or `{"cost": 50, "time": "2h"}`.
        method: A method's name or its options. By default `"auto"`.
        interruption: The policy that gives up points after cheap fidelities, or `"off"`.
        workers: How many evaluations run at once. By default as many as there is room for.
        seed: Makes the run repeatable. By default a random one, which the result names.
        name: The run's name, for its folder and its report.
        max_workers: The most evaluations at once, where `workers` is not given.
        max_initial_failures: So many failures before any answer end the run with an error.
        keep_folders: Which evaluations' working folders are kept.
        out: The run folder. By default `runs/NAME-NNN`.
        address: A Ray cluster to join. By default a private Ray starts on this machine.
        backend: `"ray"`, or `"serial"` for one evaluation at a time without Ray.
        warm_start: Earlier results to begin with: a result, a DataFrame, a run folder, or a
            table's file.
        callback: Called in this process with the result so far, as evaluations come in. It stops
            the run by returning true.
        progress: Whether a notebook shows the run's progress.

    Returns:
        The result. Its `success` says whether a design meets every constraint.

    Raises:
        ValueError: For bad input, before anything runs.
    """
    if not isinstance(problem, Problem | Study):
        raise InputError(f"found {problem!r:.80}, expected a Problem or load_study(path).")
    if isinstance(problem, Problem):
        given: dict[str, Any] = {"budget": budget, "method": method}
        problem = Study(problem=problem, **{k: v for k, v in given.items() if v is not None})
    study = problem.replace(
        budget=budget,
        method=method,
        interruption=interruption,
        seed=seed,
        name=name,
        max_workers=max_workers,
        max_initial_failures=max_initial_failures,
        keep_folders=keep_folders,
    )
    work = partial(launching.start, study, out)
    return _call(
        work,
        callback,
        progress,
        workers=workers,
        address=address,
        backend=backend,
        warm_start=warm_start,
    )


def resume(
    path: launching.PathName | summaries.Result,
    budget: Budget | dict[str, Any] | None = None,
    *,
    problem: Problem | None = None,
    method: MethodOptions | str | None = None,
    interruption: PolicyOptions | str | None = None,
    workers: int | None = None,
    max_workers: int | None = None,
    max_initial_failures: int | None = None,
    keep_folders: str | None = None,
    retry_failed: bool = False,
    out: launching.PathName | None = None,
    address: str | None = None,
    backend: str = "ray",
    warm_start: "Source | None" = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Result:
    """Go on with a run that has ended or was killed. Nothing that it has evaluated runs again.

    The arguments that are not listed here are those of `optimize`.

    Args:
        path: The run's result, or its folder.
        budget: A new total, which counts what the run has used so far.
        problem: A changed problem. It may differ in bounds, objectives, constraints, timeouts and
            resources. A run folder stores no code, so a new process must also give it if its
            simulators are lambdas or closures.
        method: Another method. A new process must give it if it holds objects of your own.
        retry_failed: Run the evaluations that have failed again first.
        out: Go on in a copy in this folder, and leave the run as it is.

    Returns:
        The result of the whole run.

    Raises:
        ValueError: For bad input, and for the result of a run that has kept no folder.
    """
    folder = _path_of(path)

    def change(stored: Study) -> Study:
        return stored.replace(
            budget=budget,
            problem=problem,
            method=method,
            interruption=interruption,
            max_workers=max_workers,
            max_initial_failures=max_initial_failures,
            keep_folders=keep_folders,
        )

    work = partial(launching.resume, folder, change, out, retry_failed=retry_failed)
    return _call(
        work,
        callback,
        progress,
        workers=workers,
        address=address,
        backend=backend,
        warm_start=warm_start,
    )


def open_run(path: launching.PathName) -> Result:
    """Read the result of a run, whether it is live or has ended.

    Args:
        path: The run folder. Nothing in it is changed.

    Raises:
        ValueError: If the folder holds no run.
    """
    return Result.of(read_result(RunFolder.existing(_path_of(path))))


def _path_of(run: Any) -> launching.PathName:
    if result := summaries.result_in(run):
        return result.folder("Begin a new run with warm_start=result instead").name
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"found {shown(run)}, expected a run's folder or its result.", ["path"])
    return run


def _call(
    work: Callable[[launching.LaunchOptions], summaries.Result],
    callback: Callback | None,
    progress: bool,
    **how: Any,
) -> Result:
    last_seen, display = (0.0, 0), NotebookProgress(is_wanted=progress)

    def watch(result: summaries.Result) -> bool:
        nonlocal last_seen
        display.show(result)
        if callback is None or (result.cost, result.interrupted) == last_seen:
            return False
        last_seen = (result.cost, result.interrupted)
        return bool(callback(Result.of(result)))

    result = None
    try:
        with StopSignals() as signals:
            display.begin()
            result = work(launching.LaunchOptions(signals=signals, watcher=watch, **how))
    finally:
        display.finish(result)
    if signals.received:
        signal.raise_signal(signals.received)  # now for the caller's own handler
    for text in result.notes + [result.message] * (result.status == "error"):
        warnings.warn(text, stacklevel=3)
    return Result.of(result)
