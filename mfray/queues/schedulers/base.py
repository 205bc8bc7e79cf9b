"""What mfray needs to know of a scheduler."""

import math
import os
import pwd
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

State = Literal[
    "waiting",
    "running",
    "suspended",
    "exited",
    "timeout",
    "out of memory",
    "preempted",
    "node failure",
    "removed",
    "stuck",  # it could not start, and stays in the queue until it is cancelled
]
UNDER_WAY = ("waiting", "running", "suspended")
# Why a submission has given no id. After "unsure", the job may be in the queue all the same.
Denial = Literal["later", "unsure", "refused"]
NAME_PATTERN = "mfray-*"


class Listed(NamedTuple):
    """What a scheduler says of one job."""

    id: str
    name: str
    state: State
    words: str  # its own, for that state
    exit_code: int | None = None
    seconds: float | None = None  # for which it has run
    obstacle: str = ""  # why it waits, if waiting will not help


@dataclass(frozen=True)
class JobRequest:
    """What a job asks for. `cpus`, `gpus` and `memory`, in megabytes, are for each node."""

    name: str
    script: str
    folder: str  # in which it starts
    nodes: int
    cpus: int
    has_ranks: bool
    gpus: int
    memory: int | None
    seconds: float | None
    options: tuple[str, ...]
    parallel_environment: str | None = None

    @property
    def clock_time(self) -> str:
        """The time as H:MM:SS."""
        minutes, seconds = divmod(math.ceil(self.seconds or 0), 60)
        return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


class Scheduler(ABC):
    """One kind of scheduler. The patterns are searched for in what its commands print."""

    title: str
    programs: tuple[str, ...]  # that must be on PATH
    id_variable: str  # in a job's environment
    id_pattern: str
    later_pattern: str  # a quota, or a scheduler that has not been reached
    unsure_pattern: str
    gone_pattern: str  # of a cancel that has come too late
    empty_pattern = r"(?!)"  # of a look that fails only because there are no jobs
    doubt_pattern = r"(?!)"  # of a trial that fails, though the job may yet run
    reads_script_from_input = False

    @abstractmethod
    def submit(self, request: JobRequest) -> list[str]:
        """The command that submits a job."""

    def trial(self, request: JobRequest) -> list[str] | None:
        """The command that asks whether a job would be taken, if there is one."""
        return None

    @abstractmethod
    def look(self) -> list[str]:
        """The one command that lists all of this user's jobs."""

    @abstractmethod
    def listed(self, text: str) -> Iterator[Listed]:
        """The jobs in what a look has printed. Raises `ValueError` if that is no listing."""

    def accounts(self, names: Collection[str], since: float) -> list[str] | None:
        """The command that tells how jobs have ended, if a look may not."""
        return None

    def accounted(self, text: str) -> Iterator[Listed]:
        """The jobs in what that command has printed."""
        return iter(())

    @abstractmethod
    def cancel(self, ids: Collection[str]) -> list[str]:
        """The command that ends these jobs, whether they wait or run."""

    @abstractmethod
    def hosts(self, environment: Mapping[str, str], cpus: int) -> list[str]:
        """Inside a job of several nodes, the host of each rank."""

    def environment(self, users: Mapping[str, str]) -> dict[str, str]:
        """The environment for its commands, which a job inherits."""
        return dict(users)

    def job_id(self, text: str) -> str | None:
        """The id in what a submission has printed."""
        match = re.search(self.id_pattern, text, re.MULTILINE)
        return match[1] if match else None

    def denial(self, text: str) -> Denial:
        """What it means that a submission has printed this, and no id."""
        if re.search(self.unsure_pattern, text, re.IGNORECASE):
            return "unsure"
        return "later" if re.search(self.later_pattern, text, re.IGNORECASE) else "refused"

    def has_cancelled(self, exit_code: int, text: str) -> bool:
        """Whether each job of a cancel is ending, or has ended before."""
        lines = [line for line in text.splitlines() if line.strip()]
        are_gone = all(re.search(self.gone_pattern, line, re.IGNORECASE) for line in lines)
        return exit_code == 0 or (bool(lines) and are_gone)


def user_name() -> str:
    """As the scheduler knows it, whatever the environment says."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


def seconds_in(text: str) -> float | None:
    """A duration such as 1-02:03:04, 2:03:04, 3:04 or 184.5."""
    match = re.match(r"\s*(?:(\d+)-)?(\d+(?::\d+){0,2}(?:\.\d+)?)", text)
    if not match:
        return None
    parts = reversed(match[2].split(":"))
    return 86400 * int(match[1] or 0) + sum(float(p) * 60.0**at for at, p in enumerate(parts))
