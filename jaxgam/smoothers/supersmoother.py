"""Friedman's (1984) supersmoother: running lines whose span is chosen at each point."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg.segments import scatter
from jaxgam.smoothers.nodes import bridge, probed_trace, ratio
from jaxgam.smoothers.protocol import pytree, static
from jaxgam.smoothers.running import Running, Windows

SPANS = (0.05, 0.2, 0.5)


@pytree
class Supersmoother(Running):
    """Its windows hold whole rows.

    Rows that tie in x are `merged` into equal rows at their mean. Otherwise they are taken in
    the order of z, as R's supsmu does; that mimics a slope, and favours the narrowest span.
    """

    linear = False

    bass: Array = None  # type: ignore[assignment]  # from 0 to 10, it favours wide spans
    merged: bool = static(default=True)

    def prepare(self, weights: Array, lam: Array) -> tuple[Array, Array]:  # type: ignore[override]
        return self.mass(weights), weights

    def _choose(self, factor: tuple, weighted: Array) -> tuple[Callable[[Array], Array], Array]:
        """The linear smoother at the spans that z asks for, and z in the order that it takes."""
        (mass, weights), rank = factor, jnp.arange(len(weighted), dtype=jnp.int32)
        own, spans = ratio(weighted, weights), jnp.array(SPANS, weighted.dtype)
        if self.merged:
            z = ratio(self.totals(weighted), mass)[self.owner]
            weights = ratio(mass, jnp.diff(self.edges))[self.owner] * (rank < self.count)
        else:
            order = jnp.lexsort((lax.stop_gradient(own), self.cell[0], rank >= self.count))
            z, weights = own[order], weights[order]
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

        def error(each: tuple[Array, Array]) -> Array:
            """The mean size of the leave-one-out residuals nearby."""
            if not self.merged:
                return smooth(
                    middle, jnp.abs(z - each[0]) / jnp.maximum(1 - weights * each[1], 1e-3)
                )
            fit, leverage = (self.at_rows(at_nodes(one)) for one in each)
            sizes = jnp.abs(own - fit) / jnp.maximum(1 - factor[1] * leverage, 1e-3)
            return smooth(middle, ratio(self.totals(factor[1] * sizes), mass)[self.owner])

        trials = rows.fit(every, weights * z)[0], rows.leverage(every)
        errors = lax.stop_gradient(lax.map(error, trials))
        best, gain = spans[jnp.argmin(errors, 0)], ratio(jnp.min(errors, 0), errors[2])
        pull = jnp.clip(gain, 1e-7, 1) ** (10 - self.bass)
        best += jnp.where((self.bass > 0) & (gain > 0), (SPANS[2] - best) * pull, 0)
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
