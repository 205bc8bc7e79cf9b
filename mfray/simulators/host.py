"""The process in which a user's function or FMU is loaded and called."""

import contextlib
import ctypes
import faulthandler
import inspect
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Generator, Iterator
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from mfray.errors import SimulatorFailure
from mfray.simulators import answers, user_code
from mfray.simulators.jobs import Job, Reply, SimulatorSpec

_OUR_FILES = (__file__, user_code.__file__)
_OFFERED = ("fidelity", "seed", "at")


def serve(supervisor: Connection, spec: SimulatorSpec, environment: dict[str, str]) -> NoReturn:
    """Answer jobs until the supervisor hangs up. Called in a fresh fork of the supervisor."""
    try:
        try:
            _become_users_process(spec, environment)
            answers_to = answering(spec)
        except BaseException as error:
            supervisor.send(
                ("error", f"cannot load the {'FMU' if spec.fmu else 'function'}: {_cause(error)}")
            )
            os._exit(1)
        supervisor.send(("ready", None))
        libc = ctypes.CDLL(None)
        while True:
            job = supervisor.recv()
            try:
                if job.folder is not None:
                    os.chdir(job.folder)
                with contextlib.closing(answers_to(job)) as reports:
                    for report in reports:
                        supervisor.send(("answer", report))
                        if spec.progressive and supervisor.recv() == "close":
                            break
                reply: tuple[str, object] = ("done", "")
            except BaseException as error:
                if isinstance(error, SystemExit) and error.code in spec.retry_exit_codes:
                    reply = ("later", error.code)
                else:
                    reply = ("error", _cause(error))
            sys.stdout.flush()
            sys.stderr.flush()
            libc.fflush(None)  # or what a compiled solver printed would count for a later call
            supervisor.send(reply)
    finally:
        os._exit(1)


def _become_users_process(spec: SimulatorSpec, environment: dict[str, str]) -> None:
    os.setsid()
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.clear()
    os.environ.update(environment)
    # Line buffering keeps what was printed before a crash.
    sys.stdout = open(1, "w", buffering=1, errors="replace", closefd=False)  # noqa: SIM115
    enter_study_folder(spec)


def enter_study_folder(spec: SimulatorSpec) -> None:
    """Set this process up as if Python had been started in the study's folder."""
    faulthandler.enable()
    sys.argv = [""]
    sys.path[:0] = [spec.here, *spec.import_path]
    os.chdir(spec.here)


def answering(spec: SimulatorSpec) -> Callable[[Job], Generator[Reply, None, None]]:
    """What gives a job's replies, with the function or FMPy loaded."""
    if spec.fmu:
        from mfray.simulators.fmu.caller import FmuCaller  # FMPy is an extra

        return FmuCaller(spec).answers
    return Caller(load(spec), spec).answers


def load(spec: SimulatorSpec) -> Callable[..., Any]:
    """The user's function, unpickled or imported."""
    if isinstance(spec.function, bytes):
        return pickle.loads(spec.function)  # type: ignore[no-any-return]
    reference = str(spec.function)
    function = user_code.named_in(user_code.module_of(reference, spec.here), reference)
    if not callable(function):
        raise SimulatorFailure(f"{reference} is not a function")
    return function  # type: ignore[no-any-return]


def _parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """Which of `fidelity`, `seed` and `at` it takes, and whether each has a default."""
    try:
        extra = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # some compiled functions have no signature
        return {}
    taken = {p.name: p.default is not p.empty for p in extra if p.name in _OFFERED}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in extra):
        return {"fidelity": False, "seed": False, "at": True} | taken
    return taken


class Caller:
    """A wrapper that gives a function the arguments that it takes, and reads what it returns."""

    def __init__(self, function: Callable[..., Any], spec: SimulatorSpec) -> None:
        self._function, self._spec = function, spec
        self._parameters = _parameters(function)

    def answers(self, job: Job) -> Generator[Reply, None, None]:
        """Call the function and yield its reply, or one per fidelity if it is progressive."""
        spec = self._spec.for_job(job)
        offered = {"fidelity": spec.fidelity_for(job), "seed": job.seed, "at": spec.at}
        for name in ("fidelity", "at"):
            if offered[name] in (None, {}) and self._parameters.get(name):
                del offered[name]  # so that the function's own default stands
        keywords = {name: offered[name] for name in self._parameters if name in offered}
        returned = self._function(spec.values_for(job, active_only=True), **keywords)
        if not spec.progressive:
            if inspect.isgenerator(returned):
                raise SimulatorFailure("the function yields: declare it with progressive = true")
            yield answers.returned(returned, spec)
            return
        if not isinstance(returned, Iterator):
            raise SimulatorFailure("a progressive function must yield once per fidelity")
        try:
            for report in returned:
                yield answers.returned(report, spec)
        finally:
            if inspect.isgenerator(returned):
                returned.close()


def _cause(error: BaseException) -> str:
    """One line for the record. The user's part of the traceback goes to the log."""
    if isinstance(error, SimulatorFailure):
        return str(error)
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_code.co_filename in _OUR_FILES:
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames)
    return f"{type(error).__name__}: {error}"[:1000].encode(errors="replace").decode()
