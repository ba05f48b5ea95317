"""Quantile regression.

In every iteration the loss is scaled so that its curvature is the variance of its score, as
a likelihood's is. REML and the covariance then apply unchanged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.families.base import (
    Data,
    Expansion,
    Family,
    Params,
    by_row,
    floats,
    require_numbers,
    weighted_mean,
)
from jaxgam.families.links import softplus
from jaxgam.families.resistant import robust_scale, weighted_quantile


class _Corner(NamedTuple):
    width: Array
    gain: Array  # multiplies the loss
    weights: Array


class Quantile(Family):
    """The quantile of y at ``level``, by the pinball loss with its corner rounded.

    The corner's width is ``rounding × (20 / n)^0.4`` robust standard deviations of the
    residuals. A narrower one has less bias, but more variance, and takes more iterations.
    """

    name = "quantile"
    predictors = 1
    concave = True
    refreshes = True
    has_likelihood = False

    def __init__(self, level: float = 0.5, *, rounding: float = 0.3) -> None:
        if not isinstance(level, jax.Array) and not 0 < level < 1:
            raise ValueError(f"The quantile's level must be between 0 and 1, not {level!r}.")
        if not 0 < rounding < np.inf:
            raise ValueError(f"rounding must be a positive number, not {rounding!r}.")
        self.params, self.constants = {}, {"level": floats(level), "rounding": floats(rounding)}

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        require_numbers(y, levels, label, self.name)
        return self, y, weights

    def describe(self) -> str:
        return f"quantile {self.constants['level']:g}"

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return -(y - eta) * (self.constants["level"] - (y < eta))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        return weighted_quantile(y, weights, self.constants["level"]), {}

    def deviances(self, data: Data, eta: Array, params: Params) -> Array:
        return super().loss(data, eta, params)

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        width, r = data.extra.width, data.y - jnp.where(data.weights > 0, eta[0], data.y)
        rounded = self.constants["level"] * r + width * softplus(-r / width)
        return 2 * data.extra.gain * data.weights * rounded

    def refresh(self, data: Data, eta: Array, theta: Array) -> Data:
        weights, level, counts = data.weights, self.constants["level"], data.counts
        r = jnp.where(weights > 0, data.y - by_row(eta), 0)
        spread = robust_scale(jnp.abs(r - weighted_quantile(r, weights, 0.5)), weights, 1e-2)
        spread += 1e-9 * weighted_mean(jnp.abs(by_row(eta)), weights)
        width = self.constants["rounding"] * (20 / jnp.sum(counts)) ** 0.4 * spread
        below = lax.logistic(-r / width)
        density = below * (1 - below) / width
        typical = weighted_mean(density, weights)
        variance = jnp.maximum(
            weighted_mean((level - below) ** 2, weights), level * (1 - level) / 4
        )
        gain = typical / variance / weighted_mean(data.precision, weights)
        # Few rows are near the corner, so each row's own curvature is mixed with the mean.
        working = gain * weights * (0.8 * density + 0.2 * typical)
        state = _Corner(width, gain, working[None, None])
        return data._replace(extra=lax.stop_gradient(state))

    def expand(self, data: Data, eta: Array, theta: Array, expected: bool = False) -> Expansion:
        return super().expand(data, eta, theta)._replace(weights=data.extra.weights)
