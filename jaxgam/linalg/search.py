"""One-dimensional searches. Each traces its function once, to keep compiling short."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg.dense import epsilon

Scalar = Callable[[Array], Array]
_GOLDEN = 0.381966


def find_root(
    function: Scalar, low: Array, high: Array, start: Array, tolerance: float | None = None
) -> Array:
    """Where an increasing function crosses zero, or the end of the range nearest to that.

    It takes secant steps from ``start``, and bisects when they leave the bracket.
    """
    tolerance = tolerance or 10 * epsilon(start) ** 0.6

    def step(state: tuple) -> tuple:
        count, x, previous, previous_value, low, high = state
        value = function(x)
        low, high = jnp.where(value <= 0, x, low), jnp.where(value < 0, high, x)
        slope = jnp.where(count == 0, 1.0, (value - previous_value) / (x - previous))
        guess = x - jnp.clip(value / slope, -8, 8)
        trusted = (slope > 0) & (guess >= low) & (guess <= high) & ((count < 8) | (count % 2 == 0))
        return count + 1, jnp.where(trusted, guess, (low + high) / 2), x, value, low, high

    def moving(state: tuple) -> Array:
        count, x, previous = state[:3]
        return (count == 0) | ((count < 80) & (jnp.abs(x - previous) > tolerance))

    start = jnp.clip(start, low, high)
    return lax.while_loop(moving, step, (0, start, start, start, low, high))[1]


def find_minimum(function: Scalar, low: Array, high: Array, grid: int, tolerance: float) -> Array:
    """The lowest point of a grid over the range, refined by parabolas and golden sections.

    Of equal values the rightmost wins, and NaN never does.
    """
    spacing = (high - low) / (grid - 1)

    def scan_grid(count: Array, points: Array, values: Array, last: Array, value: Array) -> tuple:
        x = high - count * spacing
        around = jnp.clip(x + spacing * jnp.array([-1, 0, 1], x.dtype), low, high)
        beside_best = jnp.abs(points[0] - x) < spacing / 2
        neighbour = jnp.where(beside_best, values.at[0].set(value), values)
        better = value < values[1]
        return (
            jnp.where(better, around, points),
            jnp.where(better, jnp.stack([jnp.inf, value, last]), neighbour),
        )

    def narrow(x: Array, points: Array, values: Array, value: Array) -> tuple:
        def keep(old: Array, new: Array) -> Array:
            left, middle, right = old
            return jnp.where(
                value < values[1],
                jnp.stack([jnp.where(x < points[1], left, middle), new,
                           jnp.where(x < points[1], middle, right)]),
                jnp.stack([jnp.where(x < points[1], new, left), middle,
                           jnp.where(x < points[1], right, new)]),
            )  # fmt: skip

        return keep(points, x), keep(values, value)

    def propose(count: Array, points: Array, values: Array) -> Array:
        (a, _, b), (rise_a, _, rise_b) = points - points[1], values - values[1]
        shift = (a * a * rise_b - b * b * rise_a) / (2 * (a * rise_b - b * rise_a))
        wider = jnp.where(b > -a, b, a)
        # Parabolas creep towards the minimum from one side when the bracket is lopsided.
        narrower = jnp.minimum(b, -a)
        lopsided = (jnp.abs(wider) > 20 * narrower) & (count % 2 == 0)
        shift = jnp.where(lopsided, 2 * jnp.sign(wider) * narrower, shift)
        shift = jnp.where((shift > a) & (shift < b), shift, _GOLDEN * wider)
        return points[1] + jnp.where(jnp.abs(shift) < tolerance, tolerance * jnp.sign(wider), shift)

    def step(state: tuple) -> tuple:
        count, points, values, last = state
        on_grid = count < grid
        x = jnp.where(on_grid, high - count * spacing, propose(count, points, values))
        value = function(x)
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        scanned = scan_grid(count, points, values, last, value)
        narrowed = narrow(x, points, values, value)
        points, values = (jnp.where(on_grid, a, b) for a, b in zip(scanned, narrowed, strict=True))
        return count + 1, points, values, value

    def wide(state: tuple) -> Array:
        count, points = state[:2]
        return (count < grid) | ((count < grid + 40) & (points[2] - points[0] > 3 * tolerance))

    unknown = jnp.full(3, jnp.inf, high.dtype)
    return lax.while_loop(wide, step, (0, jnp.full(3, high), unknown, unknown[0]))[1][1]
