"""Natural cubic splines on many knots, as a line and B-splines: see `BandedSpline`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from jaxgam.bases.base import Basis, Covariates, quantile_knots, scaled, sparse_rows
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.splines import natural_spline, spline_for
from jaxgam.smoothers.banded_spline import BandedSpline, BSplines
from jaxgam.smoothers.penalized import Dense

WIDTH = 4  # B-splines that are not 0 between two knots


def _cubics(knots: np.ndarray) -> np.ndarray:
    """Between each two knots, each power's coefficient in each B-spline, by de Boor's recursion."""
    padded, cells = np.pad(knots, WIDTH - 1, "edge"), np.arange(len(knots) - 1)
    gaps, values = np.diff(knots)[:, None], np.zeros((len(cells), WIDTH, WIDTH))
    values[:, 0, 0] = 1
    for degree in range(1, WIDTH):
        ends = cells[:, None] + WIDTH + np.arange(degree)
        left, right = padded[ends - degree] - knots[:-1, None], padded[ends] - knots[:-1, None]
        shares = values[:, :, :degree] / (right - left)[:, None]
        times_x = np.roll(shares, 1, axis=1) * gaps[:, None]
        values[:, :, :degree] = right[:, None] * shares - times_x
        values[:, :, 1 : degree + 1] += times_x - left[:, None] * shares
    return values


@dataclass(frozen=True, eq=False)
class BandedBasis(Basis):
    """Its penalty is not diagonal, so the direct solver takes it only as its one large term."""

    direct = False
    n_lines = 2

    knots: np.ndarray

    @property
    def penalty(self) -> np.ndarray:  # type: ignore[override]
        return 1.0 * (np.arange(len(self.knots)) >= self.n_lines)[None]

    @property
    def lam_unit(self) -> np.ndarray:  # type: ignore[override]
        return np.array([self._roughness[1]])

    @cached_property
    def line(self) -> PiecewiseBasis:
        return natural_spline(self.knots[[0, -1]])

    @cached_property
    def _pieces(self) -> PiecewiseBasis:
        """The polynomials of the B-splines in each cell's window, the two tails included.

        The first B-spline is shared out so that f″ is 0 at the first knot. The last three are
        left out, so that f, f′ and f″ are 0 at the last.
        """
        knots, cubics = self.knots, _cubics(self.knots)
        first = cubics[0] - np.outer(cubics[0, :, 0], cubics[0, 2] / cubics[0, 2, 0])
        table = np.zeros((len(knots) + 1, WIDTH, WIDTH))
        table[1, :, :-1], table[2:-1] = first[:, 1:], cubics[1:]
        table[0, 0], table[0, 1] = table[1, 0], table[1, 1] * np.ptp(knots) / (knots[1] - knots[0])
        columns = np.maximum(np.arange(len(table)) - 2, 0)[:, None] + np.arange(WIDTH)
        table *= (columns < len(knots) - 2)[:, None]
        return PiecewiseBasis(knots, table, np.zeros((0, WIDTH)), np.zeros(0), WIDTH)

    @cached_property
    def _roughness(self) -> tuple[np.ndarray, float]:
        """The bands of a lower factor of ``∫ f″²``, made of order 1, and the unit of lam."""
        gaps = np.diff(self.knots)
        bends = 2 * self._pieces.table[2:-1, 2].T / gaps[1:] ** 2  # f″ at the inner knots
        overlap = linalg.cholesky_banded([(gaps[:-1] + gaps[1:]) / 3, gaps[1:] / 6], lower=True)
        root = bends * overlap[0]
        root[1:, :-1] += bends[:-1, 1:] * overlap[1, :-1]
        unit = float(np.median(np.sum(root**2, axis=0)))
        return root / np.sqrt(unit), unit

    @property
    def root(self) -> np.ndarray:
        return self._roughness[0]

    def windows(self, x: Covariates, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Where each row's window starts among the curves, and its values."""
        start = (self._pieces.locate(x[0])[0] - 2).clip(0, len(self.knots) - 3)
        return start.astype(np.int32), self._pieces.matrix(x, derivative)

    def matrix(self, x: Covariates, derivative: int = 0) -> sparse.csr_array:
        start, values = self.windows(x, derivative)
        columns = [np.minimum(self.n_lines + start + d, self.size - 1) for d in range(WIDTH)]
        lines = self.line.matrix(x, derivative).T
        return sparse_rows([0, 1, *columns], [*lines, *values.T], self.size)

    def sparse(self, x: Covariates, scale: np.ndarray | None) -> BSplines:
        start, values = self.windows(x)
        return BSplines(start, scaled(values, scale), self.root)  # type: ignore[arg-type]

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> BandedSpline:
        lines: Any = scaled(self.line.matrix(x), scale), self.line.penalty, self.n_lines
        return BandedSpline(Dense(*lines), self.sparse(x, scale))

    def stand_in(self, x: Covariates, knots: int) -> Basis:
        return spline_for(self.knots, quantile_knots(self.knots, knots))
