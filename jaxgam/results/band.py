"""An estimate with its uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate at the points ``x``, with its standard error and its interval."""

    x: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def normal_band(
    x: np.ndarray,
    estimate: np.ndarray,
    factor: np.ndarray,
    level: float,
    df: float,
    simultaneous: bool,
) -> Band:
    """The band for an estimate whose covariance is ``factor @ factor.T``."""
    se, width = np.linalg.norm(factor, axis=-1), special.stdtrit(df, (1 + level) / 2)
    if simultaneous and np.all(np.isfinite(se)):
        # The level's quantile of the largest standardised error, by seeded simulation.
        left, sizes, _ = np.linalg.svd(
            factor / np.where(se > 0, se, 1)[:, None], full_matrices=False
        )
        left = (left * np.sign(left.sum(axis=0) + 1e-6) * sizes)[:, sizes > 1e-4]
        rng = np.random.default_rng(0)
        spread = np.sqrt(rng.chisquare(df, 10_000) / df)
        errors = np.abs(left @ rng.standard_normal((left.shape[1], 10_000))).max(axis=0) / spread
        width = max(width, np.quantile(errors, level))
    return Band(x, estimate, se, estimate - width * se, estimate + width * se)
