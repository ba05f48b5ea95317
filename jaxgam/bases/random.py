"""Terms with penalized coefficients for each level of a factor: random effects and curves.

The factor is the last variable. An unseen level, code −1, gets 0.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxgam.bases.base import TESTED_LAM, Basis, Covariates, no_derivative, scaled, sparse_rows
from jaxgam.smoothers.piecewise import Piecewise
from jaxgam.smoothers.random_effect import RandomEffect

SAMPLED_ROWS = 10_000


class ByLevel(Basis):
    """The coefficients are those of each level in turn."""

    has_constant = False
    n_lines = 0

    levels: int
    block: np.ndarray  # (parameters, width): the penalty of one level

    @property
    def width(self) -> int:
        return self.block.shape[1]

    @property
    def size(self) -> int:
        return self.levels * self.width

    @property
    def penalty(self) -> np.ndarray:  # type: ignore[override]
        return np.tile(self.block, self.levels)

    @abstractmethod
    def values(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        """The columns that each row has for its own level: (rows, width)."""

    def windows(self, x: Covariates, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Where each row's window starts among the coefficients, and its values."""
        start = np.maximum(x[-1], 0).astype(np.intp) * self.width
        return start, self.values(x, derivative) * (x[-1] >= 0)[:, None]

    def matrix(self, x: Covariates, derivative: int = 0) -> sparse.csr_array:
        start, values = self.windows(x, derivative)
        return sparse_rows([start + j for j in range(self.width)], list(values.T), self.size)

    def sparse(self, x: Covariates, scale: np.ndarray | None) -> RandomEffect:
        arrays: Any = x[-1].astype(np.int32), scaled(self.values(x), scale), self.block
        return RandomEffect(*arrays, levels=self.levels)  # type: ignore[misc]

    smoother = sparse


@dataclass(frozen=True, eq=False)
class RandomLevels(ByLevel):
    """One ridge-penalized coefficient for each level."""

    block = np.ones((1, 1))
    lam_unit = np.ones(1)

    levels: int

    def values(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        no_derivative(derivative, "A random effect")
        return np.ones((len(x[0]), 1))

    def tabled(self, x: Covariates, scale: np.ndarray | None) -> Piecewise:
        """The same term in the form that the direct solver takes, unless it is eliminated."""
        table = np.eye(self.levels)[:, None]
        return Piecewise(x[0].astype(np.int32), None, scale, table, self.penalty, 0)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class RandomCurves(ByLevel):
    """A curve for each level, on one basis. Its own lams come first, then one for each line."""

    curve: Basis
    transform: np.ndarray  # from a level's coefficients to the curve's
    block: np.ndarray
    lam_unit: np.ndarray
    levels: int

    @classmethod
    def of(cls, curve: Basis, x: Covariates) -> "RandomCurves":
        """Over the rows, the lines are made orthonormal, and the rest orthogonal to them.

        So a level's constant is its mean departure, whatever its slope and its curvature.
        At equal lams, each line varies as much as all the rest.
        """
        count, transform = curve.n_lines, np.eye(curve.size)
        lines = curve.lines(x[:-1])
        products = np.array([curve.transpose(x[:-1], line) for line in lines.T]) / len(lines)
        transform[:count, count:] = -np.linalg.solve(products[:, :count], products[:, count:])
        transform[:count, :count] = np.linalg.inv(np.linalg.cholesky(products[:, :count])).T
        some = [one[:: 1 + len(one) // SAMPLED_ROWS] for one in x[:-1]]
        squares = np.mean(curve.evaluate(tuple(some), transform[:, count:]) ** 2, axis=0)
        variance = np.sum(squares / curve.penalty.sum(axis=0)[count:]) or 1.0
        block = np.vstack([curve.penalty, np.eye(count, curve.size) / variance])
        lam_unit = np.append(curve.lam_unit, np.full(count, variance))
        return cls(curve, transform, block, lam_unit, int(x[-1].max()) + 1)

    @property
    def tested_lams(self) -> np.ndarray:
        return np.full((1, len(self.lam_unit)), TESTED_LAM)

    def values(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        return self.curve.evaluate(x[:-1], self.transform, derivative)
