"""Ctrl-C and SIGTERM as a request to stop, so that a run can end with its summary."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_on_signals(event: threading.Event | None = None) -> Iterator[threading.Event]:
    """`event`, or a new one, which SIGINT and SIGTERM set. A second Ctrl-C interrupts at once."""
    stop = event or threading.Event()

    def request_stop(number: int, frame: object) -> None:
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        # From a thread, because the interrupted code may hold the event's lock.
        threading.Thread(target=stop.set, daemon=True).start()

    previous = {number: signal.signal(number, request_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
