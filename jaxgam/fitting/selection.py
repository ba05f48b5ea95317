"""Smoothness for all the terms together, by Newton's method in ``log lam``.

Each iteration of local scoring searches on its own working problem, where a trial costs
one p × p factorisation and no pass over the rows. The gradient includes how the weights
move with lam, so the loop's fixed point is the optimum of the exact criterion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.fitting import criteria, separation
from jaxgam.fitting.design import Design
from jaxgam.fitting.state import Point, Problem, Settings, WorkingModel
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import zeros_like_result
from jaxgam.linalg.bordered import Bordered
from jaxgam.smoothers.penalized import lam_bounds, straightening_lam

MAX_TRIALS, EXCESS_ROUNDS = 12, 3
LOOSE_TOLERANCE = 3e-3  # in log lam, as are all the steps below
MAX_STEP = 4.0  # of one trial
CAUTIOUS_STEP = 2.0  # of one iteration, where the weights cannot be relied on
# Expected weights leave out how one predictor makes up for another, so lam may overshoot for ever.
CAUTIOUS_AFTER = 8  # iterations

# Towards either end the criterion flattens like exp(−|log lam|), and Newton's step stays at 1
# however far there is to go. Such a step, on so slight a slope, is lengthened.
PLATEAU_STEP, PLATEAU_SLOPE = 0.85, 0.1
FLAT, FLAT_AFTER = 1e-4, 30  # a slope that is not followed after so many iterations
# The weights will change again, so a search ends once its steps are this share of the first.
ENOUGH_SHARE, ENOUGH_STEP = 1 / 20, 0.25

# How far one iteration may move lam. The first weights are crude, and a lam sent to infinity on
# them may never come back, so the reach starts short. Later it grows slowly, to damp swings.
FIRST_REACH, INFORMED_REACH, MAX_REACH = 0.6, 6, 30
EARLY_ITERATIONS, EARLY_GROWTH, LATE_GROWTH = 4, 2.5, 1.2

GramAt = Callable[[Array, Array], Array]  # XᵀWX as a function of eta and theta


class Memory(NamedTuple):
    tilt: Array  # (p,): the criterion's derivative in the coefficients, through the weights
    theta_tilt: Array
    move: Array  # (m,): the latest change in log lam
    reach: Array  # (m,): how far the next may go; it shrinks when lam swings to and fro


class Choice(NamedTuple):
    lam: Array
    inverse: Any
    settled: Array
    sensitivity: Array | None


class _Search(NamedTuple):
    n_trials: Array
    log_lam: Array  # to try next
    step: Array  # that led there
    radius: Array  # the longest next step; it shrinks when one overshoots
    first_size: Array
    choice: Choice  # the last one tried


def start(problem: Problem, point: Point) -> Memory:
    zeros = jnp.zeros_like
    reach = jnp.where(problem.informed, INFORMED_REACH, zeros(point.lam) + FIRST_REACH)
    return Memory(zeros(point.coef), zeros(point.theta), zeros(point.lam), reach)


def choose(
    settings: Settings,
    problem: Problem,
    point: Point,
    working: WorkingModel,
    memory: Memory,
    gram: Any,
    score: Array,
    gram_at: GramAt,
) -> tuple[Choice, Memory]:
    """The best open smoothing parameters for the working problem."""
    loose = settings.loose or problem.design.binned or problem.design.large is not None
    tolerance = max(dense.epsilon(score) ** 0.33, LOOSE_TOLERANCE if loose else 0)
    origin = jnp.log(jnp.where(problem.open, point.lam, 1))
    bounds = _range(problem, gram.diagonal(), origin, memory.reach, working.iteration)
    movable = problem.open & working.trusted
    # A secant needs the best lam; and a dear trial is not worth repeating on the same weights.
    to_the_end = problem.family.serial or (problem.family.quadratic and isinstance(gram, Bordered))

    def attempt(search: _Search) -> _Search:
        is_first = search.n_trials == 0
        lam = jnp.where(movable & ~is_first, jnp.exp(search.log_lam), point.lam)
        fit = _fit_at(lam, problem, point, working, gram, score)
        slopes = _slopes(settings.method, problem, point, working, memory, fit, gram_at)
        matters = _matters(problem, slopes, working.iteration)
        step, radius = _newton_step(search, slopes, movable & matters, bounds, memory.reach)
        size = jnp.max(jnp.abs(step))
        choice = Choice(lam, fit.inverse, is_first & (size < tolerance), slopes.sensitivity)
        first_size = jnp.where(is_first, size, search.first_size)
        return _Search(search.n_trials + 1, search.log_lam + step, step, radius, first_size, choice)

    def unfinished(search: _Search) -> Array:
        enough = jnp.maximum(tolerance, jnp.minimum(ENOUGH_SHARE * search.first_size, ENOUGH_STEP))
        moving = jnp.max(jnp.abs(search.step)) >= (tolerance if to_the_end else enough)
        return (search.n_trials == 0) | ((search.n_trials < MAX_TRIALS) & moving)

    nothing = Choice(point.lam, gram, jnp.zeros((), bool), gram)
    if isinstance(gram, Bordered):
        nothing = nothing._replace(inverse=zeros_like_result(gram.inverse, score), sensitivity=None)
    first = _Search(
        n_trials=jnp.zeros((), jnp.int32),
        log_lam=origin,
        step=jnp.zeros_like(origin),
        radius=jnp.full_like(origin, MAX_STEP),
        first_size=jnp.zeros((), score.dtype),
        choice=nothing,
    )
    choice = lax.while_loop(unfinished, attempt, first).choice
    move = jnp.log(jnp.where(problem.open, choice.lam, 1)) - origin
    settled = choice.settled & (working.trusted | ~jnp.any(problem.open))
    if problem.family.serial:  # its secant needs the best lam each time, however that swings
        return choice._replace(settled=settled), memory
    return choice._replace(settled=settled), _remember(memory, move, working.iteration)


def penalized_inverse(design: Design, gram: Any, penalty: Array) -> tuple[Any, Array | None]:
    """``(XᵀWX + S)⁻¹``, and the positions of an eliminated term's lams, if there is one."""
    if isinstance(gram, Bordered):
        return gram.inverse(penalty + ~design.free), design.stacks[-1].slots[0]
    return dense.inverse(dense.cholesky(gram, penalty + ~design.free)), None


def _fit_at(
    lam: Array, problem: Problem, point: Point, working: WorkingModel, gram: Any, score: Array
) -> criteria.TrialFit:
    """The working model's fit at one lam."""
    design = problem.design
    penalties = lam[:, None] * design.penalty
    total = jnp.sum(penalties, 0)
    inverse, slots = penalized_inverse(design, gram, total)
    change = inverse @ (score - total * design.bent(point.coef))
    deviance = working.deviance - change @ (2 * score - gram @ change)
    pulls = penalties * design.bent(point.coef + change)
    return criteria.TrialFit(
        gram,
        inverse,
        penalties,
        pulls,
        point.coef + change,
        jnp.maximum(deviance, dense.epsilon(score) ** 0.5 * working.deviance),
        design.free,
        problem.observations,
        None if problem.family.has_scale else working.scale,
        working.floor,
        design.copies,
        slots,
        _excess(problem, deviance + jnp.sum(pulls @ (point.coef + change))),
    )


def _excess(problem: Problem, penalized_deviance: Array) -> Array | float:
    """`TrialFit.excess`, at the φ that it gives. The rows are taken to have their mean weight."""
    excess: Array | float = 0.0
    plain = penalized_deviance / jnp.sum(problem.data.weights)
    for _ in range(EXCESS_ROUNDS):
        excess = problem.family.deviance_excess(plain / (1 + excess))
    return problem.observations * excess


def _slopes(
    method: str | None,
    problem: Problem,
    point: Point,
    working: WorkingModel,
    memory: Memory,
    fit: criteria.TrialFit,
    gram_at: GramAt,
) -> criteria.Slopes:
    """The criterion's derivatives in ``log lam``, with the drift of the weights."""
    slopes = criteria.reml(fit) if method == "reml" else criteria.gcv(fit)
    if method == "ocv":
        return slopes._replace(gradient=_ocv_gradient(problem, point, working, fit, gram_at))
    pulls = fit.pulls
    moves = (fit.inverse @ pulls.T).T
    drift = -moves @ memory.tilt
    shrunk = jnp.sum(moves * pulls, 1) / (pulls @ fit.coef + working.floor)
    return slopes._replace(
        gradient=slopes.gradient + drift,
        hessian=slopes.hessian + jnp.diag(drift * (1 - 2 * shrunk)),
    )


def _matters(problem: Problem, slopes: criteria.Slopes, iteration: Array) -> Array:
    """Which lams have something to decide. The others would wander for ever.

    Other terms may leave one nothing, as the intercept does for a lone level. And those of a
    surface that is shrunk away have next to nothing, though at first they may yet come back.
    """
    size = jnp.abs(slopes.gradient) + jnp.abs(slopes.hessian.diagonal())
    is_late = (iteration >= FLAT_AFTER) & (not problem.family.is_users)
    return ~(size < jnp.where(is_late, FLAT, dense.epsilon(size) ** 0.75))


def _newton_step(
    search: _Search,
    slopes: criteria.Slopes,
    movable: Array,
    bounds: tuple[Array, Array],
    reach: Array,
) -> tuple[Array, Array]:
    """The next step within the bounds, and the next radius. A failed trial is half undone."""
    (low, high), gradient, log_lam, last = bounds, slopes.gradient, search.log_lam, search.step
    failed = ~jnp.isfinite(jnp.sum(gradient))
    # The bounds drift with the weights; a lam that has reached one need not follow.
    margin = jnp.minimum(1.0, reach / 10)
    blocked = jnp.where(gradient < 0, log_lam > high - margin, log_lam < low + margin)
    live = movable & ~blocked & ~failed
    hessian = jnp.where(live & live[:, None], slopes.hessian, jnp.eye(len(last), dtype=last.dtype))
    step = -dense.absolute_solve(hessian, jnp.where(live, gradient, 0))

    overshot, onward = step * last < 0, step * last > 0
    radius = jnp.where(overshot, jnp.minimum(search.radius, jnp.abs(last) / 2), search.radius)
    on_plateau = (jnp.abs(step) > PLATEAU_STEP) & onward & (jnp.abs(gradient) < PLATEAU_SLOPE)
    step = jnp.where(on_plateau, step + 2 * last, jnp.clip(step, -radius, radius))
    step = jnp.where(live, jnp.clip(log_lam + step, low, high) - log_lam, 0)
    return jnp.where(failed, -last / 2, step), radius


def _remember(memory: Memory, move: Array, iteration: Array) -> Memory:
    """The memory after one iteration's move: the reach grows, unless lam swung back."""
    late = iteration > EARLY_ITERATIONS
    swung = late & (move * memory.move < 0) & (jnp.abs(move) > jnp.abs(memory.move) / 2)
    grown = jnp.minimum(jnp.where(late, LATE_GROWTH, EARLY_GROWTH) * memory.reach, MAX_REACH)
    latest = jnp.where(move == 0, memory.move, move)
    return memory._replace(move=latest, reach=jnp.where(swung, jnp.abs(move) / 2, grown))


def _range(
    problem: Problem, information: Array, origin: Array, reach: Array, iteration: Array
) -> tuple[Array, Array]:
    """The range of ``log lam`` that this iteration may search.

    Weights that can be negative or vanish make the working problem a poor guide far from its
    own lam, and reward a lam that makes it singular. Steps are then short, except where the
    term is as good as a line anyway.
    """
    penalty, family = problem.design.stiffness, problem.family
    if family.has_expected and not family.concave:
        reach = jnp.where(iteration < CAUTIOUS_AFTER, reach, jnp.minimum(reach, CAUTIOUS_STEP))
    low, high = lam_bounds(penalty, information)
    low, high = jnp.maximum(low, origin - reach), jnp.minimum(high, origin + reach)
    cautious = separation.in_force(problem) | (not (family.concave or family.has_expected))
    straight = straightening_lam(penalty, information) + CAUTIOUS_STEP
    fall, rise = jnp.minimum(origin, straight) - CAUTIOUS_STEP, origin + CAUTIOUS_STEP
    return (
        jnp.where(cautious, jnp.maximum(low, fall), low),
        jnp.where(cautious & (rise < straight), jnp.minimum(high, rise), high),
    )


def _ocv_gradient(
    problem: Problem, point: Point, working: WorkingModel, fit: criteria.TrialFit, gram_at: GramAt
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
