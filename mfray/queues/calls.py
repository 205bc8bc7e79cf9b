"""Running a scheduler's command without waiting for it."""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

_LONGEST_SECONDS = 180.0
NOT_FOUND = 127


class Answer(NamedTuple):
    """How a command has ended. A negative exit code is a signal."""

    exit_code: int
    output: str
    errors: str

    @property
    def text(self) -> str:
        return f"{self.output}\n{self.errors}".strip()

    @property
    def words(self) -> str:
        """For a message."""
        return " ".join(self.text.split())[-1000:] or f"exit code {self.exit_code}"


class Call:
    """A command that is under way. It ends by itself if mfray is killed or hung up on.

    With a `receipt`, it prints into that file, where the next launch can read it.
    """

    def __init__(
        self,
        words: Sequence[str],
        environment: Mapping[str, str],
        *,
        script: Path | None = None,
        receipt: Path | None = None,
        folder: Path | None = None,
    ) -> None:
        self._began = time.monotonic()
        self._files = contextlib.ExitStack()
        self._output: IO[bytes] = self._files.enter_context(
            receipt.open("w+b") if receipt else tempfile.TemporaryFile()  # noqa: SIM115
        )
        self._errors = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._process: subprocess.Popen[bytes] | None = None
        with open(script or os.devnull, "rb") as given:
            try:
                self._process = subprocess.Popen(
                    words,
                    env=environment,
                    cwd=folder,
                    stdin=given,
                    stdout=self._output,
                    stderr=subprocess.STDOUT if receipt else self._errors,
                    start_new_session=True,
                )
            except (FileNotFoundError, PermissionError) as error:
                self._failure = Answer(NOT_FOUND, "", f"cannot start {words[0]}: {error.strerror}")
            except OSError as error:  # as at a login node's limit on processes
                self._failure = Answer(-1, "", f"cannot start {words[0]}: {error.strerror}")

    @property
    def age(self) -> float:
        return time.monotonic() - self._began

    def answer(self) -> Answer | None:
        """Its answer, once it has ended. One that hangs is killed."""
        if self._process is None:
            self._files.close()
            return self._failure
        if self.age > _LONGEST_SECONDS:
            self.abandon()
        if (code := self._process.poll()) is None:
            return None
        with self._files:
            return Answer(code, _content(self._output), _content(self._errors))

    def wait(self) -> Answer:
        """Its answer, however long that takes."""
        while (answer := self.answer()) is None:
            time.sleep(0.01)
        return answer

    def abandon(self) -> None:
        """Kill it. `answer` then tells of the signal."""
        if self._process is not None and self._process.poll() is None:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()


def _content(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")
