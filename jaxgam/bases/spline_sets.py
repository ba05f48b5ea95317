"""Many natural splines with as many knots each, made and evaluated together."""

from dataclasses import dataclass, fields

import numpy as np

from jaxgam.bases import splines
from jaxgam.bases.base import blocks
from jaxgam.bases.piecewise import PiecewiseBasis, cell_extents

MADE_AT_ONCE = 64  # so that their arrays stay in cache


@dataclass(frozen=True, eq=False)
class SplineSet:
    """The arrays of a `PiecewiseBasis`, with the members along a first axis."""

    knots: np.ndarray
    table: np.ndarray
    penalty: np.ndarray
    lam_unit: np.ndarray

    @classmethod
    def on(cls, knots: np.ndarray) -> "SplineSet":
        """Each row has three knots or more, and is not `splines.is_uneven`."""
        count, size = knots.shape
        table, roughness = np.empty((count, size + 1, 4, size)), np.empty((count, size - 2))
        for some in blocks(count, MADE_AT_ONCE):
            table[some], roughness[some] = splines.even_curves(knots[some])
        return cls(knots, table, *splines.scaled_penalty(knots, roughness, lines=2))

    def take(self, chosen: np.ndarray | int) -> "SplineSet":
        return SplineSet(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def basis(self, member: int) -> PiecewiseBasis:
        one = self.take(member)
        return PiecewiseBasis(one.knots, one.table, one.penalty, one.lam_unit, n_lines=2)

    def locate(self, x: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each x's cell and its position there, among the knots of the member beside it."""
        size, cell = self.knots.shape[1], np.zeros(x.shape, np.intp)
        for bit in reversed(range(size.bit_length())):  # a binary search
            further = np.minimum(cell + (1 << bit), size)
            np.copyto(cell, further, where=self.knots.take(members * size + further - 1) <= x)
        origins, widths = (
            one.take(members * (size + 1) + cell) for one in cell_extents(self.knots)
        )
        return cell, (x - origins) / widths

    def evaluate(self, x: np.ndarray, members: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """At each x, the curve of the member beside it; coef has a row for each member."""
        cubics = np.einsum("mcdk,mk->dmc", self.table, coef).reshape(4, -1)
        values = np.zeros(len(x))
        for rows in blocks(len(x)):
            cell, position = self.locate(x[rows], members[rows])
            cell += members[rows] * self.table.shape[1]
            for power in cubics[::-1]:
                values[rows] = values[rows] * position + power.take(cell)
        return values
