"""Ordered and unordered categories. Their response scale is the class probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit, logsumexp

from jaxgam.errors import check_size
from jaxgam.families.base import Family, Params
from jaxgam.families.links import softplus


class Categorical(Family):
    discrete = True

    def __init__(self) -> None:
        self.params, self.constants = {}, {}

    @property
    def separable(self) -> bool:
        return True

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        if y.ndim > 1:
            raise ValueError(
                f"The {self.name} family takes one column of categories, not {label!r}."
            )
        if not levels:
            values, y = np.unique(y, return_inverse=True)
            levels = tuple(f"{value:.15g}" for value in values)
        check_size(
            len(levels), 50, f"Categories of {label!r}", "Merge some, or treat it as a number."
        )
        counts = np.bincount(y.astype(int), minlength=len(levels))
        if len(levels) < 2:
            raise ValueError(f"The response {label!r} has only one category, {levels[0]!r}.")
        if not counts.all():
            raise ValueError(
                f"The category {levels[np.argmin(counts)]!r} of {label!r} is empty. Remove it "
                "from the column's categories, or merge it with another."
            )
        return self._sized(levels), y.astype(float), weights

    def _sized(self, levels: tuple[str, ...]) -> Family:
        return self.replace(levels=levels, predictors=len(levels) - 1)

    def _is(self, y: Array) -> Array:
        """The indicator of each category."""
        if not self.levels:
            raise ValueError(f"The {self.name} family learns its categories in gam; use that.")
        return y[..., None] == jnp.arange(len(self.levels))

    def _shares(self, y: Array, weights: Array) -> Array:
        totals = weights @ self._is(y) + 1e-8 * jnp.sum(weights)
        return totals / jnp.sum(totals)

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return jax.random.categorical(key, jnp.log(self.mean(eta, **params))).astype(eta.dtype)


class Multinomial(Categorical):
    """A predictor for the log odds of each category against the first.

    One formula serves them all. Terms and coefficients end in ``@`` and the category.
    """

    name = "multinomial"
    concave = True
    repeats_formula = True

    def _log_probabilities(self, eta: Array) -> Array:
        eta = jnp.pad(jnp.atleast_1d(eta), (1, 0))
        return eta - logsumexp(eta)

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return jnp.sum(jnp.where(self._is(y), self._log_probabilities(eta), 0))

    def mean(self, eta: Array, **params: Array) -> Array:
        return jnp.exp(self._log_probabilities(eta))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        shares = self._shares(y, weights)
        return jnp.log(shares[1:] / shares[0]), {}

    def suffixes(self, count: int) -> list[str]:
        return [f"@{level}" for level in self.levels[1:]] or super().suffixes(count)


class Ordinal(Categorical):
    """Proportional odds: ``logit P(y ≤ k) = thresholds[k] − eta``, with no intercept."""

    name = "ordinal"
    predictors = 1
    has_intercept = False

    def _sized(self, levels: tuple[str, ...]) -> Family:
        # The first threshold, then the logarithms of the gaps.
        return self.replace(levels=levels, params={"raw_thresholds": np.zeros(len(levels) - 1)})

    def report(self, params: Params) -> Params:
        raw = params["raw_thresholds"]
        steps = jnp.concatenate([raw[:1], jnp.exp(raw[1:])])
        return {"thresholds": jnp.tri(len(raw), dtype=steps.dtype) @ steps}

    def shifted(self, params: Params, shift: Array | float) -> Params:
        raw = params["raw_thresholds"]
        return {"raw_thresholds": raw + shift * (np.arange(len(raw)) == 0)}

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        mine, cuts = self._is(y), self.report(params)["thresholds"]
        # A difference of two logistic curves is their product times a function of the gap.
        gaps = jnp.log(-jnp.expm1(-jnp.exp(params["raw_thresholds"][1:])))
        above = jnp.where(y < len(cuts), softplus(eta - mine[:-1] @ cuts), 0)
        below = jnp.where(y > 0, softplus(mine[1:] @ cuts - eta), 0)
        return mine[1:-1] @ gaps - above - below

    def mean(self, eta: Array, **params: Array) -> Array:
        return jnp.diff(lax.logistic(self.report(params)["thresholds"] - eta), prepend=0, append=1)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return jnp.sum(self.mean(eta, **params), where=jnp.arange(len(self.levels)) <= y)

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        cuts = logit(jnp.cumsum(self._shares(y, weights))[:-1])
        return 0.0, {"raw_thresholds": jnp.concatenate([cuts[:1], jnp.log(jnp.diff(cuts))])}
