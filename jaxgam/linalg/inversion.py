"""A quantile from a distribution function whose support and units are unknown."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Cdf = Callable[[Array], Array]

_SIZES = 16.0 ** np.arange(-15, 16)
LADDER = np.concatenate([-_SIZES[::-1], [0], _SIZES])
HALVINGS = 50  # of a step of the ladder
WHOLE = 1e-12  # a quantile within this share of a whole number is at a jump there
# A quantile that is never reached is this, times 1 plus the cdf's shortfall. So it is infinite to
# every purpose, and yet shows which changes would bring it within reach.
UNREACHED = 1e100


def invert(cdf: Cdf, level: Array, counts: bool) -> Array:
    """The least y with ``cdf(y) ≥ level``, for a cdf that is right at every y."""
    rungs = jnp.asarray(LADDER)

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        above = cdf(rungs[middle]) >= level
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    ends = jnp.asarray(0), jnp.asarray(len(LADDER) - 1)
    low, high = lax.fori_loop(0, len(LADDER).bit_length(), narrow, ends)
    found = _bisect(lambda y: cdf(y) >= level, rungs[low], rungs[high], 0.25 * counts)
    return jnp.abs(jnp.round(found)) if counts else _snapped(found)


def invert_formula(cdf: Cdf, level: Array, hints: Array, may_level_off: Array) -> Array:
    """The same for a formula that may give anything outside its support; NaN if there is none.

    ``hints``, or their exponentials, may be in the support. NaN counts as 1 above a value that
    is short of the level, and otherwise as 0. If the cdf ``may_level_off`` below 1, a quantile
    that it never reaches is at least `UNREACHED`.
    """
    rungs = jnp.sort(jnp.concatenate([LADDER, hints, jnp.exp(jnp.minimum(hints, 600))]))
    chances = lax.map(cdf, rungs)
    short, enough, unknown = chances < level, chances >= level, jnp.isnan(chances)
    # The first clean crossing is best. Failing that, one end of the step is outside the support.
    merit = 3 * (short[:-1] & enough[1:]) + 2 * (short[:-1] & unknown[1:])
    merit += unknown[:-1] & enough[1:]
    step = jnp.argmax(merit)

    def is_above(y: Array) -> Array:
        chance = cdf(y)
        return jnp.where(jnp.isnan(chance), short[step], chance >= level)

    found = _bisect(is_above, rungs[step], rungs[step + 1], 0)
    top = chances[-1]
    levels_off = may_level_off & (top > 0) & (top < level) & ~jnp.any(enough & (rungs > 0))
    otherwise = jnp.where(levels_off, UNREACHED * (1 + level - top), jnp.nan)
    is_found = (merit[step] > 0) & (cdf(found) >= level * (1 - WHOLE)) & ~levels_off
    return jnp.where(is_found, _snapped(found), otherwise)


def _bisect(is_above: Cdf, low: Array, high: Array, width: float) -> Array:
    def halve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        low, high, count = state
        middle = (low + high) / 2
        above = is_above(middle)
        return jnp.where(above, low, middle), jnp.where(above, middle, high), count + 1

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return (state[1] - state[0] > width) & (state[2] < HALVINGS)

    return lax.while_loop(unfinished, halve, (low, high, 0))[1]


def _snapped(found: Array) -> Array:
    whole = jnp.where(jnp.abs(found) < 0.5, 0, jnp.round(found))
    return jnp.where(jnp.abs(found - whole) <= WHOLE * jnp.abs(whole) + 2e-16, whole, found)
