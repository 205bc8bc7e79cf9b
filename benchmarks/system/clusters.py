"""Real Ray clusters on this machine's loopback, through the installed command.

python -m benchmarks clusters [kills] [busy] [join] [autoscaler] [--kills N] [--kinds KIND...]
"""

import argparse
import json
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.harness.figures import Table, table_of
from benchmarks.harness.options import add_parts

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

from cluster_kit import STORE_BYTES, Cluster, ending, free_port
from helpers import lines_in, until, write
from kill_kit import KINDS, TARGETS, Ordeal

METHODS = (*KINDS, "trust-region", "auto", "mads", "nomad")
# Sleeps for a time between none and twice its mean, and notes when and where.
SLEEPER = """
import os, random, time

def model(x):
    began = time.time()
    time.sleep(random.SystemRandom().uniform(0, 2))
    with open({ledger!r}, "a") as ledger:
        node = os.environ.get("RAY_CLOUD_INSTANCE_ID", os.environ["NODE_NAME"])
        print(began, time.time(), node, file=ledger)
    v = list(x.values())
    return sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in zip(v, v[1:]))
"""


def kills(total: int, kinds: Sequence[str], per_run: int = 17) -> Table:
    """Any broken promise raises."""
    chance, nodes = random.Random(1), ["one", "two"]
    done, statuses, runs = Counter(), Counter(), 0
    with Cluster() as cluster, tempfile.TemporaryDirectory() as scratch:
        for node in nodes:
            cluster.add_node(node, 1)
        while done.total() < total:
            method, folder = kinds[runs % len(kinds)], Path(scratch, str(runs))
            evaluations = 100 if method in ("chance", "calibration", "restarts") else 200
            ordeal, runs = Ordeal(cluster, nodes, folder, method, evaluations, 1), runs + 1
            while ordeal.kills.total() < min(per_run, total - done.total()):
                if not ordeal.strike(chance.choice(TARGETS), chance):
                    break
            result, seen = ordeal.finish()
            done, statuses = done + ordeal.kills, statuses + seen
            print(method, result["status"], dict(ordeal.kills), dict(seen), flush=True)
    figures = {"runs": runs, "kills": done.total()}
    figures |= {f"kills: {target}": count for target, count in done.items()}
    figures |= {f"evaluations: {status}": count for status, count in statuses.items()}
    return table_of("random kills", figures)


def _sleeper(folder: str, seconds: int) -> tuple[Path, Path]:
    ledger = Path(folder, "ledger")
    write(Path(folder, "study", "model.py"), SLEEPER.format(ledger=str(ledger)))
    variables = "".join(f"x{i} = {{ bounds = [-2.0, 2.0], start = -1.0 }}\n" for i in range(10))
    rest = '[objective]\nminimize = "f"\n[simulators.model]\nfunction = "model.py:model"\n'
    text = f'[variables]\n{variables}{rest}outputs = ["f"]\n[budget]\ntime = {seconds}\n'
    return write(Path(folder, "study", "study.toml"), text), ledger


def _calls(ledger: Path) -> list[tuple[float, float, str]]:
    return [(float(a), float(b), node) for a, b, node in map(str.split, lines_in(ledger))]


def busy(seconds: int = 90) -> Table:
    """The share of time that 32 workers spend inside the simulator, by its own ledger."""
    with Cluster(10) as cluster, tempfile.TemporaryDirectory() as folder:
        cluster.add_node("one", 11)
        cluster.add_node("two", 11)
        study, ledger = _sleeper(folder, seconds)
        _, result = ending(cluster.mfray("run", study, "--out", Path(folder, "run"), "--quiet"))
        calls = _calls(ledger)
    first, last = min(call[0] for call in calls), max(call[1] for call in calls) - 2
    figures = {name: result[name] for name in ("evaluations", "cancelled")}
    for label, since in [("from the first evaluation", first), ("after 15 s", first + 15)]:
        inside = sum(max(min(ended, last) - max(began, since), 0) for began, ended, _ in calls)
        figures[f"% busy {label}"] = 100 * inside / (32 * (last - since))
    return table_of("32 workers", figures)


def join(repeats: int = 5) -> Table:
    """Seconds from a node's start until a simulator runs on it."""
    with Cluster(2) as cluster, tempfile.TemporaryDirectory() as folder:
        study, ledger = _sleeper(folder, 3600)
        driver = cluster.mfray("run", study, "--out", Path(folder, "run"), "--quiet")
        until(lambda: _calls(ledger))
        waits = []
        for name in map("node{}".format, range(repeats)):
            cluster.add_node(name, 2)
            joined = time.time()
            starts = until(lambda name=name: [c[0] for c in _calls(ledger) if c[2] == name])
            waits.append(min(starts) - joined)
            cluster.kill_node(name)
        driver.send_signal(signal.SIGTERM)
        ending(driver)
    figures = {"median seconds": statistics.median(waits), "most": max(waits)}
    return table_of("until a new node has work", figures)


def autoscaler(most_workers: int = 4) -> Table:
    """Ray's own autoscaler, with its fake provider, grows a cluster from no CPUs and shrinks it."""
    head = "f" * 51 + "00000"
    worker = {"CPU": 2, "object_store_memory": STORE_BYTES}
    with tempfile.TemporaryDirectory() as folder:
        flags, port = [f"--autoscaling-config={folder}/config.json"], f"127.0.0.1:{free_port()}"
        # As an external provider, because Ray's wheel lacks the defaults of its own name for it.
        fake = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
        provider = {"type": "external", "module": fake, "gcs_address": port, "head_node_id": head}
        provider |= {"use_node_id_as_ip": True, "disable_node_updaters": True}
        provider |= {"disable_launch_config_check": True, "launch_multiple": True}
        types = {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": {"resources": worker, "node_config": {}, "max_workers": 3},
        }
        config = {"cluster_name": "test", "max_workers": 3, "idle_timeout_minutes": 0.1}
        config |= {"provider": provider, "available_node_types": types, "auth": {}}
        config |= {"head_node_type": "ray.head.default", "file_mounts": {}, "docker": {}}
        lists = ["initialization", "setup", "head_setup", "worker_setup"]
        lists += ["head_start_ray", "worker_start_ray"]
        config |= {f"{name}_commands": [] for name in lists} | {"cluster_synced_files": []}
        Path(folder, "config.json").write_text(json.dumps(config))
        environment = {"AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_FAKE_CLUSTER": "1"}
        environment |= {"RAY_enable_autoscaler_v2": "1", "RAY_CLOUD_INSTANCE_ID": head}
        environment |= {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": head}
        with Cluster(address=port, flags=flags, environment=environment) as cluster:
            study, ledger = _sleeper(folder, 3600)
            limit, began = f"max_workers={most_workers}", time.time()
            driver = cluster.mfray(
                "run", study, "--out", f"{folder}/run", "--set", limit, "--quiet"
            )
            until(lambda: len({call[2] for call in _calls(ledger)}) >= most_workers / 2, 180)
            figures = {f"seconds until {most_workers // 2} nodes have work": time.time() - began}
            time.sleep(45)
            figures["worker nodes 45 s later"] = len(cluster.processes(called="raylet/raylet")) - 1
            driver.send_signal(signal.SIGTERM)
            ending(driver)
            ended = time.time()
            until(lambda: len(cluster.processes(called="raylet/raylet")) == 1, 180)
            figures["seconds after the run until they have left"] = time.time() - ended
    return table_of("the autoscaler", figures)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, kills, busy, join, autoscaler)
    parser.add_argument("--kills", type=int, default=300, help="in all runs together")
    text = "the runs to kill, in turn"
    parser.add_argument("--kinds", nargs="+", default=METHODS, choices=METHODS, help=text)


def run(options: argparse.Namespace) -> Iterator[Table]:
    for part in options.parts:
        yield kills(options.kills, options.kinds) if part is kills else part()
