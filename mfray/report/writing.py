"""The report's file."""

import contextlib
import os
from pathlib import Path

from mfray.errors import InputError
from mfray.report.page import render
from mfray.report.snapshot import Snapshot
from mfray.storage import drafts


def path_for(given: str | os.PathLike[str]) -> Path:
    """The file that a file's or a folder's name stands for. Only a page may be replaced."""
    path = Path(given)
    if os.path.isdir(path):
        path /= "report.html"
    if os.path.exists(path) and path.suffix.lower() not in (".html", ".htm"):
        raise InputError("it exists, and is no .html file. Choose another name.", source=str(path))
    return path


def write_report(run: Snapshot, path: Path, remedy: str = "Choose another place") -> None:
    """A browser that reloads meanwhile sees the old page or the new one, and never half."""
    page = render(run)
    drafts.remove_dead_reports(path.parent)
    draft = path.with_name(f".report-{os.getpid()}.draft")
    try:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
        drafts.rename(draft, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise InputError(
            f"cannot write it: {error.strerror}. {remedy}.", source=str(path)
        ) from None
