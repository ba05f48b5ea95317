"""Penalized coefficients for each level of a factor. The normal equations are block diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.structured import BlockFactor, Blocks
from jaxgam.smoothers.protocol import Smoother, pytree, static
from jaxgam.smoothers.sparse import Sparse


class Factor(NamedTuple):
    gram: Blocks
    penalty: Array
    whole: BlockFactor


@pytree
class RandomEffect(Sparse, Smoother):
    """A level has one coefficient, or those of a curve; its first multiplies the constant."""

    penalized = True

    cell: Array
    values: Array
    penalty: Array  # (parameters, width): each level's diagonals
    levels: int = static()
    chunk: int = static(default=0)
    copies: Array | None = None  # how many levels each coefficient stands for

    @property
    def cells(self) -> int:
        return self.levels

    @property
    def size(self) -> int:
        return self.levels * self.values.shape[-1]

    def windows(self, coef: Array) -> Array:
        return coef.reshape(self.levels, -1)

    def fold(self, sums: Array) -> Array:
        return sums.reshape(self.size, *sums.shape[2:])

    def gram(self, weights: Array) -> Blocks:
        return Blocks(self.own_sums(weights))

    def _diagonal(self, lam: Array) -> Array:
        return jnp.tile(lam @ self.penalty, self.levels) * self._counts

    @property
    def _counts(self) -> Array | int:
        return 1 if self.copies is None else self.copies

    def prepare(self, weights: Array, lam: Array) -> Factor:
        gram, penalty = self.gram(weights), self._diagonal(lam)
        return Factor(gram, penalty, gram.factor(penalty))

    def smooth(self, factor: Factor, weighted: Array) -> Array:
        return factor.whole.solve(self.transpose(weighted))

    def trace(self, factor: Factor, weighted: Array) -> Array:
        # The trace beside an intercept, which takes over part of the levels' mean.
        gram, penalty, whole = factor
        own = Blocks(whole.inverse @ gram.values).diagonal()
        of_constant = gram.values[:, 0].ravel()
        kept = whole.solve(of_constant)
        left = penalty * kept + 1e-30 * of_constant
        return 1 + jnp.sum(self._counts * own) - left @ kept / jnp.sum(self.windows(left)[:, 0])

    def whiten(self, factor: Factor, weights: Array, change: Array) -> Array:
        return factor.whole.whiten(change)

    def roughness(self, lam: Array, coef: Array) -> Array:
        return self._diagonal(lam) @ coef**2

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        typical = jnp.log(weights @ self.values[:, 0] ** 2 / self.levels)
        return typical - 20, typical + 14
