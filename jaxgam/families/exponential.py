"""The exponential families and their quasi-likelihoods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, digamma, gammainc, gammaincc, gammaln, log_ndtr, ndtr, xlogy

from jaxgam.families.base import Family, Params, require, require_numbers, weighted_mean
from jaxgam.families.links import LINKS, LinkLike, as_link

WHOLE = 1e-9  # a count, such as a proportion times its trials, is a whole number to within this
SMALL_SCALE = 0.02  # below it, the first term of a series in the scale is ample


class Linked(Family):
    """A family with one predictor, which a link ties to the mean."""

    predictors = 1
    has_expected = True
    has_deviance = True
    default_link = "identity"
    concave_links: tuple[str, ...] = ()
    support = "finite values"
    has_edge = False  # the response can lie on the edge of the mean's range

    def __init__(self, link: LinkLike | None = None, *, information: str | None = None) -> None:
        if information not in (None, "observed", "expected"):
            raise ValueError(f"information must be 'observed' or 'expected', not {information!r}.")
        self.link = as_link(link or self.default_link)
        self.information = information
        self.concave = any(self.link == LINKS[name] for name in self.concave_links)
        self.params, self.constants = {}, {}

    @property
    def separable(self) -> bool:
        return self.has_edge and self.link.name in ("log", "logit", "probit", "cloglog", "cauchit")

    @property
    def exponential(self) -> bool:
        """Whether, with its parameters held, the best constant mean is the mean of y."""
        return type(self).__module__ == __name__  # a subclass elsewhere may have any likelihood

    @property
    def canonical(self) -> bool:
        return self.exponential and self.link == LINKS[self.default_link]

    def mean(self, eta: Array, **params: Array) -> Array:
        return self.link.inverse(eta)

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        return self.link(self.interior(weighted_mean(y, weights))), self.params

    def interior(self, mean: Array) -> Array:
        """A mean moved off the edge of its range, where the link is infinite."""
        return mean

    def supports(self, y: np.ndarray) -> np.ndarray:
        """Which values of the response are possible."""
        return np.isfinite(y)

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        require_numbers(y, levels, label, self.name)
        require(self.supports(y), y, label, self.name, self.support)
        return self, y, weights

    def describe(self) -> str:
        return f"{self.name}, {self.link.name} link"


class Gaussian(Linked):
    """Normal errors of constant variance. The default link is the identity."""

    name = "gaussian"
    has_scale = True
    concave_links = ("identity",)

    @property
    def quadratic(self) -> bool:
        return self.canonical

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return -((y - self.mean(eta)) ** 2) / 2

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return weight * self.loglik(y, eta) / scale - jnp.log(2 * jnp.pi * scale / weight) / 2

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return self.mean(eta) + jnp.sqrt(scale / weight) * jax.random.normal(key, dtype=eta.dtype)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return ndtr((y - self.mean(eta)) * jnp.sqrt(weight / scale))


class Binomial(Linked):
    """Zeros and ones, two categories, ``cbind(successes, failures)``, or proportions with
    the numbers of trials as weights. The default link is the logit."""

    name = "binomial"
    discrete = has_edge = True
    default_link = "logit"
    concave_links = ("logit", "probit", "cloglog")
    support = "values from 0 to 1 (for counts, write cbind(successes, failures))"

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        if self.link == LINKS["logit"]:  # the same value in half the operations
            return y * eta + self.link.log1m(eta)
        return y * self.link.log(eta) + (1 - y) * self.link.log1m(eta)

    def saturated(self, y: Array, **params: Array) -> Array:
        return xlogy(y, y) + xlogy(1 - y, 1 - y)

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        ways = gammaln(weight + 1) - gammaln(weight * y + 1) - gammaln(weight * (1 - y) + 1)
        return weight * self.loglik(y, eta) + ways

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        trials = jnp.maximum(jnp.round(weight), 1)
        return jax.random.binomial(key, trials, self.mean(eta), dtype=eta.dtype) / trials

    def interior(self, mean: Array) -> Array:
        return jnp.clip(mean, 1e-6, 1 - 1e-6)

    def supports(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y <= 1)

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        if len(levels) > 2:
            raise ValueError(
                f"The response {label!r} has {len(levels)} categories ({', '.join(levels[:4])}), "
                f"but the {self.name} family takes two. Use family='multinomial' or 'ordinal'."
            )
        if len(levels) == 1:
            raise ValueError(f"The response {label!r} has only one category, {levels[0]!r}.")
        if y.ndim == 2 and y.shape[1] == 2:
            require(y.min(axis=1) >= 0, y, label, self.name, "counts that are not negative")
            trials = y.sum(axis=1)
            y, weights = y[:, 0] / np.where(trials > 0, trials, 1), weights * trials
        super().adapt(y, weights, (), label)
        return self.replace(levels=levels), y, weights

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        trials = jnp.maximum(jnp.round(weight), 1)
        hits = jnp.floor(y * trials + WHOLE)
        between = betainc(trials - hits, hits + 1, jnp.exp(self.link.log1m(eta)))
        return jnp.select([hits < 0, hits >= trials], [0.0, 1.0], between)


class Poisson(Linked):
    """Counts. The default link is the logarithm."""

    name = "poisson"
    discrete = has_edge = True
    default_link = "log"
    concave_links: tuple[str, ...] = ("log", "identity", "sqrt")
    support = "values that are not negative"

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return y * self.link.log(eta) - self.mean(eta)

    def saturated(self, y: Array, **params: Array) -> Array:
        return xlogy(y, y) - y

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return weight * (self.loglik(y, eta) - gammaln(y + 1))

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return draw_poisson(key, weight * self.mean(eta)) / weight

    def interior(self, mean: Array) -> Array:
        return jnp.where(mean > 0, mean, 1e-6)

    def supports(self, y: np.ndarray) -> np.ndarray:
        return y >= 0

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        return poisson_cdf(y * weight + WHOLE, weight * self.mean(eta))


class Gamma(Linked):
    """Positive values with a constant coefficient of variation. As in R, the default link
    is the inverse; ``link="log"`` is often the better choice."""

    name = "gamma"
    has_scale = True
    variance_power = 2
    default_link = "inverse"
    concave_links = ("inverse", "log")
    support = "positive values"

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return -y / self.mean(eta) - self.link.log(eta)

    def deviance_excess(self, scale: Array) -> Array:
        shape = 1 / jnp.maximum(scale, SMALL_SCALE)
        return jnp.where(
            scale > SMALL_SCALE, 2 * shape * (jnp.log(shape) - digamma(shape)) - 1, scale / 6
        )

    def saturated(self, y: Array, **params: Array) -> Array:
        return -1 - jnp.log(y)

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = weight / scale
        return shape * (self.loglik(y, eta) + jnp.log(shape * y)) - jnp.log(y) - gammaln(shape)

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = weight / scale
        return self.mean(eta) * jax.random.gamma(key, shape, dtype=eta.dtype) / shape

    def supports(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = weight / scale
        return gammainc(shape, jnp.maximum(y, 0) * shape / self.mean(eta))


class InverseGaussian(Linked):
    """Positive values whose variance grows as the cube of the mean. As in R, the default
    link is ``1 / mean²``."""

    name = "inverse_gaussian"
    has_scale = True
    variance_power = 3
    default_link = "inverse_squared"
    concave_links = ("inverse_squared", "inverse")
    support = "positive values"

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        mean = self.mean(eta)
        return jnp.where(mean > 0, -((y / mean - 1) ** 2) / (2 * y), jnp.nan)

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = weight / scale
        return shape * self.loglik(y, eta) - jnp.log(2 * jnp.pi * y**3 / shape) / 2

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape = weight / scale
        return shape * jax.random.wald(key, self.mean(eta) / shape, dtype=eta.dtype)

    def supports(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        shape, mean = weight / scale, self.mean(eta)
        root = jnp.sqrt(shape / y)
        far = jnp.exp(2 * shape / mean + log_ndtr(-root * (y / mean + 1)))
        return jnp.where(y > 0, ndtr(root * (y / mean - 1)) + far, 0)


class _Quasi(Family):
    """A mean and a variance, with no distribution behind them."""

    has_scale = True
    has_likelihood = False
    sample = Family.sample
    cdf = Family.cdf


class QuasiPoisson(_Quasi, Poisson):
    """The Poisson's mean, with a variance of ``scale × mean``."""

    name = "quasipoisson"


class QuasiBinomial(_Quasi, Binomial):
    """The binomial's mean, with its variance multiplied by ``scale``."""

    name = "quasibinomial"


def poisson_cdf(y: Array, mean: Array) -> Array:
    return jnp.where(y < 0, 0, gammaincc(jnp.floor(y) + 1, mean))


def draw_poisson(key: Array, mean: Array) -> Array:
    """A Poisson count, as a float."""
    # JAX's sampler works in float32, whose rounding distorts it for large means.
    normal = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, dtype=mean.dtype))
    return jnp.where(mean > 1e4, normal, jax.random.poisson(key, jnp.minimum(mean, 1e4)))
