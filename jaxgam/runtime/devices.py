"""What devices there are, and spreading one axis of the work over them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

SHARDED_ROWS = 50_000  # from here on, the rows of one fit are split between devices


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def on_lone_cpu() -> bool:
    return on_cpu() and jax.device_count() == 1


def splits_rows(rows: int) -> bool:
    """Whether one fit of so many rows is spread over the devices."""
    return jax.device_count() > 1 and rows >= SHARDED_ROWS


def map_members(function: Callable[[Any], Any], members: Any, factors: bool) -> Any:
    """``function`` along the first axis of a pytree; ``factors`` says that it factors matrices.

    On a CPU such members take turns. None then waits for the slowest, and jaxlib's batched
    LAPACK calls, which deadlock when they fill its thread pool, are avoided.
    """
    if not (factors and on_cpu()):
        return jax.vmap(function)(members)
    if jax.device_count() == 1:
        return lax.map(function, members)
    shares = jax.tree.map(lambda a: a.reshape(jax.device_count(), -1, *a.shape[1:]), members)
    done = jax.vmap(lambda share: lax.map(function, share))(shares)
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), done)


def spread(tree: Any, length: int) -> Any:
    """NumPy arrays with their first axis of this length split between the devices.

    The others are copied to each. Every process must hold the same arrays.
    """
    if jax.device_count() == 1:
        return tree
    mesh = Mesh(np.array(jax.devices()), ("work",))

    def place(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        split = length in leaf.shape and length % mesh.size == 0
        spec = [None] * leaf.shape.index(length) + ["work"] if split else []
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, tree)


def collect(tree: Any) -> Any:
    """Whole NumPy arrays, in every process."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)
