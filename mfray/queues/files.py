"""A job's folder: all that passes between mfray and a node, and from one launch to the next."""

import contextlib
import dataclasses
import json
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from mfray.backends import transfer
from mfray.simulators.jobs import Outcome
from mfray.storage import drafts

SIGNALLED = "its job was ended by"  # begins the error of an outcome, before the signal's name
Sizes = dict[str, int]  # of the files in a folder, by their names


@dataclass
class Record:
    """What mfray knows of a job. Times are seconds since the epoch."""

    evaluation: int
    name: str
    simulator: str  # as declared
    folder: str  # as the job's script has it
    queue: str
    scheduler: str
    poll: float
    latency: float
    time: float | None
    grace: float
    command: list[str]  # that submits it
    leaves: str | None  # the name of the folder that it leaves
    created: float
    submitted: float | None = None  # set before the command starts
    id: str | None = None
    state: str = "waiting"  # by the latest look
    cancelled: float | None = None
    is_removed: bool = False  # the scheduler has taken the cancel
    is_recorded: bool = False  # the journal has its end
    kept_as: str | None = None  # the name of its folder under evaluations/
    leaves_in: str = "chains"  # the folder of the run that gets it
    left_part: str = "."


@dataclass
class Report:
    """What a job says of itself. Each version replaces the last, and has all that it had."""

    id: str | None
    node: str
    started: float
    outcomes: list[Outcome] = field(default_factory=list)
    signalled_after: float | None = None  # seconds, if it was ended from outside
    left: Sizes = field(default_factory=dict)  # for the simulators that need it
    edited: list[str] = field(default_factory=list)  # the files that differed from its task's

    @property
    def end(self) -> Outcome | None:
        return self.outcomes[-1] if self.outcomes and self.outcomes[-1].final else None


class JobFolder:
    """The paths in a job's folder. Each file has one writer, and appears whole."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.script = path / "job.sh"
        self.task = path / "task.json"
        self.receipt = path / "receipt.txt"  # what its submission has printed
        # Empty until then. NFS remembers that a file is missing, but reads one anew when opened.
        self.cancel = path / "cancel"
        self.claim = path / "claim"  # made by the one copy of the job that may run
        self.log = path / "job.log"  # of its script, and not of the simulator
        self.work = path / "work"  # the evaluation's own folder
        self._record, self._report = path / "record.json", path / "report.json"

    @classmethod
    def all_in(cls, jobs: Path) -> Iterator[Self]:
        """Those in a run's folder of jobs."""
        return (cls(path) for path in sorted(jobs.glob("mfray-*")) if not path.suffix)

    def save_record(self, record: Record) -> None:
        """Raises `OSError`."""
        write_json(self._record, record)

    def record(self) -> Record | None:
        """None if a kill has come before the job was ready to be submitted."""
        try:
            return Record(**json.loads(self._record.read_bytes()))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return None

    def save_report(self, report: Report) -> None:
        """Raises `OSError`."""
        write_json(self._report, report)

    def report(self) -> Report | None:
        """None if this machine sees none, or only a part of one."""
        try:
            fields = json.loads(self._report.read_bytes())
            return Report(**fields | {"outcomes": [Outcome(**each) for each in fields["outcomes"]]})
        except (OSError, ValueError, TypeError, KeyError):
            return None

    def printed(self, path: Path) -> str:
        """The end of the receipt or the log, or nothing if there is none."""
        with contextlib.suppress(OSError), path.open("rb") as file:
            file.seek(max(os.fstat(file.fileno()).st_size - 2000, 0))
            return file.read().decode(errors="replace").strip()
        return ""

    def sizes(self) -> Sizes:
        """Those of the files in the evaluation's folder, as this machine sees them now."""
        files = transfer.listing(self.work, follows_links=True)
        return {file.name: file.size for file in files if not stat.S_ISDIR(file.mode)}

    def has_arrived(self, sizes: Sizes) -> bool:
        """Whether this machine sees all of these files, whole."""
        return sizes.items() <= self.sizes().items()


def write_json(path: Path, value: Any) -> None:
    """Write a file that is on the disk before it appears."""
    with drafts.draft_of(path).open("w") as file:
        file.write(json.dumps(value, default=_plain))
        file.flush()
        os.fsync(file.fileno())
    drafts.rename(drafts.draft_of(path), path)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    return sorted(value) if isinstance(value, frozenset) else os.fspath(value)
