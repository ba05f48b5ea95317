"""What devices there are, which plan suits them, and spreading one axis of the work over them."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgam.errors import check_choice

SHARDED_ROWS = 50_000  # from here on, the rows of one fit are split between devices
ASSUMED_MEMORY = 8e9  # bytes, of a device that does not say


def on_cpu() -> bool:
    """Whether programs run on a CPU, whichever plan they follow."""
    return jax.devices()[0].platform == "cpu"


def cpu_plan() -> bool:
    """Whether work is arranged for a CPU. ``JAXGAM_PLAN=accelerator`` tries the other plan."""
    plan = os.environ.get("JAXGAM_PLAN") or "auto"
    check_choice(plan, ("auto", "accelerator"), "JAXGAM_PLAN")
    return plan == "auto" and jax.default_backend() == "cpu"


def on_lone_cpu() -> bool:
    return on_cpu() and jax.device_count() == 1


def device_memory() -> float:
    """The bytes that one device may use."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)


@contextmanager
def double_precision() -> Iterator[None]:
    """Float64, for what is worked out from a fit. A TPU has none, so its host does the work."""
    lacks_it = jax.default_backend() == "tpu"
    place = jax.default_device(jax.local_devices(backend="cpu")[0]) if lacks_it else nullcontext()
    with jax.enable_x64(True), place:
        yield


def row_shares(rows: int) -> int:
    """Between how many devices one fit of so many rows is split."""
    return jax.device_count() if rows >= SHARDED_ROWS else 1


def row_at(values: Array, index: Array) -> Array:
    """``values[index]``, for which devices that have split the rows would gather them all."""
    if row_shares(len(values)) == 1:
        return values[index]
    chosen = (jnp.arange(len(values)) == index).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(jnp.where(chosen, values, 0), 0)


def factoring(function: Callable[..., Any]) -> Callable[..., Any]:
    """A call to LAPACK that is safe under `vmap` when a CPU follows the accelerator's plan.

    There the matrices take turns: jaxlib's batched calls deadlock when they fill its thread pool.
    """

    @jax.custom_jvp
    def in_turn(*arrays: Array) -> Any:
        return lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)

    in_turn.defjvp(partial(jax.jvp, function))
    return lambda *arrays: (in_turn if on_cpu() and not cpu_plan() else function)(*arrays)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("work",))


def map_members(
    function: Callable[[Any, Any], Any], shared: Any, members: Any, live: Array, turns: bool
) -> Any:
    """``function(shared, member)`` along the first axis, with each device alone on its share.

    With ``turns``, only the ``live`` members run, one by one. They must be consecutive.
    """

    def share(shared: Any, members: Any, live: Array) -> Any:
        member = partial(function, shared)
        return _in_turn(member, members, live) if turns else jax.vmap(member)(members)

    if jax.device_count() == 1:
        return share(shared, members, live)
    split = PartitionSpec("work")
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split, split), "out_specs": split}
    return jax.shard_map(share, mesh=_mesh(), check_vma=False, **specs)(shared, members, live)


def _in_turn(function: Callable[[Any], Any], members: Any, live: Array) -> Any:
    member = jax.jit(function)  # traced once

    def fields(index: Any) -> Any:
        return jax.tree.map(lambda each: lax.dynamic_index_in_dim(each, index, 0, False), members)

    def add(index: Array, done: Any) -> Any:
        def put(each: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(each, new, index, 0)

        return jax.tree.map(put, done, member(fields(index)))

    size, shapes = len(jax.tree.leaves(members)[0]), member.eval_shape(fields(0))
    empty = jax.tree.map(lambda one: jnp.zeros((size, *one.shape), one.dtype), shapes)
    first = jnp.argmax(live)
    return lax.fori_loop(first, first + jnp.sum(live), add, empty)


def spread(tree: Any, length: int) -> Any:
    """NumPy arrays with their first axis of this length split between the devices.

    The others are copied to each. Every process must hold the same arrays.
    """
    if jax.device_count() == 1:
        return tree

    def place(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        spec = [None] * leaf.shape.index(length) + ["work"] if length in leaf.shape else []
        sharding = NamedSharding(_mesh(), PartitionSpec(*spec))
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, tree)


def collect(tree: Any) -> Any:
    """Whole NumPy arrays, in every process."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)
