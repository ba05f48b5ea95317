"""Members of ``gam_many(responses=)`` that lack some rows: by a missing value, or a weight of 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxgam.bases.base import blocks
from jaxgam.batches.batch import BLOCK_CELLS
from jaxgam.formula.study import Study

LOST = 1e-10  # of the information about some line, on all the rows


def dropping_missing(study: Study, matrices: dict[str, Any]) -> dict[str, Any]:
    """The matrices, with a weight of 0 wherever any has a missing value."""
    gaps = np.zeros(matrices["responses"].shape[:2], bool)
    for matrix in matrices.values():
        if sparse.issparse(matrix):
            cells = matrix.tocoo()
            gaps[tuple(axis[np.isnan(cells.data)] for axis in (cells.row, cells.col))] = True
        else:
            gaps |= np.isnan(matrix).reshape(*gaps.shape, -1).any(axis=2)
    if not gaps.any():
        return matrices
    weights = matrices.get("weights", prior_weights(study)[:, None])
    weights = weights.toarray() if sparse.issparse(weights) else weights
    return matrices | {"weights": np.asfortranarray(np.where(gaps, 0, weights))}


def prior_weights(study: Study) -> np.ndarray:
    """Of every row of the data; 0 where it is not fitted."""
    weights = np.zeros(len(study.complete))
    weights[study.complete] = study.in_place(study.rows.weights, 0)
    return weights


def unlike_the_rest(
    study: Study, weights_of: Callable[[np.ndarray], np.ndarray], count: int
) -> np.ndarray:
    """The members whose own rows cannot tell the model's unpenalized columns apart.

    Such a one has lost a level, say, and needs a model of its own.
    """
    model, rows = study.model, len(study.rows.y)
    found = np.zeros(count, bool)
    for predictor, part in enumerate(model.aliasing):
        units = 1.0 * (np.arange(model.size)[:, None] == part.kept)
        lines = np.linalg.qr(model.evaluate(study.rows.table, units)[predictor])[0]
        for some in blocks(count, 1 + BLOCK_CELLS // max(lines.size, rows)):
            members = np.arange(count)[some]
            live = weights_of(members) > 0
            lacking = ~live.all(axis=1)
            shares = np.linalg.eigvalsh(lines.T * live[lacking, None] @ lines)
            found[members[lacking]] |= shares.min(axis=1, initial=1) < LOST
    return np.flatnonzero(found)
