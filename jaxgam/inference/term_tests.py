"""The tests that coefficients are zero, for one fit in NumPy and for a batch in JAX."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxgam.families.serial import Filter
from jaxgam.inference import likelihood_ratio, spectrum, tails
from jaxgam.inference.likelihood_ratio import Likelihood
from jaxgam.inference.spectrum import Marginal, Spectrum
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace

MOST_SATTERTHWAITE_DF = 1e5  # beyond these, the variances are as good as known


class FitContext(NamedTuple):
    """What a test needs to know of the whole fit."""

    penalties: Array  # (m, coefficients): each lam times its penalty's diagonal
    scale: Array  # φ
    reference_df: Array  # of the F distribution, if no random term's variance matters
    variance_errors: Array | None  # (m,): of the random terms' log variances; 0 for other lams
    likelihood: Likelihood | None  # None if it is quadratic, or there is none
    # From changes in the coefficients to `correlation_effect`; None unless ρ is estimated.
    correlation_effects: Callable[[Array], Array] | None = None

    @property
    def has_variances(self) -> bool:
        """Whether a variance or a correlation is estimated, besides the scale."""
        return self.variance_errors is not None or self.correlation_effects is not None


class Outcome(NamedTuple):
    """Statistics on the χ² scale, with their null laws' df and their p-values."""

    statistic: Array
    df: Array
    p_value: Array


def wald_test(
    fit: FitContext, estimate: Array, covariance: Array, marginal: Callable[[], Marginal]
) -> Outcome:
    """The test that unpenalized coefficients are 0. Padding has zeros in the covariance."""
    xp = namespace(estimate, covariance)
    root = dense.pseudo_inverse_root(covariance)
    rank = xp.sum(xp.any(root != 0, 0)).astype(estimate.dtype)
    statistic, df = xp.sum((estimate @ root) ** 2), fit.reference_df
    if fit.likelihood is not None or fit.has_variances:
        term = marginal()
    if fit.likelihood is not None:
        statistic = likelihood_ratio.wald_bounded(
            fit.likelihood, term, fit.penalties.sum(0), fit.scale, statistic, rank
        )
    if fit.has_variances:
        directions = term.root.T @ term.follow
        weights = 1.0 * xp.any(directions != 0, 1)
        df = satterthwaite_df(fit, fit.penalties, directions, weights)
    return Outcome(statistic, rank, tails.f_tail(statistic, rank, df))


def smooth_test(
    fit: FitContext, term: Marginal, directions: Spectrum, shrinkage: Array, statistics: Array
) -> Outcome:
    """The tests of a penalized term against zero and against its lines.

    ``statistics`` has those two rows, and a column for each row of ``shrinkage``. Each is
    ``Σ a z²``, a known mixture of χ², and a row's p-values are joined. The statistic that is
    returned is the most significant, scaled to the χ² with its null law's mean and variance.
    """
    xp, other_penalties = namespace(statistics), fit.penalties * ~term.owned
    weights = spectrum.tested_weights(directions, shrinkage)
    if fit.likelihood is not None:
        statistics = likelihood_ratio.smooth_bounded(
            fit.likelihood,
            term,
            directions,
            other_penalties.sum(0),
            fit.scale,
            shrinkage,
            statistics,
        )
    df = fit.reference_df
    if fit.has_variances:
        df = satterthwaite_df(fit, other_penalties, directions.vectors.T @ term.follow, weights)
    p_values = tails.mixture_tail(weights, statistics, df)
    to_chi_square = weights.sum(-1) / xp.sum(weights**2, -1)
    strongest = xp.arange(2), xp.argmin(p_values, 1)
    return Outcome(
        (to_chi_square * statistics)[strongest],
        (to_chi_square * weights.sum(-1))[strongest],
        tails.cauchy_rule(p_values),
    )


def satterthwaite_df(fit: FitContext, penalties: Array, directions: Array, weights: Array) -> Array:
    """The denominator df of a test, when random terms' variances or a correlation are estimated.

    Each row of ``directions`` is the change in all the coefficients for one standard error of a
    tested combination. A random term's penalty on that change is its share of the combination's
    variance. So a factor that varies only between 12 subjects has about 10 df.
    """
    xp, changes = namespace(directions, weights), directions[:, : penalties.shape[1]]
    averaging = weights / weights.sum(-1)[..., None]
    # The variance of the logarithm of the combination's estimated variance, but for the scale's.
    log_variance, share_of_errors = 0 * weights.sum(-1), 1.0
    if fit.variance_errors is not None:
        shares = xp.where(fit.variance_errors > 0, averaging @ (changes**2 @ penalties.T), 0)
        log_variance += xp.sum((shares * fit.variance_errors) ** 2, -1)
        share_of_errors -= shares.sum(-1)
    if fit.correlation_effects is not None:
        log_variance += (averaging @ fit.correlation_effects(changes)) ** 2
    df = 1 / (share_of_errors**2 / fit.reference_df + log_variance / 2)
    is_fewer = df < xp.minimum(fit.reference_df, MOST_SATTERTHWAITE_DF)
    return xp.where(is_fewer, xp.maximum(df, 1), fit.reference_df)


def correlation_effect(lower: Filter, upper: Filter, change: Array) -> Array:
    """How much one standard error of ρ moves the information along changes (n, ...) in eta.

    The filters are those at a standard error below and above the estimate.
    """
    return (upper.apply(change) ** 2 - lower.apply(change) ** 2).sum(0) / 2
