"""An MPI program on two nodes: as a Slurm job, on Ray, and on Ray inside a Slurm allocation.

    apt-get install slurm-wlm munge iproute2 libopenmpi-dev openssh-server
    python -m benchmarks ranks    # as root

Its first evaluation answers. In the second the ranks ignore SIGTERM, and the run is stopped.

All runs in namespaces of its own, whose only network is loopback, and which end with the script.
"""

import argparse
import contextlib
import json
import os
import secrets
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness import schedulers
from benchmarks.harness.figures import Table
from benchmarks.harness.schedulers import NODES, do, output, until

EXAMPLE = Path(__file__).parents[2] / "examples/clusters/slurm.sbatch"
PROGRAM = r"""
#define _GNU_SOURCE
#include <mpi.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int count, char **words) {
    int rank, one = 1, ranks;
    char host[99];
    cpu_set_t cores;
    MPI_Init(&count, &words);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Allreduce(&one, &ranks, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
    gethostname(host, sizeof host);
    sched_getaffinity(0, sizeof cores, &cores);
    int hangs = chdir(words[1]) || access("answered.log", F_OK) == 0;
    MPI_Barrier(MPI_COMM_WORLD);
    signal(SIGTERM, SIG_IGN);
    FILE *log = fopen(hangs ? "hanging.log" : "answered.log", "a");
    fprintf(log, "%d %s %s %d\n", getpid(), host, getenv("OMP_NUM_THREADS"), CPU_COUNT(&cores));
    fclose(log);
    while (hangs) sleep(1);
    if (rank == 0) printf("%d\n", ranks);
    return MPI_Finalize();
}
"""
STUDY = """
seed = 1
objective.minimize = "ranks"
variables.x = {{ bounds = [0, 1] }}
method = {{ name = "sweep", samples = 2 }}
[simulators.model]
command = "{launcher} {top}/solver {{here}} {{x}}"
outputs = ["ranks"]
noisy = false
max_parallel = 1
resources = {{ cpus = 2, {resources} }}
[queues.big]
scheduler = "slurm"
poll = 1
"""
SSH = "ssh -F /dev/null -i {top}/key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -q"
MPIRUN = "mpirun -n {ranks} --hostfile {hostfile} -x OMP_NUM_THREADS"
SRUN = "srun --mpi=pmix"
# Only what running as root on loopback needs.
SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_pml": "ob1",
}


def logged(name: str) -> list[list[str]]:
    path = Path(f"{name}.log")
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def is_alive(pid: str) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


def measure(top: Path, launcher: str, resources: str, *command: object) -> list:
    """The row of the table for a study that this command runs, in runs/first."""
    (folder := top / f"study-{secrets.token_hex(4)}").mkdir()
    os.chdir(folder)
    Path("study.toml").write_text(STUDY.format(launcher=launcher, top=top, resources=resources))
    process = schedulers.start(top, "node1", *command)
    hangs = lambda: 0 < len(logged("hanging")) == len(logged("answered"))  # noqa: E731
    until(lambda: hangs() or process.poll() is not None)
    until(hangs, 0)
    began, stop = (
        time.monotonic(),
        subprocess.Popen(["mfray", "stop", "runs/first"], stdout=subprocess.DEVNULL),
    )
    while any(is_alive(pid) for pid, *_ in logged("hanging")) and time.monotonic() < began + 60:
        time.sleep(0.05)
    seconds = time.monotonic() - began
    stop.wait()
    process.wait()
    until(lambda: not output("squeue", "-h"))
    answer = json.loads(output("mfray", "status", "runs/first", "--json"))["objective"]
    _, hosts, threads, cores = (sorted(set(each)) for each in zip(*logged("answered"), strict=True))
    return [answer, hosts, threads, cores, seconds]


def start_ssh(top: Path) -> None:
    do("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", top / "key")
    do("mount", "-t", "tmpfs", "none", "/run")
    Path("/run/sshd").mkdir()
    for node, address in NODES.items():
        settings = f"ListenAddress={address} AuthorizedKeysFile={top}/key.pub StrictModes=no"
        flags = [f"-o{each}" for each in [*settings.split(), "PidFile=none"]]
        schedulers.start(top, node, "/usr/sbin/sshd", "-De", "-f/dev/null", f"-h{top}/key", *flags)
    os.environ.update(OMPI_MCA_plm_rsh_agent=SSH.format(top=top))


def start_ray(top: Path) -> str:
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    address, ray = f"{NODES['node1']}:6379", ["ray", "start", "--block", "--num-cpus=2"]
    schedulers.start(top, "node1", *ray, "--head", "--include-dashboard=false")
    until(lambda: "runtime started" in (top / "node1.log").read_text())
    schedulers.start(top, "node2", *ray, f"--address={address}")
    until(lambda: "runtime started" in (top / "node2.log").read_text())
    return address


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parts = ["job", "allocation", "ray"]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)


def run(options: argparse.Namespace) -> Iterator[Table]:
    with schedulers.own_network(options.inside) as top:
        os.environ.update(SETTINGS, PYTHONUNBUFFERED="1")
        (top / "solver.c").write_text(PROGRAM)
        do("mpicc", "-o", top / "solver", top / "solver.c")
        schedulers.start_slurm(top)
        columns = "ranks", "hosts", "threads of each", "cores open to each", "seconds to end them"
        table, mfray = Table("set-up", *columns), ["mfray", "run", "study.toml", "--out=runs/first"]
        for name, launcher in (
            {"srun": SRUN, "mpirun": MPIRUN}.items() if "job" in options.only else ()
        ):
            row = measure(top, launcher, 'nodes = 2, queue = "big"', *mfray, "--backend=serial")
            table.add(f"a Slurm job, {name}", *row)
        allocation = ["sbatch", "--wait", "--nodes=2", "--cpus-per-task=2", EXAMPLE]
        for name, launcher, nodes in [
            ("srun", SRUN, 1),
            ("srun", SRUN, 2),
            ("mpirun -n {cpus}", "mpirun -n {cpus}", 1),
        ] * ("allocation" in options.only):
            row = measure(top, launcher, f"nodes = {nodes}", *allocation)
            table.add(f"Ray in an allocation, {name}, nodes = {nodes}", *row)
        if "ray" in options.only:
            start_ssh(top)
            row = measure(top, MPIRUN, "nodes = 2", *mfray, f"--address={start_ray(top)}")
            table.add("Ray, mpirun over ssh", *row)
        yield table
