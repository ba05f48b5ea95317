"""A fit's normal equations on the host, with the layout that they are in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from jaxgam.estimation.layout import Layout

# Bins blur how two terms move together. That is harmless to a covariance while the other terms
# leave at least this share of the information about any curve.
LEAST_OWN_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Sums:
    """It holds nothing of the rows but their weights."""

    layout: Layout
    equations: Any  # `Equations` whose arrays are NumPy's
    own_grams: np.ndarray  # XᵀWX at the loop's weights; only the blocks within a smoother count

    @classmethod
    def of(cls, layout: Layout, equations: Any, own_grams: np.ndarray | None = None) -> "Sums":
        layout = replace(layout, design=replace(layout.design, stacks=()))
        return cls(layout, equations, equations.gram if own_grams is None else own_grams)

    def own_gram(self, index: int) -> np.ndarray | None:
        """XᵀWX of one smooth's columns, if the design has them all."""
        model, source = self.layout.model, self.layout.source
        term, span = model.terms[index], model.spans[index]
        if term.parametric or not term.basis.has_constant:
            return None
        columns = 1.0 * (source[:, None] == np.arange(span.start, span.stop))
        if term.centred and term.by is None and not columns[:, 0].any():
            columns[:, 0] = self.layout.design.constant[term.predictor]
        return columns.T @ self.own_grams @ columns if columns.any(axis=0).all() else None

    @property
    def accurate(self) -> bool:
        """Whether the cross products between terms are good enough for standard errors."""
        design, model = self.layout.design, self.layout.model
        if not design.binned:
            return True
        hessian = self.equations.gram + np.diag(self.equations.lam @ design.penalty)
        owners = np.full(model.size + 1, -1)
        for j, (term, span) in enumerate(model):
            owners[span] = -1 if term.parametric else j
        owners = owners[self.layout.source]
        free = np.asarray(design.free)
        smooth, rest = free & (owners >= 0), free & (owners < 0)
        between = hessian[np.ix_(rest, smooth)]
        try:  # products with the parametric columns are exact
            left = hessian[np.ix_(smooth, smooth)]
            left -= between.T @ np.linalg.solve(hessian[np.ix_(rest, rest)], between)
            own = np.where(owners[smooth] == owners[smooth][:, None], left, 0)
            return bool(np.all(linalg.eigvalsh(left, own) > LEAST_OWN_SHARE))
        except ValueError:  # not finite, or not positive definite
            return False
