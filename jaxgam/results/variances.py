"""The standard deviations of the random effects, with their intervals.

With equal groups, REML's estimate of the variance of a level's mean is a multiple of a χ². That is
the effect's variance plus what the level's own rows leave unknown. The limits are those of the
likelihood ratio for such a χ², with df that match REML's curvature. So unlike Wald's on a
logarithm, they reach 0 when the data allow that, and are finite when the estimate is 0.
"""

import numpy as np
from scipy import special

from jaxgam.bases.random import RandomLevels
from jaxgam.results.posterior import Posterior

LEVEL = 0.95

Components = dict[str, tuple[float, float, float]]  # the estimate and its limits, by label


def components(posterior: Posterior, lam: np.ndarray) -> Components:
    """A term whose lam was given has no limits."""
    found, exact = {}, posterior.exact
    for j, term in enumerate(exact.terms):
        if isinstance(term.basis, RandomLevels):
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = posterior.scale / lam[exact.slots[j].start]
                error = posterior.design.lam_errors[posterior.model.slots[j].start]
                shares = _limits(posterior.shrinkage(j), error) if error > 0 else np.full(2, np.nan)
                sd, lower, upper = np.sqrt(variance * np.append(1, shares)).tolist()
            found[term.label] = sd, lower, upper
    return found


def _limits(shrinkage: np.ndarray, error: float) -> np.ndarray:
    """As multiples of the variance, whose logarithm has this standard error."""
    if not shrinkage.sum() > 0:  # other terms leave the data nothing to say of it
        return np.array([0, np.inf])
    share = np.sum(shrinkage**2) / np.sum(shrinkage)  # of the variance of a level's mean
    df = min(np.sum(shrinkage) / share, 2 / (error * share) ** 2)
    excess = special.ndtri((1 + LEVEL) / 2) ** 2 / df
    ratios = -special.lambertw(-np.exp(-1 - excess), np.array([-1, 0])).real
    return np.maximum(1 + (1 / ratios - 1) / share, 0)
