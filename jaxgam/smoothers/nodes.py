"""Smoothers that have no basis. The term is held as its values at some nodes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg.segments import gather, scatter
from jaxgam.smoothers.protocol import Smoother

PROBES = 256


class OnNodes(Smoother):
    """The coefficients are the lines, then a value at each node; rows interpolate those.

    The first entry of a factor is the weight at each node.
    """

    cell: Array  # (corners, n): the nodes around each row
    share: Array  # (corners, n): their weights, times any `by`
    lines: Array  # (nodes, n_lines)

    @property
    def size(self) -> int:
        return self.lines.shape[-2] + self.n_lines

    def values(self, coef: Array) -> Array:
        return coef[self.n_lines :] + self.lines @ coef[: self.n_lines]

    def coefficients(self, values: Array) -> Array:
        return jnp.pad(values, (self.n_lines, 0))

    def at_rows(self, values: Array) -> Array:
        return jnp.sum(self.share * gather(values, self.cell), 0)

    def totals(self, rows: Array) -> Array:
        """The transpose of `at_rows`."""
        # With the rows as the slow axis, devices that have split them keep their shares.
        return scatter(len(self.lines), self.cell.T.ravel(), (self.share * rows).T.ravel())

    def mass(self, weights: Array) -> Array:
        return self.totals(weights * jnp.sum(self.share, 0))

    def evaluate(self, coef: Array) -> Array:
        return self.at_rows(self.values(coef))

    def rough(self, coef: Array) -> Array:
        # A degenerate window does not reproduce a line, so the whole term is smoothed.
        return self.coefficients(self.values(coef))

    def line(self, coef: Array) -> Array:
        return self.coefficients(self.lines @ coef)

    def whiten(self, factor: Any, weights: Array, change: Array) -> Array:
        return self.values(change) * jnp.sqrt(factor[0])


def ratio(above: Array, below: Array) -> Array:
    """A quotient that is 0, with finite derivatives, where the divisor is not positive."""
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)


def bridge(x: Array, values: Array, mass: Array) -> Array:
    """The values, interpolated across the sorted nodes that have no weight."""
    index, last = jnp.arange(len(x)), len(x) - 1
    left = lax.cummax(jnp.where(mass > 0, index, -1))
    right = lax.cummin(jnp.where(mass > 0, index, last + 1), reverse=True)
    left, right = jnp.where(left < 0, right, left), jnp.where(right > last, left, right)
    return values[left] + ratio(x - x[left], x[right] - x[left]) * (values[right] - values[left])


def probed_trace(smooth: Callable[[Array], Array], at: Array) -> Array:
    """The trace of a function's Jacobian: exact up to `PROBES` nodes, and close beyond.

    A probe moves every `PROBES`-th node by a random sign, so its cross terms nearly cancel.
    """
    linear, index = jax.linearize(smooth, at)[1], jnp.arange(len(at))
    signs = jax.random.rademacher(jax.random.key(0), at.shape, at.dtype)

    def probe(first: Array) -> Array:
        moved = jnp.where(index % PROBES == first, signs, 0)
        return moved @ linear(moved)

    return jnp.sum(lax.map(probe, jnp.arange(min(PROBES, len(at)))))
