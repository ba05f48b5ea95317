"""Finding where a user's likelihood should start: the best model with constant predictors.

A few searches run side by side. Each keeps the best of what `guesses` offers it, round by round,
and then polishes that with L-BFGS. A parameter that is squashed, as by a sigmoid or tanh, has no
slope to come back by from a large guess. If the best point has one there, the searches run again.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.families.base import Family, by_row
from jaxgam.families.resistant import base_of, with_base
from jaxgam.fitting.guesses import Plan, Rows, plan
from jaxgam.linalg import dense

ROUGH_RELUCTANCE = 0.03  # the least in the rounds, whose few rows would favour wild shapes
LOST_DIGITS = 0.75  # the share of its digits that a log-likelihood may lose to cancellation
POLISHING_STEPS = 24
DOWNHILL = 3  # times the usual step, where the loss curves down
LONGEST_STEP = 2.0  # in standard deviations of what one row tells

MODEST = 2.0  # so far from its default, a squashed parameter still has a slope
FLAT = 0.01  # the way back to the default, in standard deviations of what one row tells
MOST_ATTEMPTS = 3


class _Attempt(NamedTuple):
    """Where the searches ended."""

    number: Array
    points: Array  # (searches, coordinates)
    losses: Array
    squashed: Array  # the coordinates that were found at a flat end, and now get modest guesses
    again: Array  # the last attempt added to those


def started(family: Family, y: Array, weights: Array, offset: Array) -> Family:
    """The family with the best start that is found, if it is a user's and was given none."""
    if not base_of(family).seeks_start:
        return family
    base, y, weights, offset = lax.stop_gradient((base_of(family), y, weights, offset))
    theta = base.flatten(base.params, y.dtype)
    points, losses = constant_models(base, plan(y, weights, offset, theta))
    return starting_at(family, points[jnp.argmin(losses)])


def starting_at(family: Family, point: Any) -> Family:
    base = base_of(family)
    count = len(point) - sum(value.size for value in base.params.values())
    constants, params = {**base.constants, "start": point[:count]}, base.unflatten(point[count:])
    return with_base(family, base.replace(constants=constants, params=params, seeks_start=False))


def constant_models(family: Family, plan: Plan) -> tuple[Array, Array]:
    """Each search's point, and its loss, which is infinite if a row is outside the support."""

    def search(offers: Array) -> _Polishing:
        return _polish(family, plan, _best_offer(family, plan, offers))

    def attempt(last: _Attempt) -> _Attempt:
        modest = jnp.clip(plan.offers, plan.default - MODEST, plan.default + MODEST)
        ends = jax.vmap(search, 1)(jnp.where(last.squashed, modest, plan.offers))
        best = jnp.argmin(ends.loss)
        distance = jnp.abs(ends.point[best] - plan.default)
        flat = (distance > MODEST) & (distance * jnp.sqrt(ends.information[best]) < FLAT)
        kept = jnp.isfinite(ends.loss[best]) | (last.number == 0)
        points, losses = _where(kept, (ends.point, ends.loss), (last.points, last.losses))
        again = kept & jnp.any(flat & ~last.squashed) & (last.number + 1 < MOST_ATTEMPTS)
        return _Attempt(last.number + 1, points, losses, last.squashed | flat, again)

    points = jnp.zeros_like(plan.offers[0, :, 0])
    no_coordinates = jnp.zeros(plan.default.size, bool)
    first = _Attempt(
        jnp.asarray(0), points, points[:, 0] + jnp.inf, no_coordinates, jnp.asarray(True)
    )
    last = lax.while_loop(lambda last: last.again, attempt, first)
    return last.points, last.losses


def _logliks(family: Family, plan: Plan, rows: Rows, point: Array) -> tuple[Array, Array]:
    """Each row's, less the reluctance; and whether any is doubtful.

    A wild guess can make a formula cancel to a number that is finite, large and meaningless.
    """
    count = len(rows.offset)
    eta, params = by_row(point[:count, None] + rows.offset), family.unflatten(point[count:])
    logliks, largest = jax.vmap(partial(family._loglik.with_largest_term, **params))(rows.y, eta)
    doubtful = largest * dense.epsilon(point) ** LOST_DIGITS > 1 + jnp.abs(logliks)
    return logliks.astype(point.dtype) - _reluctance(plan, point), jnp.any(doubtful)


def _reluctance(plan: Plan, point: Array) -> Array:
    mean, spread = plan.sizes.mean[0], plan.sizes.spread[0]
    from_mean = (point - mean) / jnp.where(spread > 0, spread, 1)
    squares = jnp.minimum((point - plan.default) ** 2, 1 + from_mean**2)
    return plan.reluctance * jnp.sum(jnp.log1p(squares))


def _cost(family: Family, plan: Plan, point: Array) -> Array:
    """Ranks any points: sound ones by their loss, then doubtful ones, then by the rows outside."""
    logliks, doubtful = _logliks(family, plan, plan.few, point)
    loss, outside = -plan.few.shares @ logliks, plan.few.shares @ ~jnp.isfinite(logliks)
    rank = jnp.finfo(point.dtype).max / 8
    costs = [(2 + outside) * rank, (1 + jnp.tanh(loss / 100) / 2) * rank]
    return jnp.select([~jnp.isfinite(loss), doubtful], costs, loss)


def _best_offer(family: Family, plan: Plan, offers: Array) -> Array:
    plan = plan._replace(reluctance=jnp.maximum(plan.reluctance, ROUGH_RELUCTANCE))

    def choose(best: tuple[Array, Array], offer: Array) -> tuple[tuple[Array, Array], None]:
        point, least = best
        trials = jnp.where(jnp.isnan(offer), point, offer)
        costs = jax.vmap(lambda trial: _cost(family, plan, trial))(trials)
        chosen = jnp.argmin(costs)
        better = costs[chosen] < least
        return (jnp.where(better, trials[chosen], point), jnp.minimum(costs[chosen], least)), None

    return lax.scan(choose, (plan.default, jnp.full((), jnp.inf, offers.dtype)), offers)[0][0]


class _Polishing(NamedTuple):
    """A point, in a search that keeps only the steps which lower the loss."""

    point: Array
    loss: Array
    information: Array  # the mean squared score of each coordinate
    direction: Array
    unit: Array  # the standard deviations of what one row tells, where the memory began
    failures: Array  # steps that were not kept, since the last that was
    optimiser: Any


def _polish(family: Family, plan: Plan, origin: Array) -> _Polishing:
    import optax  # which takes a tenth of a second, and only these families need it

    rows, optimiser = plan.summary, optax.scale_by_lbfgs(memory_size=6)

    def twice(point: Array) -> tuple[Array, tuple[Array, Array]]:
        found = _logliks(family, plan, rows, point)
        return found[0], found

    def step(now: _Polishing, _: None) -> tuple[_Polishing, None]:
        point = now.point - now.unit * now.direction
        scores, (logliks, doubtful) = jax.jacfwd(twice, has_aux=True)(point)
        loss, slope = -rows.shares @ logliks, -rows.shares @ scores
        # The memory begins again if it has misled twice, or the loss curves down along the step.
        curves_down = (now.unit * slope - now.optimiser.updates) @ now.direction >= 0
        afresh = (now.failures >= 2) | curves_down
        information = rows.shares @ scores**2
        own_unit = jnp.minimum(lax.rsqrt(information), 1 + jnp.abs(point))
        unit, state = _where(afresh, (own_unit, empty), (now.unit, now.optimiser))
        direction, state = optimiser.update(unit * slope, state, point / unit)
        direction = jnp.where(curves_down, DOWNHILL * direction, direction)
        direction /= jnp.maximum(jnp.linalg.norm(direction) / LONGEST_STEP, 1)
        better = (loss < now.loss) & jnp.isfinite(loss + jnp.sum(direction)) & ~doubtful
        onward = _Polishing(point, loss, information, direction, unit, 0 * now.failures, state)
        back = now._replace(direction=now.direction / 3, failures=now.failures + 1)
        return _where(better, onward, back), None

    zeros, empty = jnp.zeros_like(origin), optimiser.init(origin)
    first = _Polishing(origin, jnp.sum(zeros) + jnp.inf, zeros, zeros, zeros, jnp.asarray(2), empty)
    return lax.scan(step, first, length=POLISHING_STEPS)[0]


def _where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
