"""A fit's residuals along one spline's variable: whether they hold a pattern, and of what kind."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack

from jaxgam.bases.b_splines import LocalRows, factored, solved
from jaxgam.bases.base import distinct, quantile_knots
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.estimation.binned_fit import by_reml
from jaxgam.estimation.solution import Solution
from jaxgam.formula.study import Study
from jaxgam.inference.patterns import FINE_PARTS, fine_bins, patterns

# Dependence is what a spline richer than any fit's still leaves between neighbouring bins.
FEWEST_BINS, MOST_BINS, RICH_KNOTS = 30, 640, 160
MOST_POOLS = 8 * MOST_BINS
FEWEST_RICH_KNOTS, BINS_PER_KNOT = 30, 2.5
TIED_ROWS = 4  # for each distinct x
RICH_DEGREE = 5  # a cubic would leave part of a wave that has few knots to a turn
EVEN_KNOTS = 8
NEAR_BINS = 33  # the noise is measured over so many bins, as its variance may change along x
LUMP_SHARE = 0.2  # of the rows at one end of y, from which that measure is not relied on
LUMP_ROWS = 10_000  # enough to tell
LEAST_SHARE = 0.05  # of the mean variance, below which it is not believed
LEAST_KNOWN_SCALE = 0.1  # counts that scatter less leave the standard errors too large anyway
LEAST_NOISE = 1e-4  # of the curve's variance: below this, "noise" is the spline's own error
REGIONS = 8  # the worst does not count, as a spline rings about a sharp feature
LOCAL_SHARE = 0.55  # of a curve's bending, in two regions; noise puts under half there
BESIDE_LOCAL = 1e-4  # a p-value that ringing about such a place seldom reaches
TRIMMED_SHARE = 0.8  # of the bins, so that a few jumps or spikes do not count
TRIMMED_MEAN = 0.438  # of χ² on 1 df, over that share
TRIMMED_MARGIN = 1.1  # the trimmed mean varies more, so it overrules only when clearly lower
ROW_CORRELATION = 0.2  # between one row's residual and the next's, in a table sorted by groups


class Noise(NamedTuple):
    """What is left about the rich spline."""

    variance: float  # φ, from the scatter of rows about their closest neighbours
    inflation: float  # how many times more the bins' means vary than independent rows' would
    p_value: float  # of that
    knots: int


class Pools(NamedTuple):
    """Sums over the rows that share a value of x or, if it has very many, nearly do."""

    of_rows: np.ndarray  # each row's pool
    x: np.ndarray
    weights: np.ndarray
    score: np.ndarray
    squared_weights: np.ndarray
    leaning: np.ndarray  # Σ w e, where e is a row's score less its share of the pool's
    scatter: np.ndarray  # Σ e²

    @classmethod
    def of(
        cls, x: np.ndarray, values: np.ndarray, weights: np.ndarray, score: np.ndarray
    ) -> "Pools":
        pool = bins_of(x, values, MOST_POOLS)
        total, sums = np.bincount(pool, weights), np.bincount(pool, score)
        centres = values if len(total) == len(values) else np.bincount(pool, weights * x) / total
        own = score - weights * (sums / total)[pool]
        products = (np.bincount(pool, one) for one in (weights**2, weights * own, own**2))
        return cls(pool, centres, total, sums, *products)

    def bins(self, count: int) -> np.ndarray:
        """Each pool's bin, among at most ``count`` that share them equally."""
        count = max(min(count, len(self.x)), 1)
        return np.repeat(np.arange(count), np.diff(np.arange(count + 1) * len(self.x) // count))

    def by_bin(self, bins: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each bin's score, the scatter of its rows, and that scatter's expectation for φ = 1.

        ``score`` replaces the pools' own, as a change in the fitted curve would.
        """
        total, sums = np.bincount(bins, self.weights), np.bincount(bins, score)
        apart = score / self.weights - (sums / total)[bins]
        scatter = self.scatter + apart * (2 * self.leaning + apart * self.squared_weights)
        freedom = total - np.bincount(bins, self.squared_weights) / total
        return sums, np.bincount(bins, scatter), freedom


@dataclass(frozen=True, eq=False)
class Residuals:
    """The rows that one term acts on, with their scores and working weights for that term."""

    rows: np.ndarray | slice
    x: np.ndarray
    score: np.ndarray
    weights: np.ndarray
    basis: PiecewiseBasis
    coef: np.ndarray
    lumpy: bool = False  # many rows share one response, or one score
    known_scale: bool = False

    @classmethod
    def of(cls, study: Study, solution: Solution, index: int) -> "Residuals":
        term, table = study.model.terms[index], study.rows.table
        score, weights = solution.score[term.predictor], np.abs(solution.weights[term.predictor])
        if study.family.refreshes:  # its weights follow each row's own residual
            weights = study.rows.weights * (weights.sum() / study.rows.weights.sum())
        x, scale = table[term.inputs[0]], term.scale(table)
        assert isinstance(term.basis, PiecewiseBasis)
        fitted = (
            term.basis,
            solution.coef[study.model.spans[index]],
            _is_lumpy(study),
            _knows_scale(study),
        )
        if scale is None:
            return cls(slice(None), x, score, _positive(weights), *fitted)
        rows = np.flatnonzero(scale)
        score, weights = (score * scale)[rows], (weights * scale**2)[rows]
        return cls(rows, x[rows], score, _positive(weights), *fitted)

    def patterns(self) -> tuple[float, float]:
        """Normal scores for the likeness of residuals that share a coarse bin, and a fine one."""
        located: Any = self.basis.locate(self.x)
        bins = fine_bins(*located)
        coarse, fine = patterns(bins, FINE_PARTS * len(self.basis.table), self.score)  # type: ignore[arg-type]
        return float(coarse), float(fine)

    @cached_property
    def values(self) -> np.ndarray:
        """The distinct values of x."""
        return distinct(self.x)

    @cached_property
    def pools(self) -> Pools:
        return Pools.of(self.x, self.values, self.weights, self.score)

    @cached_property
    def curve(self) -> np.ndarray:
        """The fitted term at each pool, centred."""
        curve = self.basis.evaluate([self.pools.x], self.coef)
        return curve - np.average(curve, weights=self.pools.weights)

    def bins(self, count: int) -> np.ndarray:
        """Each row's bin along x."""
        return self.pools.bins(count)[self.pools.of_rows]

    def follow_row_order(self) -> bool:
        """Whether rows that are next to each other in the table are alike, though not in x."""
        steps, size = np.diff(self.x), self.score @ self.score
        if np.all(steps >= 0) or np.all(steps <= 0):
            return False
        least = max(ROW_CORRELATION, 4 / np.sqrt(len(self.x)))
        return bool(self.score[1:] @ self.score[:-1] > least * size)

    @property
    def tied(self) -> bool:
        return len(self.x) > TIED_ROWS * len(self.values)

    @cached_property
    def noise(self) -> Noise:
        """The noise's variance, and the evidence that it is dependent.

        A curve has nothing left beyond the df that REML would give it, but dependent noise fades
        only slowly. So the evidence is strongest just there, unless ties make the curve rough.
        """
        bins = self.pools.bins(min(len(self.x) // 2, MOST_BINS))
        finest = self._beyond(min((bins.max() + 1) // 2, RICH_KNOTS), bins)
        if self.tied or finest.knots <= FEWEST_RICH_KNOTS:
            return finest
        df, is_local = self._by_reml(bins, finest)
        knots = max(round(df), FEWEST_RICH_KNOTS)
        if BINS_PER_KNOT * knots > bins.max():
            return finest
        nearest = self._beyond(knots, self.pools.bins(round(BINS_PER_KNOT * knots)))
        # A jump or a spike has no frequency at which it ends, so then only plain evidence counts.
        if nearest.p_value < min(finest.p_value, BESIDE_LOCAL if is_local else 1):
            return nearest._replace(variance=finest.variance)
        return finest

    def _by_reml(self, bins: np.ndarray, finest: Noise) -> tuple[float, bool]:
        """The df of a spline on ample knots, and whether it bends mostly in one place."""
        pools = self.pools
        total, signal = np.bincount(bins, pools.weights), np.bincount(bins, self._unexplained)
        centres = np.bincount(bins, pools.weights * pools.x) / total
        knots = quantile_knots(centres, finest.knots)
        candidate = by_reml(knots, None, centres, total, signal, finest.variance)
        slopes = np.diff(candidate.refitted(total[None], signal[None])[0]) / np.diff(centres)
        bending = np.sort([np.sum(part**2) for part in np.array_split(np.diff(slopes), REGIONS)])
        return candidate.df, bool(bending[-2:].sum() > LOCAL_SHARE * bending.sum())

    @property
    def _unexplained(self) -> np.ndarray:
        """The pools' weighted partial residuals, which do not depend on the fit's knots.

        A cyclic term is looked at along the whole of x, so its own curve, which may repeat too
        fast for any spline, stays out.
        """
        return self.pools.score + (0 if self.basis.period else self.pools.weights * self.curve)

    def _beyond(self, knots: int, bins: np.ndarray) -> Noise:
        """The noise in these bins, about an unpenalized spline of so many coefficients."""
        count, pools = bins.max() + 1, self.pools
        least = LEAST_NOISE * pools.weights @ self.curve**2 / len(self.x) + 1e-300
        least = max(least, LEAST_KNOWN_SCALE * self.known_scale)
        if count < FEWEST_BINS:
            _, scatter, freedom = pools.by_bin(bins, pools.score)
            return Noise(max(scatter.sum() / (freedom.sum() or 1), least), 1, 1, knots)

        left, spare = _about_rich_spline(pools, self._unexplained, bins, knots)
        sums, scatter, freedom = pools.by_bin(bins, left)
        variance = max(scatter.sum() / freedom.sum(), least)
        near_scatter, near_freedom = _near_means(scatter), _near_means(freedom)
        near = near_scatter / np.maximum(near_freedom, 1e-6 * freedom.mean())
        # Rare events leave stretches with no scatter, which is no sign of a small variance.
        floor = (near + variance) / 2 if self.lumpy else max(LEAST_SHARE * variance, least)
        # The inverse of an estimated variance is too large on average.
        local = np.maximum(near * (1 + 2 / NEAR_BINS), floor)
        inflation = _typical(sums**2 / spare / local)
        p_value = float(special.fdtrc(count - knots, len(self.x) - count, inflation))
        return Noise(variance, inflation, p_value, knots)


def _is_lumpy(study: Study) -> bool:
    y = study.rows.y[:: 1 + len(study.rows.y) // LUMP_ROWS]
    if y.ndim > 1 or study.family.refreshes or study.family.levels:
        return True
    return bool(max(np.mean(y == y.min()), np.mean(y == y.max())) > LUMP_SHARE)


def _knows_scale(study: Study) -> bool:
    family = study.family
    return family.discrete and not (family.has_scale or family.refreshes)


def bins_of(x: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Each x's bin, among at most ``count`` that share its sorted distinct values equally."""
    count = max(min(count, len(values)), 1)
    firsts = np.arange(1, count) * len(values) // count
    edges = (values[firsts - 1] + values[firsts]) / 2
    if len(x) <= TIED_ROWS * len(values):
        return np.searchsorted(edges, x)
    codes, seen = pd.factorize(x)  # hashing is several times faster than searching
    return np.searchsorted(edges, seen)[codes]


def _near_means(values: np.ndarray) -> np.ndarray:
    """The mean over `NEAR_BINS` about each bin, with the ends mirrored."""
    half = NEAR_BINS // 2
    mirrored = np.concatenate([values[:half][::-1], values, values[::-1][:half]])
    return np.convolve(mirrored, np.full(NEAR_BINS, 1 / NEAR_BINS), "valid")


def _typical(ratios: np.ndarray) -> float:
    """The mean of ratios like χ² on 1 df, unless it is owed to a few bins or to one region."""
    regions = sorted(np.array_split(ratios, REGIONS), key=lambda part: part.sum() / len(part))
    rest = np.sort(np.concatenate(regions[:-1]))
    trimmed = rest[: int(TRIMMED_SHARE * len(rest))].mean() / TRIMMED_MEAN
    return float(min(ratios.mean(), TRIMMED_MARGIN * trimmed))


@lru_cache(maxsize=8)
def _rich_splines(values: bytes, size: int) -> LocalRows:
    """The responses of a batch share their x, and so these."""
    x = np.frombuffer(values)
    # Between a few quantiles the knots are even, since chance gaps would let a wave through.
    coarse = quantile_knots(x, size // EVEN_KNOTS + 2)
    places = np.linspace(0, len(coarse) - 1, size - RICH_DEGREE + 1)
    knots = np.pad(np.interp(places, np.arange(len(coarse)), coarse), RICH_DEGREE, "edge")
    return LocalRows.of_splines(x, knots, RICH_DEGREE)


def _about_rich_spline(
    pools: Pools, response: np.ndarray, bins: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scores that an unpenalized spline leaves, and the variances of their sums by bin."""
    columns = _rich_splines(pools.x.tobytes(), size)
    factor = factored(columns.grams(pools.weights[None]), ridge=1e-10)
    left = response - pools.weights * columns.evaluate(solved(factor, columns.transpose(response)))

    total = np.bincount(bins, pools.weights)
    cells, weighted = bins[:, None] * size + columns.places, pools.weights[:, None] * columns.values
    by_bin = np.bincount(cells.ravel(), weighted.ravel(), len(total) * size).reshape(-1, size)
    whitened = lapack.dtbtrs(factor, by_bin.T, uplo="L", overwrite_b=True)[0]
    return left, np.maximum(total - np.einsum("ij,ij->j", whitened, whitened), 1e-6 * total)


def _positive(weights: np.ndarray) -> np.ndarray:
    """Working weights that can be divided by."""
    return np.maximum(weights, 1e-8 * weights.mean() + 1e-150)
