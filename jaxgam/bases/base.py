"""What the front end asks of a kind of term."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from jaxgam.smoothers.penalized import Dense
from jaxgam.smoothers.protocol import Smoother

Covariates = Sequence[np.ndarray]  # one float array for each of a term's variables
TESTED_LAM = 1e12  # so large that it suggests no df to a test


class Basis(ABC):
    """A term as a linear function of its coefficients, at any values of its covariates.

    Subclasses are frozen dataclasses of plain values and arrays.
    """

    direct: ClassVar[bool] = True  # it is fitted by penalized least squares on `matrix`
    penalized: ClassVar[bool] = True  # its lam multiplies a penalty, and is not a width
    has_constant: ClassVar[bool] = True  # its first coefficient multiplies the constant

    penalty: np.ndarray  # (parameters, size): diagonals, of order 1 at a moderate smoothness
    lam_unit: np.ndarray  # (parameters,): the loop's lam divided by the user's
    n_lines: int  # how many leading coefficients are not penalized
    selected: bool = False  # the last penalty is the one that `shrunk` puts on the lines

    @property
    def size(self) -> int:
        return self.penalty.shape[1]

    @property
    def curve_lams(self) -> int:
        """How many lams are the term's own, as ``lam=`` gives them and a fit reports them."""
        return len(self.lam_unit) - self.selected

    @property
    def tested_lams(self) -> np.ndarray:
        """Rows to test it at, where lams that the data chose would aim at what noise favours.

        Only the ratios in a row count. With no row, the fitted lams serve.
        """
        return np.zeros((0, len(self.lam_unit)))

    @property
    def flat(self) -> np.ndarray:
        """Which coefficients those lams leave alone."""
        return np.sum(self.penalty[: self.curve_lams], axis=0) == 0

    @property
    def linear(self) -> bool:
        """Whether the term has standard errors and tests of its own."""
        return True

    @abstractmethod
    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray | sparse.csr_array:
        """The (rows, size) matrix, dense or sparse, that takes coefficients to values."""

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> Smoother:
        """The term's smoother on these rows, each multiplied by ``scale``, in NumPy arrays."""
        return Dense(scaled(self.columns(x), scale), self.penalty, self.n_lines)  # type: ignore[arg-type]

    def stand_in(self, x: Covariates, knots: int) -> "Basis":
        """A `direct` basis that takes this one's place while smoothness is being chosen."""
        return self

    def shrunk(self, kept: int) -> "Basis":
        """The basis with one more lam, on all its lines but the first ``kept``.

        This is the double penalty of Marra and Wood (2011). The new lam multiplies the sum of
        the lines' squared coefficients. At equal lams it is slight, because backfitting keeps
        the ratio of a term's lams.
        """
        if not self.direct:
            raise ValueError(
                "select=True needs penalized terms: not a local smoother, a shape, "
                'k="all" on many values, or thousands of knots. Use s(x) with a smaller k.'
            )
        if self.n_lines <= kept:
            return self
        slight = np.min(self.penalty, where=self.penalty > 0, initial=1) / 100
        on_lines = np.zeros(self.size)
        on_lines[kept : self.n_lines] = slight
        return replace(  # type: ignore[type-var]
            self,
            penalty=np.vstack([self.penalty, on_lines]),
            lam_unit=np.append(self.lam_unit, 1 / slight),
            n_lines=kept,
            selected=True,
        )

    def without_mean(self, x: Covariates) -> "Basis":
        """The basis with each column's mean over these rows taken out, so its constant is 0."""
        raise TypeError(f"A {type(self).__name__} cannot give up its constant.")

    def means(self, x: Covariates) -> np.ndarray:
        """Each column's mean over these rows."""
        return self.transpose(x, np.ones(len(x[0]))) / len(x[0])

    def columns(self, x: Covariates) -> np.ndarray:
        """`matrix`, dense."""
        matrix = self.matrix(x)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def lines(self, x: Covariates) -> np.ndarray:
        """The unpenalized columns."""
        return self.evaluate(x, np.eye(self.size, self.n_lines))

    def evaluate(self, x: Covariates, coef: np.ndarray, derivative: int = 0) -> np.ndarray:
        """``matrix @ coef``, where coef may have columns."""
        values = np.empty((len(x[0]), *coef.shape[1:]))
        for rows in blocks(len(values)):
            values[rows] = self.matrix([one[rows] for one in x], derivative) @ coef
        return values

    def transpose(self, x: Covariates, values: np.ndarray) -> np.ndarray:
        """``values @ matrix``."""
        parts = (
            values[rows] @ self.matrix([one[rows] for one in x]) for rows in blocks(len(values))
        )
        return sum(parts, np.zeros(self.size))


def blocks(count: int, size: int = 16_384) -> Iterator[slice]:
    """Slices of the rows, small enough to stay in cache."""
    return (slice(start, start + size) for start in range(0, count, size))


def scaled(values: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """Each row times its scale."""
    return values if scale is None else (values.T * scale).T


def row_product(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Every product of one column from each matrix; the first matrix varies fastest."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (matrix[:, :, None] * product[:, None, :]).reshape(len(product), -1)
    return product


def sparse_rows(columns: Sequence[Any], values: Sequence[Any], size: int) -> sparse.csr_array:
    """A sparse matrix whose row i has ``values[j][i]`` in column ``columns[j][i]``."""
    index, data = (np.stack(np.broadcast_arrays(*one), axis=1) for one in (columns, values))
    starts = np.arange(0, index.size + 1, len(columns))
    return sparse.csr_array((data.ravel(), index.ravel(), starts), shape=(len(index), size))


def distinct(x: np.ndarray) -> np.ndarray:
    """The sorted distinct values; those that differ only by rounding count as one."""
    tie = 1e-10  # of the spread
    coarse = 1e-8  # of the middle half's spread: a tolerance that only far outliers give
    x = np.sort(x)
    median, spread = x[len(x) // 2], x[-1 - len(x) // 100] - x[len(x) // 100]
    tolerance = max(tie * spread, 1e-15 * (x[-1] - x[0]))
    # A middle half that is tiny in absolute terms too may be what rounding left of zeros.
    middle = max(x[-1 - len(x) // 4] - x[len(x) // 4], 1.0)
    if tolerance > coarse * middle:  # it would make ties of the other values
        tolerance = np.minimum(tolerance, tie * np.maximum(middle, np.abs(x[1:] - median)))
    apart = np.diff(x) > np.maximum(tolerance, 4e-16 * abs(median))
    return x[np.concatenate([[True], apart])]


def quantile_knots(values: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced quantiles of the sorted distinct values, or all of them if fewer."""
    if len(values) <= count:
        return values
    place = np.linspace(0, len(values) - 1, count)
    below = np.minimum(place.astype(int), len(values) - 2)
    knots = values[below] + (place - below) * (values[below + 1] - values[below])
    return np.append(knots[:-1], values[-1])


def nearest(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The index of the nearest of the sorted values to each x."""
    return np.searchsorted((values[1:] + values[:-1]) / 2, x).astype(np.int32)


def no_derivative(derivative: int, kind: str) -> None:
    if derivative:
        raise ValueError(f"{kind} has no derivative here. Use a spline of one variable, s(x).")
