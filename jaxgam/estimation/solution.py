"""What the loop found, in NumPy and in the model's own coefficients."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxgam.bases.base import scaled
from jaxgam.estimation import distribution
from jaxgam.estimation.innovations import filter_of
from jaxgam.estimation.stacks import padded_arguments
from jaxgam.estimation.sums import TermSums
from jaxgam.fitting.inputs import largest_lam
from jaxgam.fitting.state import Status
from jaxgam.formula.study import Study
from jaxgam.inference.equations import Equations
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_levels, padded_rows
from jaxgam.smoothers.penalized import Factor
from jaxgam.smoothers.protocol import Smoother
from jaxgam.smoothers.random_effect import RandomEffect


class Solution(NamedTuple):
    coef: np.ndarray
    eta: np.ndarray  # (K, n), with the offset
    lam: np.ndarray
    params: dict[str, np.ndarray]  # as the likelihood takes them
    deviance: float
    status: Status
    n_iter: int
    score: np.ndarray  # (K, n)
    weights: np.ndarray  # (K, n): the final working weights
    # What the loop leaves, which spares the summary another pass over the rows.
    equations: Equations | None = None  # in NumPy, on the model's `bare_layout`
    term_sums: TermSums | None = None

    @property
    def theta(self) -> np.ndarray:
        """The family's parameters as one vector."""
        return flat(self.params)


def flat(params: dict[str, np.ndarray]) -> np.ndarray:
    """`Family.flatten`, in NumPy."""
    return np.concatenate([[], *(np.ravel(params[name]) for name in sorted(params))])


def solution_at(
    study: Study,
    coef: np.ndarray,
    theta: np.ndarray,
    lam: np.ndarray,
    deviance: float,
    status: int,
    n_iter: int,
) -> Solution:
    """A batch's member as a whole solution; a batch keeps nothing of length n."""
    (table, y, prior), params = study.rows, study.family.unflatten(theta)
    eta = study.model.evaluate(table, coef) + study.offset(table)
    score, weights = distribution.scores(study.family, params, eta, y, prior)
    return Solution(
        coef, eta, lam, params, float(deviance), Status(int(status)), int(n_iter), score, weights
    )


@quick_jit
def _trace(smoother: Smoother, weights: Array, lam: Array, score: Array, coef: Array) -> Array:
    weighted = score + weights * smoother.evaluate(smoother.rough(coef))
    return smoother.trace(smoother.prepare(weights, lam), weighted)


def final_smoother(study: Study, solution: Solution, index: int) -> tuple[Any, ...]:
    """One term's smoother, with its weights, lam, score and coefficients at the solution."""
    model, term = study.model, study.model.terms[index]
    rows = padded_rows(solution.eta.shape[1])
    smoother = term.basis.smoother(*padded_arguments(term, study.rows.table, rows))
    if isinstance(smoother, RandomEffect):
        smoother = replace(smoother, levels=padded_levels(smoother.levels))
    weights, score = (
        pad_rows(one[term.predictor], rows, zero=True) for one in (solution.weights, solution.score)
    )
    lam = solution.lam[model.slots[index]] * term.basis.lam_unit
    lam = np.minimum(lam, largest_lam(lam))
    coef = pad_rows(solution.coef[model.spans[index]], smoother.size, zero=True)
    return smoother, weights, lam, score, coef


def _serial_trace(study: Study, solution: Solution, index: int) -> float:
    """The trace of one term's smoother of the innovations, beside a constant."""
    term, table, filter = (
        study.model.terms[index],
        study.rows.table,
        filter_of(study, solution.params),
    )
    smoother, weights, lam, *rest = final_smoother(study, solution, index)
    if index == study.large:
        values = pad_rows(filter.apply(smoother.values[: len(filter.own)]), len(weights))
        with double_precision():
            return float(_trace(replace(smoother, values=values), 1.0 * (weights > 0), lam, *rest))
    columns = scaled(term.basis.columns(term.covariates(table)), term.scale(table))
    penalty = lam @ term.basis.penalty
    if not term.basis.has_constant:
        columns, penalty = np.column_stack([np.ones(len(columns)), columns]), np.append(0, penalty)
    columns = filter.apply(columns)
    return float(Factor.of(columns.T @ columns, penalty).trace)


def own_df(study: Study, solution: Solution, index: int) -> float:
    """The trace of one term's own weighted smoother, less 1 for the constant."""
    model, term = study.model, study.model.terms[index]
    if not term.lam and term.basis.direct:
        return float(
            np.sum(model.free[model.spans[index]]) if term.parametric else term.basis.size - 1
        )
    trace = float(solution.term_sums.traces[index]) if solution.term_sums else np.nan
    if study.family.serial:
        trace = _serial_trace(study, solution, index)
    elif not np.isfinite(trace):
        smoother, weights, *rest = final_smoother(study, solution, index)
        with double_precision():
            trace = float(_trace(smoother, weights, *rest))
            if not np.isfinite(trace):  # observed weights may be negative
                trace = float(_trace(smoother, np.maximum(weights, 0), *rest))
    return trace - (not term.pinned)
