"""What to try, in the search for a likelihood's start, and on which rows.

Nothing is known of what a predictor or a parameter means. So a grid gives each the value that a
location, a log scale or a shape would have, and then each in turn is offered more such values.
A point is the K predictors and then the flat parameters. This runs in NumPy for one fit, which
spares compiling it, and in JAX for the members of a batch.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxgam.linalg.arrays import namespace

Values = Any  # NumPy's array, or JAX's

SORTED_ROWS, SUMMARY_ROWS, FEW_ROWS = 1024, 64, 16
GRID_SIZE = 256
KINDS = 4  # of search: from the points of the grid with no location, one, two, and more
SWEEPS = 2
# A default of 0, where a formula is often 0 / 0 or has a saddle, moves by a share of y's spread.
NUDGE, LEAST_NUDGE = 0.05, 1e-5
# Of a row's log-likelihood, for straying from the default or y's mean. A shape that the covariates
# disguise would otherwise run to a limit from which there is no return. A second try uses more.
RELUCTANCE, GREAT_RELUCTANCE = 0.002, 0.05
DEFAULT, LOCATION, LOG_SPREAD, LOG_MEAN = range(4)  # a coordinate's role in the grid


class Rows(NamedTuple):
    y: Values
    shares: Values  # weights that sum to 1
    offset: Values  # (K, n), less its mean


class Sizes(NamedTuple):
    """Of each of the response's first few columns."""

    mean: Values
    spread: Values  # the mean absolute deviation
    least: Values

    @classmethod
    def of(cls, rows: Rows) -> "Sizes":
        xp, y = namespace(*rows), rows.y.reshape(len(rows.y), -1).T[:3]
        y = xp.where(xp.isfinite(y), y, 0)
        mean = y @ rows.shares
        return cls(mean, xp.abs(y - mean[:, None]) @ rows.shares, xp.min(y, 1))


class Plan(NamedTuple):
    summary: Rows  # stands for the rows in the polishing
    few: Rows  # and in the rounds
    default: Values
    sizes: Sizes
    reluctance: Values
    # (rounds, searches, trials, coordinates). Where it is NaN, a search keeps its own value.
    offers: Values


def plan(
    y: Values, weights: Values, offset: Values, theta: Values, reluctance: float = RELUCTANCE
) -> Plan:
    """``theta`` holds the parameters as the user gave them."""
    xp = namespace(y, weights, offset, theta)
    shares, offset = weights / xp.sum(weights), xp.where(weights > 0, offset, 0)
    rows = Rows(y, shares, offset - (offset @ shares)[:, None])
    summary, few = _summaries(rows)
    sizes = Sizes.of(summary)
    given = xp.append(xp.zeros(len(offset), y.dtype), theta)
    default = xp.where(given == 0, xp.clip(NUDGE * sizes.spread[0], LEAST_NUDGE, NUDGE), given)
    sweep = _sweep(sizes, default)
    grid = _grid(sizes, default, sweep.shape[1])
    sweeps = xp.tile(sweep[:, None], (SWEEPS, grid.shape[1], 1, 1))
    return Plan(
        summary,
        few,
        default,
        sizes,
        reluctance,
        xp.concatenate([grid, sweeps]).astype(y.dtype),
    )


def _summaries(rows: Rows) -> list[Rows]:
    """Rows at even quantiles of y, and the extreme ones, which decide the support."""
    xp, dtype = namespace(*rows), rows.y.dtype
    columns = xp.concatenate([rows.y.reshape(len(rows.y), -1).T, rows.offset[:1]])
    signed = xp.where(rows.shares > 0, xp.concatenate([columns, -columns]), -np.inf)
    extremes = xp.argmax(signed, 1)
    middles = (np.arange(SORTED_ROWS, dtype=dtype) + 0.5) / SORTED_ROWS
    spread = xp.searchsorted(xp.cumsum(rows.shares), middles)
    spread = spread[xp.argsort(columns[0, spread], stable=True)]

    def summary(count: int) -> Rows:
        stride = SORTED_ROWS // count
        chosen = xp.append(spread[stride // 2 :: stride], extremes)
        shares = xp.append(xp.full(count, 1 / count, dtype), rows.shares[extremes] / 2)
        return Rows(rows.y[chosen], shares / xp.sum(shares), rows.offset[:, chosen])

    return [summary(SUMMARY_ROWS), summary(FEW_ROWS)]


def _log(size: Values) -> Values:
    xp = namespace(size)
    return xp.log(xp.where(xp.abs(size) > 0, xp.abs(size), 1))


def _sweep(sizes: Sizes, default: Values) -> Values:
    """A round for each coordinate, which offers it what a shape, location or scale might be."""
    xp, (mean, spread, least) = namespace(default), sizes
    log_mean, log_spread = _log(mean), _log(spread)
    shapes = np.array([-1, -0.2, 0.2, 1, 2], default.dtype)
    locations = [mean, mean - spread, mean + spread, least - spread, log_mean, -log_mean]
    scales = [spread, log_spread, log_spread - 1, log_spread - log_mean]
    values = xp.concatenate([shapes, *locations, *scales, 2 * log_spread, -2 * log_spread])
    trials = xp.vstack([default, xp.outer(values, xp.ones_like(default))])
    return xp.where(np.eye(default.size, dtype=bool)[:, None], trials, np.nan)


def _grid(sizes: Sizes, default: Values, trials: int) -> Values:
    """Rounds that offer each search the whole points with its number of locations."""
    roles = _roles(default.size)
    kinds = np.minimum(np.sum(roles == LOCATION, 1), KINDS - 1)
    rounds = -(-np.bincount(kinds).max() // trials)
    shape = rounds, trials, default.size
    searches, signs = list(np.unique(kinds)), np.ones(len(np.unique(kinds)))
    if default.size > 2:  # the parts of a mixture may have different terms, so their order matters
        searches, signs = [*searches, 2], np.append(signs, -1)
    roles = np.stack([np.resize(roles[kinds == kind], shape) for kind in searches], 1)
    # Several locations are spread out, as those of a mixture must be.
    ranks = np.cumsum(roles == LOCATION, -1)
    places = (2 * ranks - 1 - ranks[..., -1:]) / np.maximum(ranks[..., -1:] - 1, 1)
    places *= signs[:, None, None]
    mean, spread = sizes.mean[0], sizes.spread[0]
    values = {
        DEFAULT: default,
        LOCATION: mean + places.astype(default.dtype) * spread,
        LOG_SPREAD: _log(spread),
        LOG_MEAN: _log(mean),
    }
    return sum((roles == role) * value for role, value in values.items())


def _roles(size: int) -> np.ndarray:
    """Every way to give so many coordinates their roles, or a sample in which most have none."""
    if 4**size <= GRID_SIZE:
        return np.indices(size * (4,)).reshape(size, -1).T
    special = min(4 / size, 0.75)
    chances = [1 - special, 0.5 * special, 0.4 * special, 0.1 * special]
    drawn = np.random.default_rng(0).choice(4, (2 * GRID_SIZE, size), p=chances)
    plain = [np.full(size, DEFAULT), *(LOCATION * np.eye(size, dtype=int))]
    return np.unique(np.vstack([*plain, drawn]), axis=0)
