"""Finding where a user's likelihood should start: the best model with constant predictors.

A few searches run side by side. Each keeps the best of what `guesses` offers it, round by round,
and then polishes that with L-BFGS.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.families.base import Family, by_row
from jaxgam.families.resistant import base_of, with_base
from jaxgam.fitting.guesses import Plan, Rows, plan

LOST_DIGITS = 0.75  # the share of its digits that a log-likelihood may lose to cancellation
POLISHING_STEPS = 24
LONGEST_STEP = 2.0  # in standard deviations of what one row tells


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
    count = len(point) - sum(np.size(value) for value in base.params.values())
    changes = {"constants": {"start": point[:count]}, "params": base.unflatten(point[count:])}
    return with_base(family, base.replace(**changes, seeks_start=False))


def constant_models(family: Family, plan: Plan) -> tuple[Array, Array]:
    """Each search's point, and its loss, which is infinite if a row is outside the support."""

    def search(offers: Array) -> tuple[Array, Array]:
        point = _polish(family, plan, _best_offer(family, plan, offers))
        return point, _loss(family, plan, point)

    return jax.vmap(search, 1)(plan.offers)


def _over_rows(function: Any, family: Family, rows: Rows, point: Array) -> Any:
    count = len(rows.offset)
    eta, params = by_row(point[:count, None] + rows.offset), family.unflatten(point[count:])
    return jax.vmap(lambda y, eta: function(y, eta, **params))(rows.y, eta)


def _reluctance(plan: Plan, point: Array) -> Array:
    mean, spread = plan.sizes.mean[0], plan.sizes.spread[0]
    from_mean = (point - mean) / jnp.where(spread > 0, spread, 1)
    squares = jnp.minimum((point - plan.default) ** 2, 1 + from_mean**2)
    return plan.reluctance * jnp.sum(jnp.log1p(squares))


def _loss(family: Family, plan: Plan, point: Array) -> Array:
    """The mean over the rows; infinite outside the support."""
    rows = plan.rows
    logliks = _over_rows(family.loglik, family, rows, point).astype(point.dtype)
    loss = _reluctance(plan, point) - rows.shares @ jnp.where(rows.shares > 0, logliks, 0)
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


def _cost(family: Family, plan: Plan, point: Array) -> Array:
    """Ranks any points: by their loss, or failing that by how many rows they cannot explain.

    A wild guess can make a formula cancel to a number that is finite, large and meaningless.
    """
    rows = plan.few
    logliks, largest = _over_rows(family._loglik.with_largest_term, family, rows, point)
    logliks, limits = logliks.astype(point.dtype), jnp.finfo(point.dtype)
    doubtful = largest * limits.eps**LOST_DIGITS > 1 + jnp.abs(logliks)
    loss = _reluctance(plan, point) - rows.shares @ logliks
    outside, step = rows.shares @ ~jnp.isfinite(logliks), limits.max / 8
    costs = [(2 + outside) * step, step + jnp.tanh(loss / 100) * step / 2]
    return jnp.select([~jnp.isfinite(loss), jnp.any(doubtful)], costs, loss)


def _best_offer(family: Family, plan: Plan, offers: Array) -> Array:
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
    direction: Array
    unit: Array  # the standard deviations of what one row tells, at the first point
    optimiser: Any


def _polish(family: Family, plan: Plan, origin: Array) -> Array:
    import optax  # which takes a tenth of a second, and only these families need it

    rows, optimiser = plan.summary, optax.scale_by_lbfgs(memory_size=6)

    def twice(point: Array) -> tuple[Array, Array]:
        logliks = _over_rows(family.loglik, family, rows, point).astype(point.dtype)
        logliks -= _reluctance(plan, point)
        return logliks, logliks

    def step(now: _Polishing, is_first: Array) -> tuple[_Polishing, None]:
        point = now.point - now.unit * now.direction
        scores, logliks = jax.jacfwd(twice, has_aux=True)(point)
        loss, squares = -rows.shares @ logliks, rows.shares @ scores**2
        unit = jnp.where(is_first, jnp.minimum(lax.rsqrt(squares), 1 + jnp.abs(point)), now.unit)
        gradient = -unit * (rows.shares @ scores)
        direction, state = optimiser.update(gradient, now.optimiser, point / unit)
        direction *= jnp.where(direction @ gradient < 0, -1, 1)
        direction /= jnp.maximum(jnp.linalg.norm(direction) / LONGEST_STEP, 1)
        better = (loss < now.loss) & jnp.isfinite(loss + jnp.sum(direction))
        onward = _Polishing(point, loss, direction, unit, state)
        back = now._replace(direction=now.direction / 3)
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), onward, back), None

    zeros, infinity = jnp.zeros_like(origin), jnp.full((), jnp.inf, origin.dtype)
    first = _Polishing(origin, infinity, zeros, zeros, optimiser.init(origin))
    return lax.scan(step, first, np.arange(POLISHING_STEPS) == 0)[0].point
