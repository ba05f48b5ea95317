"""Leaving a point where a user's likelihood is level, but not at a maximum.

Such points come from symmetry: a mixture whose parts are equal, a skew of 0, a parameter that
is squared. They show in the curvature of the intercepts and the parameters, which no penalty
touches, so the same small check serves every solver.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.families.base import Expansion, by_row
from jaxgam.fitting.state import Point, Problem
from jaxgam.linalg import dense

WEAK_CURVATURE = 0.05  # with a unit diagonal; below this, third derivatives may matter
FARTHEST = 3
PATIENCE = 8  # iterations, after which a curvature that is not positive is looked into
TERM_ERRORS = 8  # in units of the precision, that the largest term of a sum may hold
LEAST_GAIN = 1e-6  # in deviance
# The steps to try, in standard deviations of what one row tells.
LENGTHS = np.outer([1, -1], 2.0 ** np.arange(-8, 1)).ravel()


def constant_curvature(expansion: Expansion) -> Array:
    """Minus the second derivatives in each predictor's intercept, and then in the parameters."""
    cross = jnp.sum(expansion.cross, -1)
    return jnp.block([[jnp.sum(expansion.weights, -1), cross.T], [cross, expansion.param_weights]])


def leave(
    problem: Problem, point: Point, expansion: Expansion, stuck: Array, slack: Array
) -> tuple[Point, Array]:
    """The best point along the least curved direction, and whether that is another point.

    It looks only if the loop is ``stuck`` here. ``slack`` is the rounding error of the deviance.
    """
    count, family, data = len(point.eta), problem.family, problem.data
    curvature = constant_curvature(expansion)
    diagonal = jnp.abs(jnp.diagonal(curvature))
    # Where there is no curvature, the size of the value says how far a step may go.
    sizes = 1 + jnp.abs(jnp.append(jnp.mean(point.eta, 1), point.theta))
    unit = lax.rsqrt(jnp.maximum(diagonal, problem.observations / (FARTHEST * sizes) ** 2))
    values, vectors = dense.eigh(curvature * jnp.outer(unit, unit))
    direction = unit * vectors[:, 0] * jnp.sqrt(problem.observations)
    # REML leaves a slope in the parameters, and what that gains is no sign of a saddle.
    slope = 2 * direction @ jnp.append(jnp.sum(expansion.score, 1), expansion.param_score)

    def moved(length: Array) -> Point:
        level, theta = jnp.split(length * direction, [count])
        coef = point.coef + level @ problem.design.constant
        return Point(coef, point.theta + theta, point.lam, point.eta + level[:, None])

    def gain(length: Array) -> Array:
        _, theta, _, eta = moved(length)
        logliks, largest = family.over_rows(
            family._loglik.with_largest_term, data, family.unflatten(theta), by_row(data.valid(eta))
        )
        # Far out, a formula may cancel to noise, which is no gain.
        logliks = logliks.astype(eta.dtype) - TERM_ERRORS * dense.epsilon(eta) * largest
        fall = jnp.sum(expansion.loss + 2 * data.weights * logliks.astype(eta.dtype))
        return jnp.where(jnp.isfinite(fall), fall - jnp.maximum(length * slope, 0), 0)

    lengths = LENGTHS.astype(point.coef.dtype)
    gains = lax.cond(
        stuck & (values[0] < WEAK_CURVATURE),
        lambda: lax.map(gain, lengths),
        lambda: jnp.zeros_like(lengths),
    )
    leaves = jnp.max(gains) > LEAST_GAIN + slack
    return moved(jnp.asarray(lengths)[jnp.argmax(gains)]), leaves
