"""Quantile regression, by the pinball loss with its corner rounded.

The loss of a residual r is ``gain × (a r + width × softplus(−r / width))``. Every iteration
sets its three numbers anew from the residuals:

    width   from their spread near the level, since a tail may be far denser than the centre
    a       the level, moved to undo the bias that rounding brings
    gain    so that the information is a sample quantile's, ``f² / (level (1 − level))`` a row
            for a density f. REML and the covariance then apply unchanged.

Random effects leave only a few rows to each degree of freedom, and those rows draw the fit to
themselves. The family then knows the rows' mean leverage, and allows for it in all three numbers:

    width   grows with the degrees of freedom, so that every row of a group tells of its effect
    a       holds the level among the leave-one-out residuals
    gain    is the sandwich's, the loss's mean curvature over the variance of its slope
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxgam.families.base import (
    Data,
    Expansion,
    Family,
    Params,
    by_row,
    floats,
    require_numbers,
    weighted_mean,
)
from jaxgam.families.links import softplus
from jaxgam.families.resistant import LEVERAGE, holding_leverage, weighted_quantile

# A wider corner flattens the fit where the spread varies with x. A narrower one has too few rows
# in it for the loop to settle.
REFERENCE_ROWS, TIED_REFERENCE_ROWS = 10, 20  # with this many, it is `rounding` spreads wide
NARROWING = 0.5  # the power of n, so that the rows in the corner grow as √n
TIED_NARROWING = 0.2  # slower among ties, lest a curve through counts become a staircase

WINDOW = 0.5  # normal scores on each side of the level, over which the spread is measured
# The least rows in each of two windows, of which the one with more spread serves.
NARROW_ROWS = 30  # this sees how thin a long tail is
WIDE_ROWS = 100  # a fit draws about a row to itself for each df, and those cannot fill this
SECOND_ROW = 1.5  # the middle of the second residual, in rows: the most extreme may be wild
WIDEST_WINDOW = 0.75  # the share of the rows, when they are few; it leaves out the extremes
NORMAL_QUARTILES = 1.349  # the distance between them, in standard deviations
BLUR = 0.5  # standard errors on each side, over which a quantile of the residuals is averaged

# A fit with p df leaves about (level − 1/2) p / n fewer new rows below it than rows of its own.
# Without random effects, p is taken to be between a line's and a curve's.
ASSUMED_DF = 3
FIRST_LEVERAGE = 0.2  # with them, p / n is found by the fit, starting from this
SMALL_GROUP = 7  # rows for each random effect, up to which the corner has its full width
LEAST_NOISE = 0.1  # in widths: residuals that are all alike must not give infinite information

GAP_SHARE = 0.1  # a tie's gap reaches past this share of rows, as the very next may be close
FLAT_GAP = 1e-3  # the share of the gap that a flat fit keeps, and needs in order to leave a tie

NARROWEST = 1e-5  # of the fit's variation: without noise the corner would close for ever
ROUNDING_ERRORS = 256  # of the predictor; in a narrower corner the score would be noise

SHARED_CURVATURE = 0.05  # few rows are near the corner, so each gets this much of the mean
OVERSHOOT = 3  # but no more than lets a far row ask for a step of this many times its residual


class _Corner(NamedTuple):
    """What the loss needs. `prepare` sets the gaps, and `refresh` the rest."""

    gaps: Array  # (n,): from each tied y to the other values; 0 where y is not tied
    width: Any = None
    level: Any = None
    gain: Any = None
    weights: Any = None


class _Tail(NamedTuple):
    """The residuals in order, from the end that is nearer to the level."""

    values: Array  # (n,): negated for an upper tail, so that they ascend
    edges: Array  # (n + 1,): the share of the weight before each value, and then 1
    rows: Array  # how many rows of equal weight they are worth
    share: Array  # the share of the weight that belongs beyond the fit
    sign: Array

    @classmethod
    def of(cls, residuals: Array, weights: Array, rows: Array, level: Array) -> "_Tail":
        sign = jnp.where(level > 0.5, -1, 1).astype(residuals.dtype)
        values, weights = lax.sort((sign * residuals, weights), num_keys=1)
        edges = jnp.pad(jnp.cumsum(weights), (1, 0)) / jnp.sum(weights)
        return cls(values, edges, rows, jnp.minimum(level, 1 - level), sign)

    def quantile(self, share: Array | float) -> Array:
        """The mean of the values about a share. It moves smoothly, so that the loop can settle."""
        error = jnp.sqrt(share * (1 - share) / self.rows)
        short_of_extreme = jnp.minimum(BLUR * error, share - 1 / self.rows)
        reach = jnp.maximum(short_of_extreme, 0.5 / self.rows)
        overlaps = jnp.diff(jnp.clip(self.edges, share - reach, share + reach))
        return weighted_mean(self.values, overlaps)

    def spread(self) -> Array:
        """The standard deviation of the normal that is as dense as the residuals near the level."""
        return jnp.maximum(self._spread_over(NARROW_ROWS), self._spread_over(WIDE_ROWS))

    def spread_of_new_rows(self, leverage: Array) -> Array:
        """The `spread` of new rows about a fit whose own rows have this mean leverage.

        A fit presses its own rows' tail flat. That of new rows is at least as wide as the fit's
        error, which the quartiles tell.
        """
        quartiles = self.quantile(0.75) - self.quantile(0.25)
        error = jnp.sqrt(leverage) * quartiles / NORMAL_QUARTILES
        return jnp.maximum(self.spread(), error) / (1 - leverage)

    def _spread_over(self, rows: int) -> Array:
        score, least = ndtri(self.share), jnp.minimum(rows / self.rows, WIDEST_WINDOW)
        outer = jnp.maximum(ndtr(score - WINDOW), SECOND_ROW / self.rows)
        outer = jnp.minimum(outer, (1 - least) / 2)
        inner = jnp.maximum(ndtr(score + WINDOW), outer + least)
        distance = jnp.abs(self.quantile(inner) - self.quantile(outer))
        return distance / (ndtri(inner) - ndtri(outer))

    def target(self, spread: Array, df: float) -> Array:
        """The residual that the fit must pass through to hold its level on new rows.

        ``df`` is that of the fit which left these residuals, and is 0 if it did not see their rows.
        A level beyond the second residual is reached from there, as if the tail were normal.
        """
        optimism = (0.5 - self.share) * df / self.rows
        second = jnp.minimum(SECOND_ROW / self.rows, 0.5)
        beyond = spread * jnp.maximum(ndtri(second) - ndtri(self.share), 0)
        return self.sign * (self.quantile(jnp.maximum(self.share - optimism, second)) - beyond)


class _Ties(NamedTuple):
    """The rows of equal y that lie near the fit, such as the zeros of rainfall."""

    gap: Array  # takes the place of the spread, which is 0 among ties
    slack: Array  # how far from its target the fit may stay


def _residuals(data: Data, eta: Array) -> Array:
    return data.y - jnp.where(data.weights > 0, by_row(eta), data.y)


def _variation(fitted: Array, weights: Array) -> Array:
    return weighted_mean(jnp.abs(fitted - weighted_mean(fitted, weights)), weights)


def _gaps(y: Array, live: Array) -> Array:
    """The distance from each tied y to the values around it; 0 if it has no tie, or only ties."""
    ordered = jnp.sort(jnp.where(live, y, jnp.inf))
    first, after = jnp.searchsorted(ordered, y, "left"), jnp.searchsorted(ordered, y, "right")
    tied = after - first
    passed = (GAP_SHARE * jnp.minimum(tied, jnp.sum(live) - tied)).astype(first.dtype)
    below, above = first - 1 - passed, after + passed
    down = jnp.where(below >= 0, y - ordered[below], jnp.inf)
    up = jnp.where(above < len(y), ordered[above] - y, jnp.inf)
    gaps = jnp.minimum(down, up)
    return jnp.where((tied > 1) & jnp.isfinite(gaps), gaps, 0)


def _ties_near(misses: Array, fitted: Array, gaps: Array, weights: Array) -> _Ties:
    """The ties, each counted by how near it is: ``misses`` are residuals from the target."""
    tied = gaps > 0
    nearness = tied * jnp.exp(-jnp.abs(misses) / jnp.where(tied, gaps, 1))
    gap = weighted_mean(nearness * gaps, weights)
    # Where the answer is the tied value itself, the corner closes as the fit flattens onto it.
    gap = jnp.clip(_variation(fitted, weights), FLAT_GAP * gap, gap)
    # A fit along a tie has all those rows on one side of it, whatever the level. To insist on
    # the share below would only bias it at the other rows.
    return _Ties(gap, gap * (1 - weighted_mean(nearness, weights)))


def _resolvable(width: Array, fitted: Array, weights: Array) -> Array:
    """A width that rounding error cannot fill, and whose inverse can be squared."""
    limits = jnp.finfo(fitted.dtype)
    width += NARROWEST * _variation(fitted, weights)
    width += ROUNDING_ERRORS * limits.eps * weighted_mean(jnp.abs(fitted), weights)
    # A response that is all zeros has no scale, and any width fits it exactly.
    return jnp.where(width > 0, width + limits.tiny**0.25, limits.eps**0.5)


def _level_for(target: Array, residuals: Array, weights: Array, width: Array) -> Array:
    """The level at which the rounded loss is least when the fit rises by ``target``."""
    return weighted_mean(lax.logistic((target - residuals) / width), weights)


def _curvatures(misses: Array, weights: Array, width: Array, level: Array) -> tuple[Array, Array]:
    """The curvature for each row to work with, and the mean of the true ones."""
    below, above = lax.logistic(-misses / width), lax.logistic(misses / width)
    own = below * above / width
    typical = weighted_mean(own, weights)
    slopes = level * above + (1 - level) * below
    most = slopes / (OVERSHOOT * (width + jnp.abs(misses)))
    shared = jnp.minimum(SHARED_CURVATURE * typical, most)
    return (1 - SHARED_CURVATURE) * own + shared, typical


def _gain(curvature: Array, spread: Array, level: Array) -> Array:
    """The factor that turns the loss's mean curvature into a sample quantile's information.

    The curvature is itself an estimate of the density, but too high in a thin tail, and the
    one from the spread is too high among ties. The lower serves.
    """
    normal_density = jnp.exp(-(ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi)
    density = curvature / jnp.maximum(curvature * spread / normal_density, 1)
    return density / curvature * density / (level * (1 - level))


def _slopes(residuals: Array, weights: Array, width: Array) -> Array:
    """The rounded loss's slope in each row, less their mean."""
    above = lax.logistic(residuals / width)
    return above - weighted_mean(above, weights)


def _left_out(residuals: Array, weights: Array, width: Array, odds: Array) -> Array:
    """Each row's residual from the fit without it, by one Newton step.

    ``odds`` is ``h / (1 − h)`` for the row's leverage h.
    """
    bends = lax.logistic(residuals / width) * lax.logistic(-residuals / width)
    # Far from the fit there is no curvature, and the step would have no bound.
    bend = jnp.maximum(weighted_mean(bends, weights), 1 / jnp.sum(weights > 0))
    return residuals + odds * width * _slopes(residuals, weights, width) / bend


def _sandwich_gain(curvature: Array, slopes: Array, weights: Array, width: Array) -> Array:
    """The factor that makes the loss's mean curvature equal to the variance of its slope."""
    least = (LEAST_NOISE * width * curvature) ** 2
    return curvature / jnp.maximum(weighted_mean(slopes**2, weights), least)


class Quantile(Family):
    """The quantile of y at ``level``, by the pinball loss with its corner rounded.

    The corner's width is ``rounding × √(10 / m)`` times the residuals' spread near the
    level, where ``m = 4 n level (1 − level)``. The bias that this brings is taken out on
    average. A narrower corner leaves less of it where the spread varies with x, but has more
    variance, and takes more iterations. With ``re`` or ``fs`` terms, the corner is wider,
    and more so the smaller the groups are.
    """

    name = "quantile"
    predictors = 1
    concave = True
    refreshes = True
    has_likelihood = False

    def __init__(self, level: float = 0.5, *, rounding: float = 0.3) -> None:
        if not isinstance(level, jax.Array) and not 0 < level < 1:
            raise ValueError(f"The quantile's level must be between 0 and 1, not {level!r}.")
        if not 0 < rounding < np.inf:
            raise ValueError(f"rounding must be a positive number, not {rounding!r}.")
        self.params, self.constants = {}, {"level": floats(level), "rounding": floats(rounding)}

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        require_numbers(y, levels, label, self.name)
        return self, y, weights

    def with_random_effects(self, count: int) -> "Quantile":
        """The family for ``count`` random effects. With any, the mean leverage is a parameter."""
        constants = {name: self.constants[name] for name in ("level", "rounding")}
        if not count:
            return self.replace(params={}, constants=constants)
        constants["random_effects"] = floats(count)
        return self.replace(params={LEVERAGE: floats(FIRST_LEVERAGE)}, constants=constants)

    def report(self, params: Params) -> Params:
        return {}

    def describe(self) -> str:
        return f"quantile {self.constants['level']:g}"

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        return -(y - eta) * (self.constants["level"] - (y < eta))

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        second = jnp.minimum(SECOND_ROW / jnp.sum(weights > 0), 0.5)
        level = jnp.clip(self.constants["level"], second, 1 - second)
        return weighted_quantile(y, weights, level), self.params

    def prepare(self, y: Array, weights: Array) -> Data:
        gaps = _gaps(lax.stop_gradient(y), weights > 0)
        return super().prepare(y, weights)._replace(extra=_Corner(gaps))

    def deviances(self, data: Data, eta: Array, params: Params) -> Array:
        return super().loss(data, eta, params)

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        corner, residuals = data.extra, _residuals(data, eta)
        rounded = corner.level * residuals + corner.width * softplus(-residuals / corner.width)
        return 2 * corner.gain * data.weights * rounded

    def refresh(self, data: Data, eta: Array, theta: Array) -> Data:
        weights, fitted, residuals = data.weights, by_row(eta), _residuals(data, eta)
        level = jnp.asarray(self.constants["level"], eta.dtype)
        precision = weighted_mean(data.precision, weights)
        tail = _Tail.of(residuals, weights, jnp.sum(weights) / precision, level)
        leverage: Any = theta[0] if self.params else 0.0
        spread = tail.spread_of_new_rows(leverage) if self.params else tail.spread()
        target = tail.target(spread, ASSUMED_DF)
        ties = _ties_near(residuals - target, fitted, data.extra.gaps, weights)
        width = _resolvable(self._width(tail, spread, ties, leverage), fitted, weights)
        if self.params:
            odds = leverage / (1 - leverage) * data.precision / precision
            left_out = _left_out(residuals, weights, width, odds)
            target = _Tail.of(left_out, weights, tail.rows, level).target(spread, 0)

        lowest, highest = target - ties.slack, target + ties.slack
        unbiased = jnp.clip(
            level,
            _level_for(lowest, residuals, weights, width),
            _level_for(highest, residuals, weights, width),
        )

        # The curvature is taken where the fit is heading: where it stands there may be no rows.
        heading = jnp.clip(0, lowest, highest)
        curvatures, typical = _curvatures(residuals - heading, weights, width, level)
        if self.params:
            slopes = _slopes(residuals - heading, weights, width)
            gain = (1 - leverage) * _sandwich_gain(typical, slopes, weights, width) / precision
        else:
            gain = _gain(typical, spread, level) / precision
        working = gain * weights * curvatures
        corner = _Corner(data.extra.gaps, width, unbiased, gain, working[None, None])
        return data._replace(extra=corner)

    def _width(self, tail: _Tail, spread: Array, ties: _Ties, leverage: Array) -> Array:
        # A share in a tail is known as precisely, for its size, as a half is from fewer rows.
        rows = 4 * tail.share * (1 - tail.share) * tail.rows
        if self.params:
            # Those rows are shared among the df. Large groups have enough rows in a narrower
            # corner, which flattens the fit less.
            smallness = SMALL_GROUP * self.constants["random_effects"] / tail.rows
            rows /= jnp.maximum(leverage * tail.rows * jnp.minimum(smallness, 1), 1)
        untied = (REFERENCE_ROWS / rows) ** NARROWING * spread
        tied = (TIED_REFERENCE_ROWS / tail.rows) ** TIED_NARROWING * ties.gap
        return self.constants["rounding"] * jnp.maximum(untied, tied)

    def expand(
        self, data: Data, eta: Array, theta: Array, expected: bool = False, held: bool = False
    ) -> Expansion:
        expansion = super().expand(data, eta, theta, held=True)
        return holding_leverage(expansion, theta)._replace(weights=data.extra.weights)
