"""Resistant fits, by damping each row's deviance.

In every iteration the weights become the mean curvature, and the dispersion or the loss is
scaled to make them the variance of the score, as a likelihood's are. REML and the
covariance then apply unchanged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.errors import check_choice
from jaxgam.families.base import (
    Data,
    Expansion,
    Family,
    Params,
    floats,
    weighted_mean,
)
from jaxgam.families.exponential import Binomial, Poisson
from jaxgam.families.functions import UserFunction
from jaxgam.families.names import FamilyLike, as_family
from jaxgam.families.saturation import best_predictor

MAD = 0.6745  # the median of |z|, rounded as in R's rlm
# Random effects fit their rows closely, so a loss that is scaled by the residuals must allow for
# the rows' mean leverage. It is held as a parameter of this name, which the fit keeps up to date.
LEVERAGE = "mean leverage"
FIRST_LEVERAGE = 0.95  # so a robust fit starts from a large scale, as a fit by least squares


def holding_leverage(expansion: Expansion, theta: Array) -> Expansion:
    """The expansion with an equation that holds the leverage still, since no loss estimates it."""
    return expansion._replace(param_score=lax.stop_gradient(theta) - theta)


def weighted_quantile(values: Array, weights: Array, level: Any) -> Array:
    """With equal weights and level 1/2, this is the usual median."""
    values, weights = lax.sort((values, weights), num_keys=1)
    totals = jnp.cumsum(weights)
    slack = 16 * jnp.finfo(weights.dtype).eps * np.array([-1, 1], weights.dtype)
    goal = jnp.asarray(level, weights.dtype)[..., None] * totals[-1] * (1 + slack)
    return jnp.mean(values[jnp.sum(totals < goal[..., None], -1)], -1)


def robust_scale(sizes: Array, weights: Array, least: float) -> Array:
    """A standard deviation from the median of the absolute residuals.

    Where most rows fit exactly, that is 0, and the share ``least`` of the upper ones serves.
    """
    median, upper = weighted_quantile(sizes, weights, np.array([0.5, 0.75]))
    upper = jnp.where(upper > 0, upper, weighted_mean(sizes, weights))
    return jnp.maximum(median / MAD, least * upper) + jnp.finfo(sizes.dtype).tiny ** 0.25


def _huber(square: Array, k: Array) -> Array:
    return jnp.where(square > k**2, 2 * k * jnp.sqrt(jnp.maximum(square, k**2)) - k**2, square)


def _bisquare(square: Array, k: Array) -> Array:
    share = jnp.minimum(square / k**2, 1)
    return k**2 * share * (1 - share + share**2 / 3)


_RHO = {"huber": (_huber, 1.345), "bisquare": (_bisquare, 4.685)}


class _Damping(NamedTuple):
    best: Any  # the predictor that suits each row best, where that has no formula
    scale: Any  # φ, a variance
    gain: Any  # multiplies the loss
    shift: Any  # added to the loss, to make its total Pearson's statistic
    weights: Any = None
    bias: Any = 0.0  # each row's mean score


class Robust(Family):
    """Any family of independent rows, with each row's deviance d damped to ``2 φ ρ(√(d / φ))``.

    Args:
        family: as in `gam`. If it has a scale, φ is the squared median absolute deviance
            residual over 0.6745²; otherwise φ is 1. With ``re`` or ``fs`` terms, it is also
            divided by ``1 − edf / n``.
        k: where damping starts (1.345) or, for the bisquare, is total (4.685).
        rho: ``"huber"``, ``"bisquare"``, or your own ``rho(r)`` of the scaled residual, in
            `jax.numpy`. It should be even, and like ``r² / 2`` near 0.
    """

    refreshes = True
    has_likelihood = False
    has_expected = True
    information = "expected"

    def __init__(
        self, family: FamilyLike = "gaussian", k: float | None = None, rho: str | Callable = "huber"
    ) -> None:
        base = as_family(family)
        if base.refreshes or not base.rowwise:
            raise ValueError(f"Robust damps each row's deviance, which {base.name} does not have.")
        self.rho: Any = rho
        if callable(rho):
            if k is not None:
                raise ValueError("k is for 'huber' and 'bisquare'. Build it into your own rho.")
            self.rho = UserFunction(rho)
        else:
            check_choice(rho, _RHO, "rho")
            k = _RHO[rho][1] if k is None else k
            if not isinstance(k, jax.Array) and not 0 < k < np.inf:
                raise ValueError(f"k must be a positive number, not {k!r}.")
        self.constants = {"k": floats(k or 0)}
        vars(self).update(vars(self.around(base)))

    @property
    def base(self) -> Family:
        return self.constants["family"]

    @property
    def separable(self) -> bool:
        return self.base.separable

    @property
    def has_cdf(self) -> bool:
        return self.base.has_cdf

    def around(self, base: Family) -> "Robust":
        """The same damping of another family."""
        shared = ("params", "has_scale", "has_deviance", "has_intercept", "discrete", "levels")
        copied = {name: getattr(base, name) for name in (*shared, "repeats_formula")}
        constants = {**self.constants, "family": base}
        name, predictors = f"robust {base.name}", base.predictors or 1
        return self.replace(**copied, constants=constants, name=name, predictors=predictors)

    def with_random_effects(self, count: int) -> "Robust":
        """The family for ``count`` random effects. With any, its scale needs the mean leverage."""
        if not self.has_scale:
            return self
        return self.around(
            self.base.replace(params={LEVERAGE: floats(FIRST_LEVERAGE)} if count else {})
        )

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        base, y, weights = self.base.adapt(y, weights, levels, label)
        return self.around(base), y, weights

    def row_params(self, params: Params, precision: Array | None) -> Params:
        return self.base.row_params(params, precision)

    def repeats(self, weights: Array, precision: Array) -> Array:
        return self.base.repeats(weights, precision)

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return self.base.loglik(y, eta, **params)

    def saturated(self, y: Array, **params: Array) -> Array:
        return self.base.saturated(y, **params)

    def mean(self, eta: Array, **params: Array) -> Array:
        return self.base.mean(eta, **params)

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return self.base.sample(key, eta, weight, scale, **params)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return self.base.cdf(y, eta, weight, scale, **params)

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        if self.base.has_deviance and not self.discrete:  # an outlier must not drag the start
            y = jnp.clip(y, *weighted_quantile(y, weights, np.array([0.1, 0.9])))
        return self.base.start(y, weights)

    def suffixes(self, count: int) -> list[str]:
        return self.base.suffixes(count)

    def shifted(self, params: Params, shift: Array | float) -> Params:
        return self.base.shifted(params, shift)

    def report(self, params: Params) -> Params:
        return {} if LEVERAGE in params else self.base.report(params)

    def describe(self) -> str:
        rho = f"{self.rho}, k={self.constants['k']:g}" if self.rho in _RHO else "your own rho"
        return f"robust ({rho}) {self.base.describe()}"

    def _damp(self, square: Array) -> Array:
        """``2 ρ(r)`` as a function of r², which is smooth at 0."""
        if self.rho in _RHO:
            return _RHO[self.rho][0](square, self.constants["k"])
        tiny = 1e-8
        r = jnp.sqrt(jnp.where(square > tiny, square, tiny))
        return 2 * jax.vmap(self.rho)(r) * jnp.where(square > tiny, 1, square / tiny)

    def _best(self, data: Data, eta: Array, params: Params) -> Array | None:
        """The predictor at which each row's own likelihood peaks, by a pattern search."""
        if self.base.has_deviance or self.base.discrete:
            return None

        def search(y: Array, start: Array) -> Array:
            return best_predictor(lambda eta: self.loglik(y, eta, **params), start)

        return jax.vmap(search)(data.y, eta[0])

    def _rows(self, data: Data, eta: Array, params: Params) -> tuple[Array, Array]:
        """Each row's scaled deviance, and its largest log-likelihood."""
        best = data.extra.best
        if best is None:
            top = self.over_rows(self.saturated, data, params).astype(eta.dtype)
        else:
            top = self.over_rows(self.loglik, data, params, best)
        deviance = self.base.loss(data._replace(saturated=top), eta, params)
        return deviance / jnp.where(data.weights > 0, data.counts, 1) / data.extra.scale, top

    def deviances(self, data: Data, eta: Array, params: Params) -> Array:
        return data.counts * data.extra.scale * self._damp(self._rows(data, eta, params)[0])

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        rows = self.deviances(data, eta, params)
        if self.report(params):
            rows -= (
                2 * self.repeats(data.weights, data.precision) * self._rows(data, eta, params)[1]
            )
        return data.extra.gain * (rows + 2 * data.extra.bias * eta[0]) + data.extra.shift

    def damping(self, data: Data, eta: Array, params: Params) -> tuple[Array, Array]:
        """The factor ``ψ(r) / r`` by which each row is weighted down, and φ."""
        return self._factor(self._rows(data, eta, params)[0]), data.extra.scale

    def _factor(self, square: Array) -> Array:
        return jax.jvp(self._damp, (square,), (jnp.ones_like(square),))[1]

    def refresh(self, data: Data, eta: Array, theta: Array) -> Data:
        eta, theta = lax.stop_gradient((eta, theta))
        params, counts = self.unflatten(theta), data.counts
        state = _Damping(self._best(data, eta, params), 1.0, 1.0, 0.0)
        if self.has_scale:
            size = jnp.sqrt(jnp.abs(self._rows(data._replace(extra=state), eta, params)[0]))
            scale = robust_scale(size, counts, 1e-6) ** 2 / (1 - params.get(LEVERAGE, 0))
            state = state._replace(scale=scale)
        data = data._replace(extra=state)
        counted = isinstance(self.base, Binomial | Poisson) and not self.has_scale
        state = (self._by_model if counted else self._by_residuals)(data, eta, theta)
        # The shift hides the size of the loss, which the loop needs to judge rounding error.
        size = state.shift / jnp.where(data.weights > 0, data.weights, 1)
        return data._replace(extra=lax.stop_gradient(state), saturated=size + 0 * data.weights)

    def _by_residuals(self, data: Data, eta: Array, theta: Array) -> _Damping:
        """Huber's (1981) sandwich, ``E ψ² / (E ψ′)²``, from the residuals."""
        params, counts, state = self.unflatten(theta), data.counts, data.extra
        square = jnp.maximum(self._rows(data, eta, params)[0], 0)
        # ψ′ is a difference over a range of scales, lest it jump as a row crosses k.
        wider, narrower = (self._factor(square * one**2) * one for one in (1.2, 0.8))
        curvature = jnp.maximum(weighted_mean(wider - narrower, counts) / 0.4, 0.2)
        variance = weighted_mean(self._factor(square) ** 2 * square, counts)
        weights = self.base.expand(data, eta, theta, self.base.has_expected, held=True).weights
        if not (self.base.has_expected or self.base.concave):
            typical = jnp.abs(jnp.sum(weights)) * data.weights / jnp.sum(data.weights)
            weights = 0.9 * jnp.maximum(weights, 0) + 0.1 * typical
        shift = counts * state.scale * variance / curvature - self.deviances(data, eta, params)
        return state._replace(weights=curvature * weights, shift=shift * self.has_scale)

    def _by_model(self, data: Data, eta: Array, theta: Array) -> _Damping:
        """The sandwich for counts, by summing over them.

        Damping their skewed scores would bias the fit, so the mean score is taken out, as
        Bianco and Yohai (1996) do.
        """
        base, params, binomial = self.base, self.unflatten(theta), isinstance(self.base, Binomial)

        def moments(eta: Array, precision: Array) -> tuple[Array, Array, Array]:
            trials = jnp.maximum(jnp.round(precision), 1) if binomial else jnp.ones_like(eta)
            mean, slope = jax.value_and_grad(lambda eta: base.mean(eta, **params))(eta)
            spread = jnp.sqrt(trials * slope**2 / (base.expected_weights(eta, **params) + 1e-30))
            stride = jnp.maximum(jnp.floor(spread / 3), 1)
            y = jnp.maximum(jnp.round(trials * mean) - 20 * stride, 0) + stride * jnp.arange(41)
            possible = (y <= trials) | (not binomial)
            y = jnp.where(possible, y, 0) / trials
            density = jax.vmap(lambda y: base.density(y, eta, trials, jnp.ones(()), **params))(y)
            chance = jax.nn.softmax(density, where=possible)
            loglik, score = jax.vmap(
                lambda y: jax.value_and_grad(base.loglik, 1)(y, eta, **params)
            )(y)
            top = jax.vmap(lambda y: base.saturated(y, **params))(y)
            damped = score * self._factor(2 * precision * (top - loglik))
            bias = chance @ damped
            return (
                bias,
                trials * (chance @ (damped * score)),
                trials * chance @ (damped - bias) ** 2,
            )

        safe = data.valid(eta)[0]
        bias, curvature, variance = data.weights * jnp.stack(
            jax.vmap(moments)(safe, data.precision)
        )
        gain = jnp.sum(curvature) / jnp.sum(variance)
        return data.extra._replace(gain=gain, weights=gain * curvature[None, None], bias=bias)

    def expand(
        self, data: Data, eta: Array, theta: Array, expected: bool = False, held: bool = False
    ) -> Expansion:
        if LEVERAGE in self.params:
            local = holding_leverage(super().expand(data, eta, theta, held=True), theta)
        else:
            local = super().expand(data, eta, theta, held=held)
        return local._replace(weights=data.extra.weights, cross=jnp.zeros_like(local.cross))


def with_base(family: Family, base: Family) -> Family:
    """A family with another in the place of its `base_of`."""
    return family.around(base) if isinstance(family, Robust) else base


def base_of(family: Family) -> Family:
    """The family inside a `Robust` one; any other is its own."""
    return family.base if isinstance(family, Robust) else family
