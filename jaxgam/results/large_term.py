"""The part of a posterior that belongs to an eliminated term: its own error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.linalg import lapack

from jaxgam.bases.base import blocks
from jaxgam.formula.model import Model
from jaxgam.formula.variables import Table
from jaxgam.inference.simultaneous import MOST_POINTS
from jaxgam.linalg.structured import Blocks


def lower_matrix(bands: np.ndarray) -> sparse.csr_array:
    size = bands.shape[1]
    return sparse.dia_array((bands, -np.arange(len(bands))), (size, size)).tocsr()


def _solve(lower: np.ndarray, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
    if not rhs.size:
        return rhs
    return lapack.dtbtrs(lower, rhs, uplo="L", trans="T" if transpose else "N")[0]


@dataclass(frozen=True, eq=False)
class OwnError:
    """The error that the term would have if all the others were known: ``φ (L Lᵀ)⁻¹``.

    It is independent of the rest. Its methods take rows on the term's penalized coefficients.
    """

    index: int  # of the term
    lower: np.ndarray  # the bands of L
    inverse: np.ndarray  # and those of (L Lᵀ)⁻¹
    block: int  # coefficients, after which L starts afresh
    scale: float
    # The one direction of the noise that moves the term's mean, or zeros. Centring spreads it over
    # other terms, so it is left out here, and is a column of the covariance's factor.
    removed: np.ndarray

    @classmethod
    def of(cls, index: int, large: Any, scale: float, means: np.ndarray | None) -> "OwnError":
        """From an `eliminated.Large`. ``means`` are those of the columns, if it is centred."""
        width, size = len(large.lower), np.sum(~large.joint.padding)
        lower, inverse = large.lower[:, :size], large.inverse[:, :size]
        removed = np.zeros(size) if means is None else _solve(lower, means[-size:])
        removed /= np.linalg.norm(removed) or 1
        block = width if isinstance(large.joint.gram.own, Blocks) else int(size)
        return cls(index, lower, inverse, block, scale, removed)

    @cached_property
    def of_mean(self) -> np.ndarray:
        """The coefficients of `removed`, for φ = 1."""
        return _solve(self.lower, self.removed, transpose=True)

    def columns(self, matrix: Any) -> sparse.csr_array:
        """From the matrix of the term's basis."""
        return sparse.csr_array(matrix)[:, -len(self.removed) :]

    def rows(self, model: Model, table: Table) -> sparse.csr_array:
        """The term at these rows."""
        term = model.terms[self.index]
        rows, scale = self.columns(term.basis.matrix(term.covariates(table))), term.scale(table)
        return rows if scale is None else sparse.csr_array(rows.multiply(scale[:, None]))

    @cached_property
    def _near(self) -> sparse.csr_array:
        lower = lower_matrix(self.inverse)
        return lower + sparse.triu(lower.T, 1)

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        """For φ = 1, of rows whose nonzeros are within a band of each other."""
        whole = (rows @ self._near).multiply(rows).sum(axis=1)
        return np.maximum(whole - (rows @ self.of_mean) ** 2, 0)

    def _touched(self, rows: sparse.csr_array) -> np.ndarray:
        """The coefficients of the blocks that some row reads."""
        firsts = np.unique(rows.indices[rows.data != 0] // self.block) * self.block
        return (firsts[:, None] + np.arange(self.block)).ravel()

    def _centred(self, noise: np.ndarray, touched: np.ndarray) -> np.ndarray:
        return noise - np.outer(self.removed[touched], self.removed[touched] @ noise)

    def factor(self, rows: sparse.csr_array) -> np.ndarray:
        """For a few rows of any kind, with no more columns than rows."""
        touched = self._touched(rows)
        tall = self._centred(_solve(self.lower[:, touched], rows[:, touched].toarray().T), touched)
        square: Any = np.linalg.qr(tall, "r") if len(tall) > tall.shape[1] else tall
        return square.T * self.scale**0.5

    def errors(self, rows: sparse.csr_array) -> np.ndarray:
        """The standard errors of any number of rows of any kind."""
        if self.block == len(self.inverse):  # the bands hold all of the inverse
            return np.sqrt(self.scale * self.variances(rows))
        some = blocks(rows.shape[0], MOST_POINTS // 4)
        return np.concatenate([np.linalg.norm(self.factor(rows[one]), axis=1) for one in some])

    def draws(self, rows: sparse.csr_array, count: int, rng: Generator) -> np.ndarray:
        """Of shape (rows, count)."""
        touched = self._touched(rows)
        noise = self._centred(rng.standard_normal((len(touched), count)), touched)
        return rows[:, touched] @ _solve(self.lower[:, touched], noise, True) * self.scale**0.5

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """The covariance for φ = 1, times some columns."""
        white = self._centred(_solve(self.lower, rhs), np.arange(len(rhs)))
        return _solve(self.lower, white, transpose=True)
