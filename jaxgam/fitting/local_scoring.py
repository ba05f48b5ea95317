"""Local scoring: the one loop that fits every model.

Each iteration expands the log-likelihood by autodiff, has a solver fit the weighted
additive model, and halves the step until the penalized deviance falls. It stops when the
estimating equations are solved, not when a step happens to be small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.families.base import Expansion, Family, by_row
from jaxgam.fitting import separation
from jaxgam.fitting.backfit import Backfit
from jaxgam.fitting.design import Design
from jaxgam.fitting.direct import Direct
from jaxgam.fitting.state import (
    RUNNING,
    Local,
    Point,
    Problem,
    Settings,
    Solver,
    State,
    Status,
    Step,
)
from jaxgam.linalg.dense import epsilon
from jaxgam.linalg.programs import quick_jit

MAX_ITER = 200
MAX_HALVINGS = 100
PATIENCE = 12  # iterations without progress, after which nonlinear smoothers are cycling


class Start(NamedTuple):
    """A point to start from, such as a related fit."""

    coef: Any
    theta: Any
    lam: Any  # in the units of x; NaN where there is no guess


class Inputs(NamedTuple):
    """Everything about one fit that may differ between the members of a batch."""

    y: Array
    weights: Array
    precision: Array | None  # the weights before resampling, for a family that needs them
    offset: Array  # (K, n)
    lam: Array  # (m,), in the units of x; NaN where a df target or the method decides
    observations: Array
    start: Start
    warm: Array  # whether to use `start`
    separated: Any  # whether to begin with the weak prior, as a related fit needed it


class _Carry(NamedTuple):
    point: Point
    memory: Any
    iteration: Array  # since the start, or since starting again with the weak prior
    n_iter: Array
    status: Array
    full_step: Array  # the last step was taken whole
    guarded: Array  # iterations still to take with weights made positive
    best: Array  # the least decrement so far, and the iterations since
    since_best: Array
    separated: Array  # there is no optimum without the weak prior, which is now in force


def make_inputs(
    design: Design,
    family: Family,
    y: Any,
    weights: Any,
    offset: Any,
    lam: Any,
    start: Start | None = None,
    xp: Any = jnp,
) -> Inputs:
    """`Inputs` with their defaults filled in; ``xp`` is `jax.numpy` or `numpy`."""
    dtype = weights.dtype
    size = sum(xp.size(value) for value in family.params.values())
    cold = Start(xp.zeros(design.free.size, dtype), xp.zeros(size, dtype), lam)
    count = xp.sum(weights > 0).astype(dtype)
    precision, warm = weights if family.needs_precision else None, xp.asarray(start is not None)
    return Inputs(y, weights, precision, offset, lam, count, start or cold, warm, xp.asarray(False))


def set_up(design: Design, family: Family, inputs: Inputs) -> tuple[Problem, Point]:
    """The problem, and the point to start from."""
    weights, offset = inputs.weights, inputs.offset
    dtype, live = weights.dtype, weights > 0
    # A row of weight 0 may hold anything, even NaN.
    y = jnp.where(
        live.reshape(-1, *[1] * (inputs.y.ndim - 1)), inputs.y, inputs.y[jnp.argmax(live)]
    )
    offset = jnp.where(live | jnp.isfinite(offset), offset, 0)
    neutral, params = family.start(y, weights)
    neutral = jnp.broadcast_to(jnp.asarray(neutral, dtype), len(offset))
    level = neutral - offset @ weights / jnp.sum(weights)
    coef = jnp.where(inputs.warm, inputs.start.coef, level @ design.constant)
    theta = jnp.where(inputs.warm, inputs.start.theta, family.flatten(params, dtype))
    lam = jnp.where(jnp.isnan(inputs.lam), inputs.start.lam, inputs.lam) * design.lam_unit
    lam = jnp.minimum(lam, float(jnp.finfo(dtype).max) ** 0.4)  # infinite, to every digit
    is_open = jnp.isnan(inputs.lam) & jnp.isnan(design.df)
    data = family.prepare(y, weights, lax.stop_gradient(neutral))
    data = data._replace(precision=inputs.precision)
    problem = Problem(design, family, data, is_open, inputs.observations, level[:, None] + offset)
    return problem, Point(coef, theta, lam, design.evaluate(coef) + offset)


def refreshed(problem: Problem, point: Point, separated: Array | None) -> Problem:
    """The problem, with what is held within an iteration brought up to date.

    ``separated`` says whether the weak prior is in force; None leaves it out of the program.
    """
    problem = problem._replace(data=problem.family.refresh(problem.data, point.eta, point.theta))
    if not problem.family.separable or separated is None:
        return problem
    return problem._replace(prior=separation.prior_weights(problem, point.eta, separated))


def local_scoring(
    design: Design,
    family: Family,
    inputs: Inputs,
    max_iter: Any,
    settings: Settings,
    solver: Solver | None = None,
) -> State:
    """Fit one model. Failure is reported in the status, never raised."""
    # Accelerators round the inputs of a float32 product to fewer bits unless told not to.
    with jax.default_matmul_precision("highest"):
        problem, point = set_up(design, family, inputs)
        solver = solver or (Direct if design.solver == "direct" else Backfit)(settings)
        zero, dtype = jnp.zeros((), jnp.int32), point.coef.dtype
        can_separate = family.separable and solver.searches
        no_events = can_separate & jnp.all(problem.data.y == 0)
        first = _Carry(
            point,
            solver.start(problem, point),
            zero,
            zero,
            zero + RUNNING,
            jnp.asarray(inputs.warm),  # a constant is too poor a fit to choose smoothness at
            jnp.where(inputs.warm, zero, zero + 2),
            jnp.asarray(jnp.inf, dtype),
            zero,
            inputs.separated | no_events,
        )

        def iterate(carry: _Carry) -> _Carry:
            moved = _iterate(problem, solver, settings, carry)
            if not can_separate:
                return moved
            # A run to infinity has spoilt the point and its lam, so the prior starts afresh.
            again = first._replace(n_iter=moved.n_iter, separated=moved.separated)
            restarts = moved.separated & ~carry.separated
            return jax.tree.map(lambda a, b: jnp.where(restarts, a, b), again, moved)

        carry = lax.while_loop(
            lambda carry: (carry.status == RUNNING) & (carry.n_iter < max_iter), iterate, first
        )
        status = jnp.where(carry.status == RUNNING, Status.MAX_ITERATIONS.value, carry.status)
        regularised = (status == Status.CONVERGED) & carry.separated
        status = jnp.where(regularised, Status.SEPARATED.value, status)
        state = conclude(problem, carry.point, settings, status, carry.n_iter)
        return state._replace(lam=jnp.where(jnp.isnan(inputs.lam), state.lam, inputs.lam))


def conclude(
    problem: Problem, point: Point, settings: Settings, status: Array, n_iter: Array
) -> State:
    """The result at a point."""
    family, params = problem.family, problem.family.unflatten(point.theta)
    problem = refreshed(problem, point, status == Status.SEPARATED)
    final = family.expand(problem.data, point.eta, point.theta, settings.expected)
    return State(
        point.coef,
        by_row(point.eta),
        point.lam / problem.design.lam_unit,
        params,
        jnp.sum(family.deviances(problem.data, point.eta, params)),
        status,
        n_iter,
        by_row(final.score),
        by_row(own_weights(final) + (0 if problem.prior is None else problem.prior)),
    )


_PROGRAMS = {
    scatters: quick_jit(local_scoring, scatters=scatters, static_argnames="settings")
    for scatters in (False, True)
}


def compiled(
    design: Design, family: Family, inputs: Inputs, max_iter: Any, settings: Settings
) -> State:
    """`local_scoring` as one compiled program."""
    return _PROGRAMS[design.scatters or not family.rowwise](
        design, family, inputs, max_iter, settings
    )


def _iterate(problem: Problem, solver: Solver, settings: Settings, carry: _Carry) -> _Carry:
    point, family = carry.point, problem.family
    eps = epsilon(point.coef)
    problem = refreshed(problem, point, carry.separated if solver.searches else None)
    data = problem.data
    expansion = raw = separation.expand(problem, point.eta, point.theta, settings.expected)
    if settings.hold_params:
        identity = jnp.eye(point.theta.size, dtype=point.theta.dtype)
        expansion = raw = raw._replace(
            param_score=0 * point.theta, cross=jnp.zeros_like(raw.cross), param_weights=identity
        )
    risky = solver.searches and not (family.concave or (settings.expected and not point.theta.size))
    guarded = (carry.guarded > 0) | (not solver.exact_curvature)
    if risky:
        expansion = jax.tree.map(
            lambda a, b: jnp.where(guarded, a, b), positive(raw, data.weights), raw
        )

    deviance = jnp.sum(expansion.loss)
    magnitude = jnp.sum(jnp.abs(own_weights(expansion)) * point.eta**2)
    floor = (16 * eps) ** 2 * magnitude + float(jnp.finfo(magnitude.dtype).tiny) ** 0.5
    if family.has_scale:
        scale = (jnp.abs(deviance) + floor) / problem.observations
    else:
        scale = jnp.ones_like(deviance)
    held = separation.in_force(problem) & (carry.iteration >= separation.TUNINGS)
    local = Local(expansion, deviance, scale, floor, carry.full_step & ~held, carry.iteration)
    step = separation.along_step(
        problem, point.eta, solver.step(problem, point, local, carry.memory)
    )

    finite = jnp.isfinite(step.decrement)
    # The last step is still taken, and leaves a small fraction of this.
    loose = settings.loose or problem.design.binned or problem.design.may_cycle
    tolerance = max(eps**0.75, 1e-6 if loose else 0)
    small = finite & (jnp.abs(step.decrement) <= tolerance * scale + floor)
    separating = jnp.zeros((), bool)
    if problem.prior is not None:
        adaptive = settings.method is not None or problem.design.has_df
        separating = ~carry.separated & separation.runs_away(
            problem, point.eta, own_weights(raw), step, small, carry.iteration, adaptive
        )
    length = jnp.asarray(finite, deviance.dtype)
    if solver.searches:
        size = jnp.sum(jnp.abs(expansion.loss) + jnp.abs(data.weights * data.saturated))
        length = _halve(problem, point, step, deviance + 64 * eps * (size + magnitude) + floor)
    moved = length > 0
    # Shorter steps settle some cycles, and end the rest near their centre.
    taken = length / (1 + carry.since_best // 2) if problem.design.may_cycle else length

    def advance(old: Array, change: Array) -> Array:
        return jnp.where(moved, old + taken * change, old)

    point = Point(
        advance(point.coef, step.coef),
        advance(point.theta, step.theta),
        jnp.where(finite, step.lam, point.lam),
        advance(point.eta, step.eta),
    )
    # Where the true curvature gives a poor step, the next few use the guarded one.
    retry = ~guarded if risky else jnp.zeros((), bool)
    pause = jnp.where(retry & (length < 0.2), 3, jnp.maximum(carry.guarded - 1, 0))
    improved = step.decrement < carry.best / 2
    since_best = jnp.where(improved, 0, carry.since_best + 1)
    status = jnp.select(
        [
            small & (step.settled | held),
            ~finite & ~retry,
            ~moved & ~retry,
            (since_best >= PATIENCE) & problem.design.may_cycle,
        ],
        [one.value for one in _ENDINGS],
        RUNNING,
    )
    return _Carry(
        point,
        step.memory,
        carry.iteration + 1,
        carry.n_iter + 1,
        status.astype(jnp.int32),
        (length > 0.4) | small,
        pause,
        jnp.where(improved, step.decrement, carry.best),
        since_best,
        carry.separated | separating,
    )


_ENDINGS = (Status.CONVERGED, Status.NOT_FINITE, Status.NO_DESCENT, Status.CYCLING)


def own_weights(expansion: Expansion) -> Array:
    """Each predictor's own weights, of shape (K, n)."""
    return jnp.stack([expansion.weights[k, k] for k in range(len(expansion.score))])


def positive(expansion: Expansion, prior: Array) -> Expansion:
    """The expansion with a curvature that is certainly positive, and the same score.

    A row whose second derivative is not positive gets its squared score instead, and the
    cross derivatives are dropped. The fixed point depends on the score alone.
    """
    own = own_weights(expansion)
    fallback = jnp.maximum(-own, expansion.score**2 / jnp.where(prior > 0, prior, 1))
    own = jnp.where(own > 0, own, fallback)
    diagonal = jnp.abs(jnp.diagonal(expansion.param_weights))
    return expansion._replace(
        weights=separation.as_matrices(own),
        cross=jnp.zeros_like(expansion.cross),
        param_weights=jnp.diag(diagonal),
    )


def _halve(problem: Problem, point: Point, step: Step, ceiling: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... that keeps the objective under the ceiling, or 0."""
    family = problem.family

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / 2
        params = family.unflatten(point.theta + length * step.theta)
        deviance = jnp.sum(family.loss(problem.data, point.eta + length * step.eta, params))
        objective = deviance + length * (2 * step.slope + length * step.curvature)
        return length, jnp.isfinite(objective) & (objective <= ceiling)

    length, accepted = lax.while_loop(
        lambda state: ~state[1] & (state[0] > 2.0**-MAX_HALVINGS) & jnp.isfinite(step.decrement),
        attempt,
        (jnp.asarray(2, ceiling.dtype), jnp.zeros((), bool)),
    )
    return jnp.where(accepted, length, 0)
