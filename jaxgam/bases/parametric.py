"""Linear terms, factors and their interactions."""

import math
from dataclasses import dataclass

import numpy as np

from jaxgam.bases.base import Basis, Covariates, no_derivative, row_product
from jaxgam.bases.piecewise import PiecewiseBasis

# None for a number as it is; for a factor, the codes of the levels that get a column.
Coding = None | tuple[int, ...] | PiecewiseBasis


@dataclass(frozen=True, eq=False)
class Parametric(Basis):
    """The products of the columns of each variable. With no variable it is the intercept."""

    has_constant = False

    codings: tuple[Coding, ...]

    @property
    def size(self) -> int:
        return math.prod(
            1 if one is None else len(one) if isinstance(one, tuple) else one.size
            for one in self.codings
        )

    @property
    def n_lines(self) -> int:  # type: ignore[override]
        return self.size

    @property
    def penalty(self) -> np.ndarray:  # type: ignore[override]
        return np.zeros((0, self.size))

    @property
    def lam_unit(self) -> np.ndarray:  # type: ignore[override]
        return np.zeros(0)

    @property
    def has_factor(self) -> bool:
        return any(isinstance(one, tuple) for one in self.codings)

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        if not self.codings:
            return np.ones((len(x[0]), 1))
        if len(self.codings) > 1 or self.has_factor:
            no_derivative(derivative, "A factor or an interaction")

        def columns(coding: Coding, values: np.ndarray) -> np.ndarray:
            if isinstance(coding, PiecewiseBasis):
                return coding.matrix([values], derivative)
            if coding is not None:
                return 1.0 * (values[:, None] == np.array(coding))
            return (
                np.full((len(values), 1), 1.0 * (derivative == 1))
                if derivative
                else values[:, None]
            )

        return row_product([columns(*pair) for pair in zip(self.codings, x, strict=True)])

    def lines(self, x: Covariates) -> np.ndarray:
        return self.matrix(x)
