"""The direct solver's step in the family's parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Expansion
from jaxgam.fitting import selection, separation
from jaxgam.fitting.state import Point, Problem
from jaxgam.linalg import dense

# Parameters are mostly logarithms, so a longer step is believed only on a steep slope.
MAX_PARAM_STEP, FLAT_SLOPE = 3, 1e3
MAX_SERIAL_STEP = 1.0  # a correlation that is thrown far has no slope to come back by
LEAST_BEND = 1.0  # of the deviance in it, where Newton's step would otherwise be wild
LIMIT_SHARE, LIMIT_GAIN = 0.04, 2e-3  # so long a step, for so little deviance, is towards a limit
PARAM_SHARE = 0.25  # of its size, by which one that is too large to be a logarithm may move
MOST_TILT = 10  # of the deviance, that a step of a user's parameters may give up for the tilt
MOST_SEPARATED_SHIFT = 0.25  # about the most that REML moves a parameter, under the weak prior
BINNED_SLACK = 0.1  # of a parameter's curvature: the most that binned products can mislead by
SECANT_GROWTH = 3  # of its step, from one iteration to the next


class Secant(NamedTuple):
    """Where a serial family's one parameter last was."""

    theta: Array
    gradient: Array  # for φ = 1


class ParamStep(NamedTuple):
    """The fields of a `Step` that the family's parameters change, or add to."""

    coef: Array
    theta: Array
    decrement: Any
    slope: Any
    rises: Any
    secant: Secant | None = None


def no_secant(problem: Problem, point: Point) -> Secant | None:
    if not (problem.family.serial and point.theta.size):
        return None
    return Secant(point.theta, jnp.nan * point.theta)


def by_secant(
    problem: Problem,
    point: Point,
    floor: Array,
    solve: Callable[[Array], Array],
    change: Array,
    memory: selection.Memory | None,
    last: Secant,
) -> ParamStep:
    """Extend a step to a serial family's correlation; ``point`` has the step's lam.

    It and a trend's lam make up for each other, so Newton's step, which holds lam still, is far too
    short. But the coefficients and lam are each time at their best for the correlation. So the
    criterion's slope is a function of that alone, whose root a secant finds.
    """
    design, coef = problem.design, point.coef + change
    refit = problem.family.expand(problem.data, point.eta + design.evaluate(change), point.theta)
    cross = jnp.where(design.free, design.transpose(refit.cross[0]), 0)
    response, penalty = solve(cross), point.lam @ design.penalty
    spare = jnp.maximum(problem.observations - jnp.sum(design.free & (penalty == 0)), 1)
    scale = (jnp.sum(refit.loss) + (penalty * design.bent(coef)) @ coef + floor) / spare
    gradient = refit.param_score / scale - (memory.theta_tilt / 2 if memory else 0)
    curvature = jnp.abs(refit.param_weights[0] - cross @ response) / scale
    newton = gradient / jnp.maximum(curvature, LEAST_BEND)

    moved = point.theta - last.theta
    bend = (last.gradient - gradient) / moved
    longest = jnp.clip(SECANT_GROWTH * jnp.abs(moved), jnp.abs(newton), MAX_SERIAL_STEP)
    step = jnp.clip(jnp.where(bend > 0, gradient / bend, jnp.sign(gradient)), -longest, longest)
    secant = Secant(point.theta, gradient)
    return ParamStep(change - response * step, step, scale * gradient @ newton, 0, False, secant)


def with_params(
    problem: Problem,
    point: Point,
    expansion: Expansion,
    solve: Callable[[Array], Array],
    change: Array,
    memory: selection.Memory | None,
) -> ParamStep:
    """Extend a step to the family's parameters, by eliminating the coefficients.

    Under REML the parameters also answer to ``log det H``, which corrects them for the
    degrees of freedom that the terms use.
    """
    design = problem.design
    cross = jnp.where(design.free, jax.vmap(design.transpose)(expansion.cross), 0)
    response = solve(cross.T)
    tilt = (memory.theta_tilt - memory.tilt @ response) / 2 if memory else 0 * expansion.param_score
    if problem.prior is not None:
        # With a handful of events, REML would reward any dispersion that makes the weights vanish.
        most = MOST_SEPARATED_SHIFT * jnp.abs(jnp.diagonal(expansion.param_weights))
        tilt = jnp.where(separation.in_force(problem), jnp.clip(tilt, -most, most), tilt)
    gradient = expansion.param_score - tilt - cross @ change
    curvature = expansion.param_weights - cross @ response
    if problem.constant_response is not None:
        gradient = jnp.where(problem.constant_response, 0, gradient)
    if problem.family.is_users:
        moving = ~_at_limit(point.theta, gradient, jnp.diagonal(curvature))
        gradient = jnp.where(moving, gradient, 0)
        curvature = jnp.where(moving & moving[:, None], curvature, jnp.diag(~moving))
    step = dense.absolute_solve(curvature, gradient)
    decrement = gradient @ step
    step = bound_params(step, gradient, point.theta)
    rises: Any = False
    slope = tilt @ step
    if problem.family.is_users:
        slope = jnp.maximum(slope, -MOST_TILT / 2)
        own = jnp.abs(jnp.diagonal(expansion.param_weights))
        slack = (BINNED_SLACK if design.binned else dense.epsilon(own) ** 0.4) * own
        rises = jnp.isnan(dense.cholesky(curvature, slack)[-1, -1])
    return ParamStep(change - response @ step, step, decrement, slope, rises)


def _at_limit(theta: Array, gradient: Array, curvature: Array) -> Array:
    """Which parameters are on their way to infinity with next to nothing left to gain.

    They stop, since further out a user's formula may cancel to noise.
    """
    outward = (jnp.abs(theta) > MAX_PARAM_STEP) & (gradient * theta > 0)
    step = jnp.abs(gradient / curvature)
    return outward & (step > LIMIT_SHARE * jnp.abs(theta)) & (jnp.abs(gradient) * step < LIMIT_GAIN)


def bound_params(step: Array, gradient: Array, theta: Array) -> Array:
    """Shorten a step that is long although the likelihood is nearly flat along it."""
    longest = jnp.max(jnp.abs(step) / jnp.maximum(MAX_PARAM_STEP, PARAM_SHARE * jnp.abs(theta)))
    is_flat = gradient @ step < FLAT_SLOPE * MAX_PARAM_STEP * longest
    return step / jnp.where(is_flat, jnp.maximum(longest, 1), 1)
