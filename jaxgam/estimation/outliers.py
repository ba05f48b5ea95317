"""Noticing that far outliers in x have cost a smooth the shape of the other rows."""

from collections.abc import Iterator

import numpy as np

from jaxgam.estimation.solution import Solution
from jaxgam.formula.study import Study

_ROWS = 20_000  # enough of them to show it
_FAR = 1e4  # a value this many interquartile ranges from the median is a far outlier
_BINS, _CHI_SQUARE = 8, 35  # noise in so many bins exceeds this once in 40,000 fits


def outlier_doubts(study: Study, solution: Solution) -> Iterator[str]:
    """A warning for each smooth that has far outliers, and misses the shape of the other rows."""
    table = study.rows.table
    rows = slice(None, None, max(solution.eta.shape[1] // _ROWS, 1))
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
