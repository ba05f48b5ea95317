"""Smooth functions of estimated indices: a smooth link, and projection pursuit.

Both alternate two runs of the one loop: the curves given the indices, and the indices given
the curves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.errors import check_count, check_size, warn
from jaxgam.estimation.estimate import report_doubts
from jaxgam.estimation.first_fit import with_start
from jaxgam.estimation.functionals import Functionals
from jaxgam.estimation.plans import Options, plan
from jaxgam.estimation.stages import run, run_all
from jaxgam.extensions.alternation import Outcome, alternate, moments
from jaxgam.families.base import Family
from jaxgam.families.names import FamilyLike, as_family
from jaxgam.families.ridge import Ridge
from jaxgam.fit import Fit
from jaxgam.formula.frames import Frame
from jaxgam.formula.likelihood import with_checked_family
from jaxgam.formula.model import Model
from jaxgam.formula.reading import callers_variables, read_study
from jaxgam.formula.study import Study, with_dense_splines
from jaxgam.results.analysis import Analysis
from jaxgam.results.anova import comparable_loss
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.files import Saved
from jaxgam.storage.schema import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOLERANCE = 1e-3  # in standard deviations of an index
KNOTS = 16
INDEX_ITERATIONS = 10  # of the loop, for the indices in one round; the curves will move again
TRIAL_ROUNDS = 2  # enough to tell a promising direction from a poor one


@stored("index_model")
@dataclass(frozen=True, eq=False, repr=False)
class IndexFit(Saved):
    """The result of `smooth_link` and `projection_pursuit`.

    Each index has mean 0 and variance 1. ``fit`` is the additive fit to the columns
    ``index1``, ``index2``, ... on the rows of positive weight; its bands take them as known.
    """

    _analysis: Analysis
    converged: bool
    n_iter: int
    _study: Study
    _coef: np.ndarray  # (the model's coefficients, indices)

    @cached_property
    def fit(self) -> Fit:
        """The additive fit to the indices."""
        return Fit(self._analysis)

    def __repr__(self) -> str:
        return f"<IndexFit {self._study.formulas[0]}: deviance {self.fit.deviance:.6g}>"

    @property
    def directions(self) -> pd.DataFrame:
        """The coefficient of each parametric column in each index."""
        functionals = Functionals.of(self._study, self._study.model)
        named = functionals.named(functionals.reported(self._coef, self._coef[:0]))
        named.pop("Intercept", None)
        return pd.DataFrame.from_dict(named, "index", columns=_names(self._coef.shape[1]))

    @property
    def fitted(self) -> np.ndarray:
        """The fitted mean of each row; NaN at weight 0."""
        return self._study.in_place(self.fit.fitted, np.nan)

    def index(self, new: TableLike) -> np.ndarray:
        """The indices of new rows, with a column for each."""
        table, missing = self._study.encode(new)
        return np.where(missing[:, None], np.nan, self._study.model.evaluate(table, self._coef)[0])

    def predict(self, new: TableLike, type: str = "response") -> np.ndarray:
        """As `Fit.predict`; the ``"terms"`` are the curves."""
        return self.fit.predict(_columns(self.index(new).T), type)

    def plot(self, **options: Any) -> "Figure":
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
    problem = "The terms explain nothing of the response, so there is no index."
    mean, spread = moments(indices, weights, problem)
    coef[0] -= mean
    return coef / spread, ((indices - mean) / spread).T


def _curves(study: Study, indices: np.ndarray, options: str) -> Analysis:
    """The additive fit to the indices."""
    columns = _columns(indices)
    formula = "~ " + " + ".join(f"s({name}, k={KNOTS}{options})" for name in columns)
    outer = read_study(
        formula, Frame(columns), study.family, {}, study.rows.weights, None, "raise", False
    )
    outer = replace(outer.with_response(study.rows.y), response=study.response)
    return Analysis(outer, run_all(outer, Options()), Options())


def _through(curves: Analysis) -> Family:
    """The family whose predictors pass through a fit's curves."""
    model, solution = curves.study.model, curves.solution
    count = len(model.terms) - 1
    knots, widths = np.full((count, KNOTS), np.inf), np.ones((count, KNOTS + 1))
    table = np.zeros((count, KNOTS + 1, 4))
    for m, (term, span) in enumerate(list(model)[1:]):
        basis: Any = term.basis
        size = len(basis.knots)
        knots[m, :size], widths[m, : size + 1] = basis.knots, basis.cells[1]
        table[m, : size + 1] = basis.table @ solution.coef[span]
    table[0, :, 0] += solution.coef[0]
    return Ridge(curves.study.family, solution.params, knots, widths, table)


class _Estimate(NamedTuple):
    coef: np.ndarray
    indices: np.ndarray
    curves: Analysis


def _refine(study: Study, coef: np.ndarray, options: str, max_iter: int) -> Outcome[_Estimate]:
    """Alternate from a start until the indices stop moving."""
    count = coef.shape[1]
    terms = [replace(term, predictor=m) for m in range(count) for term in study.model.terms]
    inner = replace(study, model=Model.of(terms, study.rows.table), offsets=((),) * count)

    def with_curves(coef: np.ndarray) -> _Estimate:
        coef, indices = _standardised(study, coef)
        return _Estimate(coef, indices, _curves(study, indices, options))

    def improve(old: _Estimate) -> tuple[_Estimate, float]:
        through = replace(inner, family=_through(old.curves))
        model = inner.model
        solution = old.curves.solution._replace(coef=old.coef.T.ravel(), lam=model.lam, params={})
        for stage in plan(through, Options()):
            solution = run(through, stage, Options(max_iter=INDEX_ITERATIONS), (model, solution))
            model = stage.model
        new = with_curves(solution.coef.reshape(count, -1).T)
        return new, float(np.sqrt(np.mean((new.indices - old.indices) ** 2)))

    return alternate(improve, with_curves(coef), TOLERANCE, max_iter)


def _read(
    formula: str,
    data: TableLike,
    family: FamilyLike,
    context: Any,
    weights: ColumnLike | None,
    missing: str,
) -> Study:
    study = read_study(formula, Frame(data), as_family(family), context, weights, None, missing)
    study = with_dense_splines(study, None)
    family, terms = study.family, study.model.terms
    if family.serial:
        raise ValueError("An index takes independent rows, and no ar1().")
    if study.model.n_predictors > 1 or family.refreshes or not family.has_expected:
        raise ValueError(
            f"An index needs a family of one predictor with an expected information, unlike "
            f"{family.name}. For your own, give jg.Family(..., mean=, information='expected')."
        )
    if any(study.offsets) or terms[0].inputs or not all(term.basis.direct for term in terms):
        raise ValueError("An index takes an intercept, linear terms and splines, and no offset.")
    return with_start(with_checked_family(study))


def _reported(study: Study, outcome: Outcome[_Estimate]) -> IndexFit:
    coef, _, curves = outcome.estimate
    report_doubts(curves.study, curves.solution)
    if not outcome.converged:
        warn(f"The indices still moved in round {outcome.n_iter}. Raise max_iter, or use fewer.")
    return IndexFit(curves, outcome.converged, outcome.n_iter, study, coef)


def smooth_link(
    formula: str,
    data: TableLike,
    *,
    family: FamilyLike = "gaussian",
    monotone: bool = True,
    weights: ColumnLike | None = None,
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
        return _reported(study, _refine(study, start, shape, max_iter))


def projection_pursuit(
    formula: str,
    data: TableLike,
    *,
    terms: int = 1,
    family: FamilyLike = "gaussian",
    weights: ColumnLike | None = None,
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
            starts = [np.column_stack([coef, new]) for new in _promising(study, residual).T]
            tried = (_refine(study, start, "", TRIAL_ROUNDS).estimate for start in starts)
            best = min(tried, key=lambda estimate: comparable_loss(estimate.curves))
            outcome = _refine(study, best.coef, "", max_iter)
            coef, residual = outcome.estimate.coef, outcome.estimate.curves.solution.score[0]
        return _reported(study, outcome)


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
