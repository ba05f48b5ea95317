"""Symmetric positive definite banded matrices, in time linear in their size.

A matrix with b subdiagonals is stored in LAPACK's lower form, of shape (b + 1, n):
``band[d, j] = A[j + d, j]``. Entries past the last row are ignored.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def banded_cholesky(band: ArrayLike, *, root: ArrayLike | None = None) -> Array:
    """The factor L of ``A = L Lᵀ``, in A's own lower band form.

    ``band[d, j]`` is ``A[j + d, j]``, as in `scipy.linalg.cholesky_banded` with
    ``lower=True``. A matrix that is not positive definite gives NaN.

    With ``root``, a lower factor in the same form, it is the factor of ``A + root rootᵀ``. To form
    that sum would lose A's digits beside a stiff penalty, so only what A adds is carried along.
    """
    band = 1.0 * jnp.asarray(band)
    root = jnp.zeros_like(band) if root is None else jnp.asarray(root)
    width, size = band.shape
    inside = jnp.arange(width)[:, None] + jnp.arange(size) < size

    def eliminate(added: Array, columns: tuple[Array, Array]) -> tuple[Array, Array]:
        own, known = columns[0] + added[0], columns[1]
        pivot, mixed = known[0] ** 2 + own[0], known[0] * jnp.outer(known, own)
        added += (own[0] * jnp.outer(known, known) - mixed - mixed.T - jnp.outer(own, own)) / pivot
        return jnp.pad(added[1:, 1:], (0, 1)), (known[0] * known + own) / jnp.sqrt(pivot)

    columns = jnp.where(inside, band, 0).T, jnp.where(inside, root, 0).T
    return lax.scan(eliminate, jnp.zeros((width, width), band.dtype), columns)[1].T


def shifted(values: Array, by: int) -> Array:
    """Each row moved so far down, or up if that is negative, with zeros behind."""
    return lax.pad(
        values, jnp.zeros((), values.dtype), [(by, -by, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    )


def product(lower: Array, values: Array, transpose: bool = False) -> Array:
    """A lower triangular banded matrix, or its transpose, times a vector or columns."""
    bands = lower.reshape(*lower.shape, *[1] * (values.ndim - 1))
    if transpose:
        return sum(band * shifted(values, -d) for d, band in enumerate(bands))  # type: ignore[return-value]
    return sum(shifted(band * values, d) for d, band in enumerate(bands))  # type: ignore[return-value]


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
