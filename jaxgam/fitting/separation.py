"""Noticing that a likelihood has no optimum, and the weak prior that then gives it one.

Where the terms can single out rows of one class, or with no events, their predictors run to
infinity. The prior is on the predictors, not on coefficients, so it serves every smoother and
does not depend on the coding. With d a row's distance from the constant model, it adds

    m × the mean over the rows of  TAIL² log(1 + d² / TAIL²) / SPREAD²

to the deviance, as m more rows would. With m = 1 and near 0, that is a normal prior of standard
deviation `SPREAD` on each standardised coefficient. Their variances add up in the predictor, so m
grows with the number of terms. The prior's heavy tails keep a far outlier in x from shrinking
the rest. Each iteration bounds it by a parabola, which is a little more weight on every row.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgam.families.base import Expansion, Family, floats
from jaxgam.families.resistant import base_of, with_base
from jaxgam.fitting.state import Problem, Step

SPREAD = 4.0
TAIL = 10.0
FEW_TERMS, ROWS_PER_TERM = 4, 0.5  # the prior is worth one row, and this much for each further term

# A row is lost when its weight has vanished and its standard error dwarfs its distance.
FAINT, HOPELESS = 1e-4, 10.0
# Where smoothness follows the weights it feeds the run, so that less evidence is waited for.
VANISHED, FAR, DOUBTFUL = 1e-10, 15.0, 0.5
ABSURD, MANY = 50.0, 0.05  # a distance that may suit an outlier, but not this share of the rows
LATE = 25  # iterations, by which a fit that has an optimum has nearly always found it
# Even with the prior, REML is too flat to settle, so lam is held after this many iterations.
TUNINGS = 12
NO_INFORMATION = 1e-6  # of a parameter that a constant response would drive to infinity


def with_prior_rows(family: Family, n_terms: int) -> Family:
    """The family with m, the rows that the prior is worth beside so many terms, as a constant."""
    base, rows = base_of(family), 1 + ROWS_PER_TERM * max(n_terms - FEW_TERMS, 0)
    constants = {**getattr(base, "constants", {}), "prior_rows": floats(rows)}
    return with_base(family, base.replace(constants=constants))


def _distance(problem: Problem, eta: Array) -> Array:
    distance, weights = eta - problem.origin, problem.data.weights
    if not problem.family.has_intercept:
        distance -= (distance @ weights / jnp.sum(weights))[:, None]
    return jnp.where(weights > 0, distance, 0)


def prior_weights(problem: Problem, eta: Array, active: ArrayLike) -> Array:
    """The curvature, of shape (K, n), of the parabola that touches the prior at ``eta``."""
    rows = getattr(base_of(problem.family), "constants", {}).get("prior_rows", 1)
    share = rows * problem.data.weights / jnp.sum(problem.data.weights)
    return jnp.where(active, share / SPREAD**2 / (1 + (_distance(problem, eta) / TAIL) ** 2), 0)


def in_force(problem: Problem) -> Array:
    """Whether the prior is being applied."""
    return jnp.zeros((), bool) if problem.prior is None else jnp.any(problem.prior > 0)


def holds_lam(problem: Problem, iteration: Array) -> Array:
    """Whether lam has had its iterations under the prior, and now stays where it is."""
    return in_force(problem) & (iteration >= TUNINGS)


def _pull(problem: Problem, prior: Array, eta: Array) -> Array:
    """Half the derivative of the prior's deviance."""
    pull, weights = prior * _distance(problem, eta), problem.data.weights
    if not problem.family.has_intercept:
        pull -= jnp.sum(pull, 1, keepdims=True) * weights / jnp.sum(weights)
    return pull


def as_matrices(weights: Array) -> Array:
    """Each predictor's own weights, of shape (K, n), as diagonal matrices (K, K, n)."""
    return jnp.eye(len(weights), dtype=weights.dtype)[..., None] * weights


def expand(
    problem: Problem, eta: Array, theta: Array, expected: bool, held: bool = False
) -> Expansion:
    """The family's score and weights with the prior's added; the loss stays the likelihood's."""
    expansion = problem.family.expand(problem.data, eta, theta, expected, held)
    if problem.constant_response is not None:
        expansion = _holding_params(expansion, theta, problem.constant_response)
    if problem.prior is None:
        return expansion
    return expansion._replace(
        score=expansion.score - _pull(problem, problem.prior, eta),
        weights=expansion.weights + as_matrices(problem.prior),
    )


def _holding_params(expansion: Expansion, theta: Array, holds: Array) -> Expansion:
    """If it ``holds``, the parameters stay where they are, and have next to no information."""
    untold = NO_INFORMATION * jnp.eye(theta.size, dtype=theta.dtype)
    return expansion._replace(
        param_score=jnp.where(holds, lax.stop_gradient(theta) - theta, expansion.param_score),
        cross=jnp.where(holds, 0, expansion.cross),
        param_weights=jnp.where(holds, untold, expansion.param_weights),
    )


def along_step(problem: Problem, eta: Array, step: Step) -> Step:
    """The step, with the prior counted in how the penalty changes along it."""
    if problem.prior is None:
        return step
    return step._replace(
        slope=step.slope + jnp.sum(_pull(problem, problem.prior, eta) * step.eta),
        curvature=step.curvature + jnp.sum(problem.prior * step.eta**2),
    )


def runs_away(
    problem: Problem,
    eta: Array,
    weights: Array,
    step: Step,
    stopping: Array,
    iteration: Array,
    adaptive: bool,
) -> Array:
    """Whether some rows' predictors are on their way to infinity.

    An extreme fitted value is no evidence alone, as a strong effect gives those too. But no
    step can move a row by more than its standard error times the root of the decrement, so
    each step bounds that error from below. ``adaptive`` says that lam depends on the weights.
    """
    live = problem.data.weights > 0
    information = jnp.abs(weights) / jnp.where(live, problem.data.weights, 1)
    distance = jnp.abs(_distance(problem, eta))
    move, unit = jnp.abs(step.eta), jnp.sqrt(jnp.abs(step.decrement))
    # A step that is only rounding error says nothing, and a run moves by about 1 at a time.
    moving = move > 1e-3
    lost = stopping & (information < FAINT) & moving & (move > HOPELESS * (1 + distance) * unit)
    doubtful = iteration >= 2 * LATE
    if adaptive:
        doubtful = (moving & (move > DOUBTFUL * distance * unit)) | (iteration >= LATE)
        absurd = jnp.sum(distance > ABSURD) > MANY * jnp.sum(live)
        doubtful |= absurd
    # A Tweedie's weights fall so slowly that its mean may underflow before they vanish.
    vanished = information < jnp.where(distance > ABSURD, FAINT, VANISHED)
    lost |= vanished & (distance > FAR) & doubtful
    return jnp.any(live & lost)
