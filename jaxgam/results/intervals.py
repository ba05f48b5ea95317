"""Bands for a term and for predictions, and posterior draws."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.bases.base import Covariates, blocks
from jaxgam.errors import MAX_CELLS, check_choice, check_count, check_level, check_size
from jaxgam.estimation import distribution
from jaxgam.families.base import by_row
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term
from jaxgam.formula.variables import Table, take
from jaxgam.inference.simultaneous import MOST_POINTS
from jaxgam.results import new_levels
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band, normal_band
from jaxgam.results.weights import of_new_rows

DRAWS = 4000  # for a band that has no formula
BLOCK_ROWS = 1024  # whose draws are held at once
NUDGE = 1e-4  # in standard errors, for the slope of the link
WEIGHTS = "weights:"  # the key of new responses' weights in their table


def require_linear(*terms: Term) -> None:
    for term in terms:
        if not term.basis.linear:
            raise ValueError(
                f"{term.label} is a nonlinear smoother, so it has no standard errors. Use "
                "fit.bootstrap(n, seed=0).effect(...) or .interval(...) for a band, or "
                "fit.predict(new, type='terms') for the estimate alone."
            )


def effect(
    analysis: Analysis,
    label: str,
    at: ArrayLike | None,
    level: float,
    derivative: int,
    simultaneous: bool,
) -> Band:
    check_level(level)
    index = analysis.study.model.find(label)
    require_linear(analysis.study.model.terms[index])
    x, shown = analysis.functionals.points(index, at)
    return effect_at(analysis, index, x, shown, level, derivative, simultaneous)


def effect_at(
    analysis: Analysis,
    index: int,
    x: Covariates,
    shown: np.ndarray,
    level: float,
    derivative: int,
    simultaneous: bool,
) -> Band:
    """`effect` at points that are encoded already."""
    estimate = analysis.functionals.effect(index, x, analysis.estimate, derivative)
    factor = effect_factor(analysis, index, x, derivative)
    df, own, further = analysis.uncertainty.reference_df, analysis.uncertainty.own, None
    if own and own.index == index:
        rows = own.columns(analysis.study.model.terms[index].basis.matrix(x, derivative))
        if len(estimate) <= MOST_POINTS:
            factor = np.hstack([factor, own.factor(rows)])
        else:
            further = own.errors(rows)
    return normal_band(shown, estimate, factor, level, df, simultaneous, further)


def effect_factor(analysis: Analysis, index: int, x: Covariates, derivative: int = 0) -> np.ndarray:
    """A factor of the covariance of one term's values at x, less an eliminated term's own error."""
    functionals, factor, at_fitted_lam, *_ = analysis.uncertainty
    own_error = analysis.lam_error(index)
    lam_error = np.zeros((len(factor), own_error.shape[1]))
    lam_error[functionals.model.spans[index]] = own_error
    factor = np.hstack([factor[:, :at_fitted_lam], lam_error])
    return functionals.effect(index, x, factor, derivative)


def draws(
    analysis: Analysis, new: TableLike, n: int, seed: int, type: str, offset: ColumnLike | None
) -> np.ndarray:
    check_choice(type, ("response", "link"), "type")
    require_linear(*analysis.study.model.terms)
    table, missing = analysis.study.encode(new, offset)
    check_size(check_count(n, "n") * len(missing), MAX_CELLS, "Rows × draws", "Ask for fewer.")
    theta, eta = _posterior_draws(analysis, table, n, seed)
    values = distribution.on_scale(analysis.study.family, theta, eta, type)
    values[missing] = np.nan
    return values


def _posterior_draws(
    analysis: Analysis, table: Table, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the parameters (count, r) and of the predictors (K, n, count)."""
    (functionals, factor, *_, own), rng = analysis.uncertainty, np.random.default_rng(seed)
    noise, model = rng.standard_normal((factor.shape[1], count)), functionals.model
    if own:
        errors = model.evaluate(table, factor) @ noise
        errors[model.terms[own.index].predictor] += own.draws(own.rows(model, table), count, rng)
    else:
        errors = model.evaluate(table, factor @ noise)
    theta = analysis.moved_theta((analysis.param_factor @ noise).T)
    return theta, analysis.predictors(table)[..., None] + errors


def new_responses(
    study: Study, new: TableLike, offset: ColumnLike | None, weights: ColumnLike | None
) -> tuple[Table, np.ndarray]:
    """`Study.encode`, with each row's trials or exposure as `WEIGHTS`."""
    table, missing = study.encode(new, offset)
    values = of_new_rows(study.family, new, weights)
    return table | {WEIGHTS: np.nan_to_num(values, nan=1)}, missing | np.isnan(values)


def interval(
    analysis: Analysis,
    new: TableLike,
    kind: str,
    level: float,
    type: str,
    offset: ColumnLike | None,
    weights: ColumnLike | None,
) -> Band:
    check_level(level)
    check_choice(kind, ("confidence", "prediction"), "kind")
    check_choice(type, ("response", "link"), "type")
    require_linear(*analysis.study.model.terms)
    if (kind, type) == ("prediction", "link"):
        raise ValueError("A prediction interval is for the response: use type='response'.")
    table, missing = new_responses(analysis.study, new, offset, weights)
    parts = [
        limits(analysis, take(table, rows), kind, level, type)
        for rows in blocks(max(len(missing), 1), BLOCK_ROWS)
    ]
    columns = np.concatenate(parts, axis=1)
    columns[:, missing] = np.nan
    return Band(np.arange(len(missing), dtype=float), *columns)


def limits(analysis: Analysis, table: Table, kind: str, level: float, type: str) -> np.ndarray:
    """The estimate, standard error, lower and upper limits, stacked."""
    functionals, factor, _, df, own = analysis.uncertainty
    eta, width = analysis.predictors(table), special.stdtrit(df, (1 + level) / 2)
    se = np.linalg.norm(functionals.model.evaluate(table, factor), axis=-1)
    if own:
        se = np.sqrt(se**2 + own.scale * analysis.uncertainty.own_variances(table))
    if type == "link":
        return np.stack([by_row(part) for part in (eta, se, eta - width * se, eta + width * se)])
    mean = analysis.means(eta)
    if kind == "prediction" and analysis.study.family.describe() == "gaussian, identity link":
        return _normal_prediction(analysis, table, mean, se[0], level)
    if kind == "confidence" and len(eta) == 1 and mean.ndim == 1 and not analysis.mean_has_params:
        return _through_link(analysis, eta, se, mean, width)
    return _simulated(analysis, table, mean, kind, level)


def _normal_prediction(
    analysis: Analysis, table: Table, mean: np.ndarray, se: np.ndarray, level: float
) -> np.ndarray:
    """A t interval; with new levels, on Satterthwaite's df for the sum of the variances."""
    (of_levels,), (error_of_levels,) = new_levels.variation(analysis, table, analysis.scale)
    within, df = se**2 + analysis.scale / table[WEIGHTS], analysis.uncertainty.reference_df
    if of_levels.any():
        df = (within + of_levels) ** 2 / (within**2 / df + error_of_levels**2 / 2)
    spread, width = np.sqrt(within + of_levels), special.stdtrit(df, (1 + level) / 2)
    return np.stack([mean, spread, mean - width * spread, mean + width * spread])


def _through_link(
    analysis: Analysis, eta: np.ndarray, se: np.ndarray, mean: np.ndarray, width: float
) -> np.ndarray:
    shifts = -width, -NUDGE, NUDGE, width
    low, down, up, high = (analysis.means(eta + shift * se) for shift in shifts)
    low, high = np.where(up >= down, [low, high], [high, low])
    # A limit past a pole of the link comes back on the wrong side.
    ends = np.where(low <= mean, low, -np.inf), np.where(high >= mean, high, np.inf)
    return np.stack([mean, np.abs(up - down) / (2 * NUDGE), *ends])


def _simulated(
    analysis: Analysis, table: Table, mean: np.ndarray, kind: str, level: float
) -> np.ndarray:
    family, (theta, eta) = analysis.study.family, _posterior_draws(analysis, table, DRAWS, 0)
    if kind == "confidence":
        values = distribution.on_scale(family, theta, eta, "response")
    else:
        values = response_draws(analysis, table, theta, analysis.scale, eta, 0)
        mean = mean if mean.shape == values.shape[:-1] else values.mean(axis=-1)
    ends = np.nanquantile(values, [(1 - level) / 2, (1 + level) / 2], -1, method="inverted_cdf")
    return np.stack([mean, values.std(axis=-1), *ends])


def response_draws(
    analysis: Analysis, table: Table, theta: np.ndarray, scale: Any, eta: np.ndarray, seed: int
) -> np.ndarray:
    """A new response for each draw of the predictors (K, n, draws), with any new level's effect."""
    variation = new_levels.variation(analysis, table, analysis.scale)
    if variation.variance.any():
        eta = eta + variation.draws(eta.shape[-1], np.random.default_rng([seed, 1]))
    return distribution.draws(analysis.study.family, theta, scale, eta, table[WEIGHTS], seed)
