"""A run's progress in a notebook: one output, which is rewritten as the run goes."""

import sys
import time
from typing import Any

from mfray.results.printing import escaped
from mfray.results.progress_line import describe, share_done
from mfray.results.result import Result

_SECONDS_BETWEEN_UPDATES = 0.25


class NotebookProgress:
    """Outside a notebook's kernel it shows nothing, and does not import IPython."""

    def __init__(self, *, is_wanted: bool) -> None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        self._is_shown = is_wanted and getattr(shell, "kernel", None) is not None
        self._handle: Any = None
        self._due = 0.0

    def begin(self) -> None:
        """Show that the run is starting, which takes Ray some seconds."""
        self._display("Starting the run.", None, [])

    def show(self, result: Result) -> None:
        """Show a live run's share of the budget, its best value and its warnings."""
        if self._is_shown and (now := time.monotonic()) >= self._due:
            self._due = now + _SECONDS_BETWEEN_UPDATES
            self._display(describe(result), share_done(result), result.notes)

    def finish(self, result: Result | None) -> None:
        """Leave a line on how the run has ended. Without a result, it has raised an error."""
        if result is None:
            self._display("The run has ended with an error.", 0.0, [])
        else:
            self._display(describe(result), share_done(result), [])

    def _display(self, line: str, share: float | None, notes: list[str]) -> None:
        if not self._is_shown:
            return
        from IPython.display import display

        value = "" if share is None else f' value="{share:.3f}"'
        warnings = "".join(f"<br>Warning: {escaped(note)}" for note in notes)
        views = {
            "text/plain": line,
            "text/html": f"<div><progress{value}></progress> {escaped(line)}{warnings}</div>",
        }
        if self._handle is None:
            self._handle = display(views, raw=True, display_id=True)  # type: ignore[no-untyped-call]
        else:
            self._handle.update(views, raw=True)
