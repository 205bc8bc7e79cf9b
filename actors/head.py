"""The process that owns a local run's private Ray.

It has a session of its own, so a signal to the user's process group leaves Ray up while the run
stops in good order. When the driver hangs up or dies, it kills all of Ray and removes its files.
"""

import contextlib
import os
import shutil
import signal
import tempfile
import time
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path

import psutil

from mfray.simulators.processes import Descendants

_OBJECT_STORE_BYTES = 100 * 2**20  # only points and small arrays pass through it
_LONGEST_TEMP_FOLDER = 20  # Ray's socket paths beneath it must fit in 107 bytes
_SECONDS_TO_NOTICE = 2.0  # for a supervisor to see that its actor has died


def main(driver: Connection) -> None:
    """Start Ray in a child, tell the driver its address, and clean up when the driver goes."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends when the driver does
    cpus, grace = driver.recv()
    descendants = Descendants()
    parent = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP_FOLDER else "/tmp"
    folder = tempfile.mkdtemp(prefix="mfray", dir=parent)
    scratch = tempfile.mkdtemp(prefix="mfray")  # for the evaluations' folders
    ours, theirs = Pipe()
    if os.fork() == 0:
        try:
            driver.close()
            _start_ray(theirs, cpus, folder, scratch)
        finally:
            os._exit(1)
    theirs.close()
    try:
        with contextlib.suppress(EOFError, OSError):
            while driver not in wait([driver, ours]):
                driver.send(ours.recv())
    finally:
        if grace:
            _kill_ray_and_wait(descendants, grace + _SECONDS_TO_NOTICE)
        descendants.kill_all()
        shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(scratch, ignore_errors=True)


def _kill_ray_and_wait(descendants: Descendants, seconds: float) -> None:
    """Supervisors have sessions of their own. Each ends its simulator once its actor has gone."""
    deadline = time.monotonic() + seconds
    while descendants.are_left() and time.monotonic() < deadline:
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error, ProcessLookupError):
                if os.getsid(process.pid) == os.getsid(0):
                    process.kill()
        time.sleep(0.05)


def loopback_environment(home: str) -> dict[str, str]:
    """The variables under which a Ray listens on loopback only, and asks nothing of the network."""
    # A head asks cloud metadata addresses where it runs, even with statistics off, unless this
    # file is in its home.
    Path(home, "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
    return {
        "HOME": home,
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: use 127.0.0.1
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under uv run, workers would build environments
        "RAY_USAGE_STATS_ENABLED": "0",
    }


def _start_ray(parent: Connection, cpus: int, folder: str, scratch: str) -> None:
    """Send ("ready", address) or ("error", why), and then stay."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.update(
        loopback_environment(folder),
        TMPDIR=scratch,
        RAY_worker_niceness="0",  # simulators inherit it
        RAY_memory_monitor_refresh_ms="0",  # it would kill actors for other programs' memory
    )
    if cpus > 4:
        os.environ["RAY_enable_worker_prestart"] = "0"  # noqa: SIM112 (else one Python per CPU)
    try:
        import ray
        from ray._private.node import Node

        # Each would be a Python process that imports Ray, to serve what a private Ray never has:
        # an autoscaler, a dashboard, and a driver that shows the workers' logs.
        for service in ("start_monitor", "start_api_server", "start_log_monitor"):
            setattr(Node, service, lambda *_, **__: None)
        context = ray.init(
            address="local",
            num_cpus=cpus,
            object_store_memory=_OBJECT_STORE_BYTES,
            include_dashboard=False,
            log_to_driver=False,
            _temp_dir=folder,
        )
        parent.send(("ready", context.address_info["gcs_address"]))  # type: ignore[attr-defined]
    except Exception as error:
        parent.send(("error", str(error)))
    parent.recv()
