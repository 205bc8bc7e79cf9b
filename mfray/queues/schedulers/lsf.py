"""IBM Spectrum LSF."""

import math
import re
from collections.abc import Collection, Iterator, Mapping

from mfray.queues.schedulers.base import (
    NAME_PATTERN,
    JobRequest,
    Listed,
    Scheduler,
    State,
    seconds_in,
)

_STATES: dict[str, State] = {
    **dict.fromkeys(["PEND", "PSUSP", "WAIT", "PROV"], "waiting"),
    **dict.fromkeys(["USUSP", "SSUSP"], "suspended"),
    **dict.fromkeys(["DONE", "EXIT"], "exited"),
    "ZOMBI": "node failure",
}
# A reason is given as its keyword, or as that keyword's description.
_REASONS: dict[str, State] = {
    r"RUNLIMIT|CPULIMIT|run time limit|CPU usage limit": "timeout",
    r"MEMLIMIT|TERM_SWAP|(memory|swap) usage limit": "out of memory",
    r"preempt|TERM_RC\b|reclaimed|window": "preempted",
    r"ZOMBIE|not available|hung": "node failure",
    r"TERM_|killed": "removed",
}
_FIELDS = "jobid stat exit_code run_time job_name exit_reason delimiter='|'"


class Lsf(Scheduler):
    """bsub, bjobs and bkill."""

    title = "LSF"
    programs = ("bsub", "bjobs", "bkill")
    id_variable = "LSB_JOBID"
    id_pattern = r"Job <(\d+)> is submitted"
    later_pattern = r"threshold reached|LSF is down|not responding|Cannot connect|Queue .*closed"
    unsure_pattern = r"timed? ?out"
    gone_pattern = r"already finished|No matching job|is being terminated|is in progress"
    empty_pattern = r"No (unfinished |matching )?job found|is not found"
    reads_script_from_input = True

    def submit(self, request: JobRequest) -> list[str]:
        words = ["bsub", "-rn", "-cwd", request.folder, "-o", "/dev/null"]
        words += ["-n", str(request.nodes * request.cpus), "-R", f"span[ptile={request.cpus}]"]
        if request.gpus:
            words += ["-gpu", f"num={request.gpus}"]
        if request.memory:
            words += ["-R", f"rusage[mem={request.memory}MB/host]"]
        if request.seconds:
            words += ["-W", str(math.ceil(request.seconds / 60))]
        return [*words, *request.options, "-J", request.name]

    def look(self) -> list[str]:
        return ["bjobs", "-a", "-noheader", "-J", NAME_PATTERN, "-o", _FIELDS]

    def listed(self, text: str) -> Iterator[Listed]:
        for line in filter(str.strip, text.splitlines()):
            if re.search(self.empty_pattern, line):
                continue
            job, status, code, used, name, reason = (f.strip() for f in line.split("|", 5))
            state = _STATES.get(status, "running")
            if status == "EXIT":
                found = (s for words, s in _REASONS.items() if re.search(words, reason, re.I))
                state = next(found, state)
            words = status if reason in ("", "-") else reason
            yield Listed(
                job, name, state, words, int(code) if code.isdecimal() else None, seconds_in(used)
            )

    def cancel(self, ids: Collection[str]) -> list[str]:
        return ["bkill", *ids]

    def hosts(self, environment: Mapping[str, str], cpus: int) -> list[str]:
        words = environment["LSB_MCPU_HOSTS"].split()
        pairs = zip(words[::2], words[1::2], strict=True)
        return [host for host, slots in pairs for _ in range(int(slots))]

    def environment(self, users: Mapping[str, str]) -> dict[str, str]:
        """Left alone, bsub tries for ever while a quota is full."""
        return {**users, "LSB_NTRIES": "1"}
