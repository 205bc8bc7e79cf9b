"""Turning Ctrl-C and SIGTERM into a request to stop."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 5.0


class StopSignals:
    """Handlers that hold back the first signal, `received`, and those in the grace after it."""

    def __init__(self) -> None:
        self.received: int | None = None
        self.on_signal: Callable[[int], None] = lambda _: None  # the first
        self._received_at = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.getsignal(number) for number in _SIGNALS}
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def seconds_since_received(self) -> float:
        return time.monotonic() - self._received_at if self.received else 0.0

    def install(self) -> None:
        """Install the handlers. Call it again after starting Ray, which installs its own."""
        for number in self._previous:
            signal.signal(number, self.receive)

    def receive(self, number: int, _frame: object = None) -> None:
        """Note the first signal. One that comes after the grace raises `KeyboardInterrupt`."""
        if self.received is None:
            self.on_signal(number)
            self.received, self._received_at = number, time.monotonic()
        elif self.seconds_since_received > _GRACE_SECONDS:
            raise KeyboardInterrupt
