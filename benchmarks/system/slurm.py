"""examples/clusters/slurm.sbatch on a real Slurm of two nodes, on this machine.

    apt-get install slurm-wlm munge iproute2 && python -m benchmarks slurm    # as root

The job is cancelled, runs into its time limit, loses its machine, and is submitted again each
time. The simulator's own ledger shows whether anything was paid twice.

All runs in namespaces of its own, whose only network is loopback, and which end with the script.
"""

import argparse
import csv
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness.figures import Table
from mfray.actors.head import loopback_environment

EXAMPLE = Path(__file__).parents[2] / "examples/clusters/slurm.sbatch"
NODES = {"node1": "127.0.0.2", "node2": "127.0.0.3"}
SETTINGS = """
ClusterName=test
SlurmctldHost=control(127.0.0.1)
SlurmUser=root
AuthInfo=socket={top}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={top}/state
SlurmdSpoolDir={top}/spool-%n
SlurmctldPidFile={top}/control.pid
SlurmdPidFile={top}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node1 NodeAddr=127.0.0.2 CPUs=2 Features=node1
NodeName=node2 NodeAddr=127.0.0.3 CPUs=2 Features=node2
PartitionName=all Nodes=ALL Default=YES State=UP
"""
STUDY = """
seed = 1
objective.minimize = "f"
method = { name = "mads", search = "none" }
variables = { x = { bounds = [0, 1] }, y = { bounds = [0, 1] }, z = { bounds = [0, 1] } }
simulators.model = { command = "model.sh {x} {y} {z} {here}", outputs = ["f"] }
budget.evaluations = 130
"""
MODEL = """#!/bin/sh
sleep 3
awk "BEGIN { print ($1 - 0.3) ^ 2 + ($2 - 0.6) ^ 2 + $3 }"
echo "$1 $2 $3 $(hostname)" >> "$4/ledger"
"""
# Ray's own command. Kept on loopback, it would refuse to add a node, and give all one address.
RAY = """#!{python}
import socket, sys, types
from ray.scripts import scripts
scripts.ray_constants = types.SimpleNamespace(**vars(scripts.ray_constants))
scripts.ray_constants.ENABLE_RAY_CLUSTER = True
if sys.argv[1] == "start":
    sys.argv.append("--node-ip-address=" + socket.gethostbyname(socket.gethostname()))
scripts.main()
"""
# Nodes answer srun at the address that its calls come from, which on loopback is control's.
SRUN = """#!/bin/sh
exec unshare --uts sh -c 'hostname control && exec {srun} "$@"' srun "$@"
"""


def output(*words: object) -> str:
    return subprocess.run(list(map(str, words)), capture_output=True, text=True).stdout


def until(condition, seconds: float = 150) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            logs = [*Path("..").glob("*.log"), *Path().glob("slurm-*.out")]
            sys.exit("Timed out.\n" + "\n".join(each.read_text()[-3000:] for each in logs))
        time.sleep(0.5)


def start(top: Path, host: str, *words: object) -> None:
    named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
    with (top / f"{host}.log").open("a") as log:
        subprocess.Popen([*named, *map(str, words)], stdout=log, stderr=log)


def start_slurm(top: Path) -> None:
    hosts = {"localhost control": "127.0.0.1", **NODES}
    (top / "hosts").write_text("".join(f"{address} {name}\n" for name, address in hosts.items()))
    subprocess.run(["mount", "--bind", top / "hosts", "/etc/hosts"], check=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # Without an address beside 127.0.0.1, the C library resolves no name for a server.
    subprocess.run(["ip", "address", "add", "127.0.0.9/8", "dev", "lo"], check=True)
    (top / "slurm.conf").write_text(SETTINGS.format(top=top))
    (key := top / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    for name, text in {"ray": RAY, "srun": SRUN}.items():
        (top / name).write_text(text.format(python=sys.executable, srun=shutil.which("srun")))
        (top / name).chmod(0o755)
    os.environ.update(
        loopback_environment(str(top)),
        SLURM_CONF=str(top / "slurm.conf"),
        PATH=os.pathsep.join([str(top), os.path.dirname(sys.executable), os.environ["PATH"]]),
        RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES=str(100 * 2**20),
        RAY_TMPDIR=str(top / "tmp"),
    )
    files = [f"--{name}-file={top}/munge.{name}" for name in ("key", "pid", "seed")]
    start(top, "control", "munged", "-F", "--force", f"--socket={top}/munge.socket", *files)
    until((top / "munge.socket").exists)
    start(top, "control", "slurmctld", "-D")
    for node in NODES:
        start(top, node, "slurmd", "-D")
    until(lambda: output("sinfo", "-ho", "%D %T").split() == ["2", "idle"], 60)


def paid() -> list[list[str]]:
    return [line.split() for line in Path("ledger").read_text().splitlines()]


def jobs_processes() -> list[psutil.Process]:
    """All in this namespace but the script and Slurm's daemons."""
    others = (p for p in psutil.process_iter(["name", "status"]) if p.pid not in (1, os.getpid()))
    live = (p for p in others if p.info["status"] != "zombie")
    return [p for p in live if not p.info["name"].startswith(("slurm", "munged"))]


def submit(ending: str, head: str, *flags: str) -> list:
    """The row of the table for a job that is ended this way."""
    before = len(paid())
    shape = ["--nodes=2", "--cpus-per-task=2", f"--batch={head}", "--constraint=node1|node2"]
    job = output("sbatch", "--parsable", *shape, *flags, EXAMPLE).strip()
    until(lambda: len(paid()) >= before + 12 and {row[3] for row in paid()[before:]} == set(NODES))
    live = json.loads(output("mfray", "status", "runs/first", "--json"))["status"]
    if ending == "scancel":
        output("scancel", job)
    elif ending == "every process killed":
        for process in jobs_processes():
            output("kill", "-9", process.pid)
    until(lambda: not output("squeue", "-h"))
    time.sleep(5)
    left = [process.info["name"] for process in jobs_processes()]
    rows = list(csv.DictReader(io.StringIO(output("mfray", "export", "runs/first"))))
    statuses = Counter(row["status"] for row in rows)
    answered = [(row["x.x"], row["x.y"], row["x.z"]) for row in rows if row["status"] == "ok"]
    twice = sum(count - 1 for count in Counter(tuple(row[:3]) for row in paid()).values())
    return [ending, head, live, len(answered), statuses["failed"], twice, left or 0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)


def run(options: argparse.Namespace) -> Iterator[Table]:
    if not options.inside:
        spaces = ["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        # The shell stays as process 1, and collects orphans.
        again = [sys.executable, *sys.orig_argv[1:], "--inside"]
        command = ["sh", "-c", '"$@"; exit $?', "sh", *again]
        os.execvp("unshare", ["unshare", *spaces, *command])
    top = Path(tempfile.mkdtemp(prefix="slurm", dir="/tmp"))
    try:
        (top / "study").mkdir()
        os.chdir(top / "study")
        Path("study.toml").write_text(STUDY)
        Path("model.sh").write_text(MODEL)
        Path("model.sh").chmod(0o755)
        Path("ledger").touch()
        start_slurm(top)
        columns = "head", "seen from outside", "answers", "failed", "paid twice", "left running"
        table = Table("ended by", *columns)
        table.add(*submit("scancel", "node1"))
        table.add(*submit("the time limit", "node2", "--time=1", "--signal=B:TERM@10"))
        table.add(*submit("every process killed", "node1"))
        table.add(*submit("its budget", "node2"))
        print(json.loads(Path("runs/first/result.json").read_text())["message"])
        yield table
    finally:
        shutil.rmtree(top, ignore_errors=True)
