"""Calling an FMU, inside a function's host.

Each evaluation loads the FMU's library in a fork of the host. So none sees what another has left
in static variables, and a crash does not cost the imports again.
"""

import contextlib
import ctypes
import faulthandler
import functools
import multiprocessing
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Generator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import fmpy

from mfray.errors import SimulatorFailure
from mfray.problem.placeholders import fill
from mfray.simulators.environment import placeholder_values
from mfray.simulators.fingerprints import digest_of
from mfray.simulators.fmu import signals, simulation
from mfray.simulators.fmu.experiment import experiment_for
from mfray.simulators.fmu.model import Model
from mfray.simulators.invocation import failing_to
from mfray.simulators.jobs import Job, Reply, SimulatorSpec
from mfray.simulators.processes import describe_exit


class FmuCaller:
    """What `host.Caller` is for a function."""

    def __init__(self, spec: SimulatorSpec) -> None:
        self._spec = spec

    def answers(self, job: Job) -> Generator[Reply, None, None]:
        """Simulate, and yield the reply."""
        spec, options = self._spec.for_job(job), self._spec.fmu
        assert options is not None
        if spec.fitted and not spec.outputs:  # a case without measurements
            yield Reply({}, {})
            return
        placeholders = placeholder_values(spec, job)
        # Beside the evaluations' folders, in the scratch folder that goes even after a kill.
        scratch = Path(job.folder).parent if job.folder else Path.cwd()
        with failing_to("read its files"):
            path = Path(spec.here, fill(options.file, placeholders))
            folder = _unpacked(path, scratch)
            model, inputs = _model(path, folder), {signals.TIME: list[float]()}
            if options.signals:
                table = Path(spec.here, fill(options.signals, placeholders))
                inputs = _signals(table, model, _stamp(table))
        given = spec.values_for(job, active_only=True)
        values: dict[str, Any] = {name: each for name, each in given.items() if model.takes(name)}
        values |= {name: fill(text, placeholders) for name, text in options.parameters.items()}
        experiment, starts = experiment_for(spec, model, job.level), model.start_values(values)

        def simulate() -> Reply:
            names = simulation.names_read(spec)
            found = simulation.simulate(folder, model, experiment, starts, inputs, names)
            return simulation.reply_from(found, spec, model, experiment.stop)

        yield self._in_fork(simulate)

    def _in_fork(self, simulate: Callable[[], Reply]) -> Reply:
        ours, theirs = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.get_context("fork").Process(target=_send, args=(simulate, theirs))
        child.start()
        theirs.close()
        answer: Reply | SimulatorFailure | None = None
        with ours, contextlib.suppress(EOFError):
            answer = ours.recv()
        child.join()
        if isinstance(answer, Reply):
            return answer
        if child.exitcode in self._spec.retry_exit_codes:
            sys.exit(child.exitcode)
        ending = describe_exit(child.exitcode or 0)
        raise answer or SimulatorFailure(f"the FMU ended its process with {ending}")


def _send(simulate: Callable[[], Reply], host: Connection) -> None:
    faulthandler.disable()  # FMPy's frames would push the FMU's own words out of the log
    try:
        answer: Reply | SimulatorFailure = simulate()
    except SimulatorFailure as failure:
        answer = failure
    sys.stdout.flush()
    ctypes.CDLL(None).fflush(None)
    host.send(answer)


def _stamp(path: Path) -> str:
    """A text that differs for another file, or after an edit."""
    status = path.stat()
    return digest_of(repr((path, status.st_size, status.st_ctime_ns, status.st_ino)).encode())


def _unpacked(path: Path, scratch: Path) -> Path:
    """The FMU's files, which all hosts with this scratch folder share."""
    folder = scratch / f"fmu-{_stamp(path)}"
    if not folder.is_dir():
        draft = tempfile.mkdtemp(dir=scratch)
        try:
            fmpy.extract(path, draft)
            with contextlib.suppress(OSError):  # another host was first
                os.rename(draft, folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return folder


@functools.lru_cache(maxsize=16)
def _model(path: Path, _version: Path) -> Model:
    return Model(path)


@functools.lru_cache(maxsize=64)
def _signals(path: Path, model: Model, _version: str) -> signals.Signals:
    return signals.read(path, model)
