"""The scratch folder in which one process's evaluations run."""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import psutil

from mfray.backends import transfer
from mfray.simulators.jobs import RESTART_FOLDER, Job, Outcome, SimulatorSpec
from mfray.simulators.processes import start_helper
from mfray.storage import drafts
from mfray.storage.drafts import draft_of as draft_of

DISK_FULL = "the disk is full"
_FULL_BYTES = 2**20


class Workspace:
    """A scratch folder, made on first use. Its own process removes it, after a kill too."""

    def __init__(self, grace: float = 0.0) -> None:
        self._grace = grace  # the longest that a simulator may go on after a kill
        self._path: Path | None = None
        self._elsewhere: dict[int, Path] = {}
        self._cleaner: tuple[subprocess.Popen[bytes], Connection] | None = None

    @property
    def path(self) -> Path:
        if self._path is None:
            self._path = Path(tempfile.mkdtemp(prefix="mfray-"))
            self._cleaner = start_helper(__name__, stdout=subprocess.DEVNULL)
            self._cleaner[1].send((self._path, self._grace))
        return self._path

    def folder(self, number: int) -> Path:
        """The folder of this evaluation."""
        return self._elsewhere.get(number) or self.path / str(number)

    def place(self, number: int, folder: Path) -> None:
        """Give an evaluation a folder outside the scratch folder, as one that other nodes see."""
        self._elsewhere[number] = folder

    def with_folder(self, job: Job, spec: SimulatorSpec) -> Job:
        """The job with its folder, if it has one."""
        if not spec.has_folder:
            return job
        if not spec.command:
            self.folder(job.number).mkdir(exist_ok=True)
        return replace(job, folder=str(self.folder(job.number)))

    def lost_if_disk_full(self, outcome: Outcome, spec: SimulatorSpec) -> Outcome:
        """The outcome, but lost if it failed while this folder or the study's was full."""
        if outcome.status not in ("failed", "lost"):
            return outcome
        return lost_if_disk_full(outcome, [self._path or tempfile.gettempdir(), spec.here])

    def release(self, number: int, destination: Path | None) -> None:
        """Move an evaluation's folder to a place on this machine, or else remove it."""
        folder = self._elsewhere.pop(number, None) or self.folder(number)
        if destination is not None and folder.is_dir():
            remove_packed(folder)
            with contextlib.suppress(OSError):  # the record matters more than its folder
                destination.parent.mkdir(exist_ok=True)
                _move(folder, draft_of(destination))
                drafts.rename(draft_of(destination), destination)
            shutil.rmtree(draft_of(destination), ignore_errors=True)
        shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        """Remove the scratch folder, and wait until it has gone."""
        if self._cleaner is not None:
            process, connection = self._cleaner
            with contextlib.suppress(OSError):
                connection.send("nothing runs")
            connection.close()
            process.wait()
            self._path = self._cleaner = None


def lost_if_disk_full(outcome: Outcome, folders: Iterable[Path | str]) -> Outcome:
    """The outcome, but lost if it failed on a full disk, which says nothing about the point."""
    for path in folders if outcome.status in ("failed", "lost") else ():
        if os.access(path, os.W_OK) and shutil.disk_usage(path).free < _FULL_BYTES:
            return replace(outcome, status="lost", error=f"{DISK_FULL} at {path}")
    return outcome


def bring(sources: Iterable[Path], folder: Path, part: str = ".") -> None:
    """Copy what is in these folders, or in a part of each, into one. Raises `OSError`."""
    for source in sources:
        for batch in transfer.batches(transfer.left_in(source, part)):
            transfer.write(folder, batch, transfer.read(source, batch))


def leave(folder: Path, destination: Path, part: str = ".") -> None:
    """Copy a folder, or a part of it, to a place where it appears whole. Raises `OSError`."""
    shutil.rmtree(draft_of(destination), ignore_errors=True)
    bring([folder], draft_of(destination), part)
    put_in_place(destination)


def remove_packed(folder: Path) -> None:
    """Remove the second copy of its restart files from a folder that is to be kept."""
    shutil.rmtree(folder / RESTART_FOLDER, ignore_errors=True)


def put_in_place(destination: Path) -> None:
    """Replace a folder by its draft."""
    drafts.remove_whole(destination)
    drafts.rename(draft_of(destination), destination)


def _move(folder: Path, destination: Path) -> None:
    """Not `shutil.move`, which takes a rename that reports an error for one that has failed."""
    try:
        drafts.rename(folder, destination)
    except OSError:  # as between two file systems
        shutil.copytree(folder, destination, symlinks=True)


def not_carried(job: Job | Outcome, error: Exception) -> Outcome:
    """The outcome of a job whose chain's files could not be copied."""
    cause = DISK_FULL if getattr(error, "errno", 0) == errno.ENOSPC else "its files were not copied"
    return Outcome(job.number, job.level, "lost", error=f"{cause}: {error}"[:1000])


def main(owner: Connection) -> None:
    """The cleaner. It forks because Ray kills a leaving worker's direct children outright."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends when its owner does
    if cleaner := os.fork():
        os.waitpid(cleaner, 0)
        return
    with contextlib.suppress(EOFError, OSError):
        path, grace = owner.recv()
        try:
            owner.recv()
        except (EOFError, OSError):
            deadline = time.monotonic() + grace
            time.sleep(0.5)  # while the supervisors end what still writes there
            while time.monotonic() < deadline and _is_worked_in(path):
                time.sleep(0.2)
        shutil.rmtree(path, ignore_errors=True)


def _is_worked_in(path: Path) -> bool:
    folders = (process.info["cwd"] for process in psutil.process_iter(["cwd"]))
    return any(folder and Path(folder).is_relative_to(path) for folder in folders)
