"""Ctrl-C and SIGTERM, put off until a long job has saved its work."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

from .processes import process_count


@dataclass
class Interruption:
    """The number of the signal that asked a job to stop; 0 while none has."""

    signal: int = 0


class Terminated(SystemExit):
    """What SIGTERM raises, as Ctrl-C raises ``KeyboardInterrupt``. Uncaught, it exits with status 143."""


def stop_for(number: int, message: str) -> BaseException:
    """The exception that ends a job on the signal ``number``, with ``message`` as a note."""
    error = KeyboardInterrupt() if number == signal.SIGINT else Terminated(128 + number)
    error.add_note(message)
    return error


@contextmanager
def deferring_interrupts() -> Iterator[Interruption]:
    """Record Ctrl-C and SIGTERM for the block to act on. A second Ctrl-C stops a lone process at once."""
    interruption = Interruption()
    handlers: dict[int, Any] = {}

    def record(number: int, frame: FrameType | None) -> None:
        # torchrun passes on a signal that its workers may already have had, so there a repeat means nothing.
        if interruption.signal == number == signal.SIGINT and process_count() == 1:
            raise KeyboardInterrupt
        interruption.signal = number
        # If a loader's workers die of the same signal, torch's handler would raise in the middle of a step.
        if hasattr(signal, "SIGCHLD") and callable(signal.getsignal(signal.SIGCHLD)):
            handlers.setdefault(signal.SIGCHLD, signal.signal(signal.SIGCHLD, lambda *_: None))

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                handlers[number] = signal.signal(number, record)
    try:
        yield interruption
    finally:
        for taken, handler in list(handlers.items()):
            signal.signal(taken, handler)
    if interruption.signal:  # it came after the block last looked
        signal.raise_signal(interruption.signal)
