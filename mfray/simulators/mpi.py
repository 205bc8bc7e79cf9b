"""What a command that starts MPI ranks needs: its list of hosts, and settings for its launcher."""

import os
import socket
from collections.abc import Collection, Mapping, Sequence

from mfray.simulators.jobs import Job

HOSTFILE = "mfray-hostfile"
_LAUNCHERS = ("mpirun", "mpiexec", "mpiexec.hydra", "orterun", "prterun", "srun")
# Open MPI passes on to other nodes only the variables whose names begin like this one's.
MARK = "OMPI_MFRAY_EVALUATION"
_THREADS_OF_TASK = ("-c", "--cpus-per-task")
# Left alone, Open MPI binds the ranks of every evaluation to the same first cores, and counts as
# slots neither hardware threads nor the CPUs of a Slurm task. The second names are version 5's.
_PLACEMENT = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_OUTSIDE_SLURM = ("OMPI_MCA_ras", "OMPI_MCA_plm", "PRTE_MCA_ras", "PRTE_MCA_plm")


def starts_ranks(command: Sequence[str], placeholders: Collection[str]) -> bool:
    """Whether a command, which uses these placeholders, starts a process for each CPU."""
    programs = {os.path.basename(word) for word in command}
    if "srun" in programs and any(word.partition("=")[0] in _THREADS_OF_TASK for word in command):
        return False
    return (
        not programs.isdisjoint(_LAUNCHERS) or "ranks" in placeholders or "hostfile" in placeholders
    )


def this_host() -> str:
    """This machine's name, as Slurm knows it where there is a Slurm."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def hostfile_text(job: Job) -> str:
    """A line for each rank, which Open MPI, MPICH and srun all read."""
    hosts = job.hosts or (this_host(),) * job.ranks
    return "".join(f"{host}\n" for host in hosts)


def launcher_settings(job: Job, environment: Mapping[str, str]) -> dict[str, str]:
    """The variables that hold a launcher to the evaluation's own CPUs. The user's values stand."""
    settings = {name: value for name, value in _PLACEMENT.items() if name not in environment}
    if job.mark:
        settings[MARK] = job.mark
    if job.name or "SLURM_JOB_ID" not in environment:
        return settings
    # Ray runs in the steps of one allocation, of which this evaluation has only a part.
    settings |= {"SLURM_OVERLAP": "1", "SLURM_CPU_BIND": "none"}
    settings |= dict.fromkeys(["SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK"], "1")
    if job.nodes == 1:
        settings |= {name: "^slurm" for name in _OUTSIDE_SLURM if name not in environment}
    return settings


def step_settings(job: Job, environment: Mapping[str, str], hostfile: str) -> dict[str, str]:
    """In such an allocation, the variables that give `srun` the evaluation's nodes and ranks."""
    if job.name or "SLURM_JOB_ID" not in environment:
        return {}
    ranks = dict.fromkeys(["SLURM_NTASKS", "SLURM_NPROCS"], str(job.ranks))
    return ranks | {"SLURM_HOSTFILE": hostfile, "SLURM_DISTRIBUTION": "arbitrary"}
