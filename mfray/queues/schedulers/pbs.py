"""PBS Professional and OpenPBS."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from mfray.queues.schedulers.base import JobRequest, Listed, Scheduler, State, seconds_in

_UNDER_WAY: dict[str, State] = {
    **dict.fromkeys("QHWTM", "waiting"),
    **dict.fromkeys("SU", "suspended"),
}
_ENDED = ("F", "X", "C")
# A negative exit status is PBS's own. The others of those are failures to start or to go on.
_KILLED: dict[int, State] = {
    **dict.fromkeys([-26, -27, -31], "out of memory"),
    **dict.fromkeys([-28, -29], "timeout"),
}
_BY_SIGNAL = 256
_ROW = re.compile(r"^ +([\w.]+) = (.*)$", re.MULTILINE)


class Pbs(Scheduler):
    """qsub, qstat and qdel."""

    title = "PBS"
    programs = ("qsub", "qstat", "qdel")
    id_variable = "PBS_JOBID"
    id_pattern = r"^(\d+(?:\.\S+)?)\s*$"
    later_pattern = (
        r"would exceed .*limit|Maximum number of jobs|cannot connect to server|Queue is not enabled"
    )
    unsure_pattern = r"timed out|End of File|protocol error|Communication failure"
    gone_pattern = r"Unknown Job Id|Job has finished|invalid for state of job"

    def submit(self, request: JobRequest) -> list[str]:
        ranks = request.cpus if request.has_ranks else 1
        chunk = f"select={request.nodes}:ncpus={request.cpus}:mpiprocs={ranks}"
        if request.gpus:
            chunk += f":ngpus={request.gpus}"
        if request.memory:
            chunk += f":mem={request.memory}mb"
        words = ["qsub", "-V", "-S", "/bin/bash", "-r", "n", "-j", "oe", "-o", "/dev/null"]
        words += ["-l", chunk]
        if request.nodes > 1:
            words += ["-l", "place=scatter"]
        if request.seconds:
            words += ["-l", f"walltime={request.clock_time}"]
        return [*words, *request.options, "-N", request.name, request.script]

    def look(self) -> list[str]:
        # With -u, it would print a table that cuts names short.
        return ["qstat", "-f"]

    def listed(self, text: str) -> Iterator[Listed]:
        before, *blocks = re.split(r"^Job Id: *", text.replace("\n\t", ""), flags=re.MULTILINE)
        if before.strip() and not blocks:
            raise ValueError(before)
        for block in blocks:
            row = dict(_ROW.findall(block))
            letter, status = row.get("job_state", ""), row.get("Exit_status")
            code = None if status is None else int(status)
            words = row.get("comment", letter)
            state = _ending(code, words) if letter in _ENDED else _UNDER_WAY.get(letter, "running")
            used = seconds_in(row.get("resources_used.walltime", ""))
            yield Listed(block.split()[0], row.get("Job_Name", ""), state, words, code, used)

    def accounts(self, names: Collection[str], since: float) -> list[str]:
        return ["qstat", "-f", "-x"]  # which fails where the server keeps no history

    def accounted(self, text: str) -> Iterator[Listed]:
        return self.listed(text)

    def cancel(self, ids: Collection[str]) -> list[str]:
        return ["qdel", *ids]

    def hosts(self, environment: Mapping[str, str], cpus: int) -> list[str]:
        return Path(environment["PBS_NODEFILE"]).read_text().split()


def _ending(code: int | None, comment: str) -> State:
    if code in _KILLED:
        return _KILLED[code or 0]
    if "preempt" in comment.lower():
        return "preempted"
    if code is None or code > _BY_SIGNAL:
        return "removed"
    return "exited" if code >= 0 else "node failure"
