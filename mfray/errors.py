"""The errors that mfray raises on purpose, and the words they share."""

import contextlib
import difflib
import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

STOPPED = "The run was stopped. mfray resume goes on with it."


class InputError(ValueError):
    """An error in what the user gave, at `key` in `source`. The command line exits with 2."""

    def __init__(self, text: str, key: Iterable[str | int] = (), source: str = "") -> None:
        super().__init__(text, tuple(key), source)
        self.text = text
        self.key = tuple(key)
        self.source = source

    def __str__(self) -> str:
        parts = (f"[{part}]" if isinstance(part, int) else f".{part:.200}" for part in self.key)
        return ": ".join(filter(None, [self.source, "".join(parts).removeprefix("."), self.text]))

    def under(self, *key: str | int) -> "InputError":
        """The same error, as seen from an enclosing table."""
        return InputError(self.text, (*key, *self.key), self.source)

    def in_source(self, source: str) -> "InputError":
        """The same error, naming the file that it is in."""
        return InputError(self.text, self.key, source)


@contextlib.contextmanager
def under_key(*key: str | int) -> Iterator[None]:
    """A block whose `InputError` is raised again as one about a part of `key`."""
    try:
        yield
    except InputError as error:
        raise error.under(*key) from None


class InputNote(UserWarning):
    """A warning that something the user gave is ignored, or read in a way to know of."""


class RunError(RuntimeError):
    """An error that keeps a run from going on. The command line exits with 3."""


class RunEnded(Exception):
    """The exception that unwinds the method's loop when the run is over."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message


class BeginAgain(Exception):
    """The exception that unwinds the method's loop when what it has learnt may no longer hold."""


class Paused(Exception):
    """The exception that unwinds the method's loop when it waits for trials that someone runs."""


def shown(value: Any) -> str:
    """A value roughly as a study file would spell it, cut to fit a message."""
    try:
        text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError, RecursionError):
        try:
            text = repr(value)
        except (ValueError, RecursionError):  # Python refuses to spell an integer of 5000 digits
            text = "a value too large to show"
    return text if len(text) <= 80 else text[:77] + "..."


def nearest(word: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The valid name that is spelled most like `word`, if any is close."""
    # difflib is slow on long text and on many names, and a hint is not worth a wait.
    by_lower_case = {name.lower()[:80]: name for name in itertools.islice(valid, 2000)}
    matches = difflib.get_close_matches(word.lower()[:80], by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def advice(word: Any, valid: Iterable[str]) -> str:
    """What to write instead of `word`: the nearest spelling, and the whole list."""
    names = list(valid)
    listed = "Use one of: " + ", ".join(names[:30]) + (", ..." if len(names) > 30 else ".")
    match = nearest(word if isinstance(word, str) else shown(word), names)
    return f"Did you mean {shown(match)}? {listed}" if match else listed


class SimulatorFailure(Exception):
    """The failure of one evaluation to give an answer. The text is recorded as its cause."""
