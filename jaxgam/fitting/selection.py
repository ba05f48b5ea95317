"""Smoothness for all the terms together, by Newton's method in ``log lam``.

Each iteration of local scoring searches on its own working problem, where a trial costs
one p × p factorisation and no pass over the rows. The gradient includes how the weights
move with lam, so the loop's fixed point is the optimum of the exact criterion.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.fitting import criteria, separation
from jaxgam.fitting.state import Local, Point, Problem, Settings
from jaxgam.linalg import dense
from jaxgam.smoothers.penalized import lam_bounds, straightening_lam

MAX_TRIALS = 12
MAX_STEP = 4.0
CAUTIOUS_STEP = 2.0  # in log lam, for each iteration in which the weights cannot be relied on

GramAt = Callable[[Array, Array], Array]  # XᵀWX as a function of eta and theta


class Memory(NamedTuple):
    tilt: Array  # (p,): the criterion's derivative in the coefficients, through the weights
    theta_tilt: Array
    move: Array  # (m,): the last iteration's change in log lam
    reach: Array  # (m,): how far the next may go; it shrinks when lam swings to and fro


class Choice(NamedTuple):
    lam: Array
    inverse: Array
    settled: Array
    sensitivity: Array


def start(point: Point) -> Memory:
    zeros = jnp.zeros_like
    return Memory(zeros(point.coef), zeros(point.theta), zeros(point.lam), zeros(point.lam) + 0.6)


def choose(
    settings: Settings,
    problem: Problem,
    point: Point,
    local: Local,
    memory: Memory,
    gram: Array,
    score: Array,
    gram_at: GramAt,
) -> tuple[Choice, Memory]:
    """The best open smoothing parameters for the working problem."""
    design, method = problem.design, settings.method
    eps = dense.epsilon(gram)
    tolerance = max(eps**0.33, 3e-3 if settings.loose or design.binned else 0)
    origin = jnp.log(jnp.where(problem.open, point.lam, 1))
    low, high = _range(problem, gram, origin, memory.reach)
    movable = problem.open & local.trusted

    def slopes_at(lam: Array) -> tuple[Array, criteria.Slopes]:
        penalties = lam[:, None] * design.penalty
        total = jnp.sum(penalties, 0)
        inverse = dense.inverse(dense.cholesky(gram, total + ~design.free))
        change = inverse @ (score - total * point.coef)
        deviance = local.deviance - change @ (2 * score - gram @ change)
        fit = criteria.Working(
            gram,
            inverse,
            penalties,
            point.coef + change,
            jnp.maximum(deviance, eps**0.5 * local.deviance),
            design.free,
            problem.observations,
            None if problem.family.has_scale else local.scale,
            local.floor,
        )
        slopes = criteria.reml(fit) if method == "reml" else criteria.gcv(fit)
        if method == "ocv":
            return inverse, slopes._replace(
                gradient=_ocv_gradient(problem, point, local, fit, gram_at)
            )
        pulls = penalties * fit.coef
        moves = pulls @ inverse
        drift = -moves @ memory.tilt
        shrunk = jnp.sum(moves * pulls, 1) / (pulls @ fit.coef + local.floor)
        return inverse, slopes._replace(
            gradient=slopes.gradient + drift,
            hessian=slopes.hessian + jnp.diag(drift * (1 - 2 * shrunk)),
        )

    def trial(state: tuple) -> tuple:
        count, log_lam, last, radius, _, first_size, _ = state
        lam = jnp.where(movable & (count > 0), jnp.exp(log_lam), point.lam)
        inverse, (gradient, hessian, sensitivity) = slopes_at(lam)
        failed = ~jnp.isfinite(jnp.sum(gradient))
        blocked = jnp.where(gradient < 0, log_lam > high - margin, log_lam < low + margin)
        live = movable & ~blocked & ~failed
        hessian = jnp.where(live & live[:, None], hessian, jnp.eye(len(lam), dtype=lam.dtype))
        step = -dense.absolute_solve(hessian, jnp.where(live, gradient, 0))
        radius = jnp.where(step * last < 0, jnp.minimum(radius, jnp.abs(last) / 2), radius)
        # Towards either end the criterion flattens like exp(−|log lam|), and Newton's step
        # stays at 1 however far there is to go.
        flat = (jnp.abs(step) > 0.85) & (step * last > 0) & (jnp.abs(gradient) < 0.1)
        step = jnp.where(flat, step + 2 * last, jnp.clip(step, -radius, radius))
        step = jnp.where(live, jnp.clip(log_lam + step, low, high) - log_lam, 0)
        step = jnp.where(failed, -last / 2, step)
        size = jnp.max(jnp.abs(step))
        choice = Choice(lam, inverse, (count == 0) & (size < tolerance), sensitivity)
        first_size = jnp.where(count == 0, size, first_size)
        return count + 1, log_lam + step, step, radius, size, first_size, choice

    def unfinished(state: tuple) -> Array:
        count, _, _, _, size, first_size, _ = state
        # The weights will change again, so there is no use in finishing this search.
        enough = jnp.maximum(tolerance, jnp.minimum(first_size / 20, 0.25))
        return (count == 0) | ((count < MAX_TRIALS) & (size >= enough))

    # The bounds drift with the weights; a lam that has reached one need not follow.
    margin = jnp.minimum(1.0, memory.reach / 10)
    zeros, nothing = jnp.zeros_like(origin), jnp.zeros((), gram.dtype)
    blank = Choice(point.lam, gram, jnp.zeros((), bool), gram)
    state = (0, origin, zeros, zeros + MAX_STEP, nothing, nothing, blank)
    choice = lax.while_loop(unfinished, trial, state)[-1]

    move = jnp.log(jnp.where(problem.open, choice.lam, 1)) - origin
    swings = (move * memory.move < 0) & (jnp.abs(move) > jnp.abs(memory.move) / 2)
    swings &= local.iteration > 4
    # The first weights are crude, and a lam sent to infinity on them may never come back.
    growth = jnp.where(local.iteration > 4, 1.2, 2.5)
    reach = jnp.where(swings, jnp.abs(move) / 2, jnp.minimum(growth * memory.reach, 30))
    settled = choice.settled & (local.trusted | ~jnp.any(problem.open))
    return choice._replace(settled=settled), memory._replace(move=move, reach=reach)


def _range(problem: Problem, gram: Array, origin: Array, reach: Array) -> tuple[Array, Array]:
    """The range of ``log lam`` that this iteration may search.

    Weights that can be negative or vanish make the working problem a poor guide far from its
    own lam, and reward a lam that makes it singular. Steps are then short, except where the
    term is as good as a line anyway.
    """
    information, penalty = jnp.diagonal(gram), problem.design.penalty
    low, high = lam_bounds(penalty, information)
    low, high = jnp.maximum(low, origin - reach), jnp.minimum(high, origin + reach)
    family = problem.family
    cautious = separation.in_force(problem) | (not (family.concave or family.has_expected))
    straight = straightening_lam(penalty, information) + CAUTIOUS_STEP
    fall, rise = jnp.minimum(origin, straight) - CAUTIOUS_STEP, origin + CAUTIOUS_STEP
    return (
        jnp.where(cautious, jnp.maximum(low, fall), low),
        jnp.where(cautious & (rise < straight), jnp.minimum(high, rise), high),
    )


def _ocv_gradient(
    problem: Problem, point: Point, local: Local, fit: criteria.Working, gram_at: GramAt
) -> Array:
    """The gradient of the deviance of each row's prediction from the others.

    One Newton step leaves a row out, which is exact for a Gaussian response.
    """
    design, family, data = problem.design, problem.family, problem.data
    both = design.free & design.free[:, None]

    def loss(shift: Array) -> Array:
        coef_change = fit.coef - point.coef - fit.inverse @ (shift @ fit.penalties * fit.coef)
        eta = point.eta + design.evaluate(coef_change)
        total = jnp.exp(shift) @ fit.penalties + ~design.free
        inverse = dense.inverse(dense.cholesky(gram_at(eta, point.theta), total))
        expansion = family.expand(data, eta, point.theta)
        (variance,) = jax.vjp(design.gram, expansion.weights)[1](jnp.where(both, inverse, 0))
        spare = jnp.maximum(1 - expansion.weights[0] * variance[0], 1e-8)
        left_out = eta - expansion.score * variance[0] / spare
        return jnp.sum(family.loss(data, left_out, family.unflatten(point.theta)))

    scale = (fit.deviance + fit.floor) / problem.observations if fit.scale is None else fit.scale
    return jax.grad(loss)(jnp.zeros_like(point.lam)) / scale
