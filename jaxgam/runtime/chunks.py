"""Running one function for every member of a batch, a chunk of members at a time."""

from collections.abc import Callable, Generator, Hashable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.runtime import devices, progress, sizes, threads
from jaxgam.runtime.programs import Options, Program, long_run, quick_jit

MEMORY_SHARE = 0.4  # of a device's, for a chunk; the next one's inputs wait beside it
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

    def launch(chunk: np.ndarray) -> Any:
        fields = jax.tree.map(lambda each: sizes.pad_rows(each, size, copy=False), own(chunk))
        with jax.enable_x64(wide):
            fields, live = devices.spread((fields, np.arange(size) < len(chunk)), size)
            return program(shared, fields, live, task)

    results = None
    with progress.counter(count) as bar, closing(_finished(launch, chunks)) as finished:
        for chunk, done in zip(chunks, finished, strict=True):
            if results is None:
                results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), done)
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(done), strict=True):
                whole[chunk] = part[: len(chunk)]
            bar.update(len(chunk))
    return results


def _finished(
    launch: Callable[[np.ndarray], Any], chunks: list[np.ndarray]
) -> Generator[Any, None, None]:
    """Each chunk's results. The host makes later chunks' inputs while the devices work."""
    running = launch(chunks[0])  # it compiles for the rest
    if threads.chunk_threads() == 1:
        for chunk in chunks[1:]:
            done, running = running, launch(chunk)
            yield devices.collect(done)
        yield devices.collect(running)
        return
    with threads.pool_of(threads.chunk_threads()) as pool:
        later = pool.map(lambda chunk: devices.collect(launch(chunk)), chunks[1:])
        yield devices.collect(running)
        yield from later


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
