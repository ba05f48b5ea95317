"""The width of a band that holds a whole curve, by seeded simulation; in JAX or NumPy."""

import numpy as np
from jax import Array
from scipy import special

from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace

DRAWS = 10_000
MOST_POINTS = 1024  # at which an eliminated term's errors are found together
NEGLIGIBLE = 1e-4  # a direction that moves the standardised curve by less is left out


def noise(directions: int) -> np.ndarray:
    """Draws for the scale, and then for each direction. Further ones change none of these."""
    return np.random.default_rng(0).standard_normal((1 + directions, DRAWS))


def directions(factor: Array) -> Array:
    """Those of the standardised errors, greatest first. Any factor of a covariance gives these."""
    xp = namespace(factor)
    se = xp.linalg.norm(factor, axis=1, keepdims=True)
    left, sizes = dense.singular_vectors(factor / xp.where(se > 0, se, 1))
    # On a grid that is symmetric about its middle, plain sums could not tell every sign.
    signs = xp.sign(xp.sqrt(xp.arange(1.0, len(left) + 1)) @ left)
    return left * signs * xp.where(sizes > NEGLIGIBLE, sizes, 0)


def sidak_width(points: int, level: float, df: np.ndarray | float) -> np.ndarray:
    """A width that holds whatever the correlations; in NumPy."""
    return special.stdtrit(df, (1 + level ** (1 / points)) / 2)


def width(directions: Array, noise: Array, level: Array | float, df: Array | float) -> Array:
    """The level's quantile of the largest error, in estimated standard errors."""
    xp = namespace(directions, noise)
    # Wilson and Hilferty's (1931) cube makes χ² / df of a normal.
    root = xp.maximum(1 - 2 / (9 * df) + noise[0] * xp.sqrt(2 / (9 * df)), 1e-3)
    return xp.quantile(xp.abs(directions @ noise[1:]).max(axis=0) / root**1.5, level)
