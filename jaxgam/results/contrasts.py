"""The difference between the predictions for two sets of rows, with its band."""

import numpy as np

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.bases.base import blocks
from jaxgam.errors import check_choice, check_level
from jaxgam.estimation import distribution
from jaxgam.formula.study import ARRAY_OFFSET
from jaxgam.formula.variables import Table, take
from jaxgam.inference.simultaneous import MOST_POINTS
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band, normal_band
from jaxgam.results.intervals import NUDGE, require_linear


def contrast(
    analysis: Analysis,
    new: TableLike,
    reference: TableLike,
    type: str,
    level: float,
    simultaneous: bool,
    offset: ColumnLike | None,
) -> Band:
    check_level(level)
    check_choice(type, ("link", "response"), "type")
    require_linear(*analysis.study.model.terms)
    first, second, missing = _paired(analysis, new, reference, type, offset)
    rows, df = np.flatnonzero(~missing), analysis.uncertainty.reference_df
    # An eliminated term's own error has columns for each row, so only a few rows can share them.
    is_whole = simultaneous and not (analysis.uncertainty.own and len(rows) > MOST_POINTS)
    estimates, errors = [], []
    for some in blocks(max(len(rows), 1), max(len(rows), 1) if is_whole else MOST_POINTS // 4):
        estimate, factor = _difference(
            analysis, take(first, rows[some]), take(second, rows[some]), type
        )
        estimates.append(estimate)
        errors.append(np.linalg.norm(factor, axis=-1).ravel())
    estimate = np.concatenate(estimates)
    columns = np.full((4, len(missing), *estimate.shape[1:]), np.nan)
    if len(rows):
        shared = factor.reshape(estimate.size, -1) if is_whole else np.zeros((estimate.size, 0))
        further = None if is_whole else np.concatenate(errors)
        band = normal_band(rows, estimate.ravel(), shared, level, df, simultaneous, further)
        parts = band.estimate, band.se, band.lower, band.upper
        columns[:, rows] = np.reshape(parts, (4, *estimate.shape))
    return Band(np.arange(len(missing), dtype=float), *columns)


def _paired(
    analysis: Analysis, new: TableLike, reference: TableLike, type: str, offset: ColumnLike | None
) -> tuple[Table, Table, np.ndarray]:
    """The two tables, row for row, and which pairs have a missing value."""
    study = analysis.study
    if offset is not None and np.ndim(offset):
        raise ValueError(
            "A contrast takes one number as offset=, or a column that both tables have."
        )
    if offset is None and type == "link" and ARRAY_OFFSET in study.offsets[0]:
        offset = 0.0  # it cancels
    (first, missing), (second, lacking) = (study.encode(one, offset) for one in (new, reference))
    if len(lacking) not in (1, len(missing)):
        raise ValueError(
            f"reference has {len(lacking)} rows, and new has {len(missing)}. Give it one row, or "
            "one for each of new."
        )
    rows = np.arange(len(missing)) * (len(lacking) > 1)
    return first, take(second, rows), missing | lacking[rows]


def _difference(
    analysis: Analysis, first: Table, second: Table, type: str
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, and along a last axis the factor of its covariance, by the delta method."""
    functionals, factor, *_, own = analysis.uncertainty
    both = {key: np.append(values, second[key]) for key, values in first.items()}
    eta, model = analysis.predictors(both)[..., None], functionals.model
    moves, of_params = model.evaluate(both, factor), analysis.param_factor
    if own:
        of_own = own.factor(own.rows(model, both))
        moves = np.pad(moves, ((0, 0), (0, 0), (0, of_own.shape[1])))
        moves[model.terms[own.index].predictor, :, factor.shape[1] :] = of_own
        of_params = np.pad(of_params, ((0, 0), (0, of_own.shape[1])))

    def difference(theta: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.subtract(
            *np.split(distribution.on_scale(analysis.study.family, theta, eta, type), 2)
        )

    theta = analysis.solution.theta
    if type == "link":
        return difference(theta[None], eta)[..., 0], difference(theta[None], moves)
    up, down = (difference(theta + by * of_params.T, eta + by * moves) for by in (NUDGE, -NUDGE))
    return difference(theta[None], eta)[..., 0], (up - down) / (2 * NUDGE)
