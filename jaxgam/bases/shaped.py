"""Splines that are increasing, decreasing, convex or concave at every x."""

from dataclasses import dataclass

import numpy as np

from jaxgam.bases.base import Basis, Covariates
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.splines import natural_spline
from jaxgam.smoothers.shaped import Shaped

# The derivative that each shape holds, and its sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@dataclass(frozen=True, eq=False)
class ShapedBasis(PiecewiseBasis):
    """A natural cubic spline. A monotone one's slope is constrained, so it is not a line."""

    direct = False

    shape: str = "increasing"

    @classmethod
    def on(cls, knots: np.ndarray, shape: str) -> "ShapedBasis":
        free = natural_spline(knots)
        return cls(knots, free.table, free.penalty, free.lam_unit, SHAPES[shape][0], None, shape)

    @property
    def constraints(self) -> np.ndarray:
        """Rows of unit length whose products with the coefficients must not be negative."""
        order, sign = SHAPES[self.shape]
        cells = self.table[1:-1]
        # f″ is linear between knots. f′ is a weighted mean of its B-spline coefficients,
        # each of which is where the tangents to f′ at two neighbouring knots cross.
        rows = sign * (cells[1:, 2] if order == 2 else cells[:, 1] + cells[:, 2])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> Shaped:
        free, rows = vars(super().smoother(x, scale)), self.constraints
        return Shaped(**free, constraints=rows, repair=np.linalg.pinv(rows))  # type: ignore[arg-type]

    def stand_in(self, x: Covariates, knots: int) -> Basis:
        return natural_spline(self.knots)
