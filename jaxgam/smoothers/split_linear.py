"""A split linear smoother, after McDonald and Owen (1986). It keeps jumps and corners.

Lines are fitted in windows of several sizes to the left of, around and to the right of each
point. One that fits worse than the best by more than chance, as across a jump, loses its
weight. The rest are weighted by their precision, so that centred windows lead elsewhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg.dense import epsilon
from jaxgam.smoothers.nodes import bridge, ratio
from jaxgam.smoothers.protocol import pytree
from jaxgam.smoothers.running import Running, Windows

SIZES = (0.6, 1.0, 1.4)  # of the windows, in spans
FEWEST = 5  # rows in a window


class Factor(NamedTuple):
    mass: Array
    windows: Windows
    weights: Array


@pytree
class SplitLinear(Running):
    """lam is the span of the middle size of window."""

    linear = False

    def prepare(self, weights: Array, lam: Array) -> Factor:  # type: ignore[override]
        sizes = jnp.array(SIZES, weights.dtype)[:, None] * lam[0] * self.count
        spare = jnp.maximum(jnp.maximum(jnp.round(sizes), FEWEST) - jnp.diff(self.edges), 0)
        left = jnp.concatenate([spare, spare / 2, 0 * spare])
        right, mass = jnp.tile(spare, (3, 1)) - left, self.mass(weights)
        windows = self.windows(mass, self.edges[:-1] - left, self.edges[1:] + right)
        return Factor(mass, windows, weights)

    def _blend(self, factor: Factor, weighted: Array) -> Array:
        """The weight of each window's line at each node."""
        windows = factor.windows
        start, stop = self.sums(self.totals(ratio(weighted**2, factor.weights))[None], windows.ends)
        rows = windows.ends[1] - windows.ends[0]
        usable = (rows >= jnp.minimum(FEWEST, self.count) - 1e-6) & (windows.total > 0)
        left = (stop - start)[0] - self.fit(windows, self.totals(weighted))[1]
        error = ratio(jnp.maximum(left, 1e3 * epsilon(left) * jnp.abs(stop[0])), rows - 2)
        best = jnp.min(jnp.where(usable, error * (1 + 2 / jnp.sqrt(rows)), jnp.inf), 0)
        excess = jnp.maximum(ratio(error, best) - 1, 0)
        merit = ratio(usable * jnp.exp(-(excess**2) * rows / 4), self.leverage(windows) ** 2)
        return lax.stop_gradient(ratio(merit, jnp.sum(merit, 0)))

    def _blended(self, factor: Factor, blend: Array, totals: Array) -> Array:
        return jnp.sum(blend * self.fit(factor.windows, totals)[0], 0)

    def smooth(self, factor: Factor, weighted: Array) -> Array:  # type: ignore[override]
        values = self._blended(factor, self._blend(factor, weighted), self.totals(weighted))
        return self.coefficients(bridge(self.x, values, factor.mass))

    def trace(self, factor: Factor, weighted: Array) -> Array:  # type: ignore[override]
        lines = self._blend(factor, weighted) * self.leverage(factor.windows)
        return factor.mass @ jnp.sum(lines, 0)
