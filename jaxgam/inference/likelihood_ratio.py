"""The likelihood ratios that bound a test's statistic; in JAX or NumPy.

A Wald or score statistic takes the log-likelihood to be quadratic. That fails where a few rows
carry the statistic, as in a covariate's long tail or among few events, and noise then looks
significant. The likelihood ratio is far nearer to its null law there. It would need a refit for
each hypothesis, so it is evaluated at the one-step estimates instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Data, Family
from jaxgam.inference.covariance import Covariance, estimates_spread
from jaxgam.inference.spectrum import Marginal, Spectrum
from jaxgam.linalg.arrays import namespace, replaced_if

# A Wald statistic may exceed its likelihood ratio by this factor. The two differ a little by
# chance, and an ordinary test then stays the one that R reports.
WALD_SLACK = 1.1
# A statistic is left as it is above this, plus a multiple of the largest squared Pearson residual.
DECISIVE, DECISIVE_RESIDUALS = 100.0, 4.0
# A ratio below this share of its statistic may come of a step that overshot, so these are tried.
OVERSHOT, SHORTER_STEPS = 0.85, (0.5, 0.2)


class Likelihood(NamedTuple):
    """The log-likelihood about a fit."""

    # From changes in the coefficients and parameters, a row each, to `remainder_about` each.
    # NaN sets no bound.
    remainders: Callable[[Array], Array]
    bent: Callable[[Array], Array]  # `Design.bent`, for rows of coefficients
    decisive: Array  # a statistic above this cannot be the work of a few rows
    wald_slack: float


def applies_to(family: Family) -> bool:
    """Whether the family has a fixed loss that is not quadratic."""
    return not (family.quadratic or family.serial or family.refreshes)


def about_fit(
    family: Family,
    fit: Covariance,
    score: Array,
    remainders: Callable[[Array], Array],
    bent: Callable[[Array], Array],
) -> Likelihood:
    """``score`` is each row's, of shape (K, n)."""
    xp = namespace(score, fit.weights)
    information = xp.where(fit.weights != 0, xp.abs(fit.weights), xp.inf)
    squared_pearson = xp.max(score**2 / information) / fit.scale
    slack = 1.0 if estimates_spread(family, len(score)) else WALD_SLACK
    return Likelihood(remainders, bent, DECISIVE + DECISIVE_RESIDUALS * squared_pearson, slack)


def remainder_about(
    family: Family, data: Data, eta: Array, theta: Array
) -> Callable[[Array, Array], Array]:
    """From changes in eta and theta to the deviance, less its value and slope at the fit; in JAX.

    It is infinite if the change leaves the support.
    """

    def deviances(eta: Array, theta: Array) -> Array:
        return family.loss(data, eta, family.unflatten(theta))

    at_fit, pull_back = jax.vjp(deviances, eta, theta)
    eta_slope, theta_slope = pull_back(jnp.ones_like(at_fit))

    def remainder(eta_change: Array, theta_change: Array) -> Array:
        rise = jnp.sum(deviances(eta + eta_change, theta + theta_change) - at_fit)
        total = rise - jnp.sum(eta_slope * eta_change) - theta_slope @ theta_change
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    return remainder


def profile_deviance(
    likelihood: Likelihood, term: Marginal, other_penalty: Array, scale: Array, coef: Array
) -> Array:
    """The scaled deviance at each row of a term's coefficients, up to a constant.

    The rest of the model follows the term by regression, and its penalty is included.
    """
    changes = (coef - term.estimate) @ term.follow
    of_coef = changes[:, : len(other_penalty)]
    penalties = (of_coef * likelihood.bent(of_coef)) @ other_penalty
    return likelihood.remainders(changes * scale**0.5) / scale + penalties


def bounded(statistics: Array, ratios: Array, null_means: Array) -> Array:
    """The statistics, lowered to their likelihood ratios but not below their null means.

    One-step estimates make a ratio too small at worst, and a p-value near 1 would swamp those that
    it is combined with.
    """
    xp = namespace(statistics, ratios)
    ceilings = xp.maximum(xp.where(xp.isnan(ratios), xp.inf, ratios), null_means)
    return xp.minimum(statistics, ceilings)


def wald_bounded(
    likelihood: Likelihood,
    term: Marginal,
    penalty: Array,
    scale: Array,
    statistic: Array,
    rank: Array,
) -> Array:
    """The Wald statistic of unpenalized coefficients, `bounded`."""

    def with_ratio() -> Array:
        null = namespace(statistic).zeros_like(term.estimate)[None]
        ratio = profile_deviance(likelihood, term, penalty, scale, null)[0]
        return bounded(statistic, likelihood.wald_slack * ratio, rank)

    in_doubt = (statistic > rank) & (statistic < rank + likelihood.decisive)
    return replaced_if(in_doubt, statistic, with_ratio)


def smooth_bounded(
    likelihood: Likelihood,
    term: Marginal,
    spectrum: Spectrum,
    other_penalty: Array,
    scale: Array,
    shrinkage: Array,
    statistics: Array,
) -> Array:
    """A smooth's statistics against zero and against its lines, (2, lams), `bounded`."""
    xp = namespace(statistics)
    curve_shrinkage = xp.where(spectrum.is_curve, shrinkage, 0)
    null_means = xp.stack([shrinkage.sum(1), curve_shrinkage.sum(1)])
    lines = xp.where(spectrum.is_line, spectrum.z, 0)
    curves = curve_shrinkage * spectrum.z
    curve_penalties = xp.sum(curves * (1 - shrinkage) * spectrum.z, 1)
    # The data's slope in the term's coefficients, which its own penalty balances at the fit.
    slope = term.signal - term.gram @ term.estimate

    def deviance(coordinates: Array) -> Array:
        coef = coordinates @ spectrum.vectors.T
        return profile_deviance(likelihood, term, other_penalty, scale, coef) - 2 * coef @ slope

    excess = xp.max(statistics - null_means, 1, keepdims=True)
    in_doubt = (excess > 0) & (excess < likelihood.decisive)

    def with_ratios() -> Array:
        zero = xp.where(in_doubt[0], 0, lines)  # a decisive term need not be moved all the way
        deviances = deviance(xp.vstack([zero, lines, lines + curves]))
        nulls = xp.where(in_doubt, deviances[:2, None], xp.inf)
        whole_steps = deviances[2:] + curve_penalties

        def with_shorter_steps() -> Array:
            steps = xp.asarray(SHORTER_STEPS)[:, None]
            points = (lines + steps[..., None] * curves).reshape(-1, len(lines))
            shorter = deviance(points).reshape(len(steps), -1) + steps**2 * curve_penalties
            least = xp.minimum(xp.minimum(whole_steps, shorter.min(0)), deviances[1])
            return bounded(statistics, nulls - least, null_means)

        first = bounded(statistics, nulls - whole_steps, null_means)
        return replaced_if(xp.any(first < OVERSHOT * statistics), first, with_shorter_steps)

    return replaced_if(xp.any(in_doubt), statistics, with_ratios)
