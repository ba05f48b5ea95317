"""Bases that are a polynomial between each pair of knots."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxgam.bases.base import Basis, Covariates, blocks, sparse_rows
from jaxgam.smoothers.piecewise import Piecewise

_GRID = 8192


@dataclass(frozen=True, eq=False)
class PiecewiseBasis(Basis):
    """``table[c, d]`` holds the coefficients of ``t^d`` in cell c.

    Cell c runs from knot c − 1 to knot c, with t from 0 to 1. The first and last cells
    are the two tails, where t is in units of the knots' range.
    """

    knots: np.ndarray
    table: np.ndarray
    penalty: np.ndarray
    lam_unit: np.ndarray
    n_lines: int
    period: float | None = None
    selected: bool = field(default=False, kw_only=True)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's origin and width."""
        return cell_extents(self.knots)

    def _slot(self, x: np.ndarray) -> np.ndarray:
        return np.clip((x - self.knots[0]) * (_GRID / self.cells[1][0]), 0, _GRID).astype(np.intp)

    @cached_property
    def _lookup(self) -> np.ndarray:
        """The cell of each slot of a fine grid, or −1 where the slot holds a knot."""
        slots = self._slot(self.knots)
        lookup = np.searchsorted(slots, np.arange(_GRID + 1))
        lookup[slots] = lookup[-1] = -1
        return lookup

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each x's cell, and its position there."""
        if self.period:
            x = self.knots[0] + (x - self.knots[0]) % self.period
        if len(x) < _GRID:
            cell = np.searchsorted(self.knots, x, "right")
        else:  # several times faster than a binary search
            cell = self._lookup.take(self._slot(x))
            unsure = np.flatnonzero(cell < 0)
            cell[unsure] = np.searchsorted(self.knots, x[unsure], "right")
        origins, widths = self.cells
        return cell, (x - origins.take(cell)) / widths.take(cell)

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        return self._product(x[0], self.table, derivative)

    def _product(self, x: np.ndarray, table: np.ndarray, derivative: int) -> np.ndarray:
        cell, position = self.locate(x)
        cells, order = table.shape[:2]
        if derivative:
            falling = [math.perm(d, derivative) for d in range(order)]
            factors = np.outer(self.cells[1] ** -derivative, falling)
            table = np.roll((table.T * factors.T).T, -derivative, axis=1)
        if table.ndim == 2:
            values = table[:, -1].take(cell)
            for d in reversed(range(order - 1)):
                values *= position
                values += table[:, d].take(cell)
            return values
        powers = [np.ones_like(position)]
        for _ in range(order - 1):
            powers.append(powers[-1] * position)
        local = sparse_rows([cell * order + d for d in range(order)], powers, cells * order)
        return local @ table.reshape(cells * order, -1)

    def evaluate(self, x: Covariates, coef: np.ndarray, derivative: int = 0) -> np.ndarray:
        values, table = np.empty((len(x[0]), *coef.shape[1:])), self.table @ coef
        for rows in blocks(len(values)):
            values[rows] = self._product(x[0][rows], table, derivative)
        return values

    def transpose(self, x: Covariates, values: np.ndarray) -> np.ndarray:
        cells, order, _ = self.table.shape
        moments = np.zeros((cells, order))
        for rows in blocks(len(values)):
            (cell, position), powers = self.locate(x[0][rows]), values[rows]
            for d in range(order):
                powers = powers * position if d else powers
                moments[:, d] += np.bincount(cell, powers, cells)
        return np.tensordot(moments, self.table, 2)

    def through(self, values: np.ndarray) -> np.ndarray:
        """The coefficients that come nearest to these values at the knots."""
        columns = self.matrix([self.knots])
        ridge = 1e-9 * np.eye(self.size)  # for a column of zeros
        return np.linalg.solve(columns.T @ columns + ridge, values @ columns)

    def without_mean(self, x: Covariates) -> "PiecewiseBasis":
        table = self.table.copy()
        table[:, 0] -= self.means(x)
        return replace(self, table=table)

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> Piecewise:
        cell, position = np.empty(len(x[0]), np.int32), np.empty(len(x[0]))
        for rows in blocks(len(cell)):
            cell[rows], position[rows] = self.locate(x[0][rows])
        return Piecewise(cell, position, scale, self.table, self.penalty, self.n_lines)  # type: ignore[arg-type]


def cell_extents(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's origin and width. The knots may have a first axis."""
    span = knots[..., -1:] - knots[..., :1]
    span = np.where(span == 0, 1.0, span)
    widths = np.concatenate([span, np.diff(knots), span], axis=-1)
    return np.concatenate([knots[..., :1], knots], axis=-1), widths


def cubic_table(
    knots: np.ndarray, value: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> np.ndarray:
    """The table of cubic splines, from their values and two derivatives at the knots.

    They continue as lines beyond the ends. Every argument may have a first axis.
    """
    gaps, span = np.diff(knots)[..., None], knots[..., -1:] - knots[..., :1]
    table = np.zeros((*knots.shape[:-1], knots.shape[-1] + 1, 4, value.shape[-1]))
    inside = np.moveaxis(table[..., 1:-1, :, :], -2, 0)
    inside[0], inside[1] = value[..., :-1, :], slope[..., :-1, :] * gaps
    inside[2], inside[3] = bend[..., :-1, :] * gaps**2 / 2, np.diff(bend, axis=-2) * gaps**2 / 6
    for end in (0, -1):
        table[..., end, 0, :], table[..., end, 1, :] = value[..., end, :], slope[..., end, :] * span
    return table
