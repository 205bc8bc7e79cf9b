"""How a supervisor waits: for its simulator, but also for a cancel and for the timeout."""

import contextlib
import os
import select
import signal
import time
from collections import deque
from collections.abc import Callable
from multiprocessing.connection import Connection

from mfray.records import Status
from mfray.tables.text import MAX_ANSWER_BYTES

_CHUNK_BYTES = 2**20  # as much as a pipe can hold
_BEAT_SECONDS = 0.25


class Stopped(Exception):
    """The evaluation was cancelled or ran out of time."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Stream:
    """A pipe for a child's output, of which only the end is kept."""

    def __init__(self) -> None:
        self._read_end, self.write_end = os.pipe()
        os.set_blocking(self._read_end, False)
        self.kept = bytearray()
        self.is_cut = False  # whether its beginning has been dropped
        self._unread = 0
        self._line_is_cut = False
        self.listeners: list[Callable[[bytes], object]] = []  # each gets all of it

    def fileno(self) -> int:
        """The descriptor to wait on."""
        return self._read_end

    def drain(self) -> None:
        """Read what is in the pipe, without waiting."""
        with contextlib.suppress(BlockingIOError):
            chunk = os.read(self._read_end, _CHUNK_BYTES)
            for listener in self.listeners:
                listener(chunk)
            self.kept += chunk
            self._unread += len(chunk)
            if len(self.kept) > MAX_ANSWER_BYTES:
                del self.kept[:-MAX_ANSWER_BYTES]
                self.is_cut = True
            if self._unread > len(self.kept):
                self._unread, self._line_is_cut = len(self.kept), True

    def clear(self) -> None:
        """Forget all that has been written, and who listened."""
        self.listeners.clear()
        self.drain()
        self.kept.clear()
        self._unread, self.is_cut, self._line_is_cut = 0, False, False

    def tail(self, characters: int) -> str:
        """The last characters, for a log."""
        return self.kept[-4 * characters :].decode(errors="replace")[-characters:].strip()

    def new_lines(self, *, ended: bool) -> list[str]:
        """The whole lines not handed out before. An unfinished one waits until the stream ends."""
        start = len(self.kept) - self._unread
        stop = len(self.kept) if ended else self.kept.rfind(b"\n", start) + 1
        if stop <= start:
            return []
        self._unread -= stop - start
        lines = self.kept[start:stop].decode(errors="replace").splitlines()
        whole, self._line_is_cut = lines[self._line_is_cut :], False
        return whole


class Monitor:
    """The supervisor's one place to block."""

    def __init__(self, control: Connection) -> None:
        self.control = control
        self.stdout, self.stderr = Stream(), Stream()
        self._child_ended, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        self.begin(0, None)

    def begin(self, number: int, timeout: float | None) -> None:
        """Start to watch a job, with empty streams and the clock at zero."""
        self._number = number
        self._stop: Status | None = None
        self.timeout = timeout
        self.matches: dict[str, str] = {}  # where each failure pattern has matched, by its key
        self.stdout.clear()
        self.stderr.clear()
        self.restart_clock()

    def restart_clock(self) -> None:
        """Count the job's time from this moment."""
        self._started = time.monotonic()

    def leave_out_suspensions(self) -> None:
        """Count no time for which a scheduler has stopped all processes of the job."""
        beats = deque([time.monotonic()], maxlen=2)  # the latest may be from after the stop

        def continued(*_: object) -> None:
            now = time.monotonic()
            stopped = now - max(beats[0] + 2 * _BEAT_SECONDS, self._started)
            self._started += max(stopped, 0.0)
            beats.extend([now, now])

        signal.signal(signal.SIGALRM, lambda *_: beats.append(time.monotonic()))
        signal.signal(signal.SIGCONT, continued)
        signal.setitimer(signal.ITIMER_REAL, _BEAT_SECONDS, _BEAT_SECONDS)

    def elapsed(self) -> float:
        """The seconds that the job has run, without its pauses."""
        return time.monotonic() - self._started

    def wait(self, *others: Connection, at_most: float | None = None) -> None:
        """Block until anything happens, or for `at_most` seconds.

        A cancel or timeout raises only at the next call, so that the caller has one more look
        and an answer that came in at the same moment is kept.
        """
        if self._stop:
            raise Stopped(self._stop)
        left = None if self.timeout is None else min(max(self.timeout - self.elapsed(), 0.0), 3600)
        streams = [self.stdout, self.stderr]
        sources = [self._child_ended, *(stream.fileno() for stream in streams)]
        sources += [connection.fileno() for connection in (self.control, *others)]
        longest = min((each for each in (left, at_most) if each is not None), default=None)
        ready = select.select(sources, [], [], longest)[0]
        for stream in streams:
            if stream.fileno() in ready:
                stream.drain()
        if self._child_ended in ready:
            os.read(self._child_ended, 4096)
        if self.control.fileno() in ready and self.control.recv() == ("cancel", self._number):
            self._stop = "cancelled"
        elif left == 0:
            self._stop = "timeout"

    def pause(self) -> None:
        """Stop the clock until the solver has seen a report and lets the job go on."""
        paused = time.monotonic()
        while self._stop != "cancelled" and (order := self.control.recv()) != ("go", self._number):
            if order == ("cancel", self._number):
                self._stop = "cancelled"
        self._started += time.monotonic() - paused
        if self._stop:
            raise Stopped(self._stop)

    def drain(self) -> None:
        """Read both streams, so that no full pipe holds the simulator up."""
        self.stdout.drain()
        self.stderr.drain()

    def log(self, characters: int) -> str:
        """The last characters of standard output and of standard error."""
        self.drain()
        return "\n".join(filter(None, [self.stdout.tail(characters), self.stderr.tail(characters)]))
