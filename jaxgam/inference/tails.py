"""Tail probabilities of quadratic forms, in JAX or NumPy."""

from jax import Array

from jaxgam.inference.covariance import KNOWN_SCALE_DF
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace, repeat, special

NEWTON_STEPS = 12  # enough for the saddlepoint to the last digit
NEGLIGIBLE = 1e-9  # a statistic this small is 0, and its p-value 1


def f_tail(statistic: Array, rank: Array, df: Array) -> Array:
    """``P(χ²_rank > statistic × χ²_df / df)``; NaN if the rank is 0."""
    xp, known = namespace(statistic, rank, df), df >= KNOWN_SCALE_DF
    finite = xp.where(known, 1, df)
    of_ratio = special(xp).betainc(finite / 2, rank / 2, finite / (finite + statistic))
    tail = xp.where(known, special(xp).gammaincc(rank / 2, statistic / 2), of_ratio)
    return xp.where(rank > 0, tail, xp.nan)


def mixture_tail(weights: Array, statistic: Array, df: Array) -> Array:
    """``P(Σ weights χ²₁ > statistic × χ²_df / df)``, by Barndorff-Nielsen's saddlepoint.

    The sum is along the last axis of the weights.
    """
    xp = namespace(weights, statistic, df)
    eps, largest = dense.epsilon(weights), xp.max(weights, -1)
    statistic, weights = xp.minimum(statistic / largest, eps**-4), weights / largest[..., None]
    mean = xp.sum(weights, -1)
    # The formula is 0 / 0 at the mean.
    statistic = xp.where(
        xp.abs(statistic / mean - 1) < eps**0.25, (1 + max(1e-3, 2 * eps**0.25)) * mean, statistic
    )
    t = xp.minimum(_saddlepoint(weights, statistic, df), 0.5 - 32 * eps)
    own, other = -2 * t[..., None] * weights, 2 * t * statistic / df
    w = xp.sign(t) * xp.sqrt(xp.sum(xp.log1p(own), -1) + df * xp.log1p(other))
    spread = xp.sum((weights / (1 + own)) ** 2, -1) + (statistic / (1 + other)) ** 2 / df
    u = t * xp.sqrt(2 * spread)
    tail = special(xp).erfc((w + xp.log(u / w) / w) / 2**0.5) / 2
    return xp.where(statistic < NEGLIGIBLE, 1, tail)


def _saddlepoint(weights: Array, statistic: Array, df: Array) -> Array:
    """The t at which ``1 / Σ w / (1 − 2 t w) = 1 / statistic + 2 t / df``; the largest w is 1.

    In ``u = 1 − 2 t`` the left side is concave, rises, and is at most u. So Newton's method
    climbs to the root from where u equals the right side.
    """
    xp, goal = namespace(weights, statistic, df), 1 / statistic + 1 / df

    def climb(u: Array) -> Array:
        parts = weights / (1 - weights + u[..., None] * weights)
        left = 1 / parts.sum(-1)
        return u + (goal - u / df - left) / ((parts * parts).sum(-1) * left**2 + 1 / df)

    return (1 - repeat(xp, NEWTON_STEPS, climb, goal / (1 + 1 / df))) / 2


def cauchy_rule(p: Array) -> Array:
    """One p-value from several dependent ones, along the last axis (Liu and Xie 2020)."""
    xp = namespace(p)
    p = xp.clip(p, 1e8 * xp.finfo(p.dtype).tiny, 1 - dense.epsilon(p) ** 0.75)
    return xp.arctan2(1, xp.mean(1 / xp.tan(xp.pi * p), -1)) / xp.pi
