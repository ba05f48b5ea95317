"""The least of a convex quadratic over vectors that are not negative."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg import dense


def solve_on(matrix: Array, rhs: Array, support: Array) -> Array:
    """Solve the equations in ``support``, with every other unknown 0."""
    factor = dense.cholesky(jnp.where(support & support[:, None], matrix, 0), ~support)
    return dense.solve(factor, jnp.where(support[:, None], rhs, 0))


def find_support(matrix: Array, rhs: Array) -> Array:
    """Where the ``x ≥ 0`` that minimises ``xᵀ A x / 2 − rhs·x`` is positive.

    This is the active set method of Lawson and Hanson (1974). A has a unit diagonal.
    """
    matrix, rhs = lax.stop_gradient((matrix, rhs))
    index, tolerance = jnp.arange(len(rhs)), dense.epsilon(rhs) ** 0.7 * jnp.max(jnp.abs(rhs))

    def step(state: tuple) -> tuple:
        count, x, support, _ = state
        goal = solve_on(matrix, rhs[:, None], support)[:, 0]
        room = jnp.where(goal < 0, x / jnp.where(goal < 0, x - goal, 1), 1)
        x += jnp.min(room) * (goal - x)
        gain = jnp.where(support, 0, rhs - matrix @ x)
        blocked, grows = jnp.any(goal < 0), jnp.max(gain) > tolerance
        turned = jnp.where(blocked, jnp.argmin(room), jnp.where(grows, jnp.argmax(gain), -1))
        return count + 1, x, support ^ (index == turned), blocked | grows

    start = (0, jnp.zeros_like(rhs), jnp.zeros(len(rhs), bool), jnp.ones((), bool))
    return lax.while_loop(lambda state: state[3] & (state[0] < 5 * len(rhs)), step, start)[2]
