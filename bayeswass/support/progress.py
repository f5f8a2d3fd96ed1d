"""Progress bars."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_QUIET_SECONDS = 2.0
_LOG_SECONDS = 10.0


@contextmanager
def progress(
    label: str, total: int, show: bool = True, at_once: bool = False
) -> Iterator[Callable[..., None]]:
    """Yield ``advance(steps=1)``, which reports on standard error at once, or if a job is long.

    A terminal or notebook gets a bar, and a log file a line now and then.
    """
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    bar = Progress(*columns, console=console, auto_refresh=False, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    due = time.monotonic() + (0 if at_once else _QUIET_SECONDS)
    lock = threading.Lock()

    def advance(steps: float = 1) -> None:
        nonlocal due
        with lock:
            bar.advance(task, steps)
            if not show or time.monotonic() < due:
                return
            if console.is_terminal:
                bar.start()
                bar.refresh()
                due = time.monotonic() + 0.1
            else:
                _line(label, bar.tasks[0].percentage, rewrite=console.is_jupyter)
                due = time.monotonic() + (0.5 if console.is_jupyter else _LOG_SECONDS)

    started = due
    try:
        yield advance
        bar.update(task, completed=total)
        if due > started and not console.is_terminal:
            _line(label, 100, rewrite=console.is_jupyter)
    finally:
        if bar.live.is_started:
            bar.stop()


def _line(label: str, percent: float, rewrite: bool) -> None:
    """A bar in plain text: rich's own needs ipywidgets in a notebook, and is silent in a log."""
    text = f"{label} [{'#' * int(percent / 5):<20}] {percent:3.0f}%"
    end = "\r" if rewrite and percent < 100 else "\n"
    print(text, end=end, file=sys.stderr, flush=True)
