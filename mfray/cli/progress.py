"""The progress line, on standard error."""

import contextlib
import os
import sys
import time

from mfray.results.progress_line import describe
from mfray.results.result import Result


class Progress(contextlib.AbstractContextManager["Progress"]):
    """A display that rewrites one line on a terminal, and in a log adds lines ever more rarely."""

    def __init__(self, *, quiet: bool) -> None:
        self._quiet = quiet
        self._on_terminal = sys.stderr.isatty()
        self._began = time.monotonic()
        self._next_line = 0.0
        self._notes_shown: set[str] = set()

    def __exit__(self, *_: object) -> None:
        if self._on_terminal and not self._quiet:
            self._write("")

    def show(self, result: Result) -> bool:
        """Show the result's progress and new warnings. As a watcher, it never asks to stop."""
        self._show_notes(result)
        now = time.monotonic()
        if not self._quiet and (now >= self._next_line or result.status != "running"):
            pause = 0.1 if self._on_terminal else min(2 + (now - self._began) / 10, 60)
            self._next_line = now + pause
            line = describe(result)
            if self._on_terminal:
                self._write(line[: (os.get_terminal_size(2).columns or 80) - 1])
            else:
                self._write(line + "\n")
        return False

    def finish(self, result: Result) -> None:
        """Show the last warnings, and an error that the summary will not put on this terminal."""
        self._show_notes(result)
        if result.status == "error" and not (self._on_terminal and os.isatty(1)):
            self._write(f"mfray: {result.message}\n")

    def _show_notes(self, result: Result) -> None:
        for note in result.notes:
            if note not in self._notes_shown:
                self._write(f"mfray: warning: {note}\n")
        self._notes_shown = set(result.notes)

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # a closed terminal must not end a long run
            print("\r\x1b[K" * self._on_terminal + text, end="", file=sys.stderr, flush=True)
