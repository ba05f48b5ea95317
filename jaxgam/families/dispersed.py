"""Families with parameters of their own: negative binomial, Tweedie, beta and Student t."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, gammainc, logsumexp, polygamma, xlogy

from jaxgam.families.base import Params, floats, weighted_mean
from jaxgam.families.exponential import Linked, Poisson, draw_poisson
from jaxgam.families.links import LinkLike
from jaxgam.linalg.logarithm import log, log1p

MAX_THETA = 1e6  # here a negative binomial is a Poisson, for any count that is likely to be met
CONSTANT_SPREAD = 1e-3  # as a share of its value, the spread that a constant response is given
_PAIR_SHIFTS = (0, 6, 10, 12)  # (x + j)(x + 7 − j) is x (x + 7) plus these


@jax.custom_jvp
@jax.jit
def _stirling_rest(x: Array) -> Array:
    """``log Γ(x) − (x − 1/2) log(x + 8) + x``, to 1e-11. It is nearly constant for large x."""
    z, pair = x + 8, x * (x + 7)
    square = 1 / z**2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / z
    ratio: Any = math.prod((pair + shift) * square for shift in _PAIR_SHIFTS)
    return series - log(ratio) + math.log(2 * math.pi) / 2 - 8


# Its first two derivatives are written out, which halves the time to trace and compile a fit.
@jax.custom_jvp
@jax.jit
def _stirling_slope(x: Array) -> Array:
    inverse, pair = 1 / (x + 8), x * (x + 7)
    square = inverse**2
    series = square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    return 8 * inverse - series - (2 * x + 7) * sum(1 / (pair + shift) for shift in _PAIR_SHIFTS)


@jax.jit
def _stirling_bend(x: Array) -> Array:
    inverse, pair = 1 / (x + 8), x * (x + 7)
    square = inverse**2
    series = inverse * (1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30)))
    pairs = sum((2 * pair + 49 - 2 * shift) / (pair + shift) ** 2 for shift in _PAIR_SHIFTS)
    return (series - 8) * square + pairs


_stirling_rest.defjvps(lambda tangent, _, x: _stirling_slope(x) * tangent)
_stirling_slope.defjvps(lambda tangent, _, x: _stirling_bend(x) * tangent)


def log_gamma(x: Array) -> Array:
    """``log Γ(x)``, in operations whose derivatives are cheap, unlike polygamma."""
    return (x - 0.5) * jnp.log(x + 8) - x + _stirling_rest(x)


def _log_rise(x: Array, step: Array) -> Array:
    """``log Γ(x + step) − log Γ(x)``, without the cancellation at large x."""
    growth = log1p(step / (x + 8))
    rest = _stirling_rest(x + step) - _stirling_rest(x)
    return (x + step - 0.5) * growth + step * (jnp.log(x + 8) - 1) + rest


def _capped(raw: Array, cap: float) -> Array:
    """``exp(raw)``, levelling off at a cap, so that running to infinity still converges."""
    return 1 / (jnp.exp(-raw) + 1 / cap)


def _deviations(y: Array, mean: Array, size: Array) -> Array:
    """``y − mean``; or for a constant y, which would give a dispersion of 0, a share of a size."""
    return jnp.where(jnp.ptp(y) > 0, y - mean, CONSTANT_SPREAD * size)


class Parametrised(Linked):
    """A linked family whose shape is estimated, or fixed by an argument."""

    @property
    def exponential(self) -> bool:
        return type(self) in (NegativeBinomial, Tweedie)

    @property
    def canonical(self) -> bool:
        return False

    def _declare(
        self, name: str, value: float | None, raw: float, low: float = 0, high: float = np.inf
    ) -> None:
        if value is None:
            self.params[f"raw_{name}"] = floats(raw)
        elif not isinstance(value, jax.Array) and not low < value < high:
            raise ValueError(f"{name} must be between {low} and {high}, not {value!r}.")
        else:
            self.constants[name] = floats(value)

    def shape(self, params: Params) -> Params:
        """Every parameter on its natural scale, whether estimated or fixed."""
        return {**self.report(params), **self.constants}

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return weight * self.loglik(y, eta, **params)

    def saturated(self, y: Array, **params: Array) -> Array:
        return self.loglik(y, self.link(self.interior(y)), **params)


class NegativeBinomial(Parametrised, Poisson):
    """Counts with variance ``mean + mean² / theta``. ``theta`` is estimated unless given."""

    name = "negative_binomial"
    unbounded = ("raw_theta",)
    concave_links = ("log",)

    def __init__(
        self,
        theta: float | None = None,
        link: LinkLike | None = None,
        *,
        information: str | None = None,
    ) -> None:
        super().__init__(link, information=information)
        self._declare("theta", theta, 0.0)

    def report(self, params: Params) -> Params:
        return {"theta": _capped(params["raw_theta"], MAX_THETA)} if params else {}

    def _part(self, y: Array, mean: Array, params: Params) -> Array:
        theta = self.shape(params)["theta"]
        return _log_rise(theta, y) - y * jnp.log(theta) - (y + theta) * log1p(mean / theta)

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return y * self.link.log(eta) + self._part(y, self.mean(eta), params)

    def saturated(self, y: Array, **params: Array) -> Array:
        return xlogy(y, y) + self._part(y, y, params)

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return weight * (self.loglik(y, eta, **params) - lax.lgamma(y + 1))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        mean = self.interior(weighted_mean(y, weights))
        excess = weighted_mean((y - mean) ** 2 - y, weights) / mean**2
        raw = -jnp.log(jnp.clip(excess / 2, 0.02, 5))
        # Counts that are all 0 would drive theta to 0, where they no longer tell of their mean.
        return self.link(mean), {"raw_theta": jnp.where(jnp.any(y > 0), raw, math.log(MAX_THETA))}

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        theta, (first, second) = self.shape(params)["theta"], jax.random.split(key)
        return draw_poisson(second, self.mean(eta) * jax.random.gamma(first, theta) / theta)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        theta = self.shape(params)["theta"]
        chance = theta / (theta + self.mean(eta))
        return jnp.where(y < 0, 0, betainc(theta, jnp.floor(y) + 1, chance))


class Dispersed(Parametrised):
    """A family whose weights are precisions: a row's variance is divided by its weight."""

    has_dispersion = True
    dispersion: tuple[str, float]  # a raw parameter, and what it is in logs of the variance

    def row_params(self, params: Params, precision: Array | None) -> Params:
        assert precision is not None
        name, power = self.dispersion
        return {**params, name: params[name] - power * jnp.log(_or_one(precision))}

    def repeats(self, weights: Array, precision: Array) -> Array:
        return weights / _or_one(precision)

    def _at_typical_weight(self, params: Params, weights: Array) -> Params:
        """The parameters at which a row of the mean weight has those given."""
        return self.row_params(params, jnp.sum(weights > 0) / jnp.sum(weights))

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return self.loglik(y, eta, **self.row_params(params, weight))


def _or_one(precision: Array) -> Array:
    return jnp.where(precision > 0, precision, 1)


class Tweedie(Dispersed):
    """Zeros and positive values, with variance ``phi × mean^power / weight``; 1 < power < 2.

    ``phi`` is always estimated, and ``power`` unless it is given.
    """

    name = "tweedie"
    default_link = "log"
    support = "values that are not negative"
    has_edge = True
    dispersion = ("raw_phi", 1.0)

    def __init__(
        self,
        power: float | None = None,
        link: LinkLike | None = None,
        *,
        information: str | None = None,
    ) -> None:
        super().__init__(link, information=information)
        self._declare("power", power, 0.0, 1, 2)
        self._declare("phi", None, 0.0)

    @property
    def estimates_scale(self) -> bool:
        return True

    def report(self, params: Params) -> Params:
        power = (
            {"power": 1.01 + 0.98 * lax.logistic(params["raw_power"])}
            if "raw_power" in params
            else {}
        )
        return {"phi": jnp.exp(params["raw_phi"]), **power}

    def _series(self, y: Array, phi: Array, p: Array) -> Array:
        """The log of the sum over the number of gamma jumps (Dunn and Smyth 2005).

        Its terms form a bell, so 61 of them at an even stride about the peak give the sum.
        """
        safe, shape = jnp.where(y > 0, y, 1), (2 - p) / (p - 1)
        peak = lax.stop_gradient(safe ** (2 - p) / (phi * (2 - p)))
        stride = lax.stop_gradient(jnp.maximum(jnp.floor(jnp.sqrt(peak * (p - 1)) / 1.7), 1))
        jumps = jnp.maximum(jnp.round(peak) - 30 * stride, 1) + stride * jnp.arange(61)
        rate = shape * jnp.log(safe / (p - 1)) - (1 + shape) * jnp.log(phi) - jnp.log(2 - p)
        total = logsumexp(jumps * rate - lax.lgamma(jumps + 1) - log_gamma(jumps * shape))
        return jnp.where(y > 0, total + jnp.log(stride / safe), 0)

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        shape, log_mean = self.shape(params), self.link.log(eta)
        phi, p = shape["phi"], shape["power"]
        kernel = y * jnp.exp((1 - p) * log_mean) / (1 - p) - jnp.exp((2 - p) * log_mean) / (2 - p)
        return kernel / phi + self._series(y, phi, p)

    def saturated(self, y: Array, **params: Array) -> Array:
        return jnp.where(y > 0, super().saturated(y, **params), 0)

    def interior(self, mean: Array) -> Array:
        return jnp.where(mean > 0, mean, 1e-6)

    def supports(self, y: np.ndarray) -> np.ndarray:
        return y >= 0

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        mean = self.interior(weighted_mean(y, weights))
        variance = weighted_mean(_deviations(y, mean, mean) ** 2, weights)
        phi = jnp.where(jnp.any(y > 0), variance / mean ** self.constants.get("power", 1.5) / 2, 1)
        params = {**self.params, "raw_phi": jnp.log(phi)}
        return self.link(mean), self._at_typical_weight(params, weights)

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = self.shape(self.row_params(params, weight))
        mean, (first, second) = self.mean(eta), jax.random.split(key)
        phi, p = shape["phi"], shape["power"]
        jumps = draw_poisson(first, mean ** (2 - p) / (phi * (2 - p)))
        total = jax.random.gamma(second, jnp.maximum(jumps, 1) * (2 - p) / (p - 1))
        return jnp.where(jumps > 0, total * phi * (p - 1) * mean ** (p - 1), 0)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        """A mean over the Poisson number of jumps, at an even stride where those are many."""
        shape, mean = self.shape(self.row_params(params, weight)), self.mean(eta)
        phi, p = shape["phi"], shape["power"]
        rate, unit = mean ** (2 - p) / (phi * (2 - p)), phi * (p - 1) * mean ** (p - 1)
        stride = jnp.ceil(jnp.sqrt(rate) / 5)
        jumps = jnp.maximum(jnp.round(rate) - 30 * stride, 0) + stride * jnp.arange(61)
        chances = jax.nn.softmax(jumps * jnp.log(rate) - lax.lgamma(jumps + 1))
        below = gammainc(jnp.maximum(jumps, 1) * (2 - p) / (p - 1), jnp.maximum(y, 0) / unit)
        return jnp.where(y < 0, 0, chances @ jnp.where(jumps > 0, below, 1))


class Beta(Parametrised):
    """Values strictly between 0 and 1, with variance ``mean (1 − mean) / (1 + precision)``."""

    name = "beta"
    default_link = "logit"
    support = "values strictly between 0 and 1"

    def __init__(
        self,
        precision: float | None = None,
        link: LinkLike | None = None,
        *,
        information: str | None = None,
    ) -> None:
        super().__init__(link, information=information)
        self._declare("precision", precision, 0.0)

    def report(self, params: Params) -> Params:
        return {"precision": jnp.exp(params["raw_precision"])} if params else {}

    def _ab(self, eta: Array, params: Params) -> tuple[Array, Array]:
        total = self.shape(params)["precision"]
        return total * self.mean(eta), total * jnp.exp(self.link.log1m(eta))

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        a, b = self._ab(eta, params)
        return (
            (a - 1) * jnp.log(y)
            + (b - 1) * jnp.log1p(-y)
            + log_gamma(a + b)
            - log_gamma(a)
            - log_gamma(b)
        )

    def saturated(self, y: Array, **params: Array) -> Array:
        def loglik(eta: Array) -> Array:
            return self.loglik(y, eta, **params)

        def improve(_: int, eta: Array) -> Array:
            return eta + jnp.clip(
                jax.grad(loglik)(eta) / self.expected_weights(eta, **params), -1, 1
            )

        total = self.shape(params)["precision"]  # the best mean is nearer 1/2 than y is
        return loglik(lax.fori_loop(0, 12, improve, self.link((y * total + 0.3) / (total + 0.6))))

    def expected_weights(self, eta: Array, **params: Array) -> Array:
        a, b = self._ab(eta, params)
        return ((a + b) * jax.grad(self.mean)(eta)) ** 2 * (polygamma(1, a) + polygamma(1, b))

    def variance(self, eta: Array, **params: Array) -> Array:
        a, b = self._ab(eta, params)
        return a * b / ((a + b) ** 2 * (a + b + 1))

    def supports(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) & (y < 1)

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        mean = weighted_mean(y, weights)
        most = mean * (1 - mean)
        ratio = most / weighted_mean(_deviations(y, mean, most) ** 2, weights)
        return self.link(mean), {"raw_precision": jnp.log(ratio)}

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return jnp.clip(jax.random.beta(key, *self._ab(eta, params)), 1e-15, 1 - 1e-15)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return betainc(*self._ab(eta, params), jnp.clip(y, 0, 1))


class StudentT(Dispersed):
    """Heavy-tailed errors of scale ``sigma / √weight``; ``df``, unless given, is above 2."""

    name = "student_t"
    unbounded = ("raw_df",)
    dispersion = ("raw_sigma", 0.5)

    def __init__(
        self,
        df: float | None = None,
        link: LinkLike | None = None,
        *,
        information: str | None = None,
    ) -> None:
        super().__init__(link, information=information)
        self._declare("df", df, 1.5)
        self._declare("sigma", None, 0.0)

    def report(self, params: Params) -> Params:
        df = {"df": 2 + _capped(params["raw_df"], 1e4)} if "raw_df" in params else {}
        return {"sigma": jnp.exp(params["raw_sigma"]), **df}

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        shape = self.shape(params)
        df, sigma = shape["df"], shape["sigma"]
        constant = _log_rise(df / 2, jnp.full_like(df, 0.5)) - jnp.log(jnp.pi * df) / 2
        return (
            constant
            - jnp.log(sigma)
            - (df + 1) / 2 * jnp.log1p(((y - self.mean(eta)) / sigma) ** 2 / df)
        )

    def expected_weights(self, eta: Array, **params: Array) -> Array:
        shape = self.shape(params)
        return (
            (shape["df"] + 1) / (shape["df"] + 3) * (jax.grad(self.mean)(eta) / shape["sigma"]) ** 2
        )

    def variance(self, eta: Array, **params: Array) -> Array:
        shape = self.shape(params)
        return jnp.where(shape["df"] > 2, shape["sigma"] ** 2 / (1 - 2 / shape["df"]), jnp.inf)

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        mean = weighted_mean(y, weights)
        deviations = _deviations(y, mean, jnp.where(mean == 0, 1, mean))
        params = {**self.params, "raw_sigma": jnp.log(weighted_mean(jnp.abs(deviations), weights))}
        return self.link(mean), self._at_typical_weight(params, weights)

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = self.shape(self.row_params(params, weight))
        return self.mean(eta) + shape["sigma"] * jax.random.t(key, shape["df"])

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = self.shape(self.row_params(params, weight))
        df, z = shape["df"], (y - self.mean(eta)) / shape["sigma"]
        tail = betainc(df / 2, 0.5, df / (df + z**2)) / 2
        return jnp.where(z < 0, tail, 1 - tail)
