"""Running one function for every member of a batch, a chunk of members at a time."""

import math
import threading
import time
from collections.abc import Callable, Generator, Hashable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.runtime import devices, progress, sizes, threads
from jaxgam.runtime.programs import Options, Program, long_run, quick_jit

MEMORY_SHARE = 0.4  # of a device's, for a chunk; the next one's inputs wait beside it
LAUNCH_SECONDS = 0.25
FIRST_TRY = 32  # members, whose program tells how much memory each needs

Own = Callable[[np.ndarray], Any]  # from members' indices to a pytree with those members first


@dataclass(frozen=True)
class Task:
    """``function(shared, own, settings)`` does one member's work."""

    function: Callable[[Any, Any, Any], Any]
    settings: Hashable = None
    factors: bool = True  # it factors matrices
    long: bool = False  # as in `long_run`

    @property
    def takes_turns(self) -> bool:
        """On a CPU such members run one by one, so that none waits for the slowest.

        That also keeps clear of the deadlock that `devices.factoring` describes.
        """
        return self.factors and devices.cpu_plan()


def _chunk(shared: Any, own: Any, live: Array, task: Task) -> Any:
    def member(shared: Any, fields: Any) -> Any:
        return task.function(shared, fields, task.settings)

    with long_run(task.long):
        return devices.map_members(member, shared, own, live, task.takes_turns)


def run_members(task: Task, shared: Any, own: Own, count: int, cells: int, effort: Options) -> Any:
    """The task's results in NumPy, with the members first, in the precision that is in force.

    ``cells`` is about how many numbers a member works on, which decides what a CPU's cache holds.
    """
    wide, program = jnp.result_type(float) == np.float64, quick_jit(_chunk, effort, "task")
    shared = jax.tree.map(jnp.asarray, devices.spread(shared, -1))
    if devices.cpu_plan():
        size = sizes.cached_members(cells) * jax.device_count()
    else:
        size = _fitting_memory(program, task, shared, own(np.zeros(1, int)), count)
    # A few slow members are shared out between the threads.
    step = min(size, -(-count // threads.chunk_threads())) if task.takes_turns else size
    chunks = [np.arange(start, min(start + step, count)) for start in range(0, count, step)]

    call = _Call(program, task, shared, own, size, wide)
    finish = _in_threads if devices.on_lone_cpu() and devices.cpu_plan() else _one_behind
    results = None
    with progress.counter(count) as bar, closing(finish(call, chunks)) as finished:
        for chunk, done in zip(chunks, finished, strict=True):
            if results is None:
                results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), done)
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(done), strict=True):
                whole[chunk] = part[: len(chunk)]
            bar.update(len(chunk))
    return results


@dataclass(frozen=True)
class _Call:
    """A batch's program, with the arguments that are the same for every chunk."""

    program: Program
    task: Task
    shared: Any
    own: Own
    size: int  # members, to which each chunk is padded
    x64: bool  # JAX's setting, which another thread does not inherit

    def inputs(self, chunk: np.ndarray) -> Any:
        pad = partial(sizes.pad_rows, rows=self.size, copy=False)
        return jax.tree.map(pad, self.own(chunk))

    def compile(self, inputs: Any) -> None:
        with jax.enable_x64(self.x64):
            self.program.compile(self.shared, inputs, np.ones(self.size, bool), self.task)

    def launch(self, inputs: Any, start: int, stop: int) -> Any:
        """Set a chunk's members from ``start`` to ``stop`` running, without waiting for them."""
        live = np.zeros(self.size, bool)
        live[start:stop] = True
        with jax.enable_x64(self.x64):
            return self.program(self.shared, *devices.spread((inputs, live), self.size), self.task)


def _one_behind(call: _Call, chunks: list[np.ndarray]) -> Generator[Any, None, None]:
    """Each chunk's results. The host makes the next chunk's inputs while the devices work."""
    running = call.launch(call.inputs(chunks[0]), 0, len(chunks[0]))
    for chunk in chunks[1:]:
        done, running = running, call.launch(call.inputs(chunk), 0, len(chunk))
        yield devices.collect(done)
    yield devices.collect(running)


def _in_threads(call: _Call, chunks: list[np.ndarray]) -> Generator[Any, None, None]:
    """Each chunk's results, from a thread for each of a CPU's cores.

    Nothing can stop a running program. So that Ctrl-C is obeyed soon, members that run one by one
    are launched only as many at a time as have been seen to take about `LAUNCH_SECONDS`.
    """
    first_inputs, abandoned = call.inputs(chunks[0]), threading.Event()
    call.compile(first_inputs)
    per_launch = 1 if call.task.takes_turns else call.size

    def run(chunk: np.ndarray) -> Any:
        nonlocal per_launch
        inputs, parts, start = first_inputs if chunk is chunks[0] else call.inputs(chunk), [], 0
        while start < len(chunk):
            if abandoned.is_set():
                return None
            stop, began = min(start + per_launch, len(chunk)), time.perf_counter()
            done = devices.collect(call.launch(inputs, start, stop))
            if call.task.takes_turns:
                members_per_second = (stop - start) / (time.perf_counter() - began)
                per_launch = math.ceil(LAUNCH_SECONDS * members_per_second)
            parts.append(jax.tree.map(itemgetter(slice(start, stop)), done))
            start = stop
        return (
            jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts) if parts[1:] else parts[0]
        )

    with threads.pool_of(threads.chunk_threads()) as pool:
        try:
            yield from pool.map(run, chunks)
        finally:
            abandoned.set()


def _fitting_memory(program: Program, task: Task, shared: Any, first: Any, count: int) -> int:
    """The largest chunk that the batch can fill, and whose program a device has room for."""
    room = MEMORY_SHARE * devices.device_memory()

    def needs(each: int) -> float:
        size = each * jax.device_count()
        fields = jax.tree.map(lambda one: np.broadcast_to(one, (size, *one.shape[1:])), first)
        return program.memory(shared, *devices.spread((fields, np.ones(size, bool)), size), task)

    most = min(sizes.power_of_two(-(-count // jax.device_count())), sizes.ACCELERATOR_CHUNK)
    each = min(most, FIRST_TRY)
    while (fitting := sizes.power_of_two_within(each * room / needs(each), most)) != each:
        most, each = (fitting if fitting < each else most), fitting
    return each * jax.device_count()
