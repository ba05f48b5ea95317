"""Smoothers with a basis X and a diagonal penalty S: ``coef = (XᵀWX + S)⁻¹ XᵀW z``.

Every basis is rotated on the host so that its penalties are diagonal. A Cholesky factor is
then accurate for any lam, however large, and REML's traces are sums.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace
from jaxgam.smoothers.protocol import Smoother, Trial, pytree, static

_NEGLIGIBLE = 1e-8  # a penalty below this is of a curve that bends only towards a far outlier


def lam_bounds(penalty: Array, information: Array) -> tuple[Array, Array]:
    """The ``log lam`` below which a penalty does nothing, and above which it does all.

    ``information`` is the diagonal of ``XᵀWX``. Both may have leading axes.
    """
    acts = penalty > 0
    typical = jnp.log(typical_information(penalty, information))
    return (
        typical - jnp.log(jnp.max(jnp.where(acts, penalty, 1e-30), -1)) - 14,
        straightening_lam(penalty, information) - jnp.log(dense.epsilon(information)) / 2,
    )


def straightening_lam(penalty: Array, information: Array) -> Array:
    """The ``log lam`` that shrinks even the smoothest curve by half."""
    least = jnp.min(jnp.where(penalty > 0, penalty, 1e30), -1)
    return jnp.log(typical_information(penalty, information)) - jnp.log(least)


def starting_lam(penalty: Array, information: Array) -> Array:
    """A lam that leaves about a third of the basis free.

    From a smoother start, the search can miss a fast wiggle and settle on a line.
    """
    acts = penalty > _NEGLIGIBLE
    logs = jnp.sum(jnp.log(jnp.where(acts, penalty, 1)), -1) / jnp.maximum(jnp.sum(acts, -1), 1)
    return typical_information(penalty, information) * jnp.exp(-logs)


def typical_information(penalty: Array, information: Array) -> Array:
    """The mean information about the penalized coefficients."""
    acts = penalty > 0
    total = jnp.sum(jnp.where(acts, jnp.abs(information), 0), -1)
    return total / jnp.maximum(jnp.sum(acts, -1), 1) + dense.epsilon(information) ** 2


class Spectrum(NamedTuple):
    """A smoother's eigenvalues at one lam, from which those at any multiple follow."""

    values: Array
    unpenalized: Array  # 1 − values, without the cancellation
    vectors: Array  # rows that take XᵀWz to the eigenbasis

    @classmethod
    def of(cls, gram: Array, penalty: Array) -> "Spectrum":
        root = dense.cholesky(gram, penalty + (jnp.diagonal(gram) + penalty == 0))
        half = dense.invert_lower(root)
        vectors = dense.eigh(half @ gram @ half.T)[1].T @ half
        values = jnp.sum(vectors @ gram * vectors, 1)
        return cls(jnp.maximum(values, 0), vectors**2 @ penalty, vectors)

    def inverse(self, log_multiple: Array) -> Array:
        """The eigenvalues of ``(XᵀWX + multiple × S)⁻¹``."""
        total = self.values + jnp.exp(log_multiple) * self.unpenalized
        return 1 / (total + dense.epsilon(total))

    def trace(self, log_multiple: Array) -> Array:
        return self.values @ self.inverse(log_multiple)


class Factor(NamedTuple):
    root: Array  # L, with L Lᵀ = XᵀWX + S
    half: Array  # L⁻¹
    penalty: Array  # the diagonal of S

    @classmethod
    def of(cls, gram: Array, penalty: Array) -> "Factor":
        root = dense.cholesky(gram, penalty)
        return cls(root, dense.invert_lower(root), penalty)

    @property
    def trace(self) -> Array:
        """That of the smoother."""
        xp = namespace(self.root)
        kept = 1 - xp.sum(self.half**2, 0) * self.penalty
        padding = xp.diagonal(self.root) <= 2 * dense.epsilon(kept)
        return xp.sum(xp.where(padding, 0, kept))


class Penalized(Smoother):
    """``penalty`` has one row of diagonal entries for each smoothing parameter."""

    penalized = True
    penalty: Array

    @abstractmethod
    def transpose(self, values: Array) -> Array:
        """``Xᵀ values``."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """``Xᵀ W X``."""

    @property
    def size(self) -> int:
        return self.penalty.shape[-1]

    def prepare(self, weights: Array, lam: Array) -> Factor:
        return Factor.of(self.gram(weights), lam @ self.penalty)

    def smooth(self, factor: Factor, weighted: Array) -> Array:
        return factor.half @ self.transpose(weighted) @ factor.half

    def update(self, factor: Factor, weights: Array, residual: Array, coef: Array) -> Array:
        return factor.half @ (self.transpose(residual) - factor.penalty * coef) @ factor.half

    def trace(self, factor: Factor, weighted: Array) -> Array:
        return factor.trace

    def whiten(self, factor: Factor, weights: Array, change: Array) -> Array:
        return change @ factor.root

    def roughness(self, lam: Array, coef: Array) -> Array:
        return lam @ self.penalty @ coef**2

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        return lam_bounds(self.penalty[0], jnp.mean(weights) * weights.size)

    def trials(self, weights: Array, weighted: Array, lam: Array) -> Callable[[Array], Trial]:
        spectrum = Spectrum.of(self.gram(weights), lam @ self.penalty)
        signal = (spectrum.vectors @ self.transpose(weighted)) ** 2

        def trial(log_lam: Array) -> Trial:
            inverse = spectrum.inverse(log_lam - jnp.log(lam[0]))
            shrinkage = spectrum.values * inverse
            return Trial(jnp.sum(shrinkage), signal @ inverse, signal @ (shrinkage * inverse))

        return trial


def weighted_gram(columns: Array, weights: Array) -> Array:
    """XᵀWX."""
    return dense.symmetric_product(columns, weights[:, None] * columns)


@pytree
class Dense(Penalized):
    """A basis held as its (n, size) matrix."""

    columns: Array
    penalty: Array
    n_lines: int = static()
    pairs: Array | None = None  # (pairs, n): the product of each pair of columns
    transposed: Array | None = None  # (size, n): a copy, by which a CPU multiplies faster

    def evaluate(self, coef: Array) -> Array:
        return self.columns @ coef

    def transpose(self, values: Array) -> Array:
        return values @ self.columns

    def gram(self, weights: Array) -> Array:
        if self.transposed is not None:
            return self._gram_by_transposed(weights)
        if self.pairs is None:
            return weighted_gram(self.columns, weights)
        index = np.zeros((self.size, self.size), np.int32)
        index[np.triu_indices(self.size)] = np.arange(len(self.pairs))
        spread: Any = np.eye(len(self.pairs), dtype=weights.dtype)[np.maximum(index, index.T)]
        return spread @ (self.pairs @ weights)  # a gather's derivative would be a slow scatter

    def _gram_by_transposed(self, weights: Array) -> Array:
        """Its derivative is faster without the copy."""
        gram = jax.custom_jvp(lambda weights: self.transposed * weights @ self.columns)
        gram.defjvps(lambda change, *_: weighted_gram(self.columns, change))
        return gram(weights)

    def with_transposed(self) -> "Dense":
        return replace(self, transposed=self.columns.mT.copy())

    def paired(self) -> "Dense":
        """With `pairs`, which make the Gram matrix of a few columns one product with a vector."""
        first, second = np.triu_indices(self.size)
        return replace(self, pairs=self.columns.mT[..., first, :] * self.columns.mT[..., second, :])
