"""Spreading one axis of the work over every device of every process."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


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
