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
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness.figures import Table
from benchmarks.harness.schedulers import NODES, output, own_network, start_slurm, until

EXAMPLE = Path(__file__).parents[2] / "examples/clusters/slurm.sbatch"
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
    with own_network(options.inside) as top:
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
