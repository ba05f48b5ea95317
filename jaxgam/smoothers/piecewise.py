"""Piecewise polynomial bases, which never form their n × size matrix.

A row is its cell and its position in that cell. Evaluating is a gather from a small table,
and every product with ``Xᵀ`` is a scatter of moments into one.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.segments import gather, summed_by_cell
from jaxgam.smoothers.penalized import Dense, Penalized, weighted_gram
from jaxgam.smoothers.protocol import pytree, static

BINS, FEWEST_PARTS = 128, 4  # of a binned basis, and of each of its cells


def polynomial_rows(table: Array, cell: Array, position: Array | None) -> Array:
    """The rows of X that `Piecewise` stands for, before any scale."""
    values: Any = gather(table[:, -1], cell)
    for power in reversed(range(table.shape[1] - 1)):
        assert position is not None
        values = values * position[:, None] + gather(table[:, power], cell)
    return values


@pytree
class Piecewise(Penalized):
    """Row i of X is ``scale[i] × Σ_d position[i]^d × table[cell[i], d]``."""

    cell: Array
    position: Array | None  # None for a table of degree 0
    scale: Array | None
    table: Array  # (cells, degree + 1, size)
    penalty: Array
    n_lines: int = static()
    chunk: int = static(default=0)  # rows to a pass of a scatter; 0 for all of them

    def scaled(self, values: Array) -> Array:
        return values if self.scale is None else values * self.scale

    def _powers(self, values: Array, position: Array | None, count: int = 0) -> Array:
        """``values × position^d`` for d below ``count``, along a new last axis."""
        powers, values = jnp.arange(count or self.table.shape[1]), values[..., None]
        if position is not None:
            square = position.reshape(-1, *[1] * (values.ndim - 1))
            for bit in range((len(powers) - 1).bit_length()):  # fuses, where a stack would not
                values, square = values * jnp.where(powers >> bit & 1, square, 1), square**2
        return values

    def evaluate(self, coef: Array) -> Array:
        *lower, highest = (self.table @ coef).T
        total: Any = gather(highest, self.cell)
        for column in reversed(lower):
            total = total * self.position + gather(column, self.cell)
        return self.scaled(total)

    def transpose(self, values: Array) -> Array:
        rows = self.scaled(values), self.position
        moments = summed_by_cell(self.table.shape[:2], self.chunk, self.cell, self._powers, *rows)
        return jnp.tensordot(moments, self.table, 2)

    def gram(self, weights: Array) -> Array:
        cells, order, _ = self.table.shape
        count = 1 << (2 * order - 2).bit_length()
        moments = summed_by_cell(
            (cells, count),
            self.chunk,
            self.cell,
            lambda values, position: self._powers(values, position, count),
            self.scaled(self.scaled(weights)),
            self.position,
        )
        if order == 1:
            return weighted_gram(self.table[:, 0], moments[:, 0])
        hankel = moments[:, jnp.arange(order)[:, None] + jnp.arange(order)]
        return jnp.tensordot(self.table, hankel @ self.table, ((0, 1), (0, 1)))

    def cross(self, other: "Piecewise | Dense", weights: Array) -> Array:
        """``Xᵀ W X_other``."""
        cells, order, _ = self.table.shape
        weights = self.scaled(weights)
        if isinstance(other, Dense):
            moments = summed_by_cell(
                (cells, other.size, order),
                self.chunk,
                self.cell,
                lambda values, position, x: self._powers(values[:, None] * x, position),
                weights,
                self.position,
                other.columns,
            )
            return jnp.einsum("cdk,cld->kl", self.table, moments)
        other_cells, other_order, _ = other.table.shape
        moments = summed_by_cell(
            (cells * other_cells, order, other_order),
            self.chunk if order * other_order > 1 else 0,
            self.cell * other_cells + other.cell,
            lambda values, first, second: other._powers(self._powers(values, first), second),
            other.scaled(weights),
            self.position,
            other.position,
        ).reshape(cells, other_cells, order, other_order)
        return jnp.einsum(
            "adk,adl->kl", self.table, jnp.einsum("abde,bel->adl", moments, other.table)
        )

    def binned(self, weights: Array) -> "Piecewise":
        """The same basis, with each row replaced by the mean row of its narrow bin.

        A cross product then scatters one number for each row instead of sixteen.
        """
        if self.position is None:
            return self
        cells, order, _ = self.table.shape
        count = max(BINS, FEWEST_PARTS * cells)
        used = jnp.sum(jnp.any(self.table != 0, (1, 2)), dtype=self.cell.dtype)  # the rest pad
        split = jnp.maximum(BINS // jnp.maximum(used, 1), FEWEST_PARTS)
        part = jnp.clip(self.position * split, 0, split - 1).astype(self.cell.dtype)
        cell = self.cell * split + part
        moments = summed_by_cell(
            (count, order), self.chunk, cell, self._powers, weights, self.position
        )
        means = moments / jnp.where(moments[:, :1] > 0, moments[:, :1], 1)
        table = means[:, None] @ gather(
            self.table, jnp.minimum(jnp.arange(count) // split, cells - 1)
        )
        return replace(self, cell=cell, position=None, table=table, chunk=0)
