"""Penalized cubic splines, in the basis that makes ``∫ f″²`` diagonal.

That is Demmler and Reinsch's (1975) basis, taken over the knots: the constant, the line,
and then curves that wiggle more and more, each with a mean square of 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from jaxgam.bases.base import Basis, Covariates, nearest, quantile_knots, sparse_rows
from jaxgam.bases.piecewise import PiecewiseBasis, cubic_table
from jaxgam.smoothers.exact_spline import ExactSpline, hermite


def _integrate(steps: np.ndarray) -> np.ndarray:
    """Running sums that are 0 at the middle knot, so a far outlier costs the rest no digits."""
    middle = len(steps) // 2
    left = -np.cumsum(steps[:middle][::-1], axis=0)[::-1]
    return np.concatenate([left, 0 * steps[:1], np.cumsum(steps[middle:], axis=0)])


def _finish(
    knots: np.ndarray, table: np.ndarray, roughness: np.ndarray, period: float | None = None
) -> PiecewiseBasis:
    """A basis from its columns and their ``∫ f″²`` over a unit interval."""
    lines = table.shape[2] - len(roughness)
    if not len(roughness):
        return PiecewiseBasis(knots, table, np.zeros((0, lines)), np.zeros(0), lines, period)
    unit = roughness[min(3, len(roughness) - 1)]
    penalty = np.concatenate([np.zeros(lines), roughness / unit])[None]
    lam_unit = np.array([unit / (knots[-1] - knots[0]) ** 3])
    return PiecewiseBasis(knots, table, penalty, lam_unit, lines, period)


def natural_spline(knots: np.ndarray) -> PiecewiseBasis:
    """The natural cubic splines on the knots. Two knots give a line, and one a constant.

    The splines are built up from their second derivatives, so nothing is divided by a gap.
    """
    count = len(knots)
    if count == 1:
        return _finish(knots, np.tile(np.eye(4, 1), (2, 1, 1)), np.zeros(0))
    u = (knots - knots[count // 2]) / (knots[-1] - knots[0])
    gaps = np.diff(u)[:, None]
    line = (u - u.mean()) / u.std()
    value = np.stack([np.ones(count), line], axis=1)
    slope, bend = np.tile([0, 1 / u.std()], (count, 1)), np.zeros((count, 2))
    if count == 2:
        return _finish(knots, cubic_table(u, value, slope, bend), np.zeros(0))

    def curves(bend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = _integrate(gaps * (bend[:-1] + bend[1:]) / 2)
        values = _integrate(gaps * (slopes[:-1] + gaps * (2 * bend[:-1] + bend[1:]) / 6))
        fitted = value.T @ values / count
        return values - value @ fitted, slopes - slope @ fitted

    # Second derivatives at the inner knots, scaled so that ∫ f″² is the sum of squares.
    overlap = np.diag((gaps[:-1, 0] + gaps[1:, 0]) / 3) + np.diag(gaps[1:-1, 0] / 6, -1)
    bends = np.zeros((count, count - 2))
    bends[1:-1] = np.linalg.inv(np.linalg.cholesky(overlap)).T
    _, sizes, directions = np.linalg.svd(curves(bends)[0] / np.sqrt(count), full_matrices=False)
    sizes = np.maximum(sizes, 1e-16 * sizes[0])
    bends = bends @ directions.T / sizes
    parts = zip((value, slope, bend), (*curves(bends), bends), strict=True)
    return _finish(knots, cubic_table(u, *(np.hstack(part) for part in parts)), sizes**-2.0)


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

    def matrix(self, x: Covariates, derivative: int = 0) -> Any:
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
        return natural_spline(quantile_knots(self.knots, knots))
