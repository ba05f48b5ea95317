"""The host's threads: how many to use, and the process-wide settings that they share."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from jaxgam.runtime.devices import cpu_plan, on_lone_cpu

Item = TypeVar("Item")
Value = TypeVar("Value")

THREADED_ROWS = 50_000  # from here on, NumPy works long enough without the GIL to repay a thread
MOST_NUMPY_THREADS, MOST_CHUNK_THREADS = 8, 16
SMALL_MATRIX = 1000  # rows, up to which BLAS gains less from threads than their spinning costs

_limiting_blas = threading.Lock()
_silenced = ContextVar("silenced", default=False)


def in_threads(function: Callable[[Item], Value], items: Sequence[Item], rows: int) -> list[Value]:
    """``function`` of each item, where each is NumPy's work on so many rows."""
    if rows < THREADED_ROWS or len(items) < 2:
        return [function(item) for item in items]
    with pool_of(min(os.cpu_count() or 1, MOST_NUMPY_THREADS)) as pool:
        return list(pool.map(function, items))


def chunk_threads() -> int:
    """How many of a batch's chunks run at once: one small program cannot keep many cores busy."""
    return min(os.cpu_count() or 1, MOST_CHUNK_THREADS) if on_lone_cpu() and cpu_plan() else 1


@contextmanager
def pool_of(count: int) -> Iterator[ThreadPoolExecutor]:
    """So many threads. After an error or Ctrl-C, work that has not begun is dropped."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def helper() -> AbstractContextManager[ThreadPoolExecutor]:
    """A thread for the host's work, while this one waits for programs."""
    return pool_of(1)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads_for(size: int) -> AbstractContextManager[None]:
    """`one_blas_thread`, unless the work is on matrices of a size that repays more."""
    return one_blas_thread() if size <= SMALL_MATRIX else nullcontext()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, in the whole process, unless another fit is doing so already.

    A fit makes many small LAPACK calls. After each, OpenBLAS's idle threads spin on the cores
    that XLA's own threads need, which doubles the time of a small fit. The thread that sets the
    limit also lifts it, since threadpoolctl may ignore any other.
    """
    if not _limiting_blas.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting_blas.release()


class _MatchesIfSilenced(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _silenced.get()


class _SilencedWarning(Warning, metaclass=_MatchesIfSilenced):
    """As a filter's category, it matches every warning of a thread inside `ignoring_warnings`."""


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore this thread's warnings, and no other's.

    `warnings.catch_warnings` swaps the filters of the whole process, and two threads that overlap
    in it can leave the wrong ones in force for good.
    """
    filters: Any = warnings.filters
    entry = ("ignore", None, _SilencedWarning, None, 0)
    token = _silenced.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _silenced.reset(token)
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)
