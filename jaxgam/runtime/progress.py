"""Telling someone who is waiting what a slow fit is doing. A log file or a pipe gets nothing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm.std import TqdmDefaultWriteLock, tqdm

DELAY, TICK = 3.0, 0.5  # seconds

_steps: ContextVar[list[str] | None] = ContextVar("steps", default=None)  # the innermost is last


class _Bar(tqdm):
    """A bar that leaves the process alone.

    tqdm's own makes a `multiprocessing` lock, which fixes the start method, and a monitor thread.
    """

    monitor_interval = 0


_Bar.set_lock(TqdmDefaultWriteLock.th_lock)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def counter(total: int) -> tqdm:
    """A bar for the fits of a batch."""
    hidden = {} if _is_watched() else {"disable": True}  # left unset, TQDM_DISABLE can decide
    return _Bar(total=total, unit="fit", miniters=1, delay=DELAY, leave=False, **hidden)


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Name what is being done, on the line that `shown` keeps."""
    steps = _steps.get() or []
    steps.append(doing)
    try:
        yield
    finally:
        steps.pop()


@contextmanager
def shown(doing: str) -> Iterator[None]:
    """After `DELAY`, keep a line of the current `step` and the time so far; then clear it.

    A thread writes it, since this one may spend all its time inside one call to XLA.
    """
    if not _is_watched() or _steps.get():
        with step(doing):
            yield
        return
    steps, done = [doing], threading.Event()
    writer = threading.Thread(target=_write, args=(steps, done), daemon=True)
    token = _steps.set(steps)
    writer.start()
    try:
        yield
    finally:
        done.set()
        writer.join()
        _steps.reset(token)


def _write(steps: list[str], done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(DELAY):
        return
    with _Bar(bar_format="{desc}", leave=False) as line:
        while not done.is_set():
            line.set_description_str(f"jaxgam: {steps[-1]} ({time.monotonic() - start:.0f} s)")
            done.wait(TICK)
