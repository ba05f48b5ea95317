"""Derivatives of a converged fit, by the implicit function theorem.

Reverse mode cannot pass through the loop, and need not: the solution makes the estimating
equations zero, and that alone fixes how it moves with anything in them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from jaxgam.families.base import Family
from jaxgam.fitting import local_scoring as loop
from jaxgam.fitting import safeguards, separation
from jaxgam.fitting.backfit import Lines, Sweeper
from jaxgam.fitting.design import Design
from jaxgam.fitting.inputs import Inputs, Start, refreshed, set_up
from jaxgam.fitting.state import Point, Problem, Settings, State, Status
from jaxgam.linalg.dense import epsilon

Linear = Callable[[Array], Array]


def differentiable(
    design: Design, family: Family, inputs: Inputs, max_iter: int | Array, settings: Settings
) -> State:
    """`local_scoring`, with derivatives. A lam that the fit chose is held where it is."""
    size = design.free.size
    flat = jnp.concatenate([inputs.start.coef, inputs.start.theta])

    def run(_: Any, flat: Array) -> tuple[Array, tuple[Array, ...]]:
        state = loop.local_scoring(design, family, inputs, max_iter, settings)
        flat = jnp.concatenate([state.coef, family.flatten(state.params, flat.dtype)])
        return flat, (state.lam, state.status.astype(flat.dtype), state.n_iter.astype(flat.dtype))

    # With a function that does not depend on anything, the loop's results have no derivative.
    flat, (lam, status, n_iter) = lax.custom_root(lambda x: x, 0 * flat, run, lambda _, y: y, True)
    lam = jnp.where(jnp.isnan(inputs.lam), lam, inputs.lam)
    inputs = inputs._replace(lam=lam, warm=jnp.ones((), bool))

    def at(flat: Array) -> tuple[Problem, Point]:
        start = Start(flat[:size], flat[size:], lam)
        return set_up(design, family, inputs._replace(start=start))

    def equations(flat: Array) -> Array:
        return _equations(*at(flat), settings, status == Status.SEPARATED)

    solve = _solve_dense if design.solver == "direct" else _solve_iteratively
    with jax.default_matmul_precision("highest"):
        flat = lax.custom_root(equations, flat, lambda _, flat: flat, solve)
        state = loop.conclude(*at(flat), settings, status.astype(int), n_iter.astype(int))
    return state._replace(lam=lam)


def _equations(problem: Problem, point: Point, settings: Settings, separated: Array) -> Array:
    """What is zero at the solution: the penalized score, or the change made by one sweep."""
    design, family = problem.design, problem.family
    problem = refreshed(problem, point, separated)
    expansion = separation.expand(problem, point.eta, point.theta, settings.expected)
    if design.solver == "direct":
        score = design.transpose(expansion.score) - point.lam @ design.penalty * point.coef
        return jnp.concatenate([jnp.where(design.free, score, -point.coef), expansion.param_score])
    if not family.concave:
        expansion = safeguards.positive(expansion, problem.data.weights)
    lines = Lines(design, settings.modified, point.coef.dtype)
    nothing = jnp.zeros(point.coef.size + point.theta.size, point.coef.dtype)
    sweeper = Sweeper(design, lines, expansion, point.lam)
    return sweeper.sweep(point.coef, nothing, expansion.score)[0]


def _solve_dense(jacobian: Linear, rhs: Array) -> Array:
    matrix = lax.map(jacobian, jnp.eye(rhs.size, dtype=rhs.dtype), batch_size=16).T
    scale = lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + epsilon(rhs) ** 2)
    return scale * jnp.linalg.solve(matrix * jnp.outer(scale, scale), scale * rhs)


def _solve_iteratively(jacobian: Linear, rhs: Array) -> Array:
    def solve(operator: Linear, rhs: Array) -> Array:
        tolerance = epsilon(rhs) ** 0.6
        return gmres(
            operator, rhs, tol=tolerance, restart=60, maxiter=20, solve_method="incremental"
        )[0]

    return lax.custom_linear_solve(jacobian, rhs, solve, solve)
