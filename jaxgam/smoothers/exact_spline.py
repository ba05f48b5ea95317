"""The cubic smoothing spline with a knot at every distinct x, in time linear in n."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg import state_space
from jaxgam.linalg.dense import epsilon
from jaxgam.linalg.segments import gather, scatter
from jaxgam.smoothers.protocol import Smoother, pytree, static

# In a narrower gap, the difference of the values is rounding error when divided twice.
NARROW = 1e-5


def hermite(knots: Any, x: Any, derivative: int = 0, xp: Any = jnp) -> tuple[Any, list[Any]]:
    """Each x's interval, and the weights of (value, next value, slope, next slope) in it.

    The knots are sorted, span about a unit interval, and may tie. Beyond the ends the
    curve is a line. ``xp`` is `jax.numpy` or `numpy`.
    """
    cell = xp.clip(xp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    gap = knots[cell + 1] - knots[cell]
    width = xp.where(gap > 0, gap, 1)
    t = xp.clip((x - knots[cell]) / width, 0, 1)
    # A parabola through the first value and both slopes, plus a cubic for what it misses.
    if derivative == 0:
        missed, weights = t * t * (3 - 2 * t), [1, 0, gap * t * (1 - t / 2), gap * t * t / 2]
    else:
        missed = [6 * t * (1 - t), 6 - 12 * t, -12][derivative - 1] / width**derivative
        missed = xp.where(gap > NARROW, missed, 0)
        weights = [[0, 0, 1 - t, t], [0, 0, -1 / width, 1 / width], [0, 0, 0, 0]][derivative - 1]
    inside = [w + missed * m for w, m in zip(weights, (-1, 1, -gap / 2, -gap / 2), strict=True)]
    left, right = x < knots[0], x >= knots[-1]
    value = 1.0 * (derivative == 0)
    slope = (
        xp.where(left, x - knots[0], x - knots[-1]) if derivative == 0 else 1.0 * (derivative == 1)
    )
    outside = (left * value, right * value, left * slope, right * slope)
    return cell, [xp.where(left | right, a, b) for a, b in zip(outside, inside, strict=True)]


def spline_bounds(knots: Array, total_weight: Array) -> tuple[Array, Array]:
    """``log lam`` from near interpolation to a straight line, for knots in a unit interval."""
    total = jnp.log(total_weight)
    # The bulk of the knots may fill only a sliver of the interval.
    bulk = knots[3 * len(knots) // 4] - knots[len(knots) // 4]
    spacing = jnp.where(bulk > 0, bulk, 1) / len(knots)
    low = total + 3 * jnp.log(spacing) - math.log(len(knots)) - 8
    return low, total - math.log(epsilon(knots)) / 2 - 6


@pytree
class ExactSpline(Smoother):
    """The coefficients are a line, then the values and the slopes at the knots."""

    penalized = True

    knots: Array  # the distinct x, sorted, in a unit interval
    cell: Array  # each row's knot
    scale: Array
    n_lines: int = static(default=2)

    @property
    def size(self) -> int:
        return 2 + 2 * self.knots.shape[-1]

    def evaluate(self, coef: Array) -> Array:
        values = coef[0] + coef[1] * self.knots + coef[2 : 2 + len(self.knots)]
        return self.scale * gather(values, self.cell)

    def prepare(self, weights: Array, lam: Array) -> tuple[Array, Array]:
        return scatter(len(self.knots), self.cell, weights * self.scale**2), lam[0]

    def _solve(self, factor: tuple[Array, Array], weighted: Array) -> state_space.Spline:
        totals = scatter(len(self.knots), self.cell, weighted * self.scale)
        return state_space.solve(self.knots, factor[0], totals, factor[1])

    def smooth(self, factor: tuple[Array, Array], weighted: Array) -> Array:
        spline = self._solve(factor, weighted)
        return jnp.concatenate([jnp.zeros(2, weighted.dtype), spline.value, spline.slope])

    def trace(self, factor: tuple[Array, Array], weighted: Array) -> Array:
        return factor[0] @ self._solve(factor, weighted).variance

    def whiten(self, factor: tuple[Array, Array], weights: Array, change: Array) -> Array:
        values = change[0] + change[1] * self.knots + change[2 : 2 + len(self.knots)]
        return values * jnp.sqrt(factor[0])

    def roughness(self, lam: Array, coef: Array) -> Array:
        # The part of ∫ f″² that needs no difference of values.
        turns, gaps = jnp.diff(coef[2 + len(self.knots) :]), jnp.diff(self.knots)
        return lam[0] * jnp.sum(jnp.where(gaps > 0, turns**2 / jnp.where(gaps > 0, gaps, 1), 0))

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        return spline_bounds(self.knots, weights @ self.scale**2)
