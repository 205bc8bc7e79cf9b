"""Files and folders that appear whole: each gathers as a draft, which is then renamed."""

import contextlib
import os
import re
import shutil
from pathlib import Path

import psutil

_REPORT_DRAFT = re.compile(r"\.report-(\d{1,9})\.draft")  # with its writer's process id


def draft_of(destination: Path) -> Path:
    """Where a file or folder gathers."""
    return destination.with_suffix(".draft")


def rename(draft: Path, destination: Path) -> None:
    """Put a draft in its place. Raises `OSError` only if it is not seen there afterwards."""
    before = draft.stat()
    try:
        os.replace(draft, destination)
    except OSError:
        # An NFS server that gets the request twice reports that the second has failed.
        if not (destination.exists() and os.path.samestat(before, destination.stat())):
            raise


def write_text(path: Path, text: str) -> None:
    """Write a file that has one writer at a time. Raises `OSError`."""
    try:
        draft_of(path).write_text(text, encoding="utf-8")
        rename(draft_of(path), path)
    finally:
        remove(draft_of(path))


def remove(draft: Path) -> None:
    """Remove a file or folder, if it is there and can be removed."""
    shutil.rmtree(draft, ignore_errors=True)
    with contextlib.suppress(OSError):
        draft.unlink()


def remove_whole(folder: Path) -> None:
    """Remove a folder so that a kill cannot leave a part of it under its name."""
    with contextlib.suppress(OSError):
        rename(folder, aside := folder.with_suffix(".old.draft"))
        folder = aside
    remove(folder)


def remove_dead_reports(folder: Path) -> None:
    """Remove the drafts of reports, which are written without a lease, whose writers have gone."""
    for draft in folder.glob(".report-*.draft"):
        if (match := _REPORT_DRAFT.fullmatch(draft.name)) and not psutil.pid_exists(int(match[1])):
            remove(draft)
