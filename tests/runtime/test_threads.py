"""Fits leave the process as they found it: its BLAS threads, its warnings and its workers."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxgam.runtime import chunks, programs, sizes, threads


def overlapping(context, first_does=lambda: None, second_does=lambda: None):
    """Two threads enter a context in turn, and the first to enter is the first to leave."""
    steps = [threading.Event() for _ in range(3)]

    def first():
        with context():
            steps[0].set()
            steps[1].wait(60)
            first_does()
        steps[2].set()

    def second():
        steps[0].wait(60)
        with context():
            steps[1].set()
            steps[2].wait(60)
        second_does()

    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_blas_gets_its_threads_back_after_fits_that_overlap():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        overlapping(threads.one_blas_thread)
        assert blas_threads() == before


def test_only_the_thread_that_asks_is_silenced_and_the_filters_are_restored():
    def warn_here_and_elsewhere():
        warnings.warn("silenced", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["from another thread"])
        other.start()
        other.join()

    with warnings.catch_warnings(record=True, action="always") as shown:
        before = list(warnings.filters)
        overlapping(
            threads.ignoring_warnings,
            warn_here_and_elsewhere,
            lambda: warnings.warn("afterwards", stacklevel=1),
        )
        assert warnings.filters == before
    assert [str(warning.message) for warning in shown] == ["from another thread", "afterwards"]


def doubled(shared, member, settings):
    return 2 * member


def test_ctrl_c_in_the_first_chunk_drops_the_chunks_that_wait(monkeypatch):
    begun, shut_down, caller = [], threading.Event(), threading.current_thread()

    def inputs(members):
        begun.append(members[0])
        if members[0]:
            shut_down.wait(60)
        return 1.0 * members

    def collect(results):
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        return results

    class Pool(ThreadPoolExecutor):
        def shutdown(self, wait=True, *, cancel_futures=False):
            super().shutdown(False, cancel_futures=cancel_futures)
            shut_down.set()
            super().shutdown(wait)

    monkeypatch.setattr(threads, "ThreadPoolExecutor", Pool)
    monkeypatch.setattr(threads, "chunk_threads", lambda: 2)
    monkeypatch.setattr(sizes, "cached_members", lambda cells: 4)
    monkeypatch.setattr(chunks.devices, "collect", collect)
    with pytest.raises(KeyboardInterrupt):
        chunks.run_members(chunks.Task(doubled), None, inputs, 400, 1, programs.FULL)
    assert len(begun) <= 3
