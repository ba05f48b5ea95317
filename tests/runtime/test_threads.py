"""Fits leave the process as they found it: its BLAS threads, its warnings and its workers."""

import threading
import warnings
from concurrent.futures import Future, ThreadPoolExecutor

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


@pytest.fixture
def slow_members(monkeypatch):
    """Chunks of 8 on two threads, whose members count as too slow to be launched together."""
    monkeypatch.setattr(threads, "chunk_threads", lambda: 2)
    monkeypatch.setattr(sizes, "cached_members", lambda cells: 8)
    monkeypatch.setattr(chunks, "LAUNCH_SECONDS", 1e-12)


def run_doubled(count):
    task = chunks.Task(doubled)
    return chunks.run_members(task, None, lambda members: 1.0 * members, count, 1, programs.FULL)


def test_members_that_are_launched_apart_keep_their_places(slow_members):
    assert run_doubled(21).tolist() == list(range(0, 42, 2))


def test_ctrl_c_waits_only_for_the_members_that_are_running(slow_members, monkeypatch):
    running, interrupted, collected = threading.Event(), threading.Event(), []

    def collect(results):
        collected.append(results)
        running.set()
        interrupted.wait(60)
        return results

    def interrupt(future, timeout=None):
        running.wait(60)
        raise KeyboardInterrupt

    class Pool(ThreadPoolExecutor):
        def shutdown(self, wait=True, *, cancel_futures=False):
            interrupted.set()
            super().shutdown(wait, cancel_futures=cancel_futures)

    monkeypatch.setattr(threads, "ThreadPoolExecutor", Pool)
    monkeypatch.setattr(chunks.devices, "collect", collect)
    monkeypatch.setattr(Future, "result", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_doubled(400)
    assert 1 <= len(collected) <= 2
