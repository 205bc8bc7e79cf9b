"""A real Ray cluster of several nodes on this machine's loopback, for tests and benchmarks."""

import contextlib
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import ray
from helpers import MFRAY, is_alive, until

from mfray.actors.cluster import _private_driver, connected
from mfray.actors.head import loopback_environment

RAY = str(Path(sys.executable).with_name("ray"))
STORE_BYTES = 100 * 2**20
_OWN_MOUNTS = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
# "ray start --address" refuses to run on loopback, so a node starts as in ray.cluster_utils.
_NODE = """
import json, signal, sys
from ray._private import node, parameter
ports = dict(min_worker_port=0, max_worker_port=0, dashboard_agent_listen_port=0)
settings = parameter.RayParams(node_ip_address="127.0.0.1", **ports, **json.loads(sys.argv[1]))
started = node.Node(settings, head=False, shutdown_at_exit=False, spawn_reaper=False)
print("runtime started")
signal.pause()
"""


def with_own_disk(folder, size="1m"):
    """Words to put before a command, so that it sees an empty, small disk in this folder."""
    return [*_OWN_MOUNTS, f'mount -t tmpfs -o size={size} none "$0" && exec "$@"', str(folder)]


def can_mount():
    command = [*with_own_disk(tempfile.gettempdir()), "true"]
    return shutil.which("unshare") and subprocess.run(command, capture_output=True).returncode == 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


class Cluster:
    """Every process of it inherits CLUSTER_FOLDER, and those of a node NODE_NAME."""

    def __init__(self, cpus=0, *, jobs=False, address=None, flags=(), environment=None):
        self.folder = tempfile.mkdtemp(prefix="ray", dir="/tmp")  # socket paths must be short
        self.scratch = Path(self.folder, "scratch")
        self.scratch.mkdir()
        self.address, self.dashboard = address or f"127.0.0.1:{free_port()}", free_port()
        self.environment = (
            os.environ
            | loopback_environment(self.folder)
            | {
                "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
                "TMPDIR": str(self.scratch),
                "CLUSTER_FOLDER": self.folder,
                "RAY_AUTH_MODE": "token",
                "RAY_AUTH_TOKEN": secrets.token_hex(32),
                "RAY_enable_worker_prestart": "0",
                "RAY_memory_monitor_refresh_ms": "0",
                "RAY_enable_metrics_collection": "0",
                "RAY_worker_niceness": "0",  # else other tests starve its actors
            }
        )
        self._children, self._commands = [], []
        head = [
            *(RAY, "start", "--head", "--block", "--node-ip-address=127.0.0.1"),
            f"--port={self.address.split(':')[1]}",
            f"--temp-dir={self.folder}",
            f"--num-cpus={cpus}",
            f"--object-store-memory={STORE_BYTES}",
            f"--include-dashboard={jobs}",
            "--include-log-monitor=false",
            *("--dashboard-host=127.0.0.1", f"--dashboard-port={self.dashboard}"),
            *("--min-worker-port=0", "--max-worker-port=0"),
            f"--dashboard-agent-listen-port={free_port()}",
            f"--ray-client-server-port={free_port()}",
        ]
        try:
            self._start("head", [*head, *flags], environment or {})
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def add_node(self, name, cpus, *, gpus=0, resources=None, hidden=None):
        """The node cannot see what is in the `hidden` folder."""
        settings = {"gcs_address": self.address, "num_cpus": cpus, "num_gpus": gpus}
        settings |= {"resources": resources or {}, "object_store_memory": STORE_BYTES}
        settings |= {"include_log_monitor": False}
        prefix = with_own_disk(hidden) if hidden else []
        self._start(name, [*prefix, sys.executable, "-c", _NODE, json.dumps(settings)], {})

    def _start(self, name, command, environment):
        log = Path(self.folder, f"{name}.log")
        with log.open("w") as file:
            child = subprocess.Popen(
                command,
                env=self.environment | environment | {"NODE_NAME": name, "PYTHONUNBUFFERED": "1"},
                cwd=self.folder,
                stdout=file,
                stderr=file,
            )
        self._children.append(child)
        until(lambda: "runtime started" in log.read_text() or child.poll() is not None, 180)
        assert child.poll() is None, log.read_text()

    def processes(self, node=None, called=""):
        """The live ones that this cluster started, by a pattern in their command line."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if re.search(called, " ".join(process.cmdline())) and is_alive(process):
                    marks = self._marks(process)
                    is_ours = marks.get("CLUSTER_FOLDER") == self.folder
                    if is_ours and node in (None, marks.get("NODE_NAME")):
                        found.append(process)
        return found

    @staticmethod
    def _marks(process):
        """Ray's workers write their titles over their environment, so their parents tell."""
        marks = process.environ()
        is_titled = "NODE_NAME" not in marks and process.name().startswith("ray::")
        return process.parent().environ() if is_titled and process.parent() else marks

    def leftovers(self):
        """What a run starts, and must not leave behind."""
        actors = "ray::(Solver|Simulator|Trainer|Sampler|Transfer)Actor"
        return self.processes(called=f"{actors}|import mfray|model.sh")

    def kill_node(self, name):
        kill(self.processes(name))

    def mfray(self, *words, **options):
        """The installed command, started on the head."""
        words = [*MFRAY, *map(str, words), "--address", self.address, "--json"]
        command = subprocess.Popen(words, env=self.environment, stdout=subprocess.PIPE, **options)
        self._commands.append(command)
        return command

    @contextlib.contextmanager
    def joined(self):
        """This process as a driver on the head."""
        token = {name: self.environment[name] for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN")}
        with _private_driver(token), connected(self.address):
            yield

    def kill_commands(self):
        for command in self._commands:
            command.kill()
            command.wait()

    def job(self, *words):
        environment = self.environment | {"RAY_ADDRESS": f"http://127.0.0.1:{self.dashboard}"}
        command = [RAY, "job", *map(str, words)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    def close(self):
        while processes := self.processes():
            kill(processes)
        for child in self._children:
            child.wait()
        shutil.rmtree(self.folder, ignore_errors=True)


def reservations():
    """The state of each placement group that is held or pending, on the Ray that we have joined."""
    states = (group["state"] for group in ray.util.placement_group_table().values())
    return [state for state in states if state != "REMOVED"]


def ending(process):
    """The exit code and JSON of a command that `Cluster.mfray` started."""
    printed, _ = process.communicate(timeout=600)
    return process.returncode, json.loads(printed)
