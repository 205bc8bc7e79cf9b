"""Knowing who works on a run folder, on file systems whose locks are local or missing."""

import contextlib
import errno
import json
import os
import random
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import Self

import psutil

from mfray.errors import RunError

RENEWAL_SECONDS = 1.0
EXPIRY_SECONDS = 20.0  # without a renewal, after which a holder on another machine is dead
_WATCHED_RENEWALS = 3.5  # before an old lease is believed: clocks differ, and times are rounded


class LeaseTaken(Exception):
    """The error that a live process holds the lease. The text says which."""


class Lease:
    """A file `ROLE.TOKEN.lease` that names its holder, who touches it every second.

    Each claimant writes a file of its own, and then gives way to any other that is live.
    """

    def __init__(self, folder: Path, role: str, patience: float) -> None:
        self._folder, self._role, self._patience = folder, role, patience
        self._ended, self._is_lost = threading.Event(), False
        self._renewed_at = time.monotonic()

    def __enter__(self) -> Self:
        """Claim it, or raise `LeaseTaken` or `OSError`."""
        deadline = time.monotonic() + self._patience
        while holder := self._claim():
            if time.monotonic() > deadline:
                raise LeaseTaken(holder)
            time.sleep(random.uniform(0.01, 0.08))  # two that gave way to each other must part
        threading.Thread(target=self._keep_renewing, daemon=True).start()
        return self

    def _claim(self) -> str | None:
        dead = _leases(self._folder, self._role)
        for path in dead:
            if holder := _live_holder(path, is_sure=True):
                return holder
        # A new name for each try, since others count a file that they saw vanish as dead.
        self._path = self._folder / f"{self._role}.{secrets.token_hex(8)}.lease"
        try:
            with self._path.open("x") as file:
                process = {"process": os.getpid(), "created": psutil.Process().create_time()}
                json.dump(_machine() | process | {"inode": os.fstat(file.fileno()).st_ino}, file)
            if _leases(self._folder, self._role) - dead - {self._path}:
                self._path.unlink()
                return "another process"
            for path in dead:
                path.unlink(missing_ok=True)
        except OSError:
            self.__exit__()
            raise
        return None

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEWAL_SECONDS):
            self._renew()

    def _renew(self) -> None:
        now = time.monotonic()
        try:
            os.utime(self._path)
        except OSError as error:
            self._is_lost |= error.errno in (errno.ENOENT, errno.ESTALE)
        self._renewed_at = now

    def check(self, *, afresh: bool = False) -> None:
        """Raise `RunError` if another process has taken this one for dead."""
        # After a freeze, this may come before the thread that renews has woken.
        if afresh or time.monotonic() - self._renewed_at > RENEWAL_SECONDS:
            self._renew()
        if self._is_lost:
            raise RunError(
                f"The run broke off: {self._folder} has been moved or removed, or another process "
                "has taken it over while this one did not answer."
            )


def is_held(folder: Path, role: str) -> bool:
    """Whether a live process holds the lease. Nothing is written."""
    return any(_live_holder(path, is_sure=False) for path in _leases(folder, role))


def _leases(folder: Path, role: str) -> set[Path]:
    return set(folder.glob(f"{role}.*.lease"))


def _machine() -> dict[str, str]:
    """Where a process id means the same. Containers may share a name, and a kernel."""
    kernel = ""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        kernel = f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return {"host": socket.gethostname(), "kernel": kernel}


def _live_holder(path: Path, *, is_sure: bool) -> str | None:
    """Its holder in words, if it lives. To be sure, a recent renewal is not enough: one is seen."""
    try:
        with path.open("rb") as file:
            status, content = os.fstat(file.fileno()), file.read(4096)
    except OSError:
        return None
    try:
        holder = json.loads(content)
        name = f"process {holder['process']} on {holder['host']}"
        if _machine().items() <= holder.items():
            if holder["inode"] != status.st_ino or _has_ended(holder["process"]):
                return None  # another inode is a copy of the folder
            if psutil.Process(holder["process"]).create_time() == holder["created"]:
                return name
    except (ValueError, KeyError, TypeError, psutil.Error):
        name = "another process"  # it is being written, or hidden from this user
    left = EXPIRY_SECONDS - abs(time.time() - status.st_mtime)
    if left > 0 and not is_sure:
        return name
    return (
        name if _is_renewed(path, status, max(left, _WATCHED_RENEWALS * RENEWAL_SECONDS)) else None
    )


def _has_ended(process: int) -> bool:
    return not psutil.pid_exists(process) or psutil.Process(process).status() == "zombie"


def _is_renewed(path: Path, before: os.stat_result, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(RENEWAL_SECONDS / 10)
        try:
            with path.open("rb") as file:  # NFS caches a file's times until it is opened
                if os.fstat(file.fileno()).st_mtime_ns != before.st_mtime_ns:
                    return True
        except OSError:
            break
    return False
