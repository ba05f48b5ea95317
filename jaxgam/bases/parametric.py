"""Linear terms, factors, their interactions, and random effects."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxgam.bases.base import Basis, Covariates, no_derivative, row_product, sparse_rows
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.smoothers.piecewise import Piecewise
from jaxgam.smoothers.random_effect import RandomEffect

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


@dataclass(frozen=True, eq=False)
class RandomLevels(Basis):
    """One ridge-penalized coefficient for each level. An unseen level, code −1, gets 0."""

    has_constant = False
    n_lines = 0

    levels: int

    @property
    def penalty(self) -> np.ndarray:  # type: ignore[override]
        return np.ones((1, self.levels))

    @property
    def lam_unit(self) -> np.ndarray:  # type: ignore[override]
        return np.ones(1)

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray | sparse.csr_array:
        no_derivative(derivative, "A random effect")
        return sparse_rows([np.maximum(x[0], 0).astype(np.intp)], [1.0 * (x[0] >= 0)], self.levels)

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> RandomEffect:
        scale = np.ones(len(x[0])) if scale is None else scale
        return RandomEffect(x[0].astype(np.int32), scale, self.levels)  # type: ignore[arg-type]

    def tabled(self, x: Covariates, scale: np.ndarray | None) -> Piecewise:
        """The same term in the form that the direct solver takes."""
        table = np.eye(self.levels)[:, None]
        return Piecewise(x[0].astype(np.int32), None, scale, table, self.penalty, 0)  # type: ignore[arg-type]
