"""Smoothness for one term at a time: by a df target, or from its partial residual."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.dense import epsilon
from jaxgam.linalg.search import find_minimum, find_root
from jaxgam.smoothers.protocol import Trial

Bounds = tuple[Array, Array]


def match_df(
    trace: Callable[[Array], Array],
    df: Array,
    bounds: Bounds,
    start: Array,
    tolerance: float | None = None,
) -> Array:
    """The ``log lam`` at which the smoother's trace is ``df + 1``."""

    def shortfall(log_lam: Array) -> Array:
        # On the log scale, a spline's trace is nearly a line of slope −1/4.
        spare = jnp.maximum(jnp.stack([df + 1, trace(log_lam)]) - 1, epsilon(start))
        return 4 * jnp.log(spare[0] / spare[1])

    return find_root(shortfall, *bounds, start, tolerance)


def minimise_gcv(
    trial: Callable[[Array], Trial], total: Array, count: Array, bounds: Bounds, grid: int = 16
) -> Array:
    """The ``log lam`` with the least ``n RSS / (n − trace)²``; ``total`` is ``Σ w z²``."""

    def gcv(log_lam: Array) -> Array:
        trace, product, square = trial(log_lam)
        rss = jnp.maximum(total - 2 * product + square, 100 * epsilon(total) * total)
        # Next to interpolation both factors vanish, and their ratio is noise.
        return jnp.where(trace < 0.9 * count, rss / (count - trace) ** 2, jnp.inf)

    return find_minimum(gcv, *bounds, grid, max(1e-3, epsilon(total) ** 0.2))


def maximise_reml(
    trial: Callable[[Array], Trial], scale: Array, lines: int, bounds: Bounds, start: Array
) -> Array:
    """The ``log lam`` at which the penalty equals scale × the penalized degrees of freedom.

    That is REML's equation for one term, with the other terms held at their estimates.
    """

    def excess(log_lam: Array) -> Array:
        trace, product, square = trial(log_lam)
        sides = jnp.stack([(product - square) / scale, trace - lines])
        sides = jnp.maximum(sides, jnp.array([1, 100]) * epsilon(start))
        return jnp.log(sides[0] / sides[1])

    return find_root(excess, *bounds, start)
