"""Whether residuals that are near each other along a variable are alike; in JAX or NumPy."""

import numpy as np
from jax import Array

from jaxgam.linalg.arrays import namespace
from jaxgam.linalg.segments import scatter

COARSE_PARTS, FINE_PARTS = 4, 32  # bins between two knots: for a missed curve, and for a series


def fine_bins(cell: Array, position: Array) -> Array:
    """The bin of each position in a spline's cell."""
    return FINE_PARTS * cell + (FINE_PARTS * position).astype(cell.dtype).clip(0, FINE_PARTS - 1)


def patterns(bins: Array, count: int, score: Array) -> tuple[Array, Array]:
    """Normal scores for the likeness of residuals that share a coarse bin, and a fine one.

    The products of pairs of scores have mean 0 in independent noise, however skewed it is.
    """
    xp = namespace(bins, score)
    largest = xp.maximum(score.max(), -score.min())
    score = score / xp.where(largest > 0, largest, 1)
    squared = score**2
    if xp is np:
        sums, squares = np.bincount(bins, score, count), np.bincount(bins, squared, count)
    else:
        sums, squares = scatter(count, bins, xp.stack([score, squared], 1)).T

    def likeness(merged: int) -> Array:
        total, square = (one.reshape(-1, merged).sum(1) for one in (sums, squares))
        variance = 2 * (square @ square - squared @ squared)
        excess = total @ total - square.sum()
        return xp.where(variance > 1e-9, excess / xp.sqrt(xp.maximum(variance, 1e-9)), 0)

    return likeness(FINE_PARTS // COARSE_PARTS), likeness(1)
