"""Inside a job: run its evaluation under a supervisor, and report into the job's folder."""

import contextlib
import os
import signal
import time
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

import psutil

from mfray.backends.workspace import lost_if_disk_full
from mfray.queues.files import SIGNALLED, JobFolder, Report
from mfray.queues.inputs import edited_files
from mfray.queues.schedulers import SCHEDULERS
from mfray.queues.task import Task
from mfray.simulators import mpi
from mfray.simulators.jobs import Job, Outcome
from mfray.simulators.monitor import Monitor
from mfray.simulators.processes import Descendants
from mfray.simulators.supervisor import Supervisor

# Those with which schedulers end a job. SIGUSR1 is left out: it may only announce a suspension.
_ENDINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2, signal.SIGXCPU)
_LOOK_SECONDS = 0.5  # for a cancel
# A scheduler signals a job's processes one by one. A solver that has been told to end may leave
# an early result, which must not pass for its answer.
_SECONDS_FOR_SIGNAL = 0.3
_SECONDS_TO_WRITE = 60.0


def main(path: str) -> None:
    """Run the task in this folder, unless another copy of the job has begun with it."""
    folder = JobFolder(Path(path))
    try:
        folder.claim.mkdir()
    except FileExistsError:
        return
    _JobRunner(folder, Task.read(folder)).run()


class _JobRunner:
    def __init__(self, folder: JobFolder, task: Task) -> None:
        self._folder, self._task = folder, task
        self._scheduler = SCHEDULERS[task.scheduler]
        started = psutil.Process().create_time()  # the script's, which has become this process
        self._report = Report(os.environ.get(self._scheduler.id_variable), mpi.this_host(), started)
        self._signal = ""

    def run(self) -> None:
        for number in _ENDINGS:
            signal.signal(number, self._note_signal)
        signal.signal(signal.SIGUSR1, lambda *_: None)
        self._report.edited = edited_files(self._task.spec, self._task.inputs)
        self._save()
        job = self._task.job
        if not self._await_files():
            error = "the files that it needs have not reached its node"
            return self._finish(Outcome(job.number, job.level, "lost", error=error))
        if self._is_ending():
            return self._finish(Outcome(job.number, job.level, "cancelled"))
        if job.nodes > 1:
            job = replace(job, hosts=tuple(self._scheduler.hosts(os.environ, job.threads)))
        descendants, supervisor = Descendants(), self._start_supervisor()
        try:
            end = self._follow(supervisor, job)
        finally:
            supervisor.close()
            descendants.kill_all()
        time.sleep(_SECONDS_FOR_SIGNAL)
        self._finish(end)

    def _note_signal(self, number: int, _frame: object) -> None:
        if not self._signal:
            self._signal = signal.Signals(number).name
            self._report.signalled_after = time.time() - self._report.started

    def _is_ending(self) -> bool:
        try:
            return bool(self._signal or self._folder.cancel.read_bytes())
        except OSError as error:  # a file server's fault is no cancel, but a removed folder is
            return isinstance(error, FileNotFoundError) and not self._folder.task.exists()

    def _await_files(self) -> bool:
        deadline = time.monotonic() + self._task.latency
        while not (self._folder.has_arrived(self._task.brought) or self._is_ending()):
            if time.monotonic() > deadline:
                return False
            time.sleep(_LOOK_SECONDS)
        return True

    def _start_supervisor(self) -> Connection:
        """It outlasts the scheduler's signals, so that the simulator gets its `grace`."""
        ours, theirs = Pipe()
        if os.fork():
            theirs.close()
            return ours
        ours.close()
        descendants = Descendants()
        try:
            monitor = Monitor(theirs)
            monitor.leave_out_suspensions()
            with contextlib.suppress(EOFError, ConnectionError):
                Supervisor(monitor, self._task.spec, descendants).serve()
        finally:
            descendants.kill_all()
            os._exit(0)

    def _follow(self, supervisor: Connection, job: Job) -> Outcome:
        """Report what a progressive simulator gives on its way, and return how the job ends."""
        level, is_cancelled = job.level, False
        try:
            supervisor.send(job)
            while True:
                if not is_cancelled and (is_cancelled := self._is_ending()):
                    supervisor.send(("cancel", job.number))
                if not supervisor.poll(_LOOK_SECONDS):
                    continue
                outcome: Outcome = supervisor.recv()
                if outcome.final:
                    return outcome
                supervisor.send(("go", job.number))
                time.sleep(_SECONDS_FOR_SIGNAL)
                if not (self._signal or is_cancelled):
                    self._report.outcomes.append(replace(outcome, node=self._report.node))
                    self._save()
                    level += 1
        except (EOFError, ConnectionError):
            return Outcome(job.number, level, "lost", error="its worker died")

    def _finish(self, end: Outcome) -> None:
        job, report = self._task.job, self._report
        level = job.level + len(report.outcomes)
        if self._signal:
            error = f"{SIGNALLED} {self._signal}"
            end = Outcome(job.number, level, "lost", end.seconds, error=error, log=end.log)
        elif end.level != level:  # it has reported after a cancel
            end = Outcome(job.number, level, "cancelled", end.seconds, log=end.log)
        end = lost_if_disk_full(end, [self._folder.path])
        if job.leaves and end.status == "ok":
            report.left = self._folder.sizes()
        report.outcomes.append(replace(end, node=report.node))
        self._save()

    def _save(self) -> None:
        """Hours of work are worth a wait for a file server that does not answer."""
        deadline = time.monotonic() + _SECONDS_TO_WRITE
        while True:
            try:
                return self._folder.save_report(self._report)
            except FileNotFoundError:  # it was cancelled, and its folder has been removed
                return None
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)
