"""The predictor that suits one observation best, where no formula gives it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

SEARCH_STEPS = 60


def best_predictor(loglik: Callable[[Array], Array], start: Array) -> Array:
    """Where a log-likelihood of one number peaks, by a pattern search that needs no derivative."""

    def move(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        position, step = state
        trials = position + step * jnp.array([0, -1, 1], start.dtype)
        best = jnp.nanargmax(jax.vmap(loglik)(trials))
        return trials[best], step * jnp.where(best == 0, 0.25, 1.5)

    return lax.fori_loop(0, SEARCH_STEPS, move, (start, 1 + jnp.abs(start) / 4))[0]
