"""Families with two predictors. Given one formula, the second is a constant."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxgam.families.base import Family, Params, require, require_numbers, weighted_mean
from jaxgam.families.exponential import draw_poisson, poisson_cdf
from jaxgam.families.links import softplus


class _Two(Family):
    predictors = 2

    def __init__(self) -> None:
        self.params, self.constants = {}, {}

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        require_numbers(y, levels, label, self.name)
        if self.discrete:
            require((y >= 0) & (y % 1 == 0), y, label, self.name, "whole counts from 0")
        elif np.ptp(y) == 0:
            raise ValueError(f"The response {label!r} is constant, so {self.name} has no optimum.")
        return self, y, weights


class GaussianLocationScale(_Two):
    """The mean, and the logarithm of the standard deviation. The response scale is the mean."""

    name = "gaussian_location_scale"
    has_expected = True

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return -(((y - eta[0]) * jnp.exp(-eta[1])) ** 2 + jnp.log(2 * jnp.pi)) / 2 - eta[1]

    def mean(self, eta: Array, **params: Array) -> Array:
        return eta[0]

    def expected_weights(self, eta: Array, **params: Array) -> Array:
        return jnp.diag(jnp.stack([jnp.exp(-2 * eta[1]), 2 + 0 * eta[1]]))

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return eta[0] + jnp.exp(eta[1]) * jax.random.normal(key, dtype=eta.dtype)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return ndtr((y - eta[0]) * jnp.exp(-eta[1]))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        mean = weighted_mean(y, weights)
        return jnp.stack([mean, jnp.log(weighted_mean((y - mean) ** 2, weights)) / 2]), {}


class ZeroInflatedPoisson(_Two):
    """The log of the Poisson mean, and the log odds of an extra zero.

    The response scale is the mean of the mixture.
    """

    name = "zero_inflated_poisson"
    discrete = True

    @property
    def separable(self) -> bool:
        return True

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        count = y * eta[0] - jnp.exp(eta[0]) - lax.lgamma(y + 1)
        return jnp.where(y > 0, count, eta[1] + softplus(count - eta[1])) - softplus(eta[1])

    def mean(self, eta: Array, **params: Array) -> Array:
        return jnp.exp(eta[0] - softplus(eta[1]))

    def variance(self, eta: Array, **params: Array) -> Array:
        return self.mean(eta) * (1 + jnp.exp(eta[0]) * lax.logistic(eta[1]))

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        first, second = jax.random.split(key)
        extra = jax.random.bernoulli(first, lax.logistic(eta[1]))
        return jnp.where(extra, 0, draw_poisson(second, jnp.exp(eta[0])))

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        extra = lax.logistic(eta[1])
        return (y >= 0) * extra + (1 - extra) * poisson_cdf(y, jnp.exp(eta[0]))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        zeros = jnp.clip(weighted_mean(y == 0, weights) / 2, 0.02, 0.98)
        rate = jnp.where(jnp.any(y > 0), weighted_mean(y, weights) / (1 - zeros), 1e-6)
        return jnp.log(jnp.stack([rate, zeros / (1 - zeros)])), {}
