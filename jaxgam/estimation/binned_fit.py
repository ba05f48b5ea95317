"""One spline fitted to binned rows by REML, on banded B-splines: quick enough to try several."""

from typing import NamedTuple

import numpy as np

from jaxgam.bases.b_splines import LocalRows, factored, solved

# A knot's penalty, over the weight of the rows about it. At the upper end the spline is as
# good as straight there, and a stiffer one would lose the data to rounding.
SLACK, RIGID = 1e-4, 1e10
FAINTEST = 1e-40  # share of the weight that a B-spline on the way to a far outlier may have


class Candidate(NamedTuple):
    """One set of knots, at the lam that REML gives it on all the rows."""

    columns: LocalRows  # at the bins
    penalty: np.ndarray  # its bands
    line: np.ndarray  # at the bins; it is fitted apart, which saves digits
    df: float

    def refitted(self, weights: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """The fit at every bin, for each row of weights and of signal."""
        weights = np.maximum(weights, 0)
        factor = factored(self.columns.grams(weights) + self.penalty)
        rhs = np.array([self.columns.transpose(one) for one in signal - weights * self.line])
        return self.line + self.columns.evaluate(solved(factor, rhs))


class _Roughness(NamedTuple):
    """``∫ f″²`` as a sum over the knots of f″², and over the gaps of the products of neighbours.

    Each knot's part is capped at `RIGID` on its own, since the gaps may differ a billionfold.
    """

    rows: LocalRows  # of length 1 and in proportion to f″ at each knot; then their sums in pairs
    log_stiffness: np.ndarray
    overlap: np.ndarray  # between each knot and the next, as a correlation

    def logs(self, log_lams: np.ndarray) -> np.ndarray:
        """The log of each knot's penalty, for each lam."""
        return np.minimum(log_lams[:, None] + self.log_stiffness, np.log(RIGID))

    def bands(self, log_lams: np.ndarray) -> np.ndarray:
        root = np.exp(self.logs(log_lams) / 2)
        pairs = self.overlap * root * np.roll(root, -1, 1)
        return self.rows.grams(np.hstack([root**2 - pairs - np.roll(pairs, 1, 1), pairs]))


def by_reml(
    knots: np.ndarray,
    period: float | None,
    x: np.ndarray,
    weights: np.ndarray,
    signal: np.ndarray,
    variance: float,
) -> Candidate:
    """``signal`` is each bin's response times its weight, and ``variance`` is φ.

    With a period, the last knot is the first again.
    """
    columns, roughness = _cubic_splines(knots, period, x)
    gram, typical = columns.grams(weights[None]), weights.sum() / columns.size
    faintest = np.min(gram[0, :, 0], where=gram[0, :, 0] > FAINTEST * typical, initial=typical)
    low = np.log(SLACK * faintest / typical) - roughness.log_stiffness.max()
    log_lams = np.arange(low, np.log(RIGID) - roughness.log_stiffness.min() + 1)
    line = _line(x, weights, signal, flat=bool(period))

    hessians = gram + typical * roughness.bands(log_lams)
    factor, rhs = factored(hessians), columns.transpose(signal - weights * line)
    explained = solved(factor, np.tile(rhs, (len(log_lams), 1))) @ rhs
    log_penalty = roughness.logs(log_lams).mean(1) * (len(roughness.overlap) - bool(period))
    complexity = 2 * np.log(factor[0]).reshape(len(log_lams), -1).sum(1) - log_penalty

    best = _lowest(log_lams, variance * complexity - explained)
    penalized_df = -np.interp(best, log_lams[1:] - 0.5, np.diff(complexity))
    df = penalized_df if period else penalized_df + 1
    return Candidate(columns, typical * roughness.bands(np.array([best])), line, float(df))


def _cubic_splines(
    knots: np.ndarray, period: float | None, x: np.ndarray
) -> tuple[LocalRows, _Roughness]:
    """Cubic B-splines at x, and their roughness."""
    if period:
        x, count = knots[0] + (x - knots[0]) % period, len(knots) - 1
        turns, places = np.divmod(np.arange(-3, count + 4), count)
        padded = knots[places] + turns * period
    else:
        count, padded = len(knots), knots[np.arange(-3, len(knots) + 3).clip(0, len(knots) - 1)]
    columns = LocalRows.of_splines(x, padded, 3)

    # At a knot, f″ is a second difference of three coefficients, divided by `reach`.
    gaps = np.diff(padded) / (knots[-1] - knots[0])
    reach = gaps[2 : count + 2] + gaps[3 : count + 3]  # the two gaps beside each knot
    slopes = 1 / (gaps[1:-3] + gaps[2:-2] + gaps[3:-1])
    left, right = slopes[:count], slopes[1 : count + 1]
    bends = np.column_stack([left, -left - right, right, np.zeros(count)])
    lengths = np.linalg.norm(bends, axis=1)
    bends /= lengths[:, None]
    log_stiffness = 2 * np.log(lengths) - np.log(reach)
    overlap = gaps[3 : count + 3] / np.sqrt(4 * reach * np.roll(reach, -1))
    places = np.arange(count)[:, None] + np.arange(4)
    pairs = bends + np.roll(bends, (-1, 1), (0, 1))

    inner = slice(None) if period else slice(1, -1)
    values = np.vstack([bends[inner], pairs[inner]])
    rows = LocalRows(np.tile(places[inner], (2, 1)), values, columns.size, 4)
    if period:
        return columns.wrapped(count), _Roughness(rows.wrapped(count), log_stiffness, overlap)
    overlap[-2] = 0  # f″ is 0 at each end
    columns = columns.folded(0, -bends[0] / bends[0, 0])
    columns = columns.folded(count + 1, -np.roll(bends[-1], 1) / bends[-1, 2])
    return columns, _Roughness(rows, log_stiffness[inner], overlap[inner])


def _line(x: np.ndarray, weights: np.ndarray, signal: np.ndarray, flat: bool) -> np.ndarray:
    """The weighted least squares line, or the constant."""
    centred = (x - weights @ x / weights.sum()) * (not flat)
    return signal.sum() / weights.sum() + centred * (signal @ centred / (weights @ centred**2 or 1))


def _lowest(grid: np.ndarray, values: np.ndarray) -> float:
    """Where the values are least, by a parabola through three points of a grid of step 1."""
    best = int(np.argmin(values))
    if best in (0, len(grid) - 1):
        return grid[best]
    fall, rise = values[best - 1] - values[best], values[best + 1] - values[best]
    return grid[best] + (fall - rise) / (fall + rise) / 2
