"""Grid Engine."""

import math
import re
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

from mfray.queues.schedulers.base import (
    NAME_PATTERN,
    JobRequest,
    Listed,
    Scheduler,
    State,
    seconds_in,
    user_name,
)

_LIMIT_ENFORCED, _KILLED = "37", "100"  # in the accounts' column "failed"


class GridEngine(Scheduler):
    """qsub, qstat, qacct and qdel."""

    title = "Grid Engine"
    programs = ("qsub", "qstat", "qdel")
    id_variable = "JOB_ID"
    id_pattern = r"^(?:Your job )?(\d+)(?: \(.*)?\s*$"
    later_pattern = (
        r"only \d+ jobs are allowed|jobs are allowed per|try again later"
        r"|unable to (contact|send message to) qmaster|can't connect to service"
    )
    unsure_pattern = r"failed receiving gdi request|timeout"
    doubt_pattern = r"no suitable queues"  # a trial counts no load values, such as free memory
    gone_pattern = r"does not exist|has deleted job|has registered the job|already in deletion"

    def submit(self, request: JobRequest) -> list[str]:
        words = ["qsub", "-terse", "-V", "-S", "/bin/bash", "-C", "", "-r", "n", "-b", "n"]
        words += ["-wd", request.folder, "-j", "y", "-o", "/dev/null"]
        if (slots := request.nodes * request.cpus) > 1 or request.parallel_environment:
            usual = "mpi" if request.nodes > 1 else "smp"
            words += ["-pe", request.parallel_environment or usual, str(slots)]
        if request.gpus:
            words += ["-l", f"gpu={request.gpus}"]
        if request.memory:  # Grid Engine counts it for each slot
            words += ["-l", f"mem_free={math.ceil(request.memory / request.cpus)}M"]
        if request.seconds:
            words += ["-l", f"h_rt={request.clock_time}"]
        return [*words, *request.options, "-N", request.name, request.script]

    def trial(self, request: JobRequest) -> list[str]:
        *words, script = self.submit(request)
        return [*words, "-w", "v", script]

    def look(self) -> list[str]:
        return ["qstat", "-xml", "-u", user_name()]

    def listed(self, text: str) -> Iterator[Listed]:
        try:
            root = ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            raise ValueError(f"its answer is no XML: {error}") from None
        if root.tag != "job_info":
            raise ValueError(" ".join(root.itertext()))
        for job in root.iter("job_list"):
            number, name, letters = (
                job.findtext(t, "") for t in ("JB_job_number", "JB_name", "state")
            )
            yield Listed(number, name, _state(letters), letters)

    def accounts(self, names: Collection[str], since: float) -> list[str]:
        days = math.ceil((time.time() - since) / 86400) + 1
        return ["qacct", "-o", user_name(), "-d", str(days), "-j", NAME_PATTERN]

    def accounted(self, text: str) -> Iterator[Listed]:
        for block in re.split(r"^=+$", text, flags=re.MULTILINE):
            row = dict(re.findall(r"^(\w+) +(.*?) *$", block, re.MULTILINE))
            if not row.keys() >= {"jobnumber", "jobname", "failed", "exit_status", "ru_wallclock"}:
                continue
            states: dict[str, State] = {
                "0": "exited",
                _LIMIT_ENFORCED: "timeout",
                _KILLED: "removed",
            }
            state = states.get(row["failed"].split()[0], "node failure")
            code, used = int(row["exit_status"].split()[0]), seconds_in(row["ru_wallclock"])
            words = " ".join(["failed", *row["failed"].split()])
            yield Listed(row["jobnumber"], row["jobname"], state, words, code, used)

    def cancel(self, ids: Collection[str]) -> list[str]:
        return ["qdel", *ids]

    def hosts(self, environment: Mapping[str, str], cpus: int) -> list[str]:
        rows = map(str.split, Path(environment["PE_HOSTFILE"]).read_text().splitlines())
        return [row[0] for row in rows if row for _ in range(int(row[1]))]


def _state(letters: str) -> State:
    if "E" in letters:
        return "stuck"
    if not set(letters).isdisjoint("sSTN"):
        return "suspended"
    return "waiting" if "q" in letters else "running"
