"""One spline fitted to binned rows by REML, in NumPy: quick enough to try several bases."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgam.bases.piecewise import PiecewiseBasis

LAMS = np.exp(np.linspace(-25, 25, 101))


class Candidate(NamedTuple):
    """One basis, at the lam that REML gives it on all the rows."""

    columns: np.ndarray  # at the bins
    penalty: np.ndarray
    df: float


def _gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """XᵀWX, with a ridge for the lines that these bins cannot tell apart."""
    scaled = columns * np.sqrt(np.maximum(weights, 0))[:, None]
    gram = scaled.T @ scaled
    return gram + np.diag(1e-10 * (np.diag(gram) + np.sum(weights)))


def by_reml(
    basis: PiecewiseBasis, x: np.ndarray, weights: np.ndarray, signal: np.ndarray, variance: float
) -> Candidate:
    """``signal`` is each bin's response times its weight, and ``variance`` is φ."""
    columns = basis.columns([x])
    gram, penalty = _gram(columns, weights), basis.penalty[0] * ~basis.flat * weights.sum()
    # These coordinates make the Gram matrix `shares`, and the penalty `1 − shares`.
    shares, vectors = linalg.eigh(gram, gram + np.diag(penalty))
    rough = np.einsum("i,ij,ij->j", penalty, vectors, vectors)
    precisions = np.maximum(shares, 1e-300) + LAMS[:, None] * rough
    explained = np.sum((signal @ columns @ vectors) ** 2 / precisions, 1)
    complexity = np.sum(np.log(precisions), 1) - np.sum(~basis.flat) * np.log(LAMS)
    best = np.argmin(variance * complexity - explained)
    return Candidate(columns, LAMS[best] * penalty, float(np.sum(shares / precisions[best])) - 1)


def refitted(candidate: Candidate, weights: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The fit at every bin."""
    matrix = _gram(candidate.columns, weights) + np.diag(candidate.penalty)
    return candidate.columns @ linalg.cho_solve(
        linalg.cho_factor(matrix), signal @ candidate.columns
    )
