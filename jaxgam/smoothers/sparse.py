"""Bases with a few neighbouring nonzeros in each row, whose normal equations have a structure."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.segments import gather, summed_by_cell
from jaxgam.linalg.structured import Bands, Blocks
from jaxgam.smoothers.penalized import Dense
from jaxgam.smoothers.piecewise import Piecewise, polynomial_rows


class Sparse(ABC):
    """Row i of X has ``values[i]`` in the columns of its cell's window.

    The direct solver can eliminate one such term, however many coefficients it has.
    """

    n_lines = 0

    cell: Array
    values: Array  # (n, width)
    chunk: int  # rows to a pass of a scatter; 0 for all of them

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def cells(self) -> int: ...

    @abstractmethod
    def windows(self, coef: Array) -> Array:
        """Each cell's coefficients, of shape (cells, width)."""

    @abstractmethod
    def fold(self, sums: Array) -> Array:
        """The transpose of `windows`; the sums may have more axes."""

    @abstractmethod
    def gram(self, weights: Array) -> Blocks | Bands:
        """``Xᵀ W X``."""

    def bent(self, coef: Array) -> Array:
        """What the entries of the design's penalty multiply."""
        return coef

    def stiffness(self) -> Array | float:
        """Roughly the eigenvalues of `bent`."""
        return 1.0

    def evaluate(self, coef: Array) -> Array:
        return jnp.sum(self.values * gather(self.windows(coef), self.cell), 1)

    def _sums(self, weights: Array, size: int, columns: Any, *rows: Any) -> Array:
        """In each cell, ``Xᵀ W`` times the ``size`` columns that are ``columns(*rows)``."""

        def products(values: Array, weights: Array, *rows: Any) -> Array:
            return (values * weights[:, None])[:, :, None] * columns(*rows)[:, None]

        shape = self.cells, self.values.shape[1], size
        return summed_by_cell(shape, self.chunk, self.cell, products, self.values, weights, *rows)

    def own_sums(self, weights: Array) -> Array:
        """Each cell's own Gram matrix."""
        return self._sums(weights, self.values.shape[1], lambda values: values, self.values)

    def transpose(self, values: Array) -> Array:
        return self.fold(self._sums(jnp.ones_like(values), 1, jnp.asarray, values[:, None]))[:, 0]

    def cross(self, other: Piecewise | Dense, weights: Array) -> Array:
        """``Xᵀ W X_other``."""
        if isinstance(other, Dense):
            return self.fold(self._sums(weights, other.size, jnp.asarray, other.columns))
        columns = partial(polynomial_rows, other.table), other.cell, other.position
        return self.fold(self._sums(other.scaled(weights), other.size, *columns))
