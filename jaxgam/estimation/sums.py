"""From the loop's normal equations to what a solution keeps: they, and sums for each term."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.estimation.layout import Layout
from jaxgam.fitting.inputs import largest_lam
from jaxgam.formula.model import Model
from jaxgam.inference.equations import Equations
from jaxgam.smoothers.penalized import Factor

# Bins, or float32, blur how two terms move together. That is harmless to a covariance while the
# other terms leave at least this share of the information about any curve.
LEAST_OWN_SHARE = 0.2
CLEAR_SPREAD = 1e-4  # of a line's sum of squares; with less about its mean, digits are lost


class TermSums(NamedTuple):
    """What would otherwise cost a pass over the rows for each smooth; NaN where it still does."""

    traces: np.ndarray  # of each term's own smoother
    totals: np.ndarray  # of each column, with the prior weights
    slopes: np.ndarray  # of each column's weighted projection on its x


def in_model_order(layout: Layout, found: Any, rows: int) -> Equations:
    """`Equations` on the layout of `bare_layout`: unpadded, and 0 for aliased coefficients."""
    free = np.flatnonzero(layout.design.free)
    order = np.full(layout.model.size, -1)
    order[layout.source[free]] = free

    def placed(values: np.ndarray, axis: int = -1) -> np.ndarray:
        result = values.take(order, axis)
        np.moveaxis(result, axis, 0)[order < 0] = 0
        return result

    return found._replace(
        coef=placed(found.coef),
        gram=placed(placed(found.gram), 0),
        gradient=placed(found.gradient),
        cross=placed(found.cross),
        weights=np.ascontiguousarray(found.weights[:, :rows]),
    )


def _penalty(model: Model, lam: np.ndarray, index: int) -> np.ndarray:
    basis = model.terms[index].basis
    return np.minimum(lam[model.slots[index]] * basis.lam_unit, largest_lam(lam)) @ basis.penalty


def term_sums(
    layout: Layout, lam: np.ndarray, gram: Any, loops_gram: Any, totals: np.ndarray
) -> TermSums:
    """From XᵀWX at the weights for inference and at the loop's, in the design's order."""
    model = layout.model
    found = TermSums(
        *(np.full(size, np.nan) for size in (len(model.terms), model.size, model.size))
    )
    for j, (term, span) in enumerate(model):
        if term.parametric or not term.basis.has_constant:
            continue
        columns: Any = 1.0 * (layout.source[:, None] == np.arange(span.start, span.stop))
        if term.centred and term.by is None and not columns[:, 0].any():
            columns[:, 0] = layout.to_design(model.canonical(np.eye(1, model.size, span.start)[0]))
        if not columns.any(axis=0).all():  # the design has left an aliased column out
            continue
        used = np.flatnonzero(columns.any(axis=1))
        columns = columns[used]
        own, loops = (columns.T @ one[np.ix_(used, used)] @ columns for one in (gram, loops_gram))
        found.totals[span] = totals[used] @ columns
        with np.errstate(all="ignore"):
            found.traces[j] = Factor.of(loops, _penalty(model, lam, j)).trace  # type: ignore[arg-type]
            if isinstance(term.basis, PiecewiseBasis) and term.basis.n_lines == 2:
                found.slopes[span] = _slopes(term.basis, own)
    return found


def _slopes(basis: PiecewiseBasis, gram: np.ndarray) -> np.ndarray:
    """The first two columns are the constant and a line."""
    centred = gram[1] - gram[1, 0] / gram[0, 0] * gram[0]
    if not centred[1] > CLEAR_SPREAD * gram[1, 1]:
        return np.nan * centred
    return centred / centred[1] * basis.table[0, 1, 1] / basis.cells[1][0]


def well_separated(model: Model, gram: Any, lam: np.ndarray) -> bool:
    """Whether a slightly blurred XᵀWX, in the model's order, is good enough for standard errors."""
    penalty = np.concatenate([_penalty(model, lam, j) for j in range(len(model.terms))])
    owners = np.concatenate(
        [
            np.full(term.basis.size, -1 if term.parametric else j)
            for j, term in enumerate(model.terms)
        ]
    )
    hessian, free = gram + np.diag(penalty), model.free & (np.diag(gram) + penalty != 0)
    smooth, rest = free & (owners >= 0), free & (owners < 0)
    between, left = hessian[np.ix_(rest, smooth)], hessian[np.ix_(smooth, smooth)]
    try:  # products with the parametric columns are exact
        left -= between.T @ np.linalg.solve(hessian[np.ix_(rest, rest)], between)
        own = np.where(owners[smooth] == owners[smooth][:, None], left, 0)
        linalg.cholesky(left - LEAST_OWN_SHARE * own)
    except ValueError:  # not finite, or not positive definite
        return False
    return True
