"""The sums over the rows that inference needs, taken once where a fit ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Expansion, Family
from jaxgam.fitting import separation
from jaxgam.fitting.design import Design
from jaxgam.fitting.direct import Direct, Information
from jaxgam.fitting.inputs import Inputs, refreshed, set_up
from jaxgam.fitting.local_scoring import run_loop
from jaxgam.fitting.state import Point, Problem, Settings, State, Status


class Equations(NamedTuple):
    """The normal equations about ``coef``, in the design's p coefficients and r parameters."""

    coef: Array
    gram: Array  # XᵀWX, over every column
    gradient: Array  # XᵀW (z − X coef)
    cross: Array  # (r, p): the information between the parameters and the coefficients
    param_gradient: Array  # (r,): that information, times what X coef leaves of the predictors
    param_weights: Array  # (r, r)
    weights: Array  # (K, n)
    pearson: Array
    observations: Array


class Sums(NamedTuple):
    equations: Equations
    own_grams: Array | None  # the smoothers' blocks of XᵀWX at the loop's weights, if those differ
    totals: Array  # of each column, with the prior weights


def uses_expected(family: Family) -> bool:
    """Whether inference is from the expected information, in which the parameters stand apart."""
    return family.has_expected and family.information != "observed"


def equations(design: Design, family: Family, inputs: Inputs, eta: Array | None) -> Equations:
    """The equations of a finished fit, on any design for the direct solver.

    ``inputs`` holds its final parameters as the start. The start's coefficients
    need not give ``eta``, the final predictors of shape (K, n); it is None if they do.
    """
    with jax.default_matmul_precision("highest"):
        problem, point = set_up(design, family, inputs)
        left = None if eta is None else eta - point.eta
        point = point if eta is None else point._replace(eta=eta)
        problem = refreshed(problem, point, inputs.separated)
        return _equations(problem, point, Information(problem), left)


def fit_with_equations(
    design: Design, family: Family, inputs: Inputs, max_iter: int, settings: Settings
) -> tuple[State, Sums]:
    """The loop and then its sums, in one program. Every smoother must have a Gram matrix."""
    direct = Direct(settings) if design.solver == "direct" else None
    state, problem, memory = run_loop(design, family, inputs, max_iter, settings, direct)
    with jax.default_matmul_precision("highest"):
        information = direct.information if direct else Information(problem)
        eta, weights = (one.reshape(design.rows, -1).T for one in (state.eta, state.weights))
        point = Point(state.coef, family.flatten(state.params, eta.dtype), state.lam, eta)
        problem = refreshed(problem, point, state.status == Status.SEPARATED)
        # Where the last iteration's Gram matrix is as good as bins allow, no other is made.
        kept = memory.gram if design.binned and family.canonical else None
        same = family.canonical or (family.rowwise and uses_expected(family) == settings.expected)
        return state, Sums(
            _equations(problem, point, information, None, kept),
            None if same else design.own_grams(weights),
            design.transpose(jnp.broadcast_to(inputs.weights, eta.shape)),
        )


def _equations(
    problem: Problem,
    point: Point,
    information: Information,
    left: Array | None,
    gram: Array | None = None,
) -> Equations:
    """``left`` is what the point's coefficients leave of its predictors, if anything."""
    design, expected = problem.design, uses_expected(problem.family)
    expansion = separation.expand(problem, point.eta, point.theta, expected)
    residual, param_gradient = expansion.score, jnp.zeros_like(point.theta)
    cross = jnp.zeros((point.theta.size, point.coef.size), point.coef.dtype)
    if left is not None:
        residual += _weighted(problem, point, expansion, left)
    if point.theta.size and not expected:
        cross = jax.vmap(design.transpose)(expansion.cross)
        if left is not None:
            param_gradient = jnp.tensordot(expansion.cross, left, 2)
    weights = expansion.own_weights
    pearson = expansion.score**2 / jnp.where(weights > 0, weights, jnp.inf)
    return Equations(
        point.coef,
        information(problem, point, expansion.weights) if gram is None else gram,
        design.transpose(residual),
        cross,
        param_gradient,
        expansion.param_weights,
        weights,
        jnp.sum(expansion.loss if problem.family.serial else pearson),
        problem.observations,
    )


def _weighted(problem: Problem, point: Point, expansion: Expansion, values: Array) -> Array:
    """``W values``, with the ties between rows where the family has them."""
    if problem.family.rowwise:
        return jnp.sum(expansion.weights * values, 1)
    params = problem.family.unflatten(point.theta)
    slope = jax.grad(lambda eta: jnp.sum(problem.family.loss(problem.data, eta, params)) / 2)
    product = jax.jvp(slope, (point.eta,), (values,))[1]
    return product if problem.prior is None else product + problem.prior * values
