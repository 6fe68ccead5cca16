"""Ctrl-C and SIGTERM as a request to stop at the next safe moment."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

SAME_REQUEST_SECONDS = 0.3
"""`timeout` and job schedulers signal both a process and its group. That is one request, not two."""


class Interrupted(KeyboardInterrupt):
    """Raised once a request to stop has been met. The message says how to go on."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + number


@dataclass
class StopRequest:
    number: int | None = None
    """The number of the first signal, if one has come."""
    _time: float = 0.0

    def handle(self, number: int, frame: object) -> None:
        if self.number is None:
            self.number, self._time = number, time.monotonic()
            # Not `print`: the signal may have come in the middle of one.
            with suppress(OSError):
                os.write(2, b"\nvoql: saving at the episode's end. A second signal quits without saving\n")
        elif time.monotonic() - self._time > SAME_REQUEST_SECONDS:
            os._exit(128 + number)


@contextmanager
def deferred_signals() -> Iterator[StopRequest]:
    """Notes the first signal and quits at the second."""
    request = StopRequest()
    with _handled(request.handle):
        yield request


@contextmanager
def raising_signals(message: str) -> Iterator[None]:
    """Each request raises Interrupted, so that SIGTERM too lets a parent stop its jobs in order."""
    last = -math.inf

    def handle(number: int, frame: object) -> None:
        nonlocal last
        if time.monotonic() - last > SAME_REQUEST_SECONDS:
            last = time.monotonic()
            raise Interrupted(message, number)

    with _handled(handle):
        yield


@contextmanager
def _handled(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Python allows handlers in the main thread only."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
