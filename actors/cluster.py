"""Starting a private Ray on this machine, or joining a cluster.

Ray is imported late here, so that its import overlaps with the start of the head.
"""

import contextlib
import logging
import os
import re
import secrets
import socket
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from mfray.errors import InputError, RunError
from mfray.simulators.processes import start_helper


@contextlib.contextmanager
def local_ray(cpus: int, grace: float = 0.0) -> Iterator[None]:
    """A Ray that listens on loopback only, asks nothing of the network, and leaves nothing.

    When it ends, simulators that still run have `grace` seconds more.
    """
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    silent: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process, head = start_helper("mfray.actors.head", env=os.environ | token, **silent)
    try:
        head.send((cpus, grace))
        with _private_driver(token):
            try:
                state, address = head.recv()
            except (EOFError, OSError):
                state, address = "error", "its process died"
            if state == "error":
                raise RunError(f"Ray did not start: {address}\n--backend serial runs without it.")
            with _joined(address, follows_uv=False):
                yield
    finally:
        head.close()
        process.wait()


@contextlib.contextmanager
def _private_driver(token: dict[str, str]) -> Iterator[None]:
    """Ray keeps both settings for the whole process, which may use other Rays before and after."""
    from ray import _raylet
    from ray._private import ray_constants

    def reread() -> None:
        native: Any = _raylet
        native.Config.initialize("")  # Ray 2.52 has read the mode at its import
        native.AuthenticationTokenLoader.instance().reset_cache()

    previous = {name: os.environ[name] for name in token if name in os.environ}
    was_outward, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    os.environ.update(token)
    reread()
    try:
        yield
    finally:
        for name in token:
            del os.environ[name]
        os.environ.update(previous)
        reread()
        ray_constants.ENABLE_RAY_CLUSTER = was_outward


@contextlib.contextmanager
def _joined(address: str, *, follows_uv: bool) -> Iterator[None]:
    """With `follows_uv`, each worker builds the environment of the `uv run` that started us."""
    import ray
    from ray._private import ray_constants, worker

    followed_uv = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = followed_uv and follows_uv
    # Ray has no setting for the screenful that it prints whenever a node or an actor dies.
    printer, worker.print_to_stdstream = worker.print_to_stdstream, _print_briefly
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # Ray's tips
            ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
        yield
    finally:
        ray.shutdown()
        worker.print_to_stdstream = printer
        ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = followed_uv


def _print_briefly(data: dict[str, Any], ignore_prefix: bool) -> None:
    for message in data["lines"]:
        sentence = re.split(r"(?<=\.) |\n", message.strip(), maxsplit=1)[0]
        with contextlib.suppress(OSError):
            print(f"mfray: Ray reports: {sentence}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def connected(address: str) -> Iterator[None]:
    """A connection to the cluster at HOST:PORT or auto."""
    if "://" in address:
        raise InputError(
            f"found {address}, expected the head's HOST:PORT or auto. The run folder must be on "
            "one of the cluster's nodes: from outside, use ray job submit.",
            ["address"],
        )
    host, _, port = address.rpartition(":")
    with contextlib.ExitStack() as stack:
        try:
            if address != "auto":  # Ray itself would retry for minutes
                socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
            is_asked_for = "RAY_ENABLE_UV_RUN_RUNTIME_ENV" in os.environ
            stack.enter_context(_joined(address, follows_uv=is_asked_for))
        except Exception as error:
            text = f"cannot join a Ray cluster at {address}: {_with_remedy(str(error))}"
            raise InputError(text, ["address"]) from None
        yield


def _with_remedy(error: str) -> str:
    versions = re.findall(r"Ray: (\S+)\s+Python: (\S+)", error)
    if len(versions) != 2:
        return f"{error}. Give the head's HOST:PORT."
    theirs, ours = (f"Ray {ray} and Python {python}" for ray, python in versions)
    return (
        f"it has {theirs}, and this process has {ours}. Install mfray beside the cluster's "
        f"versions, as in pip install 'ray[default]=={versions[0][0]}'."
    )
