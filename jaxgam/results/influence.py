"""Each row's leverage and Cook's distance. A row of weight 0 gets 0 for each."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.bases.base import blocks
from jaxgam.families.base import Family, by_row
from jaxgam.families.cox import PartialLikelihood
from jaxgam.formula.variables import take
from jaxgam.inference.equations import uses_expected
from jaxgam.linalg import dense
from jaxgam.results.analysis import Analysis
from jaxgam.results.posterior import run_compiled
from jaxgam.runtime.programs import quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_rows

BLOCK_ROWS = 4096


class _Rows(NamedTuple):
    """Some rows, in their K predictors and then the r parameters that move with those."""

    score: np.ndarray  # (rows, K + r)
    information: np.ndarray  # (rows, K + r, K + r)
    covariance: np.ndarray  # the same shape, for φ = 1
    of_coefficients: np.ndarray  # the part of it that the coefficients' errors cause


def leverage(analysis: Analysis) -> np.ndarray:
    """Each row's share of the fit's trace: (n,), or a column for each predictor."""
    study, count = analysis.study, analysis.study.model.n_predictors
    if study.family.serial:
        return study.in_place(_serial_leverage(analysis), 0)
    if isinstance(study.family, PartialLikelihood):
        return study.in_place(_partial_influence(analysis)[0], 0)
    each = [np.sum(rows.information * rows.of_coefficients, 2) for rows in _blocks(analysis)]
    of_predictors, of_params = np.split(np.vstack(each).T, [count])
    of_predictors[0] += of_params.sum(axis=0)
    return study.in_place(by_row(of_predictors), 0)


def greatest_leverage(analysis: Analysis) -> float:
    """Roughly, from each predictor's own weights alone, which needs nothing to be compiled."""
    posterior, table = analysis.posterior, analysis.study.rows.table
    root, weights = posterior.unreported_root, posterior.design.weights
    return max(
        np.max(weights[:, rows] * np.sum(posterior.model.evaluate(take(table, rows), root) ** 2, 2))
        for rows in blocks(weights.shape[1], BLOCK_ROWS)
    )


def cooks_distance(analysis: Analysis) -> np.ndarray:
    """The squared change in the coefficients, in standard errors, for each df of the fit."""
    study, posterior = analysis.study, analysis.posterior
    if study.family.serial:
        innovations = analysis.filter.apply(study.rows.y - analysis.solution.eta[0])
        hat = _serial_leverage(analysis)
        squares = innovations**2 * hat / (1 - hat) ** 2
    elif isinstance(study.family, PartialLikelihood):
        squares = _partial_influence(analysis)[1]
    else:
        squares = np.concatenate([_squared_change(rows) for rows in _blocks(analysis)])
    with np.errstate(invalid="ignore", divide="ignore"):  # an exact fit has a scale of 0
        return study.in_place(squares / (posterior.scale * posterior.edf.sum()), 0)


def _squared_change(rows: _Rows) -> np.ndarray:
    """Of one Newton step without each row, by the Woodbury identity."""
    left = np.eye(rows.score.shape[1]) - rows.information @ rows.covariance
    pull = np.linalg.pinv(left) @ rows.score[..., None]
    return (pull.mT @ rows.of_coefficients @ pull)[:, 0, 0]


def _root(analysis: Analysis) -> np.ndarray:
    """The covariance factor for φ = 1, without the directions that a shape holds still."""
    posterior = analysis.posterior
    held = posterior.held[:, : len(posterior.design.gram)]
    fixed = held @ posterior.design.root[: held.shape[1]]
    fixed = fixed.T @ dense.pseudo_inverse_root(fixed @ fixed.T)  # type: ignore[arg-type]
    return posterior.design.root - posterior.design.root @ fixed @ fixed.T


def _blocks(analysis: Analysis) -> Iterator[_Rows]:
    posterior, table, root = analysis.posterior, analysis.study.rows.table, _root(analysis)
    score, information = _derivatives(analysis)
    size, count = posterior.layout.design.free.size, posterior.model.n_predictors
    of_model, of_params = posterior.layout.to_model(root[:size]), root[size:]
    of_params = of_params[: score.shape[1] - count]
    # The parameters' covariance if the coefficients were known; 0 for those that are held.
    is_free = of_params.any(axis=1)
    of_fit = information.sum(axis=0)[count:, count:] * np.outer(is_free, is_free)
    alone = np.pad(dense.pseudo_inverse_root(of_fit), ((count, 0), (0, 0)))
    for rows in blocks(len(score), BLOCK_ROWS):
        some = take(table, rows)
        of_eta = posterior.model.evaluate(some, of_model).swapaxes(0, 1)
        factor = np.hstack([of_eta, np.broadcast_to(of_params, (len(of_eta), *of_params.shape))])
        covariance, each = factor @ factor.mT, np.arange(count)
        covariance[:, each, each] += posterior.uncertainty.own_variances(some).T
        yield _Rows(score[rows], information[rows], covariance, covariance - alone @ alone.T)


def _derivatives(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """`_Rows.score` and `_Rows.information`; the expected information has no parameters."""
    study, solution, weights = analysis.study, analysis.solution, analysis.posterior.design.weights
    count, (_, y, prior) = len(weights), study.rows
    with_params = solution.theta.size > 0 and not uses_expected(study.family)
    if count == 1 and not with_params:
        return solution.score.T, weights.T[..., None]
    rows = padded_rows(len(y))
    data = pad_rows(y, rows), pad_rows(prior, rows, zero=True), pad_rows(solution.eta.T, rows).T
    derivatives = run_compiled(_row_derivatives, study.family, *data, solution.theta)
    score, information = (np.array(part[: len(y)]) for part in derivatives)
    information[:, np.arange(count), np.arange(count)] = weights.T  # with any weak prior's
    kept = slice(None if with_params else count)
    return score[:, kept], information[:, kept, kept]


@quick_jit
def _row_derivatives(
    family: Family, y: Array, weights: Array, eta: Array, theta: Array
) -> tuple[Array, Array]:
    data = family.refresh(family.prepare(y, weights)._replace(precision=weights), eta, theta)
    expansion = family.expand(data, eta, theta, uses_expected(family))

    def half_losses(theta: Array) -> Array:
        return family.loss(data, eta, family.unflatten(theta)) / 2

    slopes, curvatures = jax.jacfwd(half_losses), jax.jacfwd(jax.jacfwd(half_losses))
    of_eta, cross = (part.transpose(2, 0, 1) for part in (expansion.weights, expansion.cross))
    information = jnp.block([[of_eta, cross.mT], [cross, curvatures(theta)]])
    return jnp.hstack([expansion.score.T, -slopes(theta)]), information


def _serial_leverage(analysis: Analysis) -> np.ndarray:
    """The leverage of each row's innovation, in a model with serial errors."""
    posterior, table, filter = analysis.posterior, analysis.study.rows.table, analysis.filter
    factor = posterior.model.evaluate(table, posterior.unreported_root)[0]
    hat = np.sum(filter.apply(factor) ** 2, 1)
    if own := posterior.uncertainty.own:
        rows = own.rows(posterior.model, table)
        carried = rows[filter.previous].multiply(filter.carried[:, None])
        hat += own.variances((rows.multiply(filter.own[:, None]) - carried).tocsr())
    return hat


def _partial_influence(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Each row's leverage, and the squared change in the coefficients that its score gives."""
    posterior, solution = analysis.posterior, analysis.solution
    table, y, weights = analysis.study.rows
    family, root = analysis.study.family, posterior.layout.to_model(_root(analysis))
    assert isinstance(family, PartialLikelihood)
    factor = posterior.model.evaluate(table, root[:, root.any(axis=0)])[0]
    hat, squares = run_compiled(_summed_influence, family, y, weights, solution.eta, factor.T)
    expected_events = weights * y[:, family.event] - solution.score[0]
    of_weak_prior = np.maximum(posterior.design.weights[0] - expected_events, 0)
    return hat + of_weak_prior * np.sum(factor**2, 1), squares


@quick_jit
def _summed_influence(
    family: PartialLikelihood, y: Array, weights: Array, eta: Array, directions: Array
) -> tuple[Array, Array]:
    data = family.prepare(y, weights)
    information, score = jax.lax.map(lambda each: family.influence(data, eta, each), directions)
    return information.sum(0), (score**2).sum(0)
