"""A ridge-penalized level for each group. Its normal equations are diagonal."""

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.segments import gather, scatter
from jaxgam.smoothers.protocol import Smoother, pytree, static


@pytree
class RandomEffect(Smoother):
    """``lam Σ coef²`` over the levels, each row perhaps multiplied by ``scale``."""

    penalized = True

    cell: Array
    scale: Array
    levels: int = static()
    n_lines: int = static(default=0)
    copies: Array | None = None  # how many levels each one stands for

    @property
    def _counts(self) -> Array | int:
        return 1 if self.copies is None else self.copies

    @property
    def size(self) -> int:
        return self.levels

    def evaluate(self, coef: Array) -> Array:
        return self.scale * gather(coef, self.cell)

    def prepare(self, weights: Array, lam: Array) -> tuple[Array, Array]:
        information = scatter(self.size, self.cell, weights * self.scale**2)
        penalty = lam[0] * self._counts
        return information, information + penalty + jnp.where(information > 0, 0, 1e-30)

    def smooth(self, factor: tuple[Array, Array], weighted: Array) -> Array:
        return scatter(self.size, self.cell, weighted * self.scale) / factor[1]

    def trace(self, factor: tuple[Array, Array], weighted: Array) -> Array:
        # The trace beside an intercept, which takes over part of the levels' mean.
        information, total = factor
        kept = information / total
        left = information * (1 - kept) + 1e-30 * information
        return 1 + jnp.sum(self._counts * kept) - left @ kept / jnp.sum(left)

    def whiten(self, factor: tuple[Array, Array], weights: Array, change: Array) -> Array:
        return change * jnp.sqrt(factor[1])

    def roughness(self, lam: Array, coef: Array) -> Array:
        return lam[0] * (self._counts * coef) @ coef

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        typical = jnp.log(weights @ self.scale**2 / self.size)
        return typical - 20, typical + 14
