"""Reading a table at each row's cell, and summing the rows of each cell."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.runtime.devices import cpu_plan
from jaxgam.runtime.sizes import power_of_two, round_up

FEW_CELLS = 2**14  # up to here, an accelerator's threads would queue to add into them
BLOCK_NUMBERS = 2**26  # in the factors of one matrix product
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def gather(table: Array, cell: Array) -> Array:
    """``table[cell]``, for cells that the host has checked."""
    return table.at[cell].get(**_UNCHECKED)


def scatter(size: int, cell: Array, values: Array) -> Array:
    """The sum of the values in each cell."""
    if cpu_plan() or size > FEW_CELLS:
        return added(jnp.zeros((size, *values.shape[1:]), values.dtype), cell, values)
    return _by_products(size, cell, values.reshape(len(cell), -1)).reshape(size, *values.shape[1:])


def added(totals: Array, cell: Array, values: Array) -> Array:
    """The totals, with each value added to its cell's."""
    return totals.at[cell].add(values, **_UNCHECKED)


def summed_by_cell(
    shape: tuple[int, ...], chunk: int, cell: Array, of: Callable, *rows: Any
) -> Array:
    """`scatter` of ``of(*rows)``, a chunk of rows at a time so that it stays in cache."""
    if chunk in (0, len(cell)):
        return scatter(shape[0], cell, of(*rows))

    @jax.checkpoint
    def add(total: Array, part: tuple) -> tuple[Array, None]:
        return added(total, part[0], of(*part[1])), None

    parts = jax.tree.map(lambda a: a.reshape(-1, chunk, *a.shape[1:]), (cell, rows))
    return lax.scan(add, jnp.zeros(shape, rows[0].dtype), parts)[0]


def _by_products(size: int, cell: Array, values: Array) -> Array:
    """`scatter` as a product with indicators, whose order of addition is fixed.

    A cell's number is written as two digits, so that neither factor is very wide.
    """
    rows, width = values.shape
    lows = min(size, math.isqrt(size * width) + 1)
    highs = -(-size // lows)

    @jax.checkpoint
    def block_sums(block: tuple[Array, Array]) -> Array:
        high, low = jnp.divmod(block[0], lows)
        spaced = jnp.where((high[:, None] == jnp.arange(highs))[..., None], block[1][:, None], 0)
        indicators = jax.nn.one_hot(low, lows, dtype=values.dtype)
        sums = jnp.einsum("nl,nhw->hlw", indicators, spaced, precision="highest")
        return sums.reshape(-1, width)[:size]

    blocks = power_of_two(-(-rows * (lows + highs * width) // BLOCK_NUMBERS))
    if blocks == 1:
        return block_sums((cell, values))

    def dealt(each: Array) -> Array:
        """Into the blocks in turn, so that every device has a share of each."""
        padding = [(0, round_up(rows, blocks) - rows)] + [(0, 0)] * (each.ndim - 1)
        return jnp.pad(each, padding).reshape(-1, blocks, *each.shape[1:]).swapaxes(0, 1)

    return jnp.sum(lax.map(block_sums, (dealt(cell), dealt(values))), 0)
