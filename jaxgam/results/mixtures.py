"""The response's quantiles when its predictors have normal effects, as those of a new level do.

The distribution function is then an integral over the effects. It changes fastest near the design
point of reliability theory: the likeliest effects and noise that together give the quantile. So
the nodes of the integral are put there, however large the effects are beside the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgam.estimation import distribution
from jaxgam.estimation.distribution import Mixture, Quantiles
from jaxgam.families.base import Family
from jaxgam.families.quantile import NORMAL_QUARTILES

REACH = 5.5  # standard deviations of an effect, beyond which no node lies
WINDOW = 8.0  # standard deviations of the noise, that the nodes span on each side
NODES = 32, 18, 10, 6  # along each effect, by how many predictors have one


class DesignPoint(NamedTuple):
    """Arrays have the rows last."""

    effects: np.ndarray  # (K, n), in standard deviations
    level: np.ndarray  # of the quantile, given those effects
    ratios: np.ndarray  # (K, n): how far each effect moves the response there, beside the noise


def design_point(family: Family, rows: Quantiles, censored: bool) -> DesignPoint:
    """For a row with no effects, they are 0 and the level is its own."""
    zeros, score = np.zeros(rows.spread.shape), special.ndtri(rows.level)
    point = DesignPoint(zeros, rows.level, zeros)
    for _ in range(2 if rows.spread.any() else 0):  # the ratios depend on where they are taken
        ratios = _ratios(family, rows, point, censored)
        total = np.sqrt(1 + np.sum(ratios**2, 0))
        level = np.where(ratios.any(axis=0), special.ndtr(score / total), rows.level)
        point = DesignPoint(score * ratios / total, level, ratios)
    return point


def _ratios(family: Family, rows: Quantiles, point: DesignPoint, censored: bool) -> np.ndarray:
    def quantiles(shift: np.ndarray | float, level: np.ndarray | float) -> np.ndarray:
        eta = rows.eta + rows.spread * (point.effects + shift)
        at = rows._replace(eta=eta, level=np.broadcast_to(level, rows.level.shape))
        return distribution.quantiles(family, at, None, censored)

    half_step = family.discrete / rows.weight / 2
    noise = (quantiles(0, 0.75) - quantiles(0, 0.25)) / NORMAL_QUARTILES + half_step
    ratios = np.zeros(rows.spread.shape)
    for k in np.flatnonzero(rows.spread.any(axis=1)):
        unit = np.eye(len(ratios))[k][:, None]
        moved = (quantiles(unit, point.level) - quantiles(-unit, point.level)) / 2
        with np.errstate(all="ignore"):
            ratios[k] = moved / noise
    return np.where(np.isfinite(ratios), ratios, 0)


def quantiles(family: Family, rows: Quantiles, point: DesignPoint, censored: bool) -> np.ndarray:
    """The quantiles of the mixtures."""
    varies = rows.spread.any(axis=1)
    count, size = len(rows.level), NODES[min(varies.sum(), len(NODES)) - 1]
    nodes, chances = np.zeros((count, 1, len(varies))), np.ones((count, 1))
    for k in np.flatnonzero(varies):
        of_others = np.sum(point.ratios**2, 0) - point.ratios[k] ** 2
        reach = WINDOW / np.sqrt(1 + point.ratios[k] ** 2 / (1 + of_others))
        values, weights = normal_rule(point.effects[k], reach, size)
        nodes = np.repeat(nodes, values.shape[1], axis=1)
        nodes[..., k] = np.tile(values, chances.shape[1])
        chances = (chances[..., None] * weights[:, None]).reshape(count, -1)
    return distribution.quantiles(family, rows, Mixture(nodes, chances), censored)


def normal_rule(centre: np.ndarray, reach: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and their chances, along a last axis, for the mean of a function of a standard normal.

    The rule is Gauss and Legendre's within ``reach`` of the centre. Beyond that, the function is
    taken to keep its last value.
    """
    low, high = (np.clip(centre + side * reach, -REACH, REACH)[..., None] for side in (-1, 1))
    points, weights = special.roots_legendre(size)
    inner = low + (high - low) * (points + 1) / 2
    below, above = special.ndtr(low), special.ndtr(-high)
    densities = weights * np.exp(-(inner**2) / 2)
    within = (1 - below - above) * densities / densities.sum(-1, keepdims=True)
    return np.concatenate([low, inner, high], -1), np.concatenate([below, within, above], -1)
