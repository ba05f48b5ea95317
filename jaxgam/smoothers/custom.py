"""A user's function as a smoother."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgam.smoothers.nodes import OnNodes, bridge, probed_trace, ratio
from jaxgam.smoothers.protocol import pytree, static


@pytree
class Custom(OnNodes):
    """``function(x, y, weights)`` smooths the weighted means at the sorted distinct x."""

    cell: Array
    share: Array
    lines: Array
    x: Array
    function: Any  # a pytree, which holds the numbers that it closed over
    linear: bool = static()  # type: ignore[misc]
    n_lines: int = static(default=1)

    def prepare(self, weights: Array, lam: Array) -> tuple[Array]:
        return (self.mass(weights),)

    def _apply(self, mass: Array, means: Array) -> Array:
        values = self.function(self.x, bridge(self.x, means, mass), mass)
        return bridge(self.x, jnp.asarray(values, mass.dtype), mass)

    def smooth(self, factor: tuple[Array], weighted: Array) -> Array:
        return self.coefficients(self._apply(factor[0], ratio(self.totals(weighted), factor[0])))

    def trace(self, factor: tuple[Array], weighted: Array) -> Array:
        means = ratio(self.totals(weighted), factor[0])
        return probed_trace(lambda z: self._apply(factor[0], z), means)
