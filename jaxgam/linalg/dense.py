"""Small dense positive definite systems, in JAX or, given NumPy's arrays alone, in NumPy.

In JAX each call to LAPACK is under its own `jax.jit`. Inside some large differentiated programs,
jaxlib 0.10 otherwise fails to translate it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.linalg import blas, lapack

from jaxgam.linalg.arrays import namespace
from jaxgam.runtime.devices import factoring

_WIDE = 400  # columns

_cholesky = factoring(jax.jit(partial(lax.linalg.cholesky, symmetrize_input=False)))
_eigh = factoring(jax.jit(lax.linalg.eigh))
_svd = factoring(jax.jit(partial(lax.linalg.svd, full_matrices=False)))
_qr = factoring(jax.jit(lambda columns: jnp.linalg.qr(columns)[0]))
_triangular = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_solve_lower = {
    transpose: factoring(jax.jit(partial(_triangular, transpose_a=transpose)))
    for transpose in (False, True)
}


def epsilon(array: Array) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def symmetric_product(left: Array, right: Array) -> Array:
    """``leftᵀ right``. XLA does not know that it is symmetric, so a wide one is made in halves."""
    if left.shape[1] <= _WIDE:
        return left.T @ right
    (a, b), (c, d) = (jnp.split(one, [left.shape[1] // 2], 1) for one in (left, right))
    cross = a.T @ d
    return jnp.block([[symmetric_product(a, c), cross], [cross.T, symmetric_product(b, d)]])


def cholesky(gram: Array, penalty: ArrayLike = 0.0) -> Array:
    """The lower factor of ``gram + diag(penalty)``; NaN if that is indefinite.

    A ridge at the level of rounding keeps a singular matrix factorable. Callers solve for
    a step, not for the coefficients, so the ridge does not move their fixed point.
    """
    xp, eps = namespace(gram, penalty), epsilon(gram)
    diagonal = xp.abs(xp.diagonal(gram))
    ridge = eps**0.75 * diagonal + xp.where(diagonal > 0, 0, eps**2)
    matrix = gram + xp.diag(penalty + ridge)
    if xp is jnp:
        return _cholesky(matrix)
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return np.nan * matrix if failed else factor


def solve_lower(factor: Array, rhs: Array, transpose: bool = False) -> Array:
    """``L⁻¹ rhs``, or ``L⁻ᵀ rhs``."""
    if namespace(factor, rhs) is jnp:
        return _solve_lower[transpose](factor, rhs)
    columns = rhs.reshape(len(rhs), -1)
    return blas.dtrsm(1.0, factor, columns, lower=True, trans_a=transpose).reshape(rhs.shape)


def invert_lower(factor: Array) -> Array:
    """``L⁻¹``."""
    if namespace(factor) is jnp:
        return solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
    return lapack.dtrtri(factor, lower=True)[0]


def solve(factor: Array, rhs: Array) -> Array:
    """``(L Lᵀ)⁻¹ rhs``."""
    return solve_lower(factor, solve_lower(factor, rhs), transpose=True)


def inverse(factor: Array) -> Array:
    """``(L Lᵀ)⁻¹``."""
    half = invert_lower(factor)
    return half.T @ half


@jax.jit
def absolute_solve(matrix: Array, rhs: Array) -> Array:
    """Solve a symmetric system with each eigenvalue replaced by its absolute value.

    Newton's step then goes downhill even where the curvature is negative. The matrix is
    scaled to a unit diagonal first, since its entries may span many orders of magnitude.
    """
    scale = lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + epsilon(matrix) ** 2)
    if len(matrix) == 1:
        return scale**2 * rhs
    values, vectors = eigh(matrix * jnp.outer(scale, scale))
    values = jnp.maximum(jnp.abs(values), epsilon(matrix) ** 0.5)
    return scale * (vectors @ ((scale * rhs) @ vectors / values))


def eigh(matrix: Array) -> tuple[Any, Any]:
    """The eigenvalues, rising, and the eigenvectors of a symmetric matrix; NaN if it holds any."""
    if namespace(matrix) is jnp:
        vectors, values = _eigh(matrix)
        return values, vectors
    if not np.isfinite(matrix).all():
        return np.nan * matrix[0], np.nan * matrix
    return np.linalg.eigh((matrix + matrix.T) / 2)


def eigenvalues(matrices: Array) -> Any:
    """Those of each of a stack of symmetric matrices, rising."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0]
    return eigh(matrices)[0] if namespace(matrices) is jnp else np.linalg.eigvalsh(matrices)


def singular_vectors(matrix: Array) -> tuple[Any, Any]:
    """The left ones, and the singular values, falling."""
    found = _svd(matrix) if namespace(matrix) is jnp else np.linalg.svd(matrix, full_matrices=False)
    return found[0], found[1]


def orthonormal(columns: Array) -> Array:
    """Columns of which the first few span the first few of these; in JAX."""
    return _qr(columns)


def pseudo_inverse_root(matrix: Array) -> Array:
    """R, with ``R Rᵀ`` the inverse where the matrix is clearly positive; other columns are 0."""
    if not matrix.size:
        return matrix
    xp = namespace(matrix)
    diagonal = xp.abs(xp.diagonal(matrix))
    scale = xp.where(diagonal > 0, xp.where(diagonal > 0, diagonal, 1) ** -0.5, 0)
    values, vectors = eigh(matrix * xp.outer(scale, scale))
    clear = values > epsilon(matrix) ** 0.8
    return scale[:, None] * vectors * xp.where(clear, xp.where(clear, values, 1) ** -0.5, 0)
