"""Symmetric positive definite banded matrices, in time linear in their size.

A matrix with b subdiagonals is stored in LAPACK's lower form, of shape (b + 1, n):
``band[d, j] = A[j + d, j]``. Entries past the last row are ignored.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def banded_cholesky(band: ArrayLike) -> Array:
    """The factor L of ``A = L Lᵀ``, in A's own lower band form.

    ``band[d, j]`` is ``A[j + d, j]``, as in `scipy.linalg.cholesky_banded` with
    ``lower=True``. A matrix that is not positive definite gives NaN.
    """
    band = 1.0 * jnp.asarray(band)
    width, size = band.shape
    inside = jnp.arange(width)[:, None] + jnp.arange(size) < size

    def eliminate(removed: Array, column: Array) -> tuple[Array, Array]:
        column = column - removed[0]
        column = column / jnp.sqrt(column[0])
        return jnp.pad((removed + jnp.outer(column, column))[1:, 1:], (0, 1)), column

    start = jnp.zeros((width, width), band.dtype)
    return lax.scan(eliminate, start, jnp.where(inside, band, 0).T)[1].T


def banded_solve(factor: Array, rhs: ArrayLike) -> Array:
    """The solution of ``A x = rhs``, given A's `banded_cholesky`; rhs is (n,) or (n, m)."""
    rhs = jnp.asarray(rhs)
    start = jnp.zeros((factor.shape[0], *rhs.shape[1:]), jnp.result_type(factor, rhs))

    def forward(removed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = row
        value = (value - removed[0]) / column[0]
        removed = removed + jnp.tensordot(column, value, 0)
        return jnp.concatenate([removed[1:], start[:1]]), value

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = row
        value = (value - jnp.tensordot(column[1:], later[:-1], 1)) / column[0]
        return jnp.concatenate([value[None], later[:-1]]), value

    half = lax.scan(forward, start, (factor.T, rhs))[1]
    return lax.scan(backward, start, (factor.T, half), reverse=True)[1]


def banded_logdet(factor: Array) -> Array:
    """``log det A``, given A's `banded_cholesky`."""
    return 2 * jnp.sum(jnp.log(factor[0]))


def banded_inverse(factor: Array) -> Array:
    """The entries of ``A⁻¹`` within A's band, given A's `banded_cholesky`.

    This is Takahashi's recurrence, run from the last column to the first.
    """

    def extend(later: Array, column: Array) -> tuple[Array, Array]:
        ratio = column[1:] / column[0]
        below = -later @ ratio
        first = jnp.concatenate([(column[0] ** -2 - ratio @ below)[None], below])
        block = jnp.pad(later, (1, 0)).at[0].set(first).at[:, 0].set(first)
        return block[:-1, :-1], first

    start = jnp.zeros((factor.shape[0] - 1,) * 2, factor.dtype)
    return lax.scan(extend, start, factor.T, reverse=True)[1].T
