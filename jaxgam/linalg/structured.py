"""The normal equations of one large term: block diagonal, or banded.

Both kinds offer the same few operations, each in time linear in the size. A penalty is a vector.
For blocks it is the diagonal; for bands, a constant that multiplies ``root @ root.T``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg import banded
from jaxgam.linalg.dense import epsilon


def _block_product(blocks: Array, values: Array) -> Array:
    """The block diagonal matrix times a vector, or times columns."""
    count, width, _ = blocks.shape
    parts = values.reshape(count, width, -1)
    return (blocks * parts if width == 1 else blocks @ parts).reshape(values.shape)


def _block_bands(blocks: Array) -> Array:
    """The lower bands of a block diagonal matrix."""
    bands = [jnp.diagonal(blocks, -d, 1, 2) for d in range(blocks.shape[1])]
    return jnp.stack([jnp.pad(band, ((0, 0), (0, d))).ravel() for d, band in enumerate(bands)])


class Blocks(NamedTuple):
    values: Array  # (count, width, width)

    def __matmul__(self, values: Array) -> Array:
        return _block_product(self.values, values)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.values, 0, 1, 2).ravel()

    def bent(self, values: Array) -> Array:
        """What a penalty multiplies, entry by entry."""
        return values

    def factor(self, penalty: Array) -> "BlockFactor":
        """That of the matrix plus the penalty; NaN if that is indefinite.

        The elimination is written out, since LAPACK would take the blocks one at a time.
        """
        count, width, _ = self.values.shape
        identity, eps = jnp.eye(width, dtype=penalty.dtype), epsilon(penalty)
        ridge = eps**0.75 * jnp.abs(self.diagonal()) + eps**2
        matrices = self.values + (penalty + ridge).reshape(count, width, 1) * identity
        if width == 1:
            return BlockFactor(jnp.sqrt(matrices), lax.rsqrt(matrices))

        def eliminate(j: Array, rows: Array) -> Array:
            pivot = rows[:, j] * lax.rsqrt(rows[:, j, j])[:, None]
            below = jnp.where(jnp.arange(width) > j, pivot[:, :width], 0)
            return (rows - below[:, :, None] * pivot[:, None]).at[:, j].set(pivot)

        beside = jnp.concatenate([matrices, jnp.broadcast_to(identity, matrices.shape)], 2)
        upper, half = jnp.split(lax.fori_loop(0, width, eliminate, beside), 2, 2)
        return BlockFactor(jnp.triu(upper).mT, half)


class BlockFactor(NamedTuple):
    lower: Array  # L, with L Lᵀ = D
    half: Array  # L⁻¹

    @property
    def inverse(self) -> Array:
        return self.half.mT @ self.half

    def solve(self, rhs: Array) -> Array:
        return _block_product(self.inverse, rhs)

    def whiten(self, values: Array) -> Array:
        """``Lᵀ values``."""
        return _block_product(self.lower.mT, values)

    def bent(self, values: Array) -> Array:
        return values

    def traces(self, penalties: Array) -> tuple[Array, Array]:
        """Those of each ``P D⁻¹``, and of the product of each pair of those."""
        inverse = self.inverse
        each = penalties.reshape(len(penalties), *inverse.shape[:2])
        pairs = jnp.einsum("alj,ljk,blk->ab", each, inverse**2, each)
        return penalties @ Blocks(inverse).diagonal(), pairs

    def sensitivity(self, left: Array, right: Array) -> Blocks:
        """The derivative of ``trace((D⁻¹ + left rightᵀ) D)`` in the entries that D holds."""
        left, right = (one.reshape(*self.half.shape[:2], -1) for one in (left, right))
        return Blocks(self.inverse + jnp.sum(left[:, :, None] * right[:, None], -1))

    def bands(self) -> tuple[Array, Array]:
        """L, and ``D⁻¹`` within the same bands."""
        return _block_bands(self.lower), _block_bands(self.inverse)


class Bands(NamedTuple):
    values: Array  # in the form of `banded.banded_cholesky`
    root: Array  # the penalty's lower factor, in that form too

    def __matmul__(self, values: Array) -> Array:
        off_diagonal = self.values.at[0].set(0)
        return banded.product(self.values, values) + banded.product(off_diagonal, values, True)

    def diagonal(self) -> Array:
        return self.values[0]

    def bent(self, values: Array) -> Array:
        return banded.product(self.root, banded.product(self.root, values, True))

    def factor(self, penalty: Array) -> "BandFactor":
        lower = banded.banded_cholesky(self.values, root=jnp.sqrt(penalty) * self.root)
        return BandFactor(lower, self)


class BandFactor(NamedTuple):
    lower: Array
    matrix: Bands

    def solve(self, rhs: Array) -> Array:
        return banded.banded_solve(self.lower, rhs)

    def whiten(self, values: Array) -> Array:
        return banded.product(self.lower, values, True)

    def bent(self, values: Array) -> Array:
        return self.matrix.bent(values)

    def traces(self, penalties: Array) -> tuple[Array, Array]:
        """They follow from the derivatives of ``log det D`` in log lam."""
        (penalty,) = penalties
        zero, one = jnp.zeros_like(penalty[0]), jnp.ones_like(penalty[0])

        def logdet(shift: Array) -> Array:
            return banded.banded_logdet(self.matrix.factor(jnp.exp(shift) * penalty).lower)

        slope, bend = jax.jvp(lambda shift: jax.jvp(logdet, (shift,), (one,))[1], (zero,), (one,))
        return slope[None], (slope - bend)[None, None]

    def sensitivity(self, left: Array, right: Array) -> Bands:
        inverse = banded.banded_inverse(self.lower)
        outer = [jnp.sum(banded.shifted(left, -d) * right, 1) for d in range(len(inverse))]
        bands = inverse + jnp.stack(outer)
        return Bands(bands.at[1:].multiply(2), jnp.zeros_like(bands))

    def bands(self) -> tuple[Array, Array]:
        return self.lower, banded.banded_inverse(self.lower)
