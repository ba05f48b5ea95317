"""The penalized terms that a formula may name, and their options.

A builder takes the term's covariates. Its keyword-only arguments are the term's options.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgam.bases import splines, surfaces
from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.base import Basis, Covariates, distinct, nearest, quantile_knots
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.random import RandomCurves, RandomLevels
from jaxgam.bases.shaped import SHAPES, ShapedBasis
from jaxgam.errors import (
    MAX_BANDED_KNOTS,
    MAX_KNOTS,
    MAX_LEVELS,
    check_choice,
    check_count,
    check_size,
)

DENSE_KNOTS = 200  # up to here, k="all" has a basis; past it, the state-space smoother
LARGE_TERM = 256  # coefficients; with more, a term is better eliminated
LEVEL_KNOTS = 10  # of each curve in fs()
FEW_KNOTS = 10  # in dependent noise REML uses all the knots it has, so it is given only these
MANY_KNOTS = 15  # more than those, even with the knots that a long tail adds
RICH_BASIS = 30  # coefficients: more than a curve has by default
SLOW_BASIS = 1_000  # coefficients in one dense basis, past which a fit takes minutes
SLOW_CURVE = 100  # the same for the basis that each level of fs() has
MOST_PER_ROW = 5  # coefficients for each row, in a basis as slow as those
CROWDED = 0.7  # a term that uses more than this share of its knots needs more of them
# Past this many rows the residuals show a lack of knots reliably, so they alone decide.
# Spare knots there would only add variance.
AMPLE_ROWS = 300_000


class Built(NamedTuple):
    basis: Basis
    lam: Any = None  # None to choose it
    df: float | None = None
    growable: bool = False  # k was left to us, and x has values enough for it to matter


def default_knots(rows: int, df: float | None) -> int:
    """Where the number of knots starts. It doubles for a term that turns out to need more."""
    count = (20, 32, 24, 48)[np.searchsorted([10_000, AMPLE_ROWS, 3_000_000], rows)]
    while df is not None and df > CROWDED * (count - 1) and count < MAX_KNOTS / 2:
        count *= 2
    return count


def check_df(df: float | str | None) -> None:
    if df is not None and not (isinstance(df, int | float | np.number) and 1 <= df < np.inf):
        raise ValueError(f"df must be a number of at least 1 (a straight line), not {df!r}.")


def check_variables(x: Covariates, most: int) -> None:
    if len(x) > most:
        raise ValueError(
            f"it takes at most {most} variable(s), not {len(x)}. Give options by name, as in "
            "df=4; for a surface, use s(x, z), te(x, z) or lo(x, z)."
        )


def check_against_rows(coefficients: float, rows: int, per_row: int = MOST_PER_ROW) -> None:
    """Refuse a basis that is slow to fit, and far richer than its rows could inform."""
    if coefficients > per_row * rows:
        raise ValueError(
            f"{coefficients:,.0f} coefficients are above the limit of "
            f"{per_row * rows:,} for {rows:,} rows. Use a smaller k, or fewer knots."
        )


def _check_period(period: float | None) -> None:
    if period is not None and not 0 < period < np.inf:
        raise ValueError(f"period must be a positive number, not {period!r}.")


def check_knots(knots: ArrayLike | None) -> np.ndarray:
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
    # Ties are judged among the values: among so few knots, outliers would set the scale.
    added = values[nearest(values, np.concatenate(wanted))]
    apart = np.abs(added - knots[nearest(knots, added)])
    rounding = 1e-10 * np.diff(knots).min() + 4e-16 * np.abs(added)
    return np.union1d(knots, added[apart > rounding])


def spline_knots(
    x: np.ndarray, count: int, period: float | None = None, fill: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` quantile knots, and the distinct values that they are taken from.

    With ``fill``, long gaps between them get knots too. With a period, both end where they began.
    """
    if period is not None:
        values = distinct(np.append(x % period, (x % period).min() + period))
        return quantile_knots(values, count + 1), values
    values = distinct(x)
    knots = quantile_knots(values, count)
    return _fill_gaps(knots, values) if fill and len(values) > count else knots, values


def cubic_spline(
    x: np.ndarray, count: int, period: float | None = None, fill: bool = True
) -> tuple[PiecewiseBasis, bool]:
    """A spline on `spline_knots`, and whether x has values for more."""
    knots, values = spline_knots(x, count, period, fill)
    if period is None:
        basis = splines.spline_for(values, knots)
    else:
        basis = splines.cyclic_spline(knots[:-1], period)
    return basis, len(values) > len(basis.knots)


def spline(
    x: Covariates,
    df: float | None = None,
    *,
    lam: ArrayLike | None = None,
    k: Any = None,
    knots: ArrayLike | None = None,
    period: float | None = None,
    shape: str | None = None,
    isotropic: bool = False,
) -> Built:
    """``s(x)``, and the thin-plate ``s(x, z)``."""
    check_df(df)
    check_variables(x, 3)
    if len(x) > 1:
        if not (knots is None and period is None and shape is None):
            raise ValueError("knots, period and shape are for one variable. te() takes periods.")
        count = max(100, int(2 * (df or 0))) if k is None else check_count(k, "k", len(x) + 2)
        check_size(count, MAX_KNOTS, "Knots (k)", "Use fewer.")
        return Built(surfaces.thin_plate(x, count, isotropic), lam, df)
    if shape is None:
        return _curve(x, df, lam, k, knots, period)
    check_choice(shape, SHAPES, "shape")
    free = dense_spline(_curve(x, df, lam, k, knots, period).basis)
    if period is not None or not isinstance(free, PiecewiseBasis):
        raise ValueError(
            f"shape cannot be combined with period, with over {MAX_KNOTS:,} knots, or with "
            'k="all" on many values.'
        )
    return Built(
        ShapedBasis.on(free.knots, shape) if free.size > SHAPES[shape][0] else free, lam, df
    )


def _curve(
    x: Covariates,
    df: float | None,
    lam: ArrayLike | None,
    k: Any,
    knots: ArrayLike | None,
    period: float | None,
) -> Built:
    _check_period(period)
    if knots is not None:
        if k is not None or period is not None:
            raise ValueError("knots cannot be combined with k or period.")
        knots = check_knots(knots)
        if knots.size > SLOW_BASIS:
            check_against_rows(knots.size, len(x[0]))
        # Ends of the data that lie outside the knots become knots too.
        ends = [end for end in (x[0].min(), x[0].max()) if not knots[0] <= end <= knots[-1]]
        return Built(splines.spline_for(distinct(x[0]), distinct(np.append(knots, ends))), lam, df)
    if isinstance(k, str) and k == "all":
        values = distinct(x[0])
        if len(values) > DENSE_KNOTS and period is None:
            return Built(splines.ExactSplineBasis(values), lam, df)
        count = len(values)
    else:
        count = default_knots(len(x[0]), df) if k is None else check_count(k, 'k (or "all")', 3)
    basis: Basis
    if period is None and count > LARGE_TERM and k is not None:
        check_size(count, MAX_BANDED_KNOTS, "Knots (k)", 'Use k="all", which has no limit.')
        basis, more = _on_many_knots(x[0], count)
    else:
        check_size(count, MAX_KNOTS, "Knots (k)", "Use fewer.")
        basis, more = cubic_spline(x[0], count, period, fill=k is None)
    if df is not None and more and df > count - 1:
        raise ValueError(f"df={df} needs k of at least {int(np.ceil(df)) + 1}, not k={count}.")
    return Built(basis, lam, df, k is None and basis.size > MANY_KNOTS)


def _on_many_knots(x: np.ndarray, count: int) -> tuple[Basis, bool]:
    """As `cubic_spline`, but banded. Far outliers need the care that a dense basis takes."""
    knots, values = spline_knots(x, count, fill=False)
    if len(knots) <= LARGE_TERM or (splines.is_uneven(knots) and len(knots) <= MAX_KNOTS):
        return cubic_spline(x, count, fill=False)
    return BandedBasis(knots), len(values) > len(knots)


def dense_spline(basis: Basis) -> Basis:
    """A banded spline on the basis that has a diagonal penalty, if that is not too large."""
    if isinstance(basis, BandedBasis) and basis.size <= MAX_KNOTS:
        return splines.natural_spline(basis.knots)
    return basis


def tensor_product(
    interaction: bool,
    x: Covariates,
    *,
    lam: ArrayLike | None = None,
    k: Any = None,
    period: Any = None,
) -> Built:
    """``te(x, z)``, and ``ti(x, z)``, which leaves out the main effects."""
    check_variables(x, 4)
    if len(x) == 1:
        return spline(x, lam=lam, k=k, period=period)

    def each(option: Any, name: str) -> list[Any]:
        if np.ndim(option) and len(option) != len(x):
            raise ValueError(f"{name} needs one entry for each of the {len(x)} variables.")
        return list(option) if np.ndim(option) else [option] * len(x)

    counts = [
        check_count(one, "k", 3) for one in each((10, 5, 4)[len(x) - 2] if k is None else k, "k")
    ]
    check_size(np.prod(counts, dtype=float), MAX_KNOTS, "Coefficients (k)", "Use a smaller k.")
    margins = []
    for values, count, cycle in zip(x, counts, each(period, "period"), strict=True):
        _check_period(cycle)
        surfaces.check_varies(values)
        margin = cubic_spline(values, count, cycle, fill=False)[0]
        if interaction:  # centred margins leave the main effects to their own terms
            table = margin.table.copy()
            table[:, 0, 1:] -= margin.means([values])[1:]
            margin = replace(margin, table=table)
        margins.append(margin)
    if (size := math.prod(margin.size for margin in margins)) > SLOW_BASIS:
        check_against_rows(size, len(x[0]))
    return Built(surfaces.tensor(margins, interaction), lam)


def random_effect(x: Covariates, *, lam: ArrayLike | None = None) -> Built:
    """``re(group)``."""
    levels = int(x[0].max()) + 1
    check_size(levels, MAX_LEVELS, "Levels", "Merge the rare ones.")
    return Built(RandomLevels(levels), lam)


def factor_smooth(
    x: Covariates, *, k: Any = None, period: Any = None, lam: ArrayLike | None = None
) -> Built:
    """``fs(x, group)``, and the surfaces of ``fs(x, z, group)``."""
    if len(x) not in (2, 3):
        raise ValueError("it takes one or two numbers and then the groups, as in fs(x, group).")
    if len(x) == 2:
        _check_period(period)
        surfaces.check_varies(x[0])
        count = LEVEL_KNOTS if k is None else check_count(k, "k", 3)
        curve: Basis = cubic_spline(x[0], min(count, LARGE_TERM + 1), period, fill=False)[0]
    else:
        curve = tensor_product(False, x[:-1], k=5 if k is None else k, period=period).basis
    check_size(curve.size, LARGE_TERM, "Coefficients for each level", "Use a smaller k.")
    size = (x[-1].max() + 1) * curve.size
    check_size(size, MAX_LEVELS, "Levels × k", "Use a smaller k.")
    is_capped = np.max(0 if k is None else k) > LARGE_TERM  # by the distinct values of x
    if is_capped and curve.size > RICH_BASIS:
        check_against_rows(size, len(x[0]), per_row=1)
    elif curve.size > SLOW_CURVE:
        check_against_rows(size, len(x[0]))
    return Built(RandomCurves.of(curve, x), lam)


PENALIZED_BUILDERS: dict[str, Callable[..., Built]] = {
    "s": spline,
    "te": partial(tensor_product, False),
    "ti": partial(tensor_product, True),
    "re": random_effect,
    "fs": factor_smooth,
}
