"""Slurm."""

import re
import subprocess
import time
from collections.abc import Collection, Iterator, Mapping

from mfray.queues.schedulers.base import JobRequest, Listed, Scheduler, State, seconds_in, user_name

_STATES: dict[str, State] = {
    **dict.fromkeys(["PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_HOLD"], "waiting"),
    **dict.fromkeys(["REQUEUE_FED", "RESV_DEL_HOLD"], "waiting"),
    **dict.fromkeys(["SUSPENDED", "STOPPED"], "suspended"),
    **dict.fromkeys(["COMPLETED", "FAILED"], "exited"),
    **dict.fromkeys(["NODE_FAIL", "BOOT_FAIL"], "node failure"),
    **dict.fromkeys(["CANCELLED", "DEADLINE", "REVOKED"], "removed"),
    "TIMEOUT": "timeout",
    "OUT_OF_MEMORY": "out of memory",
    "PREEMPTED": "preempted",
}
_FIELDS = "JobID:|,State:|,exit_code:|,TimeUsed:|,Name:|,Reason:|"
# Slurm takes a job that is past a limit, by default, and keeps it waiting for ever.
_OBSTACLE = re.compile(
    r"Partition(?:NodeLimit|TimeLimit|Config)|(?:QOS|Assoc)Max\w+Per(?:Job|Node)|QOSMin"
    r"|Invalid(?:Account|QOS)|(?:Account|QOS)NotAllowed|BadConstraints|DependencyNever|JobHeld"
)
_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
_SECONDS_OF_SKEW = 3600


class Slurm(Scheduler):
    """sbatch, squeue, sacct and scancel."""

    title = "Slurm"
    programs = ("sbatch", "squeue", "scancel")
    id_variable = "SLURM_JOB_ID"
    id_pattern = r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?\s*$"
    later_pattern = (
        r"MaxSubmit|GrpSubmit|temporarily un|Unable to contact slurm controller|backup controller"
        r"|System submissions disabled|Required partition not available"
    )
    unsure_pattern = r"Socket timed out|Zero Bytes were|Unexpected message|Connection reset"
    doubt_pattern = r"nodes are busy|Required node not available"
    gone_pattern = r"already complet|Invalid job id"

    def submit(self, request: JobRequest) -> list[str]:
        words = ["sbatch", "--parsable", "--no-requeue", "--output=/dev/null"]
        words += ["--export=ALL", f"--chdir={request.folder}", f"--nodes={request.nodes}"]
        if request.has_ranks:
            words += [
                f"--ntasks={request.nodes * request.cpus}",
                f"--ntasks-per-node={request.cpus}",
            ]
        else:
            words += ["--ntasks=1", f"--cpus-per-task={request.cpus}"]
        if request.gpus:
            words.append(f"--gres=gpu:{request.gpus}")
        if request.memory:
            words.append(f"--mem={request.memory}M")
        if request.seconds:
            words.append(f"--time={request.clock_time}")
        return [*words, f"--job-name={request.name}", *request.options, request.script]

    def trial(self, request: JobRequest) -> list[str]:
        program, *words = self.submit(request)
        return [program, "--test-only", *words]

    def look(self) -> list[str]:
        # With --all, also in hidden partitions. With --states, also those that have just ended.
        mine = f"--user={user_name()}"
        return ["squeue", "--noheader", "--all", "--states=all", mine, f"--Format={_FIELDS}"]

    def listed(self, text: str) -> Iterator[Listed]:
        for line in text.splitlines():
            fields = [field.strip() for field in line.split("|")]
            if len(fields) >= 5:
                job, words, status, used, name = fields[:5]
                code = int(status) >> 8 if status.isdecimal() else None  # as wait() gives it
                state, reason = _STATES.get(words, "running"), "".join(fields[5:6])
                obstacle = reason if state == "waiting" and _OBSTACLE.match(reason) else ""
                yield Listed(job, name, state, words, code, seconds_in(used), obstacle)

    def accounts(self, names: Collection[str], since: float) -> list[str]:
        age = round(time.time() - since + _SECONDS_OF_SKEW)
        words = ["sacct", "--noheader", "--parsable2", "--allocations", f"--starttime=now-{age}"]
        return [
            *words,
            f"--name={','.join(names)}",
            "--format=JobID,State,ExitCode,Elapsed,JobName",
        ]

    def accounted(self, text: str) -> Iterator[Listed]:
        for fields in (line.split("|") for line in text.splitlines()):
            if len(fields) == 5 and (state := _STATES.get(fields[1].partition(" ")[0])):
                job, words, status, used, name = fields
                yield Listed(
                    job, name, state, words, int(status.partition(":")[0]), seconds_in(used)
                )

    def cancel(self, ids: Collection[str]) -> list[str]:
        return ["scancel", *ids]

    def hosts(self, environment: Mapping[str, str], cpus: int) -> list[str]:
        command = ["scontrol", "show", "hostnames", environment["SLURM_JOB_NODELIST"]]
        names = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        return [name for name in names.split() for _ in range(cpus)]

    def environment(self, users: Mapping[str, str]) -> dict[str, str]:
        """Without filters that would hide jobs, or the shape of a job that mfray itself is in."""
        dropped: tuple[str, ...] = ("SQUEUE_", "SCANCEL_", "SACCT_", "SBATCH_WAIT", "SBATCH_ARRAY")
        if self.id_variable in users:
            dropped += ("SLURM_", "SLURMD_", "SRUN_")
        return {k: v for k, v in users.items() if k in _SETTINGS or not k.startswith(dropped)}
