"""Compilation, threads and progress bars.

Compiled functions release the GIL and never start threads of their own. All parallel work goes
through `parallel` or `blas_threads`, so that workers times BLAS threads never exceeds the cores.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, which threadpoolctl must find.
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
# For code that relies on the order of its operations.
compiled_strictly = numba.njit(cache=True, nogil=True, error_model="numpy")

_blas_lock = threading.Lock()
LARGE = 500
_QUIET_SECONDS = 2.0
_LOG_SECONDS = 10.0


def cores() -> int:
    """The cores this process may use; ``NUMBA_NUM_THREADS`` or ``OMP_NUM_THREADS`` lowers it."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    available = numba.config.NUMBA_NUM_THREADS
    return min(available, int(limit)) if limit.isdigit() and int(limit) else available


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(threads: int | None) -> Iterator[None]:
    """Limit BLAS, unless None. The setting is process-wide, so only the outermost caller acts."""
    if threads is None or not _blas_lock.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=threads):
            yield
    finally:
        _blas_lock.release()


def parallel(
    function: Callable[[Any], T], items: Iterable[Any], *, worth: bool = True, size: int = 0
) -> list[T]:
    """Map over threads, in order. ``worth=False`` keeps a small job on the calling thread.

    BLAS gets any spare cores only for matrices of a ``size`` that repays its threads.
    """
    items = list(items)
    workers = min(cores(), len(items)) if worth else 1
    with blas_threads(cores() // max(workers, 1) if size > LARGE else 1):
        if workers <= 1:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(workers)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def blocks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def spawn(rng: np.random.Generator, n: int) -> list[np.random.Generator]:
    """Independent streams, one for each task, so that threads cannot change a result."""
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=n)]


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
