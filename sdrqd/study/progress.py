"""A study's progress on standard error: a bar on a terminal, and a line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 10

log = logging.getLogger(__name__)


@contextmanager
def show_progress(title: str) -> Iterator[Callable[[float], None]]:
    """A function to call with the share of the work that is done."""
    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=1)
            yield lambda done: bar.update(task, completed=done)
        return
    last_line = time.monotonic()

    def report(done: float) -> None:
        nonlocal last_line
        if done == 1 or time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%s: %d%%", title, 100 * done)

    yield report
