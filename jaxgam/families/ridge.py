"""A family whose predictor is a sum of known curves of its own predictors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Family, Params


class Ridge(Family):
    """``base`` at ``Σ g_m(eta_m)``. The curves are data, so changing them compiles nothing.

    ``knots`` and ``table`` are those of one cubic `PiecewiseBasis` for each, times its
    coefficients; the knots are padded with infinity. The weights are Gauss and Newton's.
    """

    has_expected = True
    information = "expected"

    def __init__(self, base: Family, params: Params, knots: Any, widths: Any, table: Any) -> None:
        self.params, self.name, self.has_scale = {}, base.name, base.has_scale
        self.constants = {"family": base, "params": params, "curves": (knots, widths, table)}

    def _through(self, eta: Array) -> Array:
        def curve(u: Array, knots: Array, widths: Array, table: Array) -> Array:
            cell = jnp.sum(knots <= u)
            t = (u - knots[jnp.maximum(cell - 1, 0)]) / widths[cell]
            return jnp.polyval(table[cell, ::-1], t)

        return jnp.sum(jax.vmap(curve)(jnp.atleast_1d(eta), *self.constants["curves"]))

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return self.constants["family"].loglik(y, self._through(eta), **self.constants["params"])

    def saturated(self, y: Array, **params: Array) -> Array:
        return self.constants["family"].saturated(y, **self.constants["params"])

    def mean(self, eta: Array, **params: Array) -> Array:
        return self.constants["family"].mean(self._through(eta), **self.constants["params"])

    def expected_weights(self, eta: Array, **params: Array) -> Array:
        value, slope = jax.value_and_grad(self._through)(eta)
        weight = self.constants["family"].expected_weights(value, **self.constants["params"])
        # Where a curve is level, a little weight keeps the step finite.
        return weight * (jnp.outer(slope, slope) + 1e-6 * jnp.eye(slope.size))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        return 0.0, {}
