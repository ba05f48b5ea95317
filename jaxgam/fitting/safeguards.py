"""What keeps local scoring on course where Newton's method alone would not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxgam.families.base import Expansion
from jaxgam.fitting import separation
from jaxgam.fitting.saddles import constant_curvature
from jaxgam.fitting.state import Problem, Settings, Solver, Step
from jaxgam.linalg import dense

# A step cut to less than `POOR_STEP` shows that the true curvature misleads here. So many
# iterations then use a positive one, as do the first from a constant.
POOR_STEP, GUARDED_AFTER_POOR_STEP, GUARDED_AT_START = 0.2, 3, 2
FULL_STEP = 0.4  # after a step halved more than once, the weights are unfit for choosing lam
LEAST_CURVATURE = 0.02  # in any direction of a guarded step, with a unit diagonal
# REML rewards a Hessian that is nearly singular, which a user's likelihood may offer. After so many
# iterations it no longer sees how the weights move; after so many more, lam stays where it is.
UNTILTED_AFTER, HELD_AFTER = 50, 90
NEAR_ZERO = 4e-3  # or less, for a predictor that is small in every row
PATIENCE = 12  # iterations without progress, after which nonlinear smoothers are cycling


class Progress(NamedTuple):
    """How the recent iterations went."""

    full_step: Array  # the last step was taken nearly whole
    guarded: Array  # iterations still to take with weights made positive
    best: Array  # the least decrement so far
    since_best: Array
    solved: Array  # the last iteration found the equations solved


def start(warm: Array, dtype: DTypeLike) -> Progress:
    zero = jnp.zeros((), jnp.int32)
    return Progress(
        full_step=jnp.asarray(warm),  # a constant is too poor a fit to choose smoothness at
        guarded=jnp.where(warm, zero, zero + GUARDED_AT_START),
        best=jnp.asarray(jnp.inf, dtype),
        since_best=zero,
        solved=jnp.zeros((), bool),
    )


def record(
    progress: Progress, step: Step, length: Array, is_solved: Array, may_retry: Array
) -> Progress:
    """The progress after one more step."""
    misled, improved = may_retry & (length < POOR_STEP), step.decrement < progress.best / 2
    # Only the true curvature can tell a maximum from a saddle.
    still_guarded = jnp.where(is_solved, 0, jnp.maximum(progress.guarded - 1, 0))
    return Progress(
        full_step=(length > FULL_STEP) | is_solved,
        guarded=jnp.where(misled, GUARDED_AFTER_POOR_STEP, still_guarded),
        best=jnp.where(improved, step.decrement, progress.best),
        since_best=jnp.where(improved, 0, progress.since_best + 1),
        solved=is_solved,
    )


def curvature(
    problem: Problem, solver: Solver, settings: Settings, exact: Expansion, progress: Progress
) -> tuple[Expansion, Array]:
    """The expansion to step by, and whether a safer one remains to try if that step fails."""
    family = problem.family
    always_positive = family.concave or (settings.expected and not exact.param_score.size)
    if always_positive or not solver.searches:
        return exact, jnp.zeros((), bool)
    guarded = (progress.guarded > 0) | (not solver.exact_curvature)
    safe = positive(exact, problem.data.weights)
    if family.is_users and solver.exact_curvature and len(exact.score) + len(exact.cross) > 1:
        safe = _correlated(safe, exact, problem.data.weights)
    return jax.tree.map(lambda a, b: jnp.where(guarded, a, b), safe, exact), ~guarded


def positive(expansion: Expansion, prior: Array) -> Expansion:
    """The expansion with a curvature that is certainly positive, and the same score.

    A row whose second derivative is not positive gets its squared score instead, and the
    cross derivatives are dropped. The fixed point depends on the score alone.
    """
    own = expansion.own_weights
    fallback = jnp.maximum(-own, expansion.score**2 / jnp.where(prior > 0, prior, 1))
    own = jnp.where(own > 0, own, fallback)
    diagonal = jnp.abs(jnp.diagonal(expansion.param_weights))
    return expansion._replace(
        weights=separation.as_matrices(own),
        cross=jnp.zeros_like(expansion.cross),
        param_weights=jnp.diag(diagonal),
    )


def _correlated(safe: Expansion, exact: Expansion, prior: Array) -> Expansion:
    """Positive curvatures, tied in every row as the predictors and parameters are on the whole.

    Without the ties, steps zigzag where a scale and a shape can make up for each other.
    """
    whole, count = constant_curvature(exact), len(exact.score)
    values, vectors = dense.eigh(_unit_diagonal(whole))
    ties = _unit_diagonal(vectors * (jnp.abs(values) + LEAST_CURVATURE) @ vectors.T)
    ties = jnp.where(jnp.isfinite(ties), ties, jnp.eye(len(ties), dtype=ties.dtype))
    roots, param_roots = jnp.sqrt(safe.own_weights), jnp.sqrt(jnp.diagonal(safe.param_weights))
    in_rows = jnp.outer(param_roots, jnp.sqrt(prior / jnp.sum(prior)))
    return safe._replace(
        weights=ties[:count, :count, None] * roots * roots[:, None],
        cross=ties[count:, :count, None] * roots * in_rows[:, None],
        param_weights=ties[count:, count:] * jnp.outer(param_roots, param_roots),
    )


def _unit_diagonal(matrix: Array) -> Array:
    unit = lax.rsqrt(jnp.abs(jnp.diagonal(matrix)))
    return matrix * jnp.outer(unit, unit)


def clear_of_zero(eta: Array) -> Array:
    """For each row, 1 unless some predictor is very near 0, where it falls smoothly to 0.

    A shape such as Box and Cox's makes a formula 0 / 0 there, and its third derivatives noise.
    """
    near = NEAR_ZERO * jnp.minimum(1, 10 * jnp.mean(jnp.abs(eta), 1, keepdims=True))
    return jnp.prod(1 / (1 + jnp.where(near > 0, near / eta, 0) ** 4), 0)


def holds_lam(problem: Problem, iteration: Array) -> Array:
    """Whether lam has had its iterations, and now stays where it is."""
    held = separation.holds_lam(problem, iteration)
    return held | (iteration >= HELD_AFTER) if problem.family.is_users else held


def damped(problem: Problem, progress: Progress, length: Array) -> Array:
    """The length to take. Shorter steps settle some cycles, and end the rest near their centre."""
    return length / (1 + progress.since_best // 2) if problem.design.may_cycle else length


def cycles(problem: Problem, progress: Progress) -> Array:
    return (progress.since_best >= PATIENCE) & problem.design.may_cycle
