"""Penalized cubic splines, in the basis that makes ``∫ f″²`` diagonal.

That is Demmler and Reinsch's (1975) basis, taken over the knots: the constant, the line,
and then curves that wiggle more and more, each with a mean square of 1.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from jaxgam.bases.base import Basis, Covariates, nearest, quantile_knots, sparse_rows
from jaxgam.bases.piecewise import PiecewiseBasis, cubic_table
from jaxgam.smoothers.exact_spline import ExactSpline, hermite

# Where the widest gap between knots is this many times the narrow ones, an ordinary SVD starts
# to lose the curves that turn among the narrow ones.
_UNEVEN = 1e5
_STEEP = 1e3  # the largest term of a cubic at a row; its square in XᵀX must leave some digits


def _integrate(steps: np.ndarray) -> np.ndarray:
    """Running sums that are 0 at the middle knot, so a far outlier costs the rest no digits."""
    middle = steps.shape[-2] // 2
    left = -np.cumsum(steps[..., middle - 1 :: -1, :], axis=-2)[..., ::-1, :]
    right = np.cumsum(steps[..., middle:, :], axis=-2)
    return np.concatenate([left, 0 * steps[..., :1, :], right], axis=-2)


def scaled_penalty(
    knots: np.ndarray, roughness: np.ndarray, lines: int, far: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A basis's penalty and its lam's unit, from each curve's ``∫ f″²`` over a unit interval.

    The first ``far`` curves bend only between outliers, so they do not set the unit.
    """
    unit = roughness[..., min(far + 3, roughness.shape[-1] - 1), None]
    penalty = np.concatenate([np.zeros((*unit.shape[:-1], lines)), roughness / unit], axis=-1)
    return penalty[..., None, :], unit / (knots[..., -1:] - knots[..., :1]) ** 3


def _finish(
    knots: np.ndarray,
    table: np.ndarray,
    roughness: np.ndarray,
    period: float | None = None,
    far: int = 0,
) -> PiecewiseBasis:
    lines = table.shape[2] - len(roughness)
    if not len(roughness):
        return PiecewiseBasis(knots, table, np.zeros((0, lines)), np.zeros(0), lines, period)
    return PiecewiseBasis(
        knots, table, *scaled_penalty(knots, roughness, lines, far), lines, period
    )


def _lines(knots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The knots in a unit interval; and there, the values, slopes and bends of 1 and of a line."""
    middle = knots[..., knots.shape[-1] // 2, None]
    u = (knots - middle) / (knots[..., -1:] - knots[..., :1])
    mean, spread = u.mean(-1, keepdims=True), u.std(-1, keepdims=True)
    value, slope, bend = np.zeros((3, *u.shape, 2))
    value[..., 0], value[..., 1], slope[..., 1] = 1, (u - mean) / spread, 1 / spread
    return u, value, slope, bend


def natural_spline(knots: np.ndarray) -> PiecewiseBasis:
    """The natural cubic splines on the knots. Two knots give a line, and one a constant."""
    count = len(knots)
    if count == 1:
        return _finish(knots, np.tile(np.eye(4, 1), (2, 1, 1)), np.zeros(0))
    if count == 2:
        return _finish(knots, cubic_table(*_lines(knots)), np.zeros(0))
    if not is_uneven(knots):
        return _finish(knots, *even_curves(knots))
    u, *lines = _lines(knots)
    *wiggles, roughness = _graded_curves(np.diff(knots) / (knots[-1] - knots[0]))
    columns = map(np.hstack, zip(lines, wiggles, strict=True))
    far = int(np.sum(roughness * float(count) ** 4 < np.median(roughness)))
    return _finish(knots, cubic_table(u, *columns), roughness, far=far)


def even_curves(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table of `natural_spline`, and each curve's roughness. The knots may have a first axis.

    The splines are built up from their second derivatives, so nothing is divided by a gap.
    """
    count, (u, value, slope, bend) = knots.shape[-1], _lines(knots)
    gaps = np.diff(u)[..., None]

    # Second derivatives at the inner knots, scaled so that ∫ f″² is the sum of squares.
    bends = np.zeros((*knots.shape, count - 2))
    bends[..., 1:-1, :] = np.linalg.inv(np.linalg.cholesky(_overlap(gaps[..., 0]))).mT

    def curves(bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = bends[..., :-1, :], bends[..., 1:, :]
        slopes = _integrate(gaps * (left + right) / 2)
        values = _integrate(gaps * (slopes[..., :-1, :] + gaps * (2 * left + right) / 6))
        fitted = value.mT @ values / count
        return values - value @ fitted, slopes - slope @ fitted

    _, sizes, directions = np.linalg.svd(curves(bends)[0] / np.sqrt(count), full_matrices=False)
    sizes = np.maximum(sizes, 1e-16 * sizes[..., :1])
    bends = bends @ directions.mT / sizes[..., None, :]
    parts = zip((value, slope, bend), (*curves(bends), bends), strict=True)
    return cubic_table(u, *(np.concatenate(part, axis=-1) for part in parts)), sizes**-2.0


def spline_for(values: np.ndarray, knots: np.ndarray) -> PiecewiseBasis:
    """`natural_spline`, with more knots if it could not be fitted at these sorted values.

    The curves swing hugely on the way to a far outlier, and are small only at the knots. So
    a piece with values out there is split at both ends of their widest gap. If that would more
    than double the knots, the values are a long tail and not outliers, and none is added.
    """
    basis = plain = natural_spline(knots)
    while is_uneven(basis.knots) and (more := _splitting_knots(basis, values)):
        split = np.union1d(basis.knots, more)
        if len(split) > 2 * len(knots):
            return plain
        basis = natural_spline(split)
    return basis


def _splitting_knots(basis: PiecewiseBasis, values: np.ndarray) -> list[float]:
    """The ends of the widest gap in each piece that is too steep at one of its values."""
    more = []
    for cubic, (left, right) in zip(basis.table[1:-1], pairwise(basis.knots), strict=True):
        inside = values[np.searchsorted(values, left, "right") : np.searchsorted(values, right)]
        farthest = (inside[-1] - left) / (right - left) if len(inside) else 0.0
        if np.max(farthest ** np.arange(4) @ np.abs(cubic)) > _STEEP:
            points = np.concatenate([[left], inside, [right]])
            widest = np.argmax(np.diff(points))
            more += [end for end in points[widest : widest + 2] if left < end < right]
    return more


def is_uneven(knots: np.ndarray) -> bool:
    """Whether some knots are far outliers. A few near ties do not count."""
    gaps = np.sort(np.diff(knots))
    return len(gaps) > 1 and bool(gaps[-1] > _UNEVEN * gaps[len(gaps) // 4])


def _overlap(gaps: np.ndarray) -> np.ndarray:
    """The lower triangle of R, where ``∫ f″² = bᵀ R b`` for f″ = b at the inner knots."""
    size = gaps.shape[-1] - 1
    left, right = gaps[..., :-1, None], gaps[..., 1:, None]
    return np.eye(size) * ((left + right) / 3) + np.eye(size, k=-1) * (left / 6)


def _graded_curves(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The curves' values, slopes and bends at the knots, and their roughness, for any gaps.

    For values v, ``∫ f″² = |C B Δ v|²``. Δ takes differences, and C is well conditioned too.
    All the disparity of scale is in B, which is bidiagonal, so that LAPACK finds even its
    least singular values to full relative accuracy. Jacobi's method keeps that accuracy.
    """
    count, reach = len(gaps) + 1, np.sqrt(gaps[:-1] + gaps[1:])
    root = np.linalg.cholesky(_overlap(gaps) / np.outer(reach, reach))  # the inverse of C
    # A last row of zeros makes B square, so that LAPACK takes it as it is.
    turns = np.diag(np.append(-1 / (reach * gaps[:-1]), 0)) + np.diag(1 / (reach * gaps[1:]), 1)
    left, sizes, right = linalg.svd(turns, lapack_driver="gesvd")
    rotation, triangle = np.linalg.qr(linalg.solve_triangular(root, left[:-1, :-1], lower=True))
    graded = (triangle * sizes[:-1]) @ right[:-1] @ np.diff(np.eye(count), axis=0)
    sizes, values, directions, scaling, *_ = linalg.lapack.dgejsv(graded.T, joba=0, jobr=0, jobp=0)

    smoothest_first = np.argsort(sizes)
    sizes = sizes[smoothest_first] * scaling[0] / scaling[1] * np.sqrt(count)
    values = values[:, smoothest_first] * np.sqrt(count)
    whitened = rotation @ directions[:, smoothest_first] * sizes
    bends = np.zeros((count, count - 2))
    bends[1:-1] = linalg.solve_triangular(root.T, whitened) / reach[:, None]
    # Each piece takes its slope from its own ends, so it meets them whatever the rounding.
    widths = gaps[:, None]
    chords = np.diff(values, axis=0) / widths
    starts = chords - widths * (2 * bends[:-1] + bends[1:]) / 6
    end = chords[-1] + widths[-1] * bends[-2] / 6
    return values, np.vstack([starts, end]), bends, sizes**2


def cyclic_spline(knots: np.ndarray, period: float) -> PiecewiseBasis:
    """The cubic splines that repeat with the period; the knots lie within one period."""
    count, knots = len(knots), np.append(knots, knots[0] + period)
    u = (knots - knots[0]) / period
    gaps, ahead = np.diff(u)[:, None], np.roll(np.eye(count), 1, axis=1)
    differences = (ahead - np.eye(count)) / gaps
    overlap = (
        np.diag(gaps[:, 0] + np.roll(gaps[:, 0], 1)) / 3 + (gaps * ahead + (gaps * ahead).T) / 6
    )
    turns = differences - np.roll(differences, 1, axis=0)
    to_bend = np.linalg.solve(overlap, turns)
    contrasts = linalg.null_space(np.ones((1, count))) * np.sqrt(count)
    roughness, directions = np.linalg.eigh(contrasts.T @ turns.T @ to_bend @ contrasts)
    value = np.hstack([np.ones((count, 1)), contrasts @ directions])
    bend = np.hstack([np.zeros((count, 1)), to_bend @ value[:, 1:]])
    slope = differences @ value - gaps * (2 * bend + ahead @ bend) / 6
    table = cubic_table(u, *(np.vstack([part, part[:1]]) for part in (value, slope, bend)))
    return _finish(knots, table, np.maximum(roughness, 1e-15 * roughness[-1:]), period)


@dataclass(frozen=True, eq=False)
class ExactSplineBasis(Basis):
    """A natural cubic spline with a knot at each of many values: see `ExactSpline`."""

    direct = False
    n_lines = 2

    knots: np.ndarray

    @property
    def penalty(self) -> np.ndarray:  # type: ignore[override]
        return np.broadcast_to(0.0, (1, 2 + 2 * len(self.knots)))

    @property
    def lam_unit(self) -> np.ndarray:  # type: ignore[override]
        return np.array([(self.knots[-1] - self.knots[0]) ** -3.0])

    def _unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self.knots[len(self.knots) // 2]) / (self.knots[-1] - self.knots[0])

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray | sparse.csr_array:
        count, u = len(self.knots), self._unit(x[0])
        cell, weights = hermite(self._unit(self.knots), u, derivative, np)
        line = [(1.0, u), (0.0, 1.0), (0.0, 0.0), (0.0, 0.0)][derivative]
        columns = [0, 1, 2 + cell, 3 + cell, 2 + count + cell, 3 + count + cell]
        matrix = sparse_rows(columns, [*line, *weights], self.size)
        return matrix / (self.knots[-1] - self.knots[0]) ** derivative

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> ExactSpline:
        scale = np.ones(len(x[0])) if scale is None else scale
        return ExactSpline(self._unit(self.knots), nearest(self.knots, x[0]), scale)  # type: ignore[arg-type]

    def stand_in(self, x: Covariates, knots: int) -> Basis:
        return spline_for(self.knots, quantile_knots(self.knots, knots))
