"""What one fit's tests need of its rows: its deviance and information at nearby estimates."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from jax import Array

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.base import scaled
from jaxgam.estimation.innovations import filter_of
from jaxgam.estimation.solution import Solution
from jaxgam.families.base import Family
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Table, take
from jaxgam.inference import likelihood_ratio
from jaxgam.inference.covariance import param_errors
from jaxgam.inference.likelihood_ratio import Likelihood
from jaxgam.inference.term_tests import correlation_effect
from jaxgam.results.large_term import lower_matrix
from jaxgam.results.posterior import MAX_COVARIANCE, Posterior, on_host, run_compiled
from jaxgam.runtime.programs import FEW_SCATTERS, quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_rows

MOST_KEPT_CELLS = 10_000_000  # of a design matrix that is kept while the terms are tested
# With many rows, a null term moves each so little that the bound would only cost passes over them.
MANY_ROWS, SAMPLED_ROWS, SLIGHT_CHANGE = 20_000, 500, 0.2


def likelihood_of(study: Study, solution: Solution, posterior: Posterior) -> Likelihood | None:
    """None for a family whose tests need no bound."""
    if not likelihood_ratio.applies_to(study.family):
        return None
    layout, (table, y, weights) = posterior.layout, study.rows
    predictors, rows = _evaluator(posterior.model, table), padded_rows(len(y))
    typical_change = _change_gauge(study, posterior)

    def remainders(changes: np.ndarray) -> np.ndarray:
        of_coef, of_theta = np.split(changes, [layout.design.free.size], axis=1)
        of_model = layout.to_model(of_coef.T)
        if len(y) >= MANY_ROWS and typical_change(of_model) < SLIGHT_CHANGE:
            return np.full(len(changes), np.nan)  # the quadratic is right, and needs no bound
        data = pad_rows(y, rows), pad_rows(weights, rows, zero=True)
        fit = study.family, *data, (pad_rows(solution.eta.T, rows).T, solution.theta)
        of_eta = pad_rows(predictors(of_model).swapaxes(0, 1), rows).T
        pairs = zip(of_eta, of_theta, strict=True)
        return np.array([run_compiled(_remainder, *fit, pair) for pair in pairs])

    fit = study.family, posterior.design, solution.score
    return on_host(likelihood_ratio.about_fit, *fit, remainders, partial(_bent, posterior))


def _change_gauge(study: Study, posterior: Posterior) -> Callable[[np.ndarray], float]:
    """From columns of coefficients to the size of the changes in eta that carry their information.

    That is ``Σ |change|³ / Σ change²``, from a sample of the rows and the outlying ones. Where a
    row's standard error is below 1, the change is counted in those.
    """
    table, count = study.rows.table, len(study.rows.y)

    @cache
    def sample() -> tuple[Table, np.ndarray]:
        stride, outlying = count // SAMPLED_ROWS, _outlying_rows(study)
        even = np.arange(0, count, stride)
        stands_for = np.repeat([stride, 1], [len(even), len(outlying)])
        return take(table, np.append(even, outlying)), stands_for

    def typical_change(coef: np.ndarray) -> float:
        rows, stands_for = sample()
        information = np.abs(posterior.design.weights).max() / posterior.scale
        sizes = np.abs(posterior.model.evaluate(rows, coef)).max(axis=0) * max(1, information**0.5)
        return np.max(stands_for @ sizes**3 / (stands_for @ sizes**2 + np.finfo(float).tiny))

    return typical_change


def _outlying_rows(study: Study) -> np.ndarray:
    """The rows where a term can move most: at each variable's ends, and one in each level."""
    table, rows = study.rows.table, [np.zeros(0, int)]
    for key in dict.fromkeys(key for term in study.model.terms for key in term.keys):
        variable = study.encoding.variables.get(key)
        rows.append(np.array([table[key].argmin(), table[key].argmax()]))
        if variable and variable.categorical and len(variable.levels) <= MAX_COVARIANCE:
            rows.append(np.zeros(len(variable.levels), int))
            rows[-1][table[key].astype(np.intp)] = np.arange(len(table[key]))
    return np.concatenate(rows)


def _bent(posterior: Posterior, coef: np.ndarray) -> np.ndarray:
    """`Likelihood.bent`. Only an eliminated spline has a penalty that is not diagonal."""
    basis = posterior.own and posterior.model.terms[posterior.own.index].basis
    if not isinstance(basis, BandedBasis):
        return coef
    root, bent = lower_matrix(basis.root), coef.copy()
    curves = slice(len(posterior.design.gram), len(posterior.design.gram) + root.shape[0])
    bent[:, curves] = coef[:, curves] @ root @ root.T
    return bent


def correlation_effects(
    study: Study, solution: Solution, posterior: Posterior
) -> Callable[[np.ndarray], np.ndarray] | None:
    """`FitContext.correlation_effects`."""
    if not (study.family.serial and study.family.params):
        return None
    predictors = _evaluator(posterior.model, study.rows.table)
    error = param_errors(posterior.design)
    lower, upper = (
        filter_of(study, study.family.unflatten(solution.theta + side * error)) for side in (-1, 1)
    )

    def effects(changes: np.ndarray) -> Any:
        of_eta: Any = predictors(posterior.layout.to_model(changes.T))[0]
        return correlation_effect(lower, upper, of_eta)

    return effects


def _padded_remainder(family: Family, y: Array, weights: Array, fit: Any, change: Any) -> Array:
    data = family.prepare(y, weights)._replace(precision=weights)
    return likelihood_ratio.remainder_about(family, data, *fit)(*change)


_remainder = quick_jit(_padded_remainder, effort=FEW_SCATTERS)


def _evaluator(model: Model, table: Table) -> Callable[[np.ndarray], np.ndarray]:
    """`Model.evaluate` on these rows, for columns of coefficients; a small design is kept."""
    count = len(next(iter(table.values())))
    if count * model.size > MOST_KEPT_CELLS:
        return lambda coef: model.evaluate(table, coef)

    @cache
    def matrices() -> list[np.ndarray]:
        return [
            scaled(term.basis.columns(term.covariates(table)), term.scale(table))
            for term in model.terms
        ]

    def evaluate(coef: np.ndarray) -> np.ndarray:
        eta = np.zeros((model.n_predictors, count, coef.shape[1]))
        for (term, span), matrix in zip(model, matrices(), strict=True):
            eta[term.predictor] += matrix @ coef[span]
        return eta

    return evaluate
