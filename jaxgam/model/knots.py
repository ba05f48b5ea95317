"""Noticing that a spline has too few knots, and giving it more where ``k`` was left open."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxgam.bases.base import distinct
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.surfaces import Tensor, ThinPlate
from jaxgam.formula.model import Model
from jaxgam.formula.smooths import AMPLE_ROWS, CROWDED, cubic_spline
from jaxgam.formula.study import Study
from jaxgam.inference.solution import Solution, own_df

MAX_GROWN = 250
_LIMITING = 0.9
_RESIDUAL_ROWS = 20_000
_FAR = 1e4  # a value this many interquartile ranges from the median is a far outlier
_BINS, _CHI_SQUARE = 8, 35  # noise in so many bins exceeds this once in 40,000 fits


def _splines(study: Study) -> Iterator[int]:
    """The splines whose knots could matter: no df target, and some penalty."""
    for j, term in enumerate(study.model.terms):
        penalized = term.lam and np.isnan(term.df) and term.lam[0] != 0
        if isinstance(term.basis, PiecewiseBasis) and term.basis.direct and penalized:
            yield j


def _exceeds(
    study: Study, solution: Solution, index: int, df: float, roughly: bool = False
) -> bool:
    """Whether a spline has more than ``df`` degrees of freedom."""
    term = study.model.terms[index]
    weights, scale = np.abs(solution.weights[term.predictor]), term.scale(study.rows.table)
    information = np.sum(weights) if scale is None else weights @ scale**2
    with np.errstate(invalid="ignore"):
        penalty = solution.lam[study.model.slots[index]] * term.basis.lam_unit @ term.basis.penalty
    # The basis is nearly orthonormal, which gives a figure good enough to screen with.
    rough = np.sum(information / (information + np.nan_to_num(penalty) + 1e-300)) - 1
    return bool(rough > 0.97 * df) and (roughly or own_df(study, solution, index) > df)


def _leaves_pattern(study: Study, solution: Solution, index: int, closely: bool = False) -> bool:
    """Whether the residuals follow x more closely than the knots can.

    A curve that turns faster than its knots is fitted as a line, so its df gives no hint. To look
    ``closely`` is to use every row, and a lower threshold.
    """
    term = study.model.terms[index]
    basis = term.basis
    assert isinstance(basis, PiecewiseBasis)
    if not (closely or np.isnan(term.lam[0])):
        return False
    rows = slice(None, None, 1 if closely else max(solution.eta.shape[1] // _RESIDUAL_ROWS, 1))
    score, scale = solution.score[term.predictor, rows], term.scale(study.rows.table)
    score = score if scale is None else score * scale[rows]
    cell, position = basis.locate(study.rows.table[term.inputs[0]][rows])
    parts = 2 if closely else 4
    bins = parts * cell + np.clip(parts * position, 0, parts - 1).astype(int)
    sums, squares = np.bincount(bins, score), np.bincount(bins, score**2)
    # Each bin's squared sum over its sum of squares has mean 1, whatever the variances.
    ratios = sums[squares > 0] ** 2 / squares[squares > 0]
    return bool(np.sum(ratios - 1) > (1 if closely else 5) * np.sqrt(2 * len(ratios)))


def _lacks_knots(study: Study, solution: Solution, index: int, share: float) -> bool:
    """Whether a spline crowds its knots, by using ``share`` of them, or misses a pattern."""
    df, ample = share * (study.model.terms[index].basis.size - 1), len(study.rows.y) > AMPLE_ROWS
    crowded = _exceeds(study, solution, index, df, roughly=ample)
    crowded = crowded and (not ample or _leaves_pattern(study, solution, index, closely=True))
    return crowded or _leaves_pattern(study, solution, index)


def grow(study: Study, solution: Solution) -> Study | None:
    """The study with twice the knots where they are needed, or None if they are nowhere."""
    terms = list(study.model.terms)
    for j in _splines(study):
        size = terms[j].basis.size
        if not terms[j].growable or 2 * size > MAX_GROWN:
            continue
        if _lacks_knots(study, solution, j, CROWDED):
            basis, more = cubic_spline(
                study.model.terms[j].own_covariates(study.rows.table)[0],
                2 * size,
                terms[j].basis.period,  # type: ignore[attr-defined]
            )
            shrunk = basis.n_lines > terms[j].basis.n_lines
            terms[j] = replace(terms[j], basis=basis.shrunk() if shrunk else basis, growable=more)
    return None if tuple(terms) == study.model.terms else study.with_terms(terms)


def were_needed(small: Model, study: Study, solution: Solution) -> bool:
    """Whether the fit on more knots has a term that would have crowded its first ones."""
    return solution.status == 0 and any(
        new.basis is not old.basis and _exceeds(study, solution, j, CROWDED * (old.basis.size - 1))
        for j, (old, new) in enumerate(zip(small.terms, study.model.terms, strict=True))
    )


def _outlier_doubts(study: Study, solution: Solution) -> Iterator[str]:
    """A warning for each smooth that has far outliers, and misses the shape of the other rows."""
    table = study.rows.table
    rows = slice(None, None, max(solution.eta.shape[1] // _RESIDUAL_ROWS, 1))
    for term in study.model.terms:
        if not (term.basis.penalized and np.isnan(term.lam).any() and np.isnan(term.df)):
            continue
        score, scale = solution.score[term.predictor, rows], term.scale(table)
        score = score if scale is None else score * scale[rows]
        for key in term.inputs:
            variable, x = study.encoding.variables[key], table[key]
            outlier = None if variable.categorical else _far_outlier(x, x[rows])
            if outlier is not None and _follows(score, x[rows]):
                yield (
                    f"{variable.label!r} has values as far out as {outlier:.10g}, and {term.label} "
                    "misses the shape of the other rows. If they are codes for missing values, "
                    "make them NaN. Otherwise smooth a transformation, such as log or arcsinh."
                )


def _far_outlier(x: np.ndarray, sample: np.ndarray) -> float | None:
    lower, median, upper = np.quantile(sample, [0.25, 0.5, 0.75])
    farthest = max(x.min(), x.max(), key=lambda end: abs(end - median))
    return float(farthest) if abs(farthest - median) > _FAR * (upper - lower) > 0 else None


def _follows(score: np.ndarray, x: np.ndarray) -> bool:
    """Whether the residuals follow x on a coarse scale."""
    bins = np.searchsorted(np.quantile(x, np.arange(1, _BINS) / _BINS), x)
    sums, squares = np.bincount(bins, score), np.bincount(bins, score**2)
    return bool(np.sum(sums[squares > 0] ** 2 / squares[squares > 0]) > _CHI_SQUARE)


def limits(study: Study, solution: Solution) -> Iterator[str]:
    """A warning for each term whose number of knots limits the fit, or whose outliers do."""
    yield from _outlier_doubts(study, solution)
    for j, term in enumerate(study.model.terms):
        size, surface = term.basis.size, isinstance(term.basis, Tensor | ThinPlate)
        chosen = surface and np.isnan(term.lam).any() and np.isnan(term.df)
        if chosen and 20 < size < len(study.rows.y) and _exceeds(study, solution, j, 0.95 * size):
            yield f"{term.label} uses nearly all of its {size} coefficients. Raise k."
    for j in _splines(study):
        term = study.model.terms[j]
        size = term.basis.size
        if term.growable and 2 * size <= MAX_GROWN:
            continue
        if (
            _lacks_knots(study, solution, j, _LIMITING)
            and len(distinct(study.model.terms[j].own_covariates(study.rows.table)[0])) > size
        ):
            yield (
                f"k={size} limits {term.label}: the data ask for a curve that its knots cannot "
                'follow. Raise k, or use k="all".'
            )
