"""The part of a posterior that belongs to an eliminated term: its own error, and its test."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy
from numpy.random import Generator
from scipy import sparse
from scipy.linalg import lapack

from jaxgam.bases.base import blocks
from jaxgam.formula.model import Model
from jaxgam.formula.variables import Table
from jaxgam.inference import eliminated, spectrum, tails
from jaxgam.linalg.structured import Blocks
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import MOSTLY_PRODUCTS, quick_jit

FEW_ROWS = 1024  # whose factor is made at once
DECIDED = 1e-300  # a p-value

_gain = quick_jit(eliminated.gain, effort=MOSTLY_PRODUCTS)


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
        """``means`` are those of the columns, if the term is centred."""
        width, size = large.lower.shape
        removed = np.zeros(size) if means is None else _solve(large.lower, means[-size:])
        removed /= np.linalg.norm(removed) or 1
        block = width if isinstance(large.joint.gram.own, Blocks) else size
        return cls(index, large.lower, large.inverse, block, scale, removed)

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
        some = blocks(rows.shape[0], FEW_ROWS // 4)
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


@dataclass(frozen=True, eq=False)
class LargeTerm:
    """Its spectrum would take cubic time. So a rough one is matched to the exact trace."""

    own: OwnError
    found: Any  # an `eliminated.Large` whose arrays are NumPy's

    @cached_property
    def _ratios(self) -> np.ndarray:
        """Of the penalty to the information in each direction, rising.

        For blocks these ignore the other terms. A spline's are known only up to a multiple.
        """
        gram, size = self.found.joint.gram.own, len(self.own.removed)
        if not isinstance(gram, Blocks):
            ratios = (np.arange(size) + 1.5) ** 4
            return ratios * _multiple_for(ratios, self.found.edf)
        unit = (
            self.found.joint.penalties[:, -size:].sum(axis=0).reshape(len(gram.values), -1) ** -0.5
        )
        seen = np.linalg.eigvalsh(gram.values * unit[:, None] * unit[:, :, None])
        return np.sort(1 / seen[seen > np.maximum(1e-14 * seen[:, -1:], 0)])

    def at_multiples(self, multiples: np.ndarray) -> "LargeTerm":
        """With each of its lams multiplied; good for `p_values` alone."""
        joint, penalties = self.found.joint, self.found.joint.penalties.copy()
        penalties[joint.slots] *= multiples[:, None]
        return replace(self, found=self.found._replace(joint=joint._replace(penalties=penalties)))

    def shrinkage(self, multiple: float, trace: float) -> np.ndarray:
        """Each direction's, at a multiple of lam that gives this exact trace."""
        ratios = multiple * self._ratios
        if not isinstance(self.found.joint.gram.own, Blocks):
            return 1 / (1 + ratios * _multiple_for(ratios, trace))
        # The other terms take whole directions, at worst, so a share of them is left out.
        count = np.clip(round(len(ratios) * trace / np.sum(1 / (1 + ratios))), 1, len(ratios))
        kept = 1 / (1 + ratios[np.linspace(0, len(ratios) - 1, count).astype(int)])
        return kept * max(trace, 1e-300) / kept.sum()

    def p_values(self, chosen: bool, line: np.ndarray, df: float) -> tuple[float, float | None]:
        """As `spectrum.p_values`. ``line`` has the design's position of its line, if it has one."""
        multiples = [1.0]
        if chosen:
            fitted = np.sum(1 / (1 + self._ratios))
            tested = spectrum.tested_df(np.float64(len(self._ratios)), fitted)  # type: ignore[arg-type]
            multiples = [_multiple_for(self._ratios, one) for one in tested]
        found: list[Any] = []
        for multiple in reversed(multiples):
            with double_precision():
                gain = jax.device_get(_gain(self.found.joint, np.float64(multiple)))
            weights = self.shrinkage(multiple, float(gain.trace))
            with_line = (
                np.append(weights, np.ones(len(line))),
                gain.deviance + gain.wald[line].sum(),
            )
            tests: Any = with_line, (weights, gain.deviance)
            found.append([tails.mixture_tail(a, s / self.own.scale, df) for a, s in tests])  # type: ignore[arg-type]
            if np.max(found[-1]) < DECIDED:  # then the others cannot change the result
                found += [[0.5, 0.5]] * (len(multiples) - len(found))
                break
        whole, beyond = tails.cauchy_rule(np.transpose(found))  # type: ignore[arg-type]
        return float(whole), float(beyond) if len(line) else None


def _multiple_for(ratios: np.ndarray, trace: Any) -> float:
    """The multiple of some rising ratios that gives this trace, or comes nearest."""
    trace = np.clip(trace, 1e-9, (1 - 1e-9) * len(ratios))

    def excess(log_multiple: float) -> float:
        return np.log(np.sum(1 / (1 + np.exp(log_multiple) * ratios)) / trace)

    ends = -np.log(ratios[-1]) - 25, 40 - np.log(ratios[0])
    return float(np.exp(scipy.optimize.brentq(excess, *ends, xtol=1e-6)))
