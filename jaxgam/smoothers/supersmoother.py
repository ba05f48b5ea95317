"""Friedman's (1984) supersmoother: running lines whose span is chosen at each point."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxgam.smoothers.nodes import bridge, probed_trace, ratio
from jaxgam.smoothers.piecewise import scatter
from jaxgam.smoothers.protocol import pytree
from jaxgam.smoothers.running import Running, Windows

SPANS = (0.05, 0.2, 0.5)


@pytree
class Supersmoother(Running):
    """Its windows hold whole rows. As in R, rows that tie in x are taken in the order of z."""

    linear = False

    def prepare(self, weights: Array, lam: Array) -> tuple[Array, Array]:  # type: ignore[override]
        return self.mass(weights), weights

    def _choose(self, factor: tuple, weighted: Array) -> tuple[Callable[[Array], Array], Array]:
        """The linear smoother at the spans that z asks for, and z in the order that it takes."""
        (mass, weights), rank = factor, jnp.arange(len(weighted), dtype=jnp.int32)
        z = ratio(weighted, weights)
        order = jnp.lexsort((lax.stop_gradient(z), self.cell[0], rank >= self.count))
        z, weights, spans = z[order], weights[order], jnp.array(SPANS, z.dtype)
        edges = jnp.minimum(jnp.arange(len(z) + 1), self.count)
        rows = replace(self, x=self.x[self.owner], edges=edges, owner=rank)
        size = 2 * jnp.maximum(jnp.floor(spans * self.count / 2 + 0.5), 2)[:, None] + 1
        low = jnp.maximum(jnp.minimum(rows.centres - size / 2, self.count - size), 0)
        every = rows.windows(weights, low, low + size)
        narrow, middle = (Windows(*(part[..., j, :] for part in every)) for j in (0, 1))

        def at_nodes(values: Array) -> Array:
            return ratio(scatter(len(mass), self.owner, (weights * values).T).T, mass)

        def smooth(windows: Windows, values: Array) -> Array:
            return at_nodes(rows.fit(windows, weights * values)[0])[..., self.owner]

        spare = jnp.maximum(1 - weights * rows.leverage(every), 1e-3)
        errors = jnp.abs(z - rows.fit(every, weights * z)[0]) / spare
        best = spans[jnp.argmin(lax.map(lambda error: smooth(middle, error), errors), 0)]
        span = lax.stop_gradient(jnp.clip(smooth(middle, best), SPANS[0], SPANS[2]))
        less = jnp.maximum(SPANS[1] - span, 0) / (SPANS[1] - SPANS[0])
        more = jnp.maximum(span - SPANS[1], 0) / (SPANS[2] - SPANS[1])
        blend = jnp.stack([less, 1 - less - more, more])

        def linear(z: Array) -> Array:
            return at_nodes(rows.fit(narrow, weights * jnp.sum(blend * smooth(every, z), 0))[0])

        return linear, z

    def smooth(self, factor: tuple, weighted: Array) -> Array:
        linear, z = self._choose(factor, weighted)
        return self.coefficients(bridge(self.x, linear(z), factor[0]))

    def trace(self, factor: tuple, weighted: Array) -> Array:
        linear, _ = self._choose(factor, weighted)
        return probed_trace(lambda values: linear(values[self.owner]), factor[0])
