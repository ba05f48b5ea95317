"""B-splines at some rows, and their banded normal equations: many small fits at once, in NumPy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

_PAIRS = {count: np.triu_indices(count) for count in range(1, 7)}  # of the nonzeros in a row


@dataclass(frozen=True, eq=False)
class LocalRows:
    """A matrix with a few nonzeros in each row, so that its Gram matrix is banded."""

    places: np.ndarray  # (rows, nonzeros)
    values: np.ndarray
    size: int
    width: int  # the diagonal and the bands below it

    @classmethod
    def of_splines(cls, x: np.ndarray, knots: np.ndarray, degree: int) -> "LocalRows":
        """B-splines at x, by de Boor's recursion; ``knots`` has ``degree`` more beyond each end.

        To import SciPy's own would take longer than most fits.
        """
        size, x = len(knots) - degree - 1, x.clip(knots[degree], knots[-degree - 1])
        cell = np.searchsorted(knots, x, "right").clip(max=size) - 1
        gaps = knots.take(cell + np.arange(1 - degree, degree + 1)[:, None]) - x
        values = np.zeros((degree + 1, len(x)))
        values[0] = 1
        for j in range(1, degree + 1):
            behind, ahead = gaps[degree - j : degree], gaps[degree : degree + j]
            shares = values[:j] / (ahead - behind)
            values[:j] = ahead * shares
            values[1 : j + 1] -= behind * shares
        return cls(cell[:, None] + np.arange(-degree, 1), values.T.copy(), size, degree + 1)

    def wrapped(self, size: int) -> "LocalRows":
        """The columns on a circle of this size, taken from its two sides in turn."""
        places = self.places % size
        places = np.minimum(2 * places, 2 * (size - places) - 1)
        return LocalRows(places, self.values, size, min(2 * self.width - 1, size))

    def folded(self, column: int, others: np.ndarray) -> "LocalRows":
        """With the first or last coefficient set to a combination of its three neighbours."""
        values, end = self.values.copy(), 0 if column == 0 else 3
        rows = self.places[:, end] == column
        values[rows] += values[rows, end, None] * others
        values[rows, end] = 0
        return replace(self, values=values)

    def evaluate(self, coef: np.ndarray) -> np.ndarray:
        """``X coef``, along the last axis."""
        return np.einsum("...ij,ij->...i", coef.take(self.places, -1), self.values)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """``Xᵀ values``."""
        return np.bincount(self.places.ravel(), (values[:, None] * self.values).ravel(), self.size)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of a row's nonzeros, its place in the bands and its product."""
        first, second = _PAIRS[self.places.shape[1]]
        left, right = self.places[:, first], self.places[:, second]
        products = self.values[:, first] * self.values[:, second]
        if self.size < self.places.shape[1]:  # on so small a circle, a row meets itself
            products *= 1 + ((left == right) & (first != second))
        return np.minimum(left, right) * self.width + np.abs(left - right), products

    @cached_property
    def _to_bands(self) -> sparse.csc_array:
        """From the rows' weights."""
        cells, products = self._pairs
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=cells.dtype)
        shape = self.size * self.width, len(cells)
        return sparse.csc_array((products.ravel(), cells.ravel(), starts), shape=shape)

    def grams(self, weights: np.ndarray) -> np.ndarray:
        """The bands of XᵀWX for each row of weights: (fits, size, width)."""
        (cells, products), size = self._pairs, self.size * self.width
        if len(weights) == 1:  # a sparse matrix would take longer to make
            sums = np.bincount(cells.ravel(), (weights.T * products).ravel(), size)
        else:
            sums = (self._to_bands @ weights.T).T
        return sums.reshape(len(weights), self.size, self.width)


def factored(bands: np.ndarray, ridge: float = 1e-13) -> np.ndarray:
    """The Cholesky factors of (fits, size, width) bands, as one block diagonal banded matrix."""
    bands = bands.reshape(-1, bands.shape[-1]).T.copy("F")
    bands[0] += ridge * bands[0] + 1e-200
    factor, failed = lapack.dpbtrf(bands, lower=True, overwrite_ab=True)
    if failed:
        raise np.linalg.LinAlgError("The banded normal equations are not positive definite.")
    return factor


def solved(factor: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """The solution for each row of rhs, by its own block of the factor."""
    return lapack.dpbtrs(factor, rhs.ravel(), lower=True)[0].reshape(rhs.shape)
