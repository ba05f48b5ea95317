"""Local scoring: the one loop that fits every model (Hastie and Tibshirani 1987).

An iteration forms the working response and its weights, fits the additive model to them, takes
as much of that step as lowers the penalized deviance, and asks whether to stop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.families.base import Expansion, Family, by_row
from jaxgam.fitting import leverage, saddles, safeguards, separation
from jaxgam.fitting.backfit import Backfit
from jaxgam.fitting.design import Design
from jaxgam.fitting.direct import Direct
from jaxgam.fitting.inputs import Inputs, refreshed, set_up
from jaxgam.fitting.safeguards import Progress
from jaxgam.fitting.state import (
    RUNNING,
    Point,
    Problem,
    Settings,
    Solver,
    State,
    Status,
    Step,
    WorkingModel,
)
from jaxgam.linalg.dense import epsilon

MAX_ITER = 200
MAX_HALVINGS = 100
LOOSE_TOLERANCE = 1e-6  # of the decrement: a thousandth of a standard error, squared
SERIAL_TOLERANCE = 1e-9
# Rounding errors, in units of the precision, that a predictor and a sum over rows may hold.
PREDICTOR_ERRORS, SUM_ERRORS = 16, 64
FORMULA_ERROR = 1e-8  # the share of a user's log-likelihood that cancellation may have taken
LARGEST_FLOOR = 1e-3  # in deviance


class _Loop(NamedTuple):
    """What one iteration hands to the next."""

    point: Point
    memory: Any  # the solver's own
    progress: Progress
    iteration: Array  # since the start, or since starting again with the weak prior
    n_iter: Array
    status: Array
    separated: Array  # there is no optimum without the weak prior, which is now in force


class Ending(NamedTuple):
    """The result, with what a program that goes on from it need not make again."""

    state: State
    problem: Problem
    memory: Any  # the solver's last


class _Search(NamedTuple):
    length: Array
    accepted: Array


def local_scoring(
    design: Design,
    family: Family,
    inputs: Inputs,
    max_iter: int | Array,
    settings: Settings,
    solver: Solver | None = None,
) -> State:
    """Fit one model. Failure is reported in the status, never raised."""
    return run_loop(design, family, inputs, max_iter, settings, solver).state


def run_loop(
    design: Design,
    family: Family,
    inputs: Inputs,
    max_iter: int | Array,
    settings: Settings,
    solver: Solver | None,
) -> Ending:
    """`local_scoring`, for a program that goes on from its result."""
    # Accelerators round the inputs of a float32 product to fewer bits unless told not to.
    with jax.default_matmul_precision("highest"):
        problem, point = set_up(design, family, inputs)
        solver = solver or (Direct if design.solver == "direct" else Backfit)(settings)
        can_separate = family.separable and solver.searches
        zero = jnp.zeros((), jnp.int32)
        first = _Loop(
            point,
            solver.start(problem, point),
            safeguards.start(problem.informed, point.coef.dtype),
            iteration=zero,
            n_iter=zero,
            status=zero + RUNNING,
            separated=inputs.separated | (can_separate & jnp.all(problem.data.y == 0)),
        )

        def running(loop: _Loop) -> Array:
            return (loop.status == RUNNING) & (loop.n_iter < max_iter)

        def iterate(loop: _Loop) -> _Loop:
            after = _iterate(problem, solver, settings, loop)
            return _restart_if_separated(first, loop, after) if can_separate else after

        last = lax.while_loop(running, iterate, first)
        state = conclude(problem, last.point, settings, _final_status(last), last.n_iter)
        lam = jnp.where(jnp.isnan(inputs.lam), state.lam, inputs.lam)
        return Ending(state._replace(lam=lam), problem, last.memory)


def _iterate(problem: Problem, solver: Solver, settings: Settings, loop: _Loop) -> _Loop:
    problem = refreshed(problem, loop.point, loop.separated if solver.searches else None)
    exact = working_response(problem, loop.point, settings)
    expansion, may_retry = safeguards.curvature(problem, solver, settings, exact, loop.progress)
    working = working_model(problem, loop, expansion)

    step = additive_fit(problem, solver, settings, loop, working)
    is_solved = equations_solved(problem, solver, settings, working, step)
    length = step_length(problem, solver, loop.point, working, step)

    progress = safeguards.record(loop.progress, step, length, is_solved, may_retry)
    after = _Loop(
        take_step(loop.point, step, safeguards.damped(problem, loop.progress, length)),
        step.memory,
        progress,
        loop.iteration + 1,
        loop.n_iter + 1,
        stopping_rule(problem, solver, loop, step, is_solved, length, may_retry, progress),
        loop.separated | _runs_away(problem, settings, loop, exact, step, is_solved),
    )
    if not (problem.family.is_users and solver.searches) or settings.hold_params:
        return after
    return _leave_if_saddle(problem, loop.point, working._replace(expansion=exact), step, after)


def working_response(problem: Problem, point: Point, settings: Settings) -> Expansion:
    """The weights w, and the working response z as the score ``w (z − eta)``, by autodiff."""
    return separation.expand(
        problem, point.eta, point.theta, settings.expected, settings.hold_params
    )


def working_model(problem: Problem, loop: _Loop, expansion: Expansion) -> WorkingModel:
    """The weighted least squares problem, with the scales that its solution is judged on."""
    deviance, magnitude = jnp.sum(expansion.loss), _magnitude(expansion, loop.point)
    floor = (PREDICTOR_ERRORS * epsilon(deviance)) ** 2 * magnitude
    if problem.family.is_users:  # at the edge of a support, the weights have no bound
        floor = jnp.minimum(floor, LARGEST_FLOOR + epsilon(floor) * jnp.abs(deviance))
    floor += float(jnp.finfo(magnitude.dtype).tiny) ** 0.5
    if problem.family.has_scale:
        scale = (jnp.abs(deviance) + floor) / problem.observations
    else:
        scale = jnp.ones_like(deviance)
    trusted = loop.progress.full_step & ~safeguards.holds_lam(problem, loop.iteration)
    return WorkingModel(expansion, deviance, scale, floor, trusted, loop.iteration)


def additive_fit(
    problem: Problem, solver: Solver, settings: Settings, loop: _Loop, working: WorkingModel
) -> Step:
    """The change that fitting the terms to the working response asks for: equations (6)–(8)."""
    step = solver.step(problem, loop.point, working, loop.memory)
    step = leverage.updated(problem, settings, loop.point, working, step)
    return separation.along_step(problem, loop.point.eta, step)


def step_length(
    problem: Problem, solver: Solver, point: Point, working: WorkingModel, step: Step
) -> Array:
    """The first of 1, 1/2, 1/4, ... that does not raise the penalized deviance, or 0."""
    finite, family, data = jnp.isfinite(step.decrement), problem.family, problem.data
    if not solver.searches or family.serial:  # whose steps are exact, or guarded by a secant
        return jnp.asarray(finite, working.deviance.dtype)
    ceiling = working.deviance + _rounding(problem, point, working)
    if family.is_users and solver.exact_curvature:
        ceiling += FORMULA_ERROR * jnp.sum(jnp.abs(working.expansion.loss))

    def halve(search: _Search) -> _Search:
        length = search.length / 2
        params = family.unflatten(point.theta + length * step.theta)
        deviance = jnp.sum(family.loss(data, point.eta + length * step.eta, params))
        objective = deviance + length * (2 * step.slope + length * step.curvature)
        return _Search(length, jnp.isfinite(objective) & (objective <= ceiling))

    def unfinished(search: _Search) -> Array:
        return ~search.accepted & (search.length > 2.0**-MAX_HALVINGS) & finite

    first = _Search(jnp.asarray(2, ceiling.dtype), jnp.zeros((), bool))
    last = lax.while_loop(unfinished, halve, first)
    return jnp.where(last.accepted, last.length, 0)


def take_step(point: Point, step: Step, length: Array) -> Point:
    """The point after so much of a step. One of length 0 may hold NaN."""

    def advance(old: Array, change: Array) -> Array:
        return jnp.where(length > 0, old + length * change, old)

    return Point(
        advance(point.coef, step.coef),
        advance(point.theta, step.theta),
        jnp.where(jnp.isfinite(step.decrement), step.lam, point.lam),
        advance(point.eta, step.eta),
    )


def equations_solved(
    problem: Problem, solver: Solver, settings: Settings, working: WorkingModel, step: Step
) -> Array:
    """Whether the estimating equations hold. A step that merely happens to be short is no sign.

    The last step is still taken, and leaves a small fraction of the tolerance.
    """
    design = problem.design
    loose = settings.loose or design.binned or design.may_cycle or design.has_bands
    loose = loose or leverage.is_tracked(problem.family)  # a level far from its rows moves slowly
    least = max(solver.tolerance, LOOSE_TOLERANCE if loose else 0)
    if problem.family.serial:  # near a correlation of 1, REML's slope loses digits
        least = max(least, SERIAL_TOLERANCE)
    tolerance: Array | float = max(epsilon(step.coef) ** 0.75, least)
    if problem.prior is not None:  # the weak prior's parabolas close in only slowly
        tolerance = jnp.maximum(tolerance, LOOSE_TOLERANCE * separation.in_force(problem))
    # Beside a solver's own tolerance, rounding counts only where the scale itself may be 0.
    floor = working.floor if problem.family.has_scale or not solver.tolerance else 0
    small = jnp.abs(step.decrement) <= tolerance * working.scale + floor
    return jnp.isfinite(step.decrement) & small


def stopping_rule(
    problem: Problem,
    solver: Solver,
    loop: _Loop,
    step: Step,
    is_solved: Array,
    length: Array,
    may_retry: Array,
    progress: Progress,
) -> Array:
    """The status after this iteration. A failed step ends nothing if a safer one remains."""
    lam_settled = step.settled | safeguards.holds_lam(problem, loop.iteration)
    converged, saddle = is_solved & lam_settled, jnp.zeros((), bool)
    if problem.family.is_users and solver.searches and solver.exact_curvature:
        indefinite = loop.progress.solved & may_retry & ~jnp.isfinite(step.decrement)
        converged &= may_retry | problem.family.has_expected
        saddle = indefinite | (converged & step.rises)
    endings = {
        Status.SADDLE: saddle,
        Status.CONVERGED: converged,
        Status.NOT_FINITE: ~jnp.isfinite(step.decrement) & ~may_retry,
        Status.NO_DESCENT: ~(length > 0) & ~may_retry,
        Status.CYCLING: safeguards.cycles(problem, progress),
    }
    codes = [status.value for status in endings]
    return jnp.select(list(endings.values()), codes, RUNNING).astype(jnp.int32)


def _magnitude(expansion: Expansion, point: Point) -> Array:
    """The size of the predictors, in units of deviance."""
    return jnp.sum(jnp.abs(expansion.own_weights) * point.eta**2)


def _rounding(problem: Problem, point: Point, working: WorkingModel) -> Array:
    """The most that rounding error can add to the deviance."""
    data, magnitude = problem.data, _magnitude(working.expansion, point)
    size = jnp.sum(jnp.abs(working.expansion.loss) + jnp.abs(data.weights * data.saturated))
    if problem.family.is_users:
        magnitude = jnp.minimum(magnitude, size / epsilon(size) ** 0.5)
    return SUM_ERRORS * epsilon(size) * (size + magnitude) + working.floor


def _leave_if_saddle(
    problem: Problem, point: Point, working: WorkingModel, step: Step, after: _Loop
) -> _Loop:
    """If the loop ends or lingers at ``point`` with a better one in sight, it goes on from that."""
    ends = (after.status == Status.CONVERGED) | (after.status == Status.SADDLE)
    lingers = ~jnp.isfinite(step.decrement) & (after.iteration > saddles.PATIENCE)
    slack = _rounding(problem, point, working)
    better, leaves = saddles.leave(problem, point, working.expansion, ends | lingers, slack)
    progress = safeguards.start(jnp.zeros((), bool), point.coef.dtype)
    onward = after._replace(point=better, progress=progress, status=0 * after.status + RUNNING)
    return jax.tree.map(lambda new, old: jnp.where(leaves, new, old), onward, after)


def _runs_away(
    problem: Problem, settings: Settings, loop: _Loop, exact: Expansion, step: Step, solved: Array
) -> Array:
    if problem.prior is None:
        return jnp.zeros((), bool)
    adaptive = settings.method is not None or problem.design.has_df
    return separation.runs_away(
        problem, loop.point.eta, exact.own_weights, step, solved, loop.iteration, adaptive
    )


def _restart_if_separated(first: _Loop, before: _Loop, after: _Loop) -> _Loop:
    """A run to infinity has spoilt the point and its lam, so the weak prior starts afresh."""
    afresh = first._replace(n_iter=after.n_iter, separated=after.separated)
    restarts = after.separated & ~before.separated
    return jax.tree.map(lambda new, old: jnp.where(restarts, new, old), afresh, after)


def _final_status(loop: _Loop) -> Array:
    status = jnp.where(loop.status == RUNNING, Status.MAX_ITERATIONS.value, loop.status)
    return jnp.where((status == Status.CONVERGED) & loop.separated, Status.SEPARATED.value, status)


def conclude(
    problem: Problem, point: Point, settings: Settings, status: Array, n_iter: Array
) -> State:
    """The result at a point."""
    family, params = problem.family, problem.family.unflatten(point.theta)
    problem = refreshed(problem, point, status == Status.SEPARATED)
    final = family.expand(problem.data, point.eta, point.theta, settings.expected, held=True)
    return State(
        point.coef,
        by_row(point.eta),
        point.lam / problem.design.lam_unit,
        params,
        jnp.sum(family.deviances(problem.data, point.eta, params)),
        status,
        n_iter,
        by_row(final.score),
        by_row(final.own_weights + (0 if problem.prior is None else problem.prior)),
    )
