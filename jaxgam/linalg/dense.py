"""Small dense positive definite systems.

Each call to LAPACK is under its own `jax.jit`. Inside some large differentiated programs,
jaxlib 0.10 otherwise fails to translate it.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def epsilon(array: Array) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


@jax.jit
def cholesky(gram: Array, penalty: ArrayLike = 0.0) -> Array:
    """The lower factor of ``gram + diag(penalty)``; NaN if that is indefinite.

    A ridge at the level of rounding keeps a singular matrix factorable. Callers solve for
    a step, not for the coefficients, so the ridge does not move their fixed point.
    """
    eps, diagonal = epsilon(gram), jnp.abs(jnp.diagonal(gram))
    ridge = eps**0.75 * diagonal + jnp.where(diagonal > 0, 0, eps**2)
    return lax.linalg.cholesky(gram + jnp.diag(penalty + ridge), symmetrize_input=False)


@partial(jax.jit, static_argnames="transpose")
def solve_lower(factor: Array, rhs: Array, transpose: bool = False) -> Array:
    """``L⁻¹ rhs``, or ``L⁻ᵀ rhs``."""
    return lax.linalg.triangular_solve(
        factor, rhs, left_side=True, lower=True, transpose_a=transpose
    )


def solve(factor: Array, rhs: Array) -> Array:
    """``(L Lᵀ)⁻¹ rhs``."""
    return solve_lower(factor, solve_lower(factor, rhs), transpose=True)


def inverse(factor: Array) -> Array:
    """``(L Lᵀ)⁻¹``."""
    half = solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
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
    vectors, values = lax.linalg.eigh(matrix * jnp.outer(scale, scale), symmetrize_input=False)
    values = jnp.maximum(jnp.abs(values), epsilon(matrix) ** 0.5)
    return scale * (vectors @ ((scale * rhs) @ vectors / values))


@jax.jit
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, rising, and the eigenvectors of a symmetric matrix."""
    vectors, values = lax.linalg.eigh(matrix)
    return values, vectors


def pseudo_inverse_root(matrix: Array) -> Array:
    """R, with ``R Rᵀ`` the inverse where the matrix is clearly positive; other columns are 0."""
    if not matrix.size:
        return matrix
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(diagonal > 0, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    values, vectors = eigh(matrix * jnp.outer(scale, scale))
    clear = values > epsilon(matrix) ** 0.8
    return scale[:, None] * vectors * jnp.where(clear, lax.rsqrt(jnp.where(clear, values, 1)), 0)
