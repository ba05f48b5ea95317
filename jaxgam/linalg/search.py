"""One-dimensional searches. Each traces its function once, to keep compiling short."""

from collections.abc import Callable
from typing import NamedTuple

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

    def step(state: tuple[Array, _Bracket, Array]) -> tuple[Array, _Bracket, Array]:
        count, bracket, last = state
        on_grid = count < grid
        x = jnp.where(on_grid, high - count * spacing, _proposal(bracket, count, tolerance))
        value = function(x)
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        around = jnp.clip(x + spacing * jnp.array([-1, 0, 1], x.dtype), low, high)
        scanned = _scanned(bracket, _Bracket(around, jnp.stack([jnp.inf, value, last])), spacing)
        return count + 1, _either(on_grid, scanned, _narrowed(bracket, x, value)), value

    def wide(state: tuple[Array, _Bracket, Array]) -> Array:
        count, (points, _), _ = state
        return (count < grid) | ((count < grid + 40) & (points[2] - points[0] > 3 * tolerance))

    unknown = _Bracket(jnp.full(3, high), jnp.full(3, jnp.inf, high.dtype))
    return lax.while_loop(wide, step, (jnp.asarray(0), unknown, unknown.values[0]))[1].points[1]


class _Bracket(NamedTuple):
    """The lowest point so far, between its two neighbours."""

    points: Array
    values: Array


def _either(condition: Array, one: _Bracket, other: _Bracket) -> _Bracket:
    return _Bracket(*(jnp.where(condition, a, b) for a, b in zip(one, other, strict=True)))


def _scanned(best: _Bracket, new: _Bracket, spacing: Array) -> _Bracket:
    """After the grid's next point leftwards, which may be lower, or the left neighbour."""
    x, value = new.points[1], new.values[1]
    is_neighbour = jnp.abs(best.points[0] - x) < spacing / 2
    values = jnp.where(is_neighbour, best.values.at[0].set(value), best.values)
    return _either(value < best.values[1], new, best._replace(values=values))


def _narrowed(bracket: _Bracket, x: Array, value: Array) -> _Bracket:
    """After a point within it."""
    is_left, is_lower = x < bracket.points[1], value < bracket.values[1]

    def with_new(old: Array, new: Array) -> Array:
        left, middle, right = old
        in_order = jnp.where(
            is_left, jnp.stack([left, new, middle, right]), jnp.stack([left, middle, new, right])
        )
        return jnp.where(is_left == is_lower, in_order[:3], in_order[1:])

    return _Bracket(with_new(bracket.points, x), with_new(bracket.values, value))


def _proposal(bracket: _Bracket, count: Array, tolerance: float) -> Array:
    """The lowest point of its parabola, or else a golden section."""
    points, values = bracket
    (a, _, b), (rise_a, _, rise_b) = points - points[1], values - values[1]
    shift = (a * a * rise_b - b * b * rise_a) / (2 * (a * rise_b - b * rise_a))
    wider = jnp.where(b > -a, b, a)
    # Parabolas creep towards the minimum from one side when the bracket is lopsided.
    narrower = jnp.minimum(b, -a)
    lopsided = (jnp.abs(wider) > 20 * narrower) & (count % 2 == 0)
    shift = jnp.where(lopsided, 2 * jnp.sign(wider) * narrower, shift)
    shift = jnp.where((shift > a) & (shift < b), shift, _GOLDEN * wider)
    return points[1] + jnp.where(jnp.abs(shift) < tolerance, tolerance * jnp.sign(wider), shift)
