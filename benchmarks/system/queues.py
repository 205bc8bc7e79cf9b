"""Evaluations as batch jobs, on a real Slurm and a real Grid Engine on this machine.

    apt-get install slurm-wlm slurmdbd munge mariadb-server iproute2 \\
        gridengine-master gridengine-exec gridengine-client
    python -m benchmarks queues kills    # as root

kills   kills mfray at random moments, and compares its records with Slurm's accounts
many    measures mfray while 500 jobs are under way
faults  lets each scheduler preempt, suspend, refuse and time out jobs
shell   opens a shell in which both schedulers take jobs

All runs in namespaces of its own, whose only network is loopback, and which end with the script.
"""

import argparse
import contextlib
import csv
import io
import json
import os
import random
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness import schedulers
from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.schedulers import do, output, until
from mfray.storage.folder import RunFolder

STUDY = """
seed = {seed}
objective.minimize = "f"
variables = {{ x = {{ bounds = [0, 1] }}, y = {{ bounds = [0, 1] }} }}
{method}
[simulators.model]
command = "model.sh {{x}} {{y}} {{here}}"
outputs = ["f"]
noisy = false
resources = {{ queue = "big" }}
[queues.big]
scheduler = "{scheduler}"
{queue}
"""
MODEL = """#!/bin/sh
echo "$1 $2" >> "$3/began.log"
while [ -e "$3/gate" ]; do sleep {seconds}; done
sleep {seconds}
awk "BEGIN {{ print ($1 - 0.3) ^ 2 + ($2 - 0.6) ^ 2 }}"
echo "$1 $2" >> "$3/paid.log"
"""
QUICK = "poll = 1\nlatency = 10"


def sweep(samples: int) -> str:
    return f'method = {{ name = "sweep", samples = {samples} }}'


def search(name: str, evaluations: int) -> str:
    return f'method = "{name}"\nbudget.evaluations = {evaluations}'


def new_study(top: Path, method: str, queue: str, seconds: float, scheduler: str = "slurm") -> None:
    """Go to a fresh folder with a study."""
    seed = len(list(top.glob("study-*")))
    (folder := top / f"study-{seed}").mkdir()
    os.chdir(folder)
    study = STUDY.format(seed=seed, method=method, scheduler=scheduler, queue=queue)
    Path("study.toml").write_text(study)
    Path("model.sh").write_text(MODEL.format(seconds=seconds))
    Path("model.sh").chmod(0o755)


def launch(*prefix: str) -> subprocess.Popen:
    is_new = not Path("run/journal.sqlite").exists()
    words = ["run", "study.toml", "--out", "run"] if is_new else ["resume", "run"]
    command = [*prefix, "mfray", *words, "--backend", "serial", "--quiet", "--json"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def lines(name: str) -> list[str]:
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def rows() -> list[dict[str, str]]:
    return list(csv.DictReader(io.StringIO(output("mfray", "export", "run"))))


def kill_at_random(process: subprocess.Popen, chance: random.Random) -> bool:
    """Says whether it was still running. Most kills come soon after its first call to Slurm."""
    if chance.random() < 0.15:
        time.sleep(chance.uniform(0, 2))
    else:
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        until(lambda: children.read_text() or process.poll() is not None, 60, 0.002)
        time.sleep(0.01 * 150 ** chance.random())
    if process.poll() is not None:
        return False
    process.send_signal(signal.SIGSTOP)
    for child in psutil.Process(process.pid).children() if chance.random() < 0.5 else ():
        child.kill()  # an sbatch dies too, as in a crash of the machine
    process.kill()
    return process.wait() == -signal.SIGKILL


def open_submissions() -> set[tuple[str, float]]:
    records = (json.loads(path.read_text()) for path in Path("run/jobs").glob("*/record.json"))
    return {(r["name"], r["submitted"]) for r in records if r["submitted"] and not r["id"]}


def audit() -> Counter:
    """An ended run against Slurm's accounts, and against what its simulator has written down."""
    time.sleep(5)
    left = len(output("squeue", "-h").splitlines())
    with RunFolder("run").reading() as journal:
        names = {name: str(number) for number, name in journal.entries("jobs")}
    status_of = {row["evaluation"]: row["status"] for row in rows()}
    accounts = output(
        "sacct", "-XnP", "--starttime=now-1day", "--format=JobName,State"
    ).splitlines()
    jobs = [line.split("|") for line in accounts]
    own = [(name, state) for name, state in jobs if name in names]
    completed = {name for name, state in own if state == "COMPLETED"}
    answered = {name for name, number in names.items() if status_of[number] == "ok"}
    unasked = [name for name in completed if status_of[names[name]] not in ("ok", "cancelled")]
    return Counter(
        {
            "jobs in the accounts": len(own),
            "answers": len(answered),
            "cancelled by the search or at the budget's end": list(status_of.values()).count(
                "cancelled"
            ),
            "evaluations lost or failed": sum(
                s not in ("ok", "cancelled") for s in status_of.values()
            ),
            "completed jobs without a record": len(unasked),
            "answers without a job": len(answered - {name for name, _ in own}),
            "jobs submitted twice": len(own) - len({name for name, _ in own}),
            "points paid twice": len(lines("paid.log")) - len(set(lines("paid.log"))),
            "jobs left in the queue": left,
            "job folders left": len(list(Path("run").glob("jobs/*"))),
        }
    )


def kills(top: Path, options: argparse.Namespace) -> Iterator[Table]:
    schedulers.start_slurm(top, cpus=4, keeps_accounts=True)
    chance, totals, killed, interrupted = random.Random(1), Counter(), 0, set()
    while killed < options.kills:
        method = [sweep(24), search("mads", 24), search("auto", 24)][totals["runs"] % 3]
        new_study(top, method, f"{QUICK}\nmax_jobs = 5", seconds=2)
        last = min(killed + 20, options.kills)
        while killed < last and kill_at_random(launch(), chance):
            killed += 1
            interrupted |= open_submissions()
        launch().communicate()
        totals.update(audit(), runs=1)
    everything = len(output("sacct", "-Xn", "--starttime=now-1day").splitlines())
    totals["jobs of no evaluation"] = everything - totals["jobs in the accounts"]
    yield table_of(
        "kills", {"kills": killed, "of them inside a submission": len(interrupted), **totals}
    )


def many(top: Path, options: argparse.Namespace) -> Iterator[Table]:
    schedulers.start_slurm(top, cpus=4)
    columns = "seconds to submit", "MB", "processes", "% of a core", "looks", "seconds to stop"
    table = Table(f"{options.jobs} jobs", *columns, "left after 10 s")
    counter = top / "counted"
    counter.mkdir()
    (counter / "squeue").write_text('#!/bin/sh\necho >> "$TOP/looks"\nexec /usr/bin/squeue "$@"\n')
    (counter / "squeue").chmod(0o755)
    for name, method in {"sweep": sweep(2 * options.jobs), "auto": search("auto", 10_000)}.items():
        new_study(top, method, f"max_jobs = {options.jobs}", seconds=3600)
        began, process = time.monotonic(), launch("env", f"PATH={counter}:{os.environ['PATH']}")
        until(lambda: len(output("squeue", "-h").splitlines()) >= options.jobs, 300, 1)
        submitted, own = time.monotonic() - began, psutil.Process(process.pid)
        looks, cpu, began = len(lines(top / "looks")), sum(own.cpu_times()[:4]), time.monotonic()
        memory = count = 0
        while time.monotonic() < began + options.seconds:
            with contextlib.suppress(psutil.NoSuchProcess):
                tree = [own, *own.children(recursive=True)]
                count = max(count, len(tree))
                memory = max(memory, sum(each.memory_info().rss for each in tree))
            time.sleep(0.02)
        share = (sum(own.cpu_times()[:4]) - cpu) / (time.monotonic() - began)
        looks, began = len(lines(top / "looks")) - looks, time.monotonic()
        do("mfray", "stop", "run")
        stopped = time.monotonic() - began
        time.sleep(10)
        left = len(output("squeue", "-h").splitlines())
        table.add(name, submitted, memory / 1e6, count, 100 * share, looks, stopped, left)
    yield table


def job_id() -> str:
    return json.loads(output("mfray", "status", "run", "--json"))["jobs"][0]["id"]


def detach_until_it_has_ended() -> None:
    do("mfray", "stop", "run", "--detach")
    Path("gate").unlink()
    until(lambda: lines("paid.log"))


def fail_its_node() -> None:
    node = output("squeue", "-ho", "%N", "-j", job_id()).strip()
    do("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")
    do("scontrol", "update", f"NodeName={node}", "State=RESUME")


def suspend(stop: list[str], go: list[str]) -> None:
    do(*stop, job := job_id())
    time.sleep(25)
    do(*go, job)


def restart_controller(top: Path) -> None:
    psutil.Process(int((top / "control.pid").read_text())).terminate()
    time.sleep(25)
    schedulers.start(top, "control", "slurmctld", "-D")


def with_fault(top: Path, scheduler: str, act, queue: str = "", timeout: str = "") -> list:
    """How a run of one point ends, if something is done while its job runs."""
    new_study(top, sweep(1), f"{QUICK}\n{queue}", 0.2, scheduler)
    study = Path("study.toml")
    study.write_text(study.read_text().replace("noisy =", f"{timeout}\nnoisy ="))
    Path("gate").touch()
    process = launch()
    until(lambda: lines("began.log"))
    if act is not None:
        act()
        time.sleep(3)
        Path("gate").unlink(missing_ok=True)
    process.communicate()
    if Path("run/jobs").exists():
        launch().communicate()
    cause = json.loads(output("mfray", "show", "run", 1, "--json"))["error"]
    return [[row["status"] for row in rows()], cause or "-", in_queue(scheduler)]


def in_queue(scheduler: str) -> int:
    time.sleep(3)
    return len(output(*["squeue", "-h"] if scheduler == "slurm" else ["qstat"]).splitlines())


def with_quota(top: Path, scheduler: str, limit) -> list:
    limit(1)
    new_study(top, sweep(3), QUICK, 0.2, scheduler)
    launch().communicate()
    limit(0)
    return [[row["status"] for row in rows()], "-", in_queue(scheduler)]


def slurm_quota(jobs: int) -> None:
    do("sacctmgr", "-i", "modify", "user", "root", "set", f"MaxSubmitJobs={jobs or -1}")


def grid_engine_quota(jobs: int) -> None:
    Path("global").write_text(schedulers.changed(output("qconf", "-sconf"), {"max_u_jobs": jobs}))
    do("qconf", "-Mconf", "global", stderr=subprocess.DEVNULL)
    time.sleep(2)


def stopped_by(top: Path, scheduler: str, queue: str, *prefix: str) -> list:
    new_study(top, sweep(1), f"{QUICK}\n{queue}", 0.2, scheduler)
    Path("run").mkdir()
    result = json.loads(launch(*prefix).communicate()[0])
    return [result["status"], result["message"].replace(str(top), ""), in_queue(scheduler)]


def faults(top: Path, options: argparse.Namespace) -> Iterator[Table]:
    schedulers.start_slurm(top, keeps_accounts=True)
    schedulers.start_grid_engine(top)
    urgent = ["sbatch", "-p", "urgent", "-N2", "--exclusive", "-o", "/dev/null", "--wrap", "true"]
    own_disk = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none run && exec "$@"', "sh"]
    acts = {
        "slurm": {
            "preemption": lambda: do(*urgent),
            "a node's failure": fail_its_node,
            "the controller is down for 25 s": lambda: restart_controller(top),
            "removed by hand": lambda: do("scancel", job_id()),
        },
        "sge": {"removed by hand": lambda: do("qdel", job_id())},
    }
    pauses = {
        "slurm": (["scontrol", "suspend"], ["scontrol", "resume"]),
        "sge": (["qmod", "-sj"], ["qmod", "-usj"]),
    }
    for name, flag, quota in (("slurm", "-p", slurm_quota), ("sge", "-q", grid_engine_quota)):
        table = Table(name, "outcomes", "cause", "jobs left")
        for fault, act in acts[name].items():
            table.add(fault, *with_fault(top, name, act))
        table.add("ends while detached", *with_fault(top, name, detach_until_it_has_ended))
        table.add("mfray stop", *with_fault(top, name, lambda: do("mfray", "stop", "run")))
        paused = with_fault(
            top, name, lambda name=name: suspend(*pauses[name]), timeout="timeout = 20"
        )
        table.add("suspended for 25 s, with a timeout of 20", *paused)
        table.add("the time limit", *with_fault(top, name, None, queue='time = "5s"'))
        table.add("a quota of one job", *with_quota(top, name, quota))
        table.add("an unknown queue", *stopped_by(top, name, f'options = ["{flag}", "none"]'))
        table.add("a run folder that the nodes lack", *stopped_by(top, name, "", *own_disk))
        yield table


def shell(top: Path, options: argparse.Namespace) -> Iterator[Table]:
    schedulers.start_slurm(top, cpus=4)
    schedulers.start_grid_engine(top)
    new_study(top, search("auto", 20), "poll = 2\nmax_jobs = 4", seconds=5)
    print("Try: mfray run study.toml --backend serial. All ends, and is removed, with this shell.")
    subprocess.run(["bash", "--norc"])
    return iter(())


PARTS = {"kills": kills, "many": many, "faults": faults, "shell": shell}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=65, help="for which `many` measures")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)


def run(options: argparse.Namespace) -> Iterator[Table]:
    with schedulers.own_network(options.inside) as top:
        yield from PARTS[options.part](top, options)
