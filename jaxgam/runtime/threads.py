"""The host's threads: how many to use, and keeping BLAS to one while a fit runs."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from jaxgam.runtime.devices import cpu_plan, on_lone_cpu

Item = TypeVar("Item")
Value = TypeVar("Value")

THREADED_ROWS = 50_000  # from here on, NumPy works long enough without the GIL to repay a thread
MOST_NUMPY_THREADS, MOST_CHUNK_THREADS = 8, 16
SMALL_MATRIX = 1000  # rows, up to which BLAS gains less from threads than their spinning costs

_lock = threading.Lock()
_restore = ExitStack()
_users = 0


def in_threads(function: Callable[[Item], Value], items: Sequence[Item], rows: int) -> list[Value]:
    """``function`` of each item, where each is NumPy's work on so many rows."""
    if rows < THREADED_ROWS or len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_NUMPY_THREADS)) as pool:
        return list(pool.map(function, items))


def chunk_threads() -> int:
    """How many of a batch's chunks run at once: one small program cannot keep many cores busy."""
    return min(os.cpu_count() or 1, MOST_CHUNK_THREADS) if on_lone_cpu() and cpu_plan() else 1


def chunk_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(chunk_threads())


@contextmanager
def helper() -> Iterator[ThreadPoolExecutor]:
    """A thread for the host's work, while this one waits for programs."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool
    finally:  # after an error or an interrupt, nobody waits for what is left
        pool.shutdown(cancel_futures=True)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads_for(size: int) -> AbstractContextManager[None]:
    """`one_blas_thread`, unless the work is on matrices of a size that repays more."""
    return one_blas_thread() if size <= SMALL_MATRIX else nullcontext()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, in the whole process, until the last thread leaves.

    A fit makes many small LAPACK calls. After each, OpenBLAS's idle threads spin on the cores
    that XLA's own threads need, which doubles the time of a small fit.
    """
    global _users
    with _lock:
        if _users == 0:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()
