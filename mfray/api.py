"""The Python entry points."""

import signal
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from mfray.errors import InputError
from mfray.interruption.options import PolicyOptions
from mfray.methods.options import MethodOptions
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem
from mfray.results.result import Result
from mfray.results.saved import read_result
from mfray.run import launching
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
    warm_start: launching.PathName | None = None,
    callback: Callback | None = None,
) -> Result:
    """Optimise a problem, or a study with the given arguments in place of its own.

    The run is kept in `out`, by default runs/NAME-NNN. `callback(result)` is called in this
    process as evaluations come in, and stops the run by returning true. Bad input raises a
    `ValueError`. Ctrl-C leaves a resumable run and then raises `KeyboardInterrupt`.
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
        work, callback, workers=workers, address=address, backend=backend, warm_start=warm_start
    )


def resume(
    path: launching.PathName,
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
    warm_start: launching.PathName | None = None,
    callback: Callback | None = None,
) -> Result:
    """Go on with a run that ended or was killed. `budget` replaces its own, as a new total.

    A run folder stores no code. In a new process, give `problem` again if its simulators are
    lambdas or closures. It may differ in bounds, objectives, constraints, timeouts and resources.
    Likewise, give `method` again if it holds objects of your own. With `retry_failed`, the
    evaluations that have failed run again first.
    """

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

    work = partial(launching.resume, path, change, out, retry_failed=retry_failed)
    return _call(
        work, callback, workers=workers, address=address, backend=backend, warm_start=warm_start
    )


def open_run(path: launching.PathName) -> Result:
    """The result of a run so far, whether it is live or has ended."""
    return read_result(RunFolder.existing(path))


def _call(
    work: Callable[[launching.LaunchOptions], Result], callback: Callback | None, **how: Any
) -> Result:
    last_seen = (0.0, 0)

    def watch(result: Result) -> bool:
        nonlocal last_seen
        if callback is None or (result.cost, result.interrupted) == last_seen:
            return False
        last_seen = (result.cost, result.interrupted)
        return bool(callback(result))

    with StopSignals() as signals:
        result = work(launching.LaunchOptions(signals=signals, watcher=watch, **how))
    if signals.received:
        signal.raise_signal(signals.received)  # now for the caller's own handler
    for text in result.notes + [result.message] * (result.status == "error"):
        warnings.warn(text, stacklevel=3)
    return result
