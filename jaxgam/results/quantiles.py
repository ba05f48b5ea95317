"""Quantiles of the response, such as centiles and return levels, with their bands.

A row's quantile is a function of a few uncertain numbers: its predictors, the family's
parameters and any log scale. The standard error is the delta method's. Each limit is the quantile
at the point of those numbers' confidence ellipsoid towards which it rises, or falls, fastest. So
a band is as skew as its quantile, and stays in the support. For a level that was not fitted, the
distribution is a mixture over the level's effects.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.bases.base import blocks
from jaxgam.errors import check_level, warn
from jaxgam.estimation import distribution
from jaxgam.estimation.distribution import Quantiles
from jaxgam.families.base import Family
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust, base_of
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Table, take
from jaxgam.linalg.inversion import UNREACHED
from jaxgam.results import intervals, mixtures, new_levels
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band
from jaxgam.results.intervals import WEIGHTS
from jaxgam.results.new_levels import Variation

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
    analysis: Analysis,
    new: TableLike,
    q: ArrayLike,
    level: float,
    offset: ColumnLike | None,
    weights: ColumnLike | None,
) -> Band:
    table, missing = intervals.new_responses(analysis.study, new, offset, weights)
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
    variation = new_levels.variation(analysis, table, analysis.scale)
    if isinstance(family, Quantile) and variation.variance.any():
        warn(
            "A Quantile fit has no distribution of errors to mix with a new level's effect, so "
            "this is the quantile for a typical level. For all levels, fit without re or fs."
        )

    def limits(block: slice) -> np.ndarray:
        some = take(table, rows[block])
        if isinstance(family, Quantile):
            return intervals.limits(analysis, some, "confidence", level, "link")
        of_rows = Variation(*(part[:, rows[block]] for part in variation))
        return _limits(analysis, some, of_rows, each[block], level)

    parts = [limits(block) for block in blocks(max(len(rows), 1), BLOCK_ROWS)]
    return np.hstack(parts).reshape(4, count, *levels.shape)


def estimates(
    analysis: Analysis,
    new: TableLike,
    q: ArrayLike,
    scale: float,
    offset: ColumnLike | None,
    weights: ColumnLike | None,
) -> np.ndarray:
    """The estimates of `quantile` alone, which need no covariance."""
    levels = checked_levels(q)
    table, missing = intervals.new_responses(analysis.study, new, offset, weights)
    _require_distribution(analysis, levels)
    table = take(table, np.repeat(np.arange(len(missing)), levels.size))
    variation = new_levels.variation(analysis, table, scale)
    centre = _numbers(analysis, analysis.predictors(table), scale)
    if isinstance(analysis.study.family, Quantile):
        values = centre[:, 0]
    else:
        solver = _Solver(analysis, table, variation, np.resize(levels, len(centre)), centre)
        values = _infinite_if_unreached(solver.estimates())
    values = values.reshape(len(missing), *levels.shape)
    values[missing] = np.nan
    return values


def _numbers(analysis: Analysis, eta: np.ndarray, scale: float) -> np.ndarray:
    """Each row's predictors, the parameters counted from their estimates, and the log scale.

    Last comes the log of a factor, 1 at the estimate, on the variance of any new levels.
    """
    log_scale = np.full(eta.shape[1], np.log(max(scale, np.finfo(float).tiny)))
    at_estimates = np.zeros((eta.shape[1], analysis.solution.theta.size))
    return np.column_stack([eta.T, at_estimates, log_scale, 0 * log_scale])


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


def _limits(
    analysis: Analysis, table: Table, variation: Variation, q: np.ndarray, level: float
) -> np.ndarray:
    centre, axes = _ellipsoids(analysis, table, variation)
    width = special.stdtrit(analysis.uncertainty.reference_df, (1 + level) / 2)
    solver = _Solver(analysis, table, variation, q, centre)

    def at(moves: np.ndarray) -> np.ndarray:
        """For moves of shape (..., rows, numbers)."""
        return solver.near((centre + moves).reshape(-1, centre.shape[1])).reshape(moves.shape[:-1])

    estimate = solver.estimates()
    if np.isnan(estimate).any():
        row = np.argmax(np.isnan(estimate))
        raise ValueError(
            f"The cdf never crosses {q[row]:g} where eta = {centre[row, 0]:.3g}. It must rise from "
            "0 to 1 as the number y does, unless the response is censored, as in Surv(time, event)."
        )

    def slopes_over(reach: float) -> np.ndarray:
        up, down = at(np.multiply.outer([reach, -reach], axes))
        return np.nan_to_num(up - down) / (2 * reach)

    # The quantile of a count moves in steps, which only a long move can see.
    slopes = slopes_over(width if analysis.study.family.discrete else NUDGE)
    stepped = (estimate == np.round(estimate)) & (estimate < UNREACHED)
    if stepped.any() and not analysis.study.family.discrete:
        slopes = np.where(stepped, slopes_over(width), slopes)
    se = np.linalg.norm(slopes, axis=0)
    steepest = np.einsum("ar,arn->rn", slopes / np.where(se > 0, se, 1), axes)
    lower, upper = at(np.multiply.outer([-width, width], steepest))
    if variation.variance.any():
        lower, upper = _moved_to(estimate, at(0 * centre), lower, upper)
    # Where the move leaves a parameter's range, the data set no limit.
    lower, upper = (
        np.where(np.isnan(lower), -np.inf, lower),
        np.where(np.isnan(upper), np.inf, upper),
    )
    se = np.where(estimate < UNREACHED, se, np.inf)
    limits = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return _infinite_if_unreached(np.stack([estimate, se, *limits]))


def _moved_to(
    estimate: np.ndarray, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Limits about a centre, moved to lie about the estimate. A positive one stays positive."""
    shift = np.where(np.maximum(estimate, centre) < UNREACHED, estimate - centre, 0)
    return np.where(lower < 0, lower + shift, np.maximum(lower + shift, 0)), upper + shift


def _infinite_if_unreached(values: np.ndarray) -> np.ndarray:
    return np.where(values >= UNREACHED, np.inf, values)


def _ellipsoids(
    analysis: Analysis, table: Table, variation: Variation
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `_numbers`, and axes (numbers, rows, numbers) that factor their covariance."""
    functionals, factor, *_, own = analysis.uncertainty
    eta = analysis.predictors(table)
    count = eta.shape[1]
    of_params = np.repeat(analysis.param_factor[:, None], count, axis=1)
    factors = np.concatenate([functionals.model.evaluate(table, factor), of_params]).swapaxes(0, 1)
    covariance = np.pad(factors @ factors.mT, ((0, 0), (0, 2), (0, 2)))
    covariance[:, -2, -2] = _log_scale_variance(analysis, eta)
    covariance[:, -1, -1] = 2 / variation.df.min(axis=0)
    if own:
        each = np.arange(len(eta))
        covariance[:, each, each] += own.scale * analysis.uncertainty.own_variances(table).T
    centre = _numbers(analysis, eta, analysis.scale)

    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[:, :, None]
    safe = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(covariance / safe / safe.mT)
    axes = np.moveaxis(errors * vectors * np.sqrt(np.maximum(values, 0))[:, None], 2, 0)
    return centre, axes[axes.any(axis=(1, 2))] if axes.any() else axes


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


class _Solver:
    """The quantiles of some rows: at the estimates, and at nearby values of their `_numbers`."""

    def __init__(
        self,
        analysis: Analysis,
        table: Table,
        variation: Variation,
        q: np.ndarray,
        centre: np.ndarray,
    ) -> None:
        self.analysis, self.family = analysis, analysis.study.family
        self.weights, self.variance, self.q = table[WEIGHTS], variation.variance, q
        self.centre, self.censored = centre, analysis.study.rows.y.ndim > 1

    def _asked(self, points: np.ndarray) -> Quantiles:
        """``points`` has the rows' numbers, or several sets of them in turn."""
        count, rows = len(self.variance), np.resize(np.arange(len(self.q)), len(points))
        theta = self.analysis.moved_theta(points[:, count:-2])
        scale, factor = np.exp(points[:, -2:].T)
        spread = np.sqrt(factor * self.variance[:, rows])
        return Quantiles(
            points[:, :count].T, theta, scale, self.weights[rows], self.q[rows], spread
        )

    @cached_property
    def _design_point(self) -> mixtures.DesignPoint:
        return mixtures.design_point(self.family, self._asked(self.centre), self.censored)

    def near(self, points: np.ndarray) -> np.ndarray:
        """For a new level these are at its design point, which moves as the mixture's would."""
        asked = self._asked(points)
        if not self.family.has_cdf:
            return _simulated(self.family, asked)
        sets = len(points) // max(len(self.q), 1)
        effects, level, _ = (np.tile(part, sets) for part in self._design_point)
        asked = asked._replace(eta=asked.eta + asked.spread * effects, level=level)
        return distribution.quantiles(self.family, asked, None, self.censored)

    def estimates(self) -> np.ndarray:
        values = self.near(self.centre)
        if self.family.has_cdf and self.variance.any():
            asked = self._asked(self.centre)
            mixed = mixtures.quantiles(self.family, asked, self._design_point, self.censored)
            values = np.where(self.variance.any(axis=0), mixed, values)
        return values


def _simulated(family: Family, rows: Quantiles) -> np.ndarray:
    """Every point has the same random numbers, so that their differences are smooth."""
    effects = np.random.default_rng(0).standard_normal((len(rows.eta), 1, SAMPLE))

    def simulated(eta: np.ndarray, spread: np.ndarray, theta: np.ndarray, q: float) -> float:
        many = eta[:, None, None] + spread[:, None, None] * effects
        drawn = distribution.draws(family, theta[None], 1.0, many, 1.0, 0)
        if drawn.ndim > 2:
            raise ValueError("A response of several columns has quantiles only by its cdf=.")
        return float(np.quantile(drawn, q, method="inverted_cdf"))

    points = zip(rows.eta.T, rows.spread.T, rows.theta, rows.level, strict=True)
    return np.array([simulated(*point) for point in points])
