"""A real Slurm and a real Grid Engine on this machine, from Debian's packages.

They run in namespaces of their own, whose only network is loopback, and which end with the script.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from mfray.actors.head import loopback_environment

NODES = {"node1": "127.0.0.2", "node2": "127.0.0.3"}
SLURM = """
ClusterName=test
SlurmctldHost=control(127.0.0.1)
SlurmUser=root
AuthInfo=socket={top}/munge-control/socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={top}/state
SlurmdSpoolDir={top}/spool-%n
TmpFS={top}/tmp-%n
SlurmctldPidFile={top}/control.pid
SlurmdPidFile={top}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
NodeName=node1 NodeAddr=127.0.0.2 CPUs={cpus} RealMemory=4000 Features=node1
NodeName=node2 NodeAddr=127.0.0.3 CPUs={cpus} RealMemory=4000 Features=node2
PartitionName=all Nodes=ALL Default=YES State=UP PriorityTier=1
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2
"""
SLURM_ACCOUNTS = """
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=control
AccountingStoragePass={top}/munge-control/socket
AccountingStorageEnforce=limits
"""
SLURM_DATABASE = """
AuthInfo=socket={top}/munge-control/socket
DbdHost=control
DbdAddr=127.0.0.1
SlurmUser=root
PidFile={top}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=root
"""
GRID_ENGINE = """
admin_user none
default_domain none
ignore_fqdn true
spooling_method berkeleydb
spooling_lib libspoolb
spooling_params {root}/database
binary_path /usr/sbin
qmaster_spool_dir {root}/qmaster
security_mode none
listener_threads 1
worker_threads 1
scheduler_threads 1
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


def do(*words: object, **options) -> None:
    subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL, **options)


def until(condition, seconds: float = 150, every: float = 0.5):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            logs = [*Path(os.environ["TOP"]).glob("*.log"), *Path().glob("slurm-*.out")]
            sys.exit("Timed out.\n" + "\n".join(each.read_text()[-2000:] for each in logs))
        time.sleep(every)
    return value


def start(top: Path, host: str, *words: object, **options) -> subprocess.Popen:
    """A daemon that takes this machine for the host of that name."""
    named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
    with (top / f"{host}.log").open("a") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        return subprocess.Popen(
            [*named, *map(str, words)], start_new_session=True, **streams, **options
        )


@contextlib.contextmanager
def own_network(is_inside: bool) -> Iterator[Path]:
    """Run this script again in namespaces, with --inside. There, yield a scratch folder."""
    if not is_inside:
        spaces = ["--net", "--uts", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        # The shell stays as process 1, and collects orphans.
        again = [sys.executable, *sys.orig_argv[1:], "--inside"]
        os.execvp("unshare", ["unshare", *spaces, "sh", "-c", '"$@"; exit $?', "sh", *again])
    top = Path(tempfile.mkdtemp(prefix="site", dir="/tmp"))
    hosts = {"control localhost": "127.0.0.1", **NODES}
    (top / "hosts").write_text("".join(f"{address} {name}\n" for name, address in hosts.items()))
    do("mount", "--bind", top / "hosts", "/etc/hosts")
    do("hostname", "control")
    do("ip", "link", "set", "lo", "up")
    # Without an address beside 127.0.0.1, the C library resolves no name for a server.
    do("ip", "address", "add", "127.0.0.9/8", "dev", "lo")
    for name, text in {"ray": RAY, "srun": SRUN}.items():
        (top / name).write_text(text.format(python=sys.executable, srun=shutil.which("srun")))
        (top / name).chmod(0o755)
    os.environ.update(
        loopback_environment(str(top)),
        TOP=str(top),
        PATH=os.pathsep.join([str(top), os.path.dirname(sys.executable), os.environ["PATH"]]),
        RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES=str(100 * 2**20),
        RAY_TMPDIR=str(top / "tmp"),
    )
    try:
        yield top
    finally:
        shutil.rmtree(top, ignore_errors=True)


def start_slurm(top: Path, *, cpus: int = 2, keeps_accounts: bool = False) -> None:
    """Two nodes with so many CPUs each. Accounts need slurmdbd and mariadb-server."""
    settings = SLURM + SLURM_ACCOUNTS * keeps_accounts
    (top / "slurm.conf").write_text(settings.format(top=top, cpus=cpus))
    os.environ["SLURM_CONF"] = str(top / "slurm.conf")
    (key := top / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    for host in ("control", *NODES):
        (own := top / f"munge-{host}").mkdir()
        files = [f"--key-file={key}", f"--pid-file={own}/pid", f"--seed-file={own}/seed"]
        start(top, host, "munged", "-F", "--force", f"--socket={own}/socket", *files)
        until((own / "socket").exists)
    if keeps_accounts:
        _start_accounts(top)
    start(top, "control", "slurmctld", "-D")
    for node in NODES:
        (top / f"tmp-{node}").mkdir()  # for PMIx
        # With one munged for both, the second node of a step would see its credential replayed.
        own = f"mount --bind {top}/munge-{node} {top}/munge-control && exec slurmd -D"
        start(top, node, "unshare", "--mount", "sh", "-c", own)
    until(lambda: output("sinfo", "-hp", "all", "-o", "%D %T").split() == ["2", "idle"], 60)


def _start_accounts(top: Path) -> None:
    place = ["--no-defaults", f"--datadir={top}/database", "--user=root"]
    do(
        "mariadb-install-db",
        *place,
        "--auth-root-authentication-method=normal",
        stderr=subprocess.DEVNULL,
    )
    socket = top / "database.socket"
    start(top, "control", "mariadbd", *place, "--bind-address=127.0.0.1", f"--socket={socket}")
    until(socket.exists)
    (settings := top / "slurmdbd.conf").write_text(SLURM_DATABASE.format(top=top))
    settings.chmod(0o600)
    start(top, "control", "slurmdbd", "-D")
    until(lambda: "Name" in output("sacctmgr", "-i", "add", "cluster", "test"), 60)


def start_grid_engine(top: Path, *, slots: int = 8) -> None:
    """One host, with the parallel environment smp."""
    root = top / "gridengine"
    for name in ("default/common", "database", "qmaster", "execd"):
        (root / name).mkdir(parents=True)
    for name in ("bin", "lib", "util", "utilbin"):
        (root / name).symlink_to(Path("/var/lib/gridengine", name))
    (root / "default/common/bootstrap").write_text(GRID_ENGINE.format(root=root).lstrip())
    (root / "default/common/act_qmaster").write_text("control\n")
    os.environ.update(SGE_ROOT=str(root), SGE_CELL="default")
    share, tools = Path("/usr/share/gridengine"), Path("/usr/lib/gridengine")
    changes = {"execd_spool_dir": root / "execd", "min_uid": 0, "min_gid": 0}
    changes["reporting_params"] = "accounting=true flush_time=00:00:01"
    (root / "settings").write_text(changed((share / "default-configuration").read_text(), changes))
    do(tools / "spoolinit", "berkeleydb", "libspoolb", root / "database", "init")
    do(tools / "spooldefaults", "configuration", root / "settings")
    do(tools / "spooldefaults", "complexes", share / "util/resources/centry")
    do(tools / "spooldefaults", "usersets", share / "util/resources/usersets")
    do(tools / "spooldefaults", "managers", "root")
    in_front = os.environ | {"SGE_ND": "1"}
    start(top, "control", "sge_qmaster", env=in_front)
    until(lambda: "control" in output("qconf", "-sh"), 60)
    do("qconf", "-as", "control", stderr=subprocess.DEVNULL)
    start(top, "control", "sge_execd", env=in_front)
    environment = "pe_name smp\nslots 999\nuser_lists NONE\nxuser_lists NONE\n"
    environment += "start_proc_args NONE\nstop_proc_args NONE\nallocation_rule $pe_slots\n"
    environment += "control_slaves FALSE\njob_is_first_task TRUE\nurgency_slots min\n"
    environment += "accounting_summary FALSE\nqsort_args NONE\n"
    queue = {"qname": "all.q", "hostlist": "control", "slots": slots, "pe_list": "smp"}
    quick = {"schedule_interval": "0:0:1", "job_load_adjustments": "NONE"}
    for flag, text in {
        "-Ap": environment,
        "-Aq": changed(output("qconf", "-sq"), queue | {"load_thresholds": "NONE"}),
        "-Msconf": changed(output("qconf", "-ssconf"), quick),
    }.items():
        (root / "settings").write_text(text)
        do("qconf", flag, root / "settings", stderr=subprocess.DEVNULL)
    until(lambda: "lx-" in output("qhost"), 60)


def changed(settings: str, changes: dict) -> str:
    settings = settings.replace("\\\n", "")
    for key, value in changes.items():
        settings = re.sub(rf"^{key}\s.*", f"{key} {value}", settings, flags=re.MULTILINE)
    return settings
