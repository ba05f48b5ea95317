"""From the loop's normal equations to what a solution keeps: they and each smoother's trace."""

from typing import Any

import numpy as np
from scipy import linalg

from jaxgam.estimation.layout import Layout
from jaxgam.formula.model import Model
from jaxgam.inference.equations import Equations
from jaxgam.smoothers.penalized import Factor

# Bins blur how two terms move together. That is harmless to a covariance while the other terms
# leave at least this share of the information about any curve.
LEAST_OWN_SHARE = 0.2


def in_model_order(layout: Layout, found: Any, rows: int) -> Equations:
    """`Equations` on the layout of `bare_layout`: unpadded, and 0 for aliased coefficients."""
    free = np.flatnonzero(layout.design.free)
    places, size = layout.source[free], layout.model.size

    def placed(values: np.ndarray) -> np.ndarray:
        result = np.zeros((*values.shape[:-1], size))
        result[..., places] = values[..., free]
        return result

    return found._replace(
        coef=placed(found.coef),
        gram=placed(placed(found.gram).T.copy()),
        gradient=placed(found.gradient),
        cross=placed(found.cross),
        weights=np.ascontiguousarray(found.weights[:, :rows]),
    )


def _penalty(model: Model, lam: np.ndarray, index: int) -> np.ndarray:
    basis = model.terms[index].basis
    return np.minimum(lam[model.slots[index]] * basis.lam_unit, 1e120) @ basis.penalty


def own_traces(layout: Layout, gram: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The trace of each smooth's own smoother; NaN where this Gram matrix does not give it."""
    model, traces = layout.model, np.full(len(layout.model.terms), np.nan)
    for j, (term, span) in enumerate(model):
        if term.parametric or not term.basis.has_constant:
            continue
        columns: Any = 1.0 * (layout.source[:, None] == np.arange(span.start, span.stop))
        if term.centred and term.by is None and not columns[:, 0].any():
            columns[:, 0] = layout.design.constant[term.predictor]
        used = np.flatnonzero(columns.any(axis=1))
        if columns.any(axis=0).all():
            own = columns[used].T @ gram[np.ix_(used, used)] @ columns[used]
            with np.errstate(all="ignore"):
                traces[j] = Factor.of(own, _penalty(model, lam, j)).trace  # type: ignore[arg-type]
    return traces


def bins_suffice(model: Model, gram: Any, lam: np.ndarray) -> bool:
    """Whether binned cross products, in the model's order, are good enough for standard errors."""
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
