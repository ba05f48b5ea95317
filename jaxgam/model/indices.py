"""Smooth functions of estimated indices: a smooth link, and projection pursuit.

Both alternate two runs of the one loop: the curves given the indices, and the indices given
the curves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from jaxgam.errors import check_count, check_size, warn
from jaxgam.families.base import Family
from jaxgam.families.names import as_family
from jaxgam.families.ridge import Ridge
from jaxgam.formula.frames import Frame
from jaxgam.formula.likelihood import with_checked_family
from jaxgam.formula.model import Model
from jaxgam.formula.reading import read_study
from jaxgam.formula.study import Study
from jaxgam.inference.functionals import Functionals
from jaxgam.inference.solution import Solution
from jaxgam.linalg.blas import one_blas_thread
from jaxgam.model.estimate import Options, plan, report_doubts, run, run_all
from jaxgam.model.fit import Fit
from jaxgam.model.gam import callers_variables
from jaxgam.model.saving import Saved, savable

TOLERANCE = 1e-3  # in standard deviations of an index
KNOTS = 16


@savable
@dataclass(frozen=True, eq=False, repr=False)
class IndexFit(Saved):
    """The result of `smooth_link` and `projection_pursuit`.

    Each index has mean 0 and variance 1. ``fit`` is the additive fit to the columns
    ``index1``, ``index2``, ... on the rows of positive weight; its bands take them as known.
    """

    fit: Fit
    converged: bool
    n_iter: int
    _study: Study
    _coef: np.ndarray  # (the model's coefficients, indices)

    def __repr__(self) -> str:
        return f"<IndexFit {self._study.formulas[0]}: deviance {self.fit.deviance:.6g}>"

    @property
    def directions(self) -> pd.DataFrame:
        """The coefficient of each parametric column in each index."""
        functionals = Functionals(self._study, self._study.model)
        named = functionals.named(functionals.reported(self._coef, self._coef[:0]))
        named.pop("Intercept", None)
        return pd.DataFrame.from_dict(named, "index", columns=_names(self._coef.shape[1]))

    @property
    def fitted(self) -> np.ndarray:
        """The fitted mean of each row; NaN at weight 0."""
        return self._study.in_place(self.fit.fitted, np.nan)

    def index(self, new: Any) -> np.ndarray:
        """The indices of new rows, with a column for each."""
        table, missing = self._study.encode(new)
        return np.where(missing[:, None], np.nan, self._study.model.evaluate(table, self._coef)[0])

    def predict(self, new: Any, type: str = "response") -> np.ndarray:
        """As `Fit.predict`; the ``"terms"`` are the curves."""
        return self.fit.predict(_columns(self.index(new).T), type)

    def plot(self, **options: Any) -> Any:
        """Each curve against its index, as `Fit.plot` draws it."""
        return self.fit.plot(**options)


def _names(count: int) -> list[str]:
    return [f"index{m + 1}" for m in range(count)]


def _columns(indices: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(_names(len(indices)), indices, strict=True))


def _standardised(study: Study, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients that give each index mean 0 and variance 1, and those indices."""
    table, _, weights = study.rows
    indices, coef = study.model.evaluate(table, coef)[0], coef.copy()
    mean = np.average(indices, 0, weights)
    spread = np.sqrt(np.average((indices - mean) ** 2, 0, weights))
    if not np.all(spread > 0):
        raise ValueError("The terms explain nothing of the response, so there is no index.")
    coef[0] -= mean
    return coef / spread, ((indices - mean) / spread).T


def _curves(study: Study, indices: np.ndarray, options: str) -> Fit:
    """The additive fit to the indices."""
    columns = _columns(indices)
    formula = "~ " + " + ".join(f"s({name}, k={KNOTS}{options})" for name in columns)
    outer = read_study(
        formula, Frame(columns), study.family, {}, study.rows.weights, None, "raise", False
    )
    outer = replace(outer.with_response(study.rows.y), response=study.response)
    return Fit(outer, run_all(outer, Options()), Options())


def _through(fit: Fit) -> Family:
    """The family whose predictors pass through a fit's curves."""
    model, found = fit._study.model, fit._solution
    count = len(model.terms) - 1
    knots, widths = np.full((count, KNOTS), np.inf), np.ones((count, KNOTS + 1))
    table = np.zeros((count, KNOTS + 1, 4))
    for m, (term, span) in enumerate(list(model)[1:]):
        basis: Any = term.basis
        size = len(basis.knots)
        knots[m, :size], widths[m, : size + 1] = basis.knots, basis.cells[1]
        table[m, : size + 1] = basis.table @ found.coef[span]
    table[0, :, 0] += found.coef[0]
    return Ridge(fit._study.family, found.params, knots, widths, table)


def _refine(study: Study, coef: np.ndarray, options: str, max_iter: int) -> IndexFit:
    """Alternate from a start until the indices stop moving."""
    count = coef.shape[1]
    terms = [replace(term, predictor=m) for m in range(count) for term in study.model.terms]
    inner = replace(study, model=Model.of(terms, study.rows.table), offsets=((),) * count)
    coef, indices = _standardised(study, coef)
    fit, converged, n_iter = _curves(study, indices, options), False, 0
    while n_iter < max_iter and not converged:
        inner, n_iter, before = replace(inner, family=_through(fit)), n_iter + 1, indices
        start = fit._solution._replace(coef=coef.T.ravel(), lam=inner.model.lam, params={})
        state: tuple[Model, Solution] = inner.model, start
        for stage in plan(inner, Options()):
            state = stage.model, run(inner, stage, Options(max_iter=10), state)
        coef, indices = _standardised(study, state[1].coef.reshape(count, -1).T)
        fit = _curves(study, indices, options)
        converged = bool(np.sqrt(np.mean((indices - before) ** 2)) < TOLERANCE)
    return IndexFit(fit, converged, n_iter, study, coef)


def _read(formula: str, data: Any, family: Any, context: Any, weights: Any, missing: str) -> Study:
    study = read_study(formula, Frame(data), as_family(family), context, weights, None, missing)
    family, terms = study.family, study.model.terms
    if len(study.model.lines) > 1 or family.refreshes or not family.has_expected:
        raise ValueError(
            f"An index needs a family of one predictor with an expected information, unlike "
            f"{family.name}. For your own, give jg.Family(..., mean=, information='expected')."
        )
    if any(study.offsets) or terms[0].inputs or not all(term.basis.direct for term in terms):
        raise ValueError("An index takes an intercept, linear terms and splines, and no offset.")
    return with_checked_family(study)


def _reported(result: IndexFit) -> IndexFit:
    report_doubts(result.fit._study, result.fit._solution)
    if not result.converged:
        warn(f"The indices still moved in round {result.n_iter}. Raise max_iter, or use fewer.")
    return result


def smooth_link(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    monotone: bool = True,
    weights: Any = None,
    missing: str = "raise",
    max_iter: int = 50,
    context: Mapping[str, Any] | None = None,
) -> IndexFit:
    """A model whose link is estimated: ``link(mean) = g(index)``, for the family's own link.

    The index is the formula's predictor, and g is a spline that increases unless
    ``monotone`` is False. A straight g confirms the family's link. The rest is as in `gam`.
    """
    with one_blas_thread():
        study = _read(formula, data, family, callers_variables(context), weights, missing)
        start, shape = run_all(study, Options()).coef[:, None], ", shape='increasing'" * monotone
        return _reported(_refine(study, start, shape, check_count(max_iter, "max_iter")))


def projection_pursuit(
    formula: str,
    data: Any,
    *,
    terms: int = 1,
    family: Any = "gaussian",
    weights: Any = None,
    missing: str = "raise",
    max_iter: int = 50,
    context: Mapping[str, Any] | None = None,
) -> IndexFit:
    """Projection pursuit regression (Friedman and Stuetzle 1981): ``Σ g_m(a_m · x)``.

    The formula lists the linear terms x. Projections are added one at a time, and all are
    refitted after each. The optimum is a local one. The rest is as in `gam`.
    """
    check_size(check_count(terms, "terms"), 20, "Projections", "Use fewer.")
    with one_blas_thread():
        study = _read(formula, data, family, callers_variables(context), weights, missing)
        if not all(term.parametric for term in study.model.terms) or study.model.free.sum() < 2:
            raise ValueError("Projection pursuit takes linear terms, as in 'y ~ a + b + c'.")
        coef, (_, y, prior) = np.zeros((study.model.size, 0)), study.rows
        residual = prior * (y - np.average(y, weights=prior))
        for _ in range(terms):
            trials = [np.column_stack([coef, one]) for one in _promising(study, residual).T]
            tried = (_refine(study, one, "", 2) for one in trials)
            coef = min(tried, key=lambda one: _loss(one.fit))._coef
            result = _refine(study, coef, "", check_count(max_iter, "max_iter"))
            coef, residual = result._coef, result.fit._solution.score[0]
        return _reported(result)


def _loss(fit: Fit) -> float:
    return -2 * fit.loglik if fit.params else fit.deviance


def _promising(study: Study, residual: np.ndarray) -> np.ndarray:
    """Directions in which the residuals slope or bend most (Li's principal Hessian ones)."""
    units = np.eye(study.model.size)[:, study.model.free][:, 1:]
    x, weights = study.model.evaluate(study.rows.table, units)[0], study.rows.weights
    x -= np.average(x, 0, weights)
    gram = x.T * weights @ x
    bends, directions = linalg.eigh(x.T * residual @ x, gram)
    slope = linalg.solve(gram, residual @ x, assume_a="pos")
    # After a fit the residuals have no slope, but a cubic trend still shows in far rows.
    far = linalg.solve(gram, (residual * np.sum((x @ directions) ** 2, 1)) @ x, assume_a="pos")
    return units @ np.column_stack([slope, far, directions[:, np.argsort(-np.abs(bends))[:3]]])
