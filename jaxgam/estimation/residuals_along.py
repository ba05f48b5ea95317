"""A fit's residuals along one spline's variable: whether they hold a pattern, and of what kind."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg, sparse, special

from jaxgam.bases.base import distinct, quantile_knots
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.splines import natural_spline
from jaxgam.estimation.binned_fit import by_reml, refitted
from jaxgam.estimation.solution import Solution
from jaxgam.formula.study import Study

COARSE_PARTS, FINE_PARTS = 4, 32  # bins between two knots: for a missed curve, and for a series

# Dependence is what a spline richer than any fit's still leaves between neighbouring bins.
FEWEST_BINS, MOST_BINS, RICH_KNOTS = 30, 640, 160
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
        """Normal scores for the likeness of residuals that share a coarse bin, and a fine one.

        The products of pairs of scores have mean 0 in independent noise, however skewed it is.
        """
        cell, position = self.basis.locate(self.x)
        bins = (FINE_PARTS * position).astype(np.intp).clip(0, FINE_PARTS - 1)
        bins += FINE_PARTS * cell
        count = FINE_PARTS * len(self.basis.table)
        score = self.score / (max(self.score.max(), -self.score.min()) or 1)
        squared = score**2
        sums, squares = np.bincount(bins, score, count), np.bincount(bins, squared, count)
        fourth_powers = squared @ squared

        def likeness(merged: int) -> float:
            total, square = (one.reshape(-1, merged).sum(1) for one in (sums, squares))
            variance = 2 * (square @ square - fourth_powers)
            return (total @ total - square.sum()) / np.sqrt(variance) if variance > 1e-9 else 0.0

        return likeness(FINE_PARTS // COARSE_PARTS), likeness(1)

    @cached_property
    def values(self) -> np.ndarray:
        """The distinct values of x."""
        return distinct(self.x)

    @cached_property
    def curve(self) -> np.ndarray:
        """The fitted term at each row, centred."""
        curve = self.basis.evaluate([self.x], self.coef)
        return curve - np.average(curve, weights=self.weights)

    @property
    def partial(self) -> np.ndarray:
        """The partial residuals, times their weights."""
        return self.weights * self.curve + self.score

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
        bins = bins_of(self.x, self.values, min(len(self.x) // 2, MOST_BINS))
        finest = self._beyond(min((bins.max() + 1) // 2, RICH_KNOTS), bins)
        if self.tied or finest.knots <= FEWEST_RICH_KNOTS:
            return finest
        df, is_local = self._by_reml(bins, finest)
        knots = max(round(df), FEWEST_RICH_KNOTS)
        if BINS_PER_KNOT * knots > bins.max():
            return finest
        nearest = self._beyond(knots, bins_of(self.x, self.values, round(BINS_PER_KNOT * knots)))
        # A jump or a spike has no frequency at which it ends, so then only plain evidence counts.
        if nearest.p_value < min(finest.p_value, BESIDE_LOCAL if is_local else 1):
            return nearest._replace(variance=finest.variance)
        return finest

    def _by_reml(self, bins: np.ndarray, finest: Noise) -> tuple[float, bool]:
        """The df of a spline on ample knots, and whether it bends mostly in one place."""
        total, signal = np.bincount(bins, self.weights), np.bincount(bins, self._unexplained)
        centres = np.bincount(bins, self.weights * self.x) / total
        basis = natural_spline(quantile_knots(centres, finest.knots))
        candidate = by_reml(basis, centres, total, signal, finest.variance)
        slopes = np.diff(refitted(candidate, total, signal)) / np.diff(centres)
        bending = np.sort([np.sum(part**2) for part in np.array_split(np.diff(slopes), REGIONS)])
        return candidate.df, bool(bending[-2:].sum() > LOCAL_SHARE * bending.sum())

    @property
    def _unexplained(self) -> np.ndarray:
        """The partial residuals, which do not depend on the fit's knots.

        A cyclic term is looked at along the whole of x, so its own curve, which may repeat too
        fast for any spline, stays out.
        """
        return self.score if self.basis.period else self.partial

    def _beyond(self, knots: int, bins: np.ndarray) -> Noise:
        """The noise in these bins, about an unpenalized spline of so many coefficients."""
        count = bins.max() + 1
        least = LEAST_NOISE * np.mean(self.weights * self.curve**2) + 1e-300
        least = max(least, LEAST_KNOWN_SCALE * self.known_scale)
        if count < FEWEST_BINS:
            _, scatter, freedom = _bin_sums(bins, self.score, self.weights)
            return Noise(max(scatter.sum() / (freedom.sum() or 1), least), 1, 1, knots)

        left, spare = _about_rich_spline(self, self._unexplained, bins, knots)
        sums, scatter, freedom = _bin_sums(bins, left, self.weights)
        variance = max(scatter.sum() / freedom.sum(), least)
        near_scatter, near_freedom = scipy.ndimage.uniform_filter1d([scatter, freedom], NEAR_BINS)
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
    return np.searchsorted((values[firsts - 1] + values[firsts]) / 2, x)


def _typical(ratios: np.ndarray) -> float:
    """The mean of ratios like χ² on 1 df, unless it is owed to a few bins or to one region."""
    regions = sorted(np.array_split(ratios, REGIONS), key=np.mean)
    rest = np.sort(np.concatenate(regions[:-1]))
    trimmed = rest[: int(TRIMMED_SHARE * len(rest))].mean() / TRIMMED_MEAN
    return float(min(ratios.mean(), TRIMMED_MARGIN * trimmed))


def _bin_sums(
    bins: np.ndarray, score: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's score, the scatter of its rows, and that scatter's expectation for φ = 1."""
    total, sums = np.bincount(bins, weights), np.bincount(bins, score)
    scatter = np.bincount(bins, (score - weights * (sums / total)[bins]) ** 2)
    return sums, scatter, total - np.bincount(bins, weights**2) / total


def _about_rich_spline(
    residuals: Residuals, response: np.ndarray, bins: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scores that an unpenalized spline leaves, and the variances of their sums by bin."""
    x, weights, values = residuals.x, residuals.weights, residuals.values
    # Between a few quantiles the knots are even, since chance gaps would let a wave through.
    coarse = quantile_knots(values, size // EVEN_KNOTS + 2)
    places = np.linspace(0, len(coarse) - 1, size - RICH_DEGREE + 1)
    knots = np.pad(np.interp(places, np.arange(len(coarse)), coarse), RICH_DEGREE, "edge")
    columns = scipy.interpolate.BSpline.design_matrix(
        x.clip(values[0], values[-1]), knots, RICH_DEGREE
    )
    weighted = sparse.diags_array(weights) @ columns
    gram = (columns.T @ weighted).toarray()
    lower = linalg.cholesky(gram + np.diag(1e-10 * np.diag(gram) + 1e-300), lower=True)
    left = response - weighted @ linalg.cho_solve((lower, True), response @ columns)
    by_bin = sparse.csr_array((np.ones(len(x)), (bins, np.arange(len(x))))) @ weighted
    absorbed = np.sum(linalg.solve_triangular(lower, by_bin.toarray().T, lower=True) ** 2, 0)
    total = np.bincount(bins, weights)
    return left, np.maximum(total - absorbed, 1e-6 * total)


def _positive(weights: np.ndarray) -> np.ndarray:
    """Working weights that can be divided by."""
    return np.maximum(weights, 1e-8 * weights.mean() + 1e-150)
