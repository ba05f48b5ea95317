"""The errors of a fit that resampling cannot show, which the bootstrap's default bands add."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import sparse

from jaxgam.bases.banded import BandedBasis
from jaxgam.linalg import dense
from jaxgam.results.large_term import OwnError, lower_matrix
from jaxgam.results.posterior import Posterior


def unseen_errors(
    posterior: Posterior, moving: Sequence[int], redrawn: Sequence[int], count: int, rng: Generator
) -> np.ndarray:
    """Draws, as reported vectors.

    They hold the smoothing bias, ``φ H⁻¹ S H⁻¹``, less that of the random terms. They
    also hold the error that the ``moving`` ones would have if all the others were known.
    """
    size, root = len(posterior.design.gram), posterior.design.root
    design = posterior.layout.design
    penalty = (posterior.lam @ design.penalty)[:size]
    shrunk = design.free[:size] & ~posterior.small_positions((*moving, *redrawn))
    bias = root @ root[:size][shrunk].T * np.sqrt(penalty[shrunk])
    own = posterior.small_positions(moving)
    alone = np.zeros((len(root), own.sum()))
    if own.any():
        lower = dense.cholesky(posterior.design.gram[np.ix_(own, own)], penalty[own])
        alone[:size][own] = dense.invert_lower(lower).T
    factor = posterior.reported(np.hstack([bias, alone])) * np.sqrt(posterior.scale)
    errors = factor @ rng.standard_normal((factor.shape[1], count))
    if posterior.own and posterior.own.index not in redrawn:
        errors += posterior.reported(_large_errors(posterior, posterior.own, count, rng))
    return errors


def _large_errors(posterior: Posterior, own: OwnError, count: int, rng: Generator) -> np.ndarray:
    """The eliminated term's part of `unseen_errors`, in the design's order."""
    root, size = posterior.design.root, len(posterior.design.gram)
    at = slice(size, size + len(own.removed))
    basis, errors = posterior.model.terms[own.index].basis, np.zeros((len(root), count))
    if not isinstance(basis, BandedBasis):
        errors[at] = own.draws(sparse.eye_array(basis.size, format="csr"), count, rng)
        return errors
    lam = posterior.lam[posterior.model.slots[own.index]]
    pulls = lower_matrix(basis.root) @ rng.standard_normal((len(own.removed), count))
    errors[at] = own.solve(pulls)
    return (errors + root @ (root[at].T @ pulls)) * np.sqrt(lam * posterior.scale)
