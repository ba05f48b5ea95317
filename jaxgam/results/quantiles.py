"""Quantiles of the response, such as centiles and return levels, with their bands.

A row's quantile is a function of a few uncertain numbers: its predictors, the family's
parameters and any log scale. The standard error is the delta method's. Each limit is the quantile
at the point of those numbers' confidence ellipsoid towards which it rises, or falls, fastest. So
a band is as skew as its quantile, and stays in the support.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.bases.base import blocks
from jaxgam.errors import check_level
from jaxgam.estimation import distribution
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust, base_of
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Table, take
from jaxgam.results import intervals
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band

NUDGE = 1e-3  # in standard errors, for the slopes
BLOCK_ROWS = 1024
SAMPLE, LEAST_BEYOND = 20_000, 20  # responses drawn where there is no cdf, and those beyond q
ROBUST_EFFICIENCY = 0.37  # of the median absolute deviation


def checked_levels(q: ArrayLike) -> np.ndarray:
    levels = np.asarray(q)
    is_numbers = levels.dtype.kind == "f" and levels.ndim < 2 and levels.size > 0
    if not (is_numbers and np.all((levels > 0) & (levels < 1))):
        raise ValueError(f"q must be between 0 and 1, such as 0.99, or a list of such, not {q!r}.")
    return levels.astype(float)


def quantile(
    analysis: Analysis, new: TableLike, q: ArrayLike, level: float, offset: ColumnLike | None
) -> Band:
    table, missing = analysis.study.encode(new, offset)
    columns = at_rows(analysis, table, q, level)
    columns[:, missing] = np.nan
    return Band(np.arange(len(missing), dtype=float), *columns)


def at_rows(analysis: Analysis, table: Table, q: ArrayLike, level: float) -> np.ndarray:
    """The estimate, its standard error and its limits: (4, rows), and an axis for a list q."""
    check_level(level)
    levels, family = checked_levels(q), analysis.study.family
    intervals.require_linear(*analysis.study.model.terms)
    _require_distribution(analysis, levels)

    count = len(table[ROWS])
    rows, each = np.repeat(np.arange(count), levels.size), np.tile(levels.ravel(), count)

    def limits(block: slice) -> np.ndarray:
        some = take(table, rows[block])
        if isinstance(family, Quantile):
            return intervals.limits(analysis, some, "confidence", level, "link")
        return _limits(analysis, some, each[block], level)

    parts = [limits(block) for block in blocks(max(len(rows), 1), BLOCK_ROWS)]
    return np.hstack(parts).reshape(4, count, *levels.shape)


def estimates(
    analysis: Analysis, new: TableLike, q: ArrayLike, scale: float, offset: ColumnLike | None
) -> np.ndarray:
    """The estimates of `quantile` alone, which need no covariance."""
    levels, (table, missing) = checked_levels(q), analysis.study.encode(new, offset)
    _require_distribution(analysis, levels)
    centre = np.repeat(_numbers(analysis, analysis.predictors(table), scale), levels.size, axis=0)
    if isinstance(analysis.study.family, Quantile):
        values = centre[:, 0]
    else:
        values = _quantiles(analysis, centre, np.resize(levels, len(centre)))
    values = values.reshape(len(missing), *levels.shape)
    values[missing] = np.nan
    return values


def _numbers(analysis: Analysis, eta: np.ndarray, scale: float) -> np.ndarray:
    """Each row's predictors, the parameters counted from their estimates, and the log scale."""
    log_scale = np.full(eta.shape[1], np.log(max(scale, np.finfo(float).tiny)))
    at_estimates = np.zeros((eta.shape[1], analysis.solution.theta.size))
    return np.column_stack([eta.T, at_estimates, log_scale])


def _require_distribution(analysis: Analysis, levels: np.ndarray) -> None:
    family = analysis.study.family
    if isinstance(family, Quantile):
        if not np.allclose(levels, own := family.constants["level"]):
            raise ValueError(
                f"This is a fit of the quantile {own:g} alone. For another, fit Quantile(q)."
            )
    elif not (family.has_cdf or base_of(family)._sample):
        remedy = "Give jg.Family(..., cdf=)." if base_of(family).is_users else "Choose another."
        raise ValueError(f"The {family.name} family has no distribution function. {remedy}")
    elif not family.has_cdf and np.min([levels, 1 - levels]) * SAMPLE < LEAST_BEYOND * (1 - 1e-9):
        raise ValueError("So extreme a quantile cannot be simulated. Give jg.Family(..., cdf=).")


def _limits(analysis: Analysis, table: Table, q: np.ndarray, level: float) -> np.ndarray:
    centre, axes = _ellipsoids(analysis, table)
    width = special.stdtrit(analysis.uncertainty.reference_df, (1 + level) / 2)

    def at(moves: np.ndarray) -> np.ndarray:
        """For moves of shape (..., rows, numbers)."""
        points = (centre + moves).reshape(-1, centre.shape[1])
        return _quantiles(analysis, points, np.resize(q, len(points))).reshape(moves.shape[:-1])

    estimate = at(0 * centre)
    if np.isnan(estimate).any():
        row = np.argmax(np.isnan(estimate))
        raise ValueError(
            f"The cdf never crosses {q[row]:g} where eta = {centre[row, 0]:.3g}. It must rise from "
            "0 to 1 as the number y does."
        )

    def slopes_over(reach: float) -> np.ndarray:
        up, down = at(np.multiply.outer([reach, -reach], axes))
        return np.nan_to_num(up - down) / (2 * reach)

    # The quantile of a count moves in steps, which only a long move can see.
    slopes = slopes_over(width if analysis.study.family.discrete else NUDGE)
    if (stepped := estimate == np.round(estimate)).any() and not analysis.study.family.discrete:
        slopes = np.where(stepped, slopes_over(width), slopes)
    se = np.linalg.norm(slopes, axis=0)
    steepest = np.einsum("ar,arn->rn", slopes / np.where(se > 0, se, 1), axes)
    lower, upper = at(np.multiply.outer([-width, width], steepest))
    # Where the move leaves a parameter's range, the data set no limit.
    lower, upper = (
        np.where(np.isnan(lower), -np.inf, lower),
        np.where(np.isnan(upper), np.inf, upper),
    )
    return np.stack([estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _ellipsoids(analysis: Analysis, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `_numbers`, and axes (numbers, rows, numbers) that factor their covariance."""
    functionals, factor, *_, own = analysis.uncertainty
    eta = analysis.predictors(table)
    count = eta.shape[1]
    of_params = np.repeat(analysis.param_factor[:, None], count, axis=1)
    factors = np.concatenate([functionals.model.evaluate(table, factor), of_params]).swapaxes(0, 1)
    covariance = np.pad(factors @ factors.mT, ((0, 0), (0, 1), (0, 1)))
    covariance[:, -1, -1] = _log_scale_variance(analysis, eta)
    if own:
        each = np.arange(len(eta))
        covariance[:, each, each] += own.scale * analysis.uncertainty.own_variances(table).T
    centre = _numbers(analysis, eta, analysis.scale)

    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[:, :, None]
    safe = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(covariance / safe / safe.mT)
    return centre, np.moveaxis(errors * vectors * np.sqrt(np.maximum(values, 0))[:, None], 2, 0)


def _log_scale_variance(analysis: Analysis, eta: np.ndarray) -> np.ndarray | float:
    """That of the logarithm of Pearson's estimate, which is uncorrelated with the mean's."""
    family = analysis.study.family
    if not family.has_scale:
        return 0.0
    power, variance = base_of(family).variance_power, np.full(eta.shape[1], 2.0)
    if power:
        variance += power * (power - 1) * analysis.scale * analysis.means(eta) ** (power - 2)
    return (
        variance / analysis.df_residual / (ROBUST_EFFICIENCY if isinstance(family, Robust) else 1)
    )


def _quantiles(analysis: Analysis, points: np.ndarray, q: np.ndarray) -> np.ndarray:
    family, count = analysis.study.family, analysis.study.model.n_predictors
    eta, theta, scale = points[:, :count].T, points[:, count:-1], np.exp(points[:, -1])
    theta = analysis.moved_theta(theta)
    if family.has_cdf:
        return distribution.quantiles(family, eta, theta, scale, q)

    def simulated(eta: np.ndarray, theta: np.ndarray, q: float) -> float:
        # Every point has the same random numbers, so that their differences are smooth.
        many = np.repeat(eta[:, None, None], SAMPLE, axis=2)
        drawn = distribution.draws(family, theta[None], 1.0, many, 1.0, 0)
        if drawn.ndim > 2:
            raise ValueError("A response of several columns has quantiles only by its cdf=.")
        return float(np.quantile(drawn, q, method="inverted_cdf"))

    return np.array([simulated(*point) for point in zip(eta.T, theta, q, strict=True)])
