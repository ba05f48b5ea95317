"""The smooth terms that a formula may name, and their options.

A builder takes the term's covariates. Its keyword-only arguments are the term's options.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxgam.bases import splines
from jaxgam.bases.base import Basis, Covariates, distinct, nearest, quantile_knots
from jaxgam.bases.parametric import RandomLevels
from jaxgam.errors import MAX_KNOTS, MAX_LEVELS, check_count, check_size

DENSE_KNOTS = 200  # up to here, k="all" has a basis; past it, the state-space smoother
CROWDED = 0.7  # a term that uses more than this share of its knots needs more of them


class Built(NamedTuple):
    basis: Basis
    lam: Any = None  # None to choose it
    df: float | None = None
    growable: bool = False  # k was left to us, and there are values for more knots


def default_knots(rows: int, df: float | None) -> int:
    """Where the number of knots starts. It doubles for a term that turns out to need more."""
    count = (20, 32, 52, 72)[np.searchsorted([20_000, 300_000, 3_000_000], rows)]
    while df is not None and df > CROWDED * (count - 1) and count < MAX_KNOTS / 2:
        count *= 2
    return count


def check_df(df: Any) -> None:
    if df is not None and not (isinstance(df, int | float | np.number) and 1 <= df < np.inf):
        raise ValueError(f"df must be a number of at least 1 (a straight line), not {df!r}.")


def check_knots(knots: Any) -> np.ndarray:
    """The user's knots, sorted."""
    knots = np.unique(np.asarray(knots, float))
    check_size(knots.size, MAX_KNOTS, "Knots", "Use fewer.")
    if not np.all(np.isfinite(knots)):
        raise ValueError("knots must be finite numbers.")
    return knots


def _fill_gaps(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Quantile knots, and a few more where a long tail leaves them far apart."""
    widest = 2 * (knots[-1] - knots[0]) / len(knots)
    wanted = [
        np.linspace(left, right, int((right - left) / widest) + 2)[1:-1]
        for left, right in pairwise(knots)
        if right - left > widest
    ]
    if not wanted:
        return knots
    return distinct(np.append(knots, values[nearest(values, np.concatenate(wanted))]))


def cubic_spline(
    x: np.ndarray, count: int, period: float | None = None, fill: bool = True
) -> tuple[Basis, bool]:
    """A spline on at most ``count`` quantile knots, and whether x has values for more.

    With ``fill``, long gaps between them get knots too.
    """
    if period is None:
        values = distinct(x)
        knots = quantile_knots(values, count)
        knots = _fill_gaps(knots, values) if fill and len(values) > count else knots
        return splines.natural_spline(knots), len(values) > len(knots)
    values = distinct(np.append(x % period, (x % period).min() + period))
    knots = quantile_knots(values, count + 1)[:-1]
    return splines.cyclic_spline(knots, period), len(values) > count + 1


def spline(
    x: Covariates,
    df: float | None = None,
    *,
    lam: Any = None,
    k: Any = None,
    knots: Any = None,
    period: float | None = None,
) -> Built:
    """``s(x)``."""
    check_df(df)
    if len(x) != 1:
        raise ValueError("s() takes one variable.")
    if period is not None and not 0 < period < np.inf:
        raise ValueError(f"period must be a positive number, not {period!r}.")
    if knots is not None:
        if k is not None or period is not None:
            raise ValueError("knots cannot be combined with k or period.")
        knots = check_knots(knots)
        # Ends of the data that lie outside the knots become knots too.
        ends = [end for end in (x[0].min(), x[0].max()) if not knots[0] <= end <= knots[-1]]
        return Built(splines.natural_spline(distinct(np.append(knots, ends))), lam, df)
    if isinstance(k, str) and k == "all":
        values = distinct(x[0])
        if len(values) > DENSE_KNOTS and period is None:
            return Built(splines.ExactSplineBasis(values), lam, df)
        count = len(values)
    else:
        count = default_knots(len(x[0]), df) if k is None else check_count(k, 'k (or "all")', 3)
    check_size(count, MAX_KNOTS, "Knots (k)", 'Use k="all", which has no limit unless cyclic.')
    basis, more = cubic_spline(x[0], count, period, fill=k is None)
    if df is not None and more and df > count - 1:
        raise ValueError(f"df={df} needs k of at least {int(np.ceil(df)) + 1}, not k={count}.")
    return Built(basis, lam, df, more and k is None)


def random_effect(x: Covariates, *, lam: Any = None) -> Built:
    """``re(group)``."""
    if len(x) != 1:
        raise ValueError("re() takes one grouping variable; for slopes, write re(group, by=x).")
    levels = int(x[0].max()) + 1
    check_size(levels, MAX_LEVELS, "Levels", "Merge the rare ones.")
    return Built(RandomLevels(levels), lam)


BUILDERS: dict[str, Callable[..., Built]] = {"s": spline, "re": random_effect}
