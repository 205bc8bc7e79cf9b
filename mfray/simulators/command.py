"""Calling a command simulator, inside a supervisor."""

import contextlib
import errno
import functools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

from mfray.errors import SimulatorFailure
from mfray.simulators import answers
from mfray.simulators.brought import OwnFiles
from mfray.simulators.environment import environment_for
from mfray.simulators.extraction import extracted
from mfray.simulators.failure_patterns import Watch
from mfray.simulators.following import SECONDS_BETWEEN_LOOKS, Follower
from mfray.simulators.invocation import LOGS, Invocation, failing_to
from mfray.simulators.jobs import Job, Reply, Rule, SimulatorSpec, TryLater
from mfray.simulators.monitor import Monitor
from mfray.simulators.processes import Descendants, describe_exit
from mfray.simulators.restart_files import RestartFiles

_SECONDS_TO_EXIT = 2.0  # after failed_if has matched, for a command with retry_exit_codes


@contextlib.contextmanager
def _folder_for(job: Job) -> Iterator[Path]:
    if job.folder is not None:
        with failing_to("make its folder"):
            os.makedirs(job.folder, exist_ok=True)
        yield Path(job.folder)
        return
    with tempfile.TemporaryDirectory(prefix="mfray-", ignore_cleanup_errors=True) as name:
        yield Path(name)


class CommandCaller:
    """A caller that runs the command once per job, in a fresh folder and without a shell."""

    def __init__(self, spec: SimulatorSpec, monitor: Monitor, descendants: Descendants) -> None:
        self._common_spec = self._spec = spec
        self._monitor = monitor
        self._descendants = descendants

    def call(self, job: Job) -> Generator[Reply, None, None]:
        """Run the job and yield its replies. No process outlives the generator."""
        spec = self._spec = self._common_spec.for_job(job)
        with _folder_for(job) as folder, self._whole_output(folder) as printed:
            invocation = Invocation(spec)
            inherited = invocation.prepare(job, folder)
            names = {each.file for each in (*spec.failed_if, *spec.failed_unless)}
            names |= {rule.file for rule in self._rules}
            with failing_to("read its files"):
                files = OwnFiles(folder, set(filter(None, names)))
                restart_files = RestartFiles(folder, spec.restart_files, inherited)
            follower = Follower(spec, spec.progress, files, printed) if spec.progress else None
            with contextlib.closing(files):
                watch = Watch(spec, self._monitor, files)
                code = yield from self._run(invocation, job, folder, watch, follower)
                if code in spec.retry_exit_codes:
                    raise TryLater(code)
                with failing_to("read its output"):
                    watch.finish()
                yield from self._reports(watch, follower, ended=True)
                if code not in spec.ok_exit_codes:
                    raise SimulatorFailure(f"the command ended with {describe_exit(code)}")
                watch.require_matches()
                if follower or not spec.progressive:
                    answer = self._answer(invocation, files, printed, code)
                    with failing_to("keep its restart files"):
                        restart_files.pack()
                    yield from follower.rest(answer) if follower else [answer]

    @property
    def _rules(self) -> list[Rule]:
        return [*self._spec.rules, *filter(None, [self._spec.progress])]

    def _run(
        self,
        invocation: Invocation,
        job: Job,
        folder: Path,
        watch: Watch,
        follower: Follower | None,
    ) -> Generator[Reply, None, int]:
        """Yield the reports that come while the command runs, and return its exit code."""
        process = self._start(invocation, job, folder)
        try:
            while (code := self._descendants.exit_code(process.pid)) is None:
                is_following = follower and follower.marks
                self._monitor.wait(
                    at_most=SECONDS_BETWEEN_LOOKS if is_following else watch.interval
                )
                watch.look_when_due()
                yield from self._reports(watch, follower, ended=False)
        except SimulatorFailure:
            if (code := self._retry_code(process.pid)) is None:
                raise
        finally:
            if self._descendants.exit_code(process.pid) is None:
                self._descendants.terminate_all(self._spec.grace, self._monitor.drain)
            self._descendants.kill_all()
            process.returncode = 0  # reaped above; keeps Popen from waiting on a reused id
            if job.folder is not None:
                self._save_logs(folder)
        return code

    def _retry_code(self, pid: int) -> int | None:
        """A solver may print FATAL for want of a licence, just before it asks to be tried later."""
        codes, deadline = self._spec.retry_exit_codes, time.monotonic() + _SECONDS_TO_EXIT
        while codes and self._descendants.exit_code(pid) is None and time.monotonic() < deadline:
            self._monitor.wait(at_most=0.05)
        code = self._descendants.exit_code(pid)
        return code if code in codes else None

    @contextlib.contextmanager
    def _whole_output(self, folder: Path) -> Iterator[Path]:
        """A file with all of standard output, where `read` searches that."""
        if all(rule.file for rule in self._rules):
            yield Path(os.devnull)
            return
        with (
            failing_to("keep its output"),
            tempfile.NamedTemporaryFile(dir=folder.parent, buffering=0) as file,
        ):
            self._monitor.stdout.listeners.append(file.write)
            try:
                yield Path(file.name)
            finally:
                self._monitor.stdout.listeners.remove(file.write)

    def _answer(self, invocation: Invocation, files: OwnFiles, printed: Path, code: int) -> Reply:
        spec = self._spec
        with failing_to("read its output"):
            found = extracted(spec.rules, files, printed, spec.missing_above)
        if not (others := spec.without(found.outputs)).outputs:
            return found
        reply = self._usual_answer(invocation, files.folder, others, code)
        return found._replace(outputs=reply.outputs | found.outputs, gradients=reply.gradients)

    def _usual_answer(
        self, invocation: Invocation, folder: Path, spec: SimulatorSpec, code: int
    ) -> Reply:
        stdout = self._monitor.stdout
        try:
            if invocation.results_file:
                return invocation.answer_in(folder, spec)
            return answers.from_bytes(stdout.kept, spec, is_cut=stdout.is_cut)
        except SimulatorFailure as failure:
            if code and self._spec.dakota:  # which was forgiven, but is the likely cause
                text = f"the command ended with {describe_exit(code)}, and {failure}"
                raise SimulatorFailure(text) from None
            raise

    def _start(self, invocation: Invocation, job: Job, folder: Path) -> "subprocess.Popen[bytes]":
        arguments = invocation.arguments(job, folder)
        environment = environment_for(self._spec, job)
        start: Callable[[list[str]], subprocess.Popen[Any]] = functools.partial(
            subprocess.Popen,
            cwd=folder,
            env=environment | invocation.environment(environment["PATH"], folder),
            stdin=subprocess.DEVNULL,
            stdout=self._monitor.stdout.write_end,
            stderr=self._monitor.stderr.write_end,
            start_new_session=True,
        )
        try:
            return start(arguments)
        except OSError as error:
            if self._spec.dakota and error.errno == errno.ENOEXEC:
                # A script without #!. Dakota starts it by execvp, and so does nice.
                return start(["nice", "-n0", "--", *arguments])
            cause = f"cannot start {arguments[0]}: {error.strerror}"
            raise SimulatorFailure(cause + _hint(error, folder / arguments[0])) from None

    def _reports(self, watch: Watch, follower: Follower | None, *, ended: bool) -> Iterator[Reply]:
        if follower:
            for report in follower.reports(has_ended=ended):
                watch.look()
                yield report
        elif self._spec.progressive:
            for line in self._monitor.stdout.new_lines(ended=ended):
                if (outputs := answers.from_report(line, self._spec)) is not None:
                    watch.look()
                    yield answers.printed(outputs, line, self._spec)

    def _save_logs(self, folder: Path) -> None:
        """A kept folder has room for more of the output than the journal."""
        for name, stream in zip(LOGS, (self._monitor.stdout, self._monitor.stderr), strict=True):
            stream.drain()
            if stream.kept:
                with contextlib.suppress(OSError), open(folder / name, "xb") as file:
                    file.write(stream.kept)


def _hint(error: OSError, program: Path) -> str:
    """The system's words mislead where the program is a script that is right there."""
    if not os.path.isfile(program):
        return ""
    hints = {
        errno.EACCES: ". Make it executable with chmod +x, or put its interpreter before it",
        errno.ENOEXEC: ". A script needs a first line such as #!/bin/sh",
        errno.ENOENT: ". Its #! line names a missing interpreter, or ends in Windows' CRLF",
    }
    return hints.get(error.errno or 0, "")
