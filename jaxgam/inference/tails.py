"""Tail probabilities of quadratic forms, in pure JAX."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxgam.inference.covariance import KNOWN_SCALE_DF
from jaxgam.linalg import dense

BISECTIONS = 128  # enough to narrow a range of `KNOWN_SCALE_DF` to the last digit
NEGLIGIBLE = 1e-9  # a statistic this small is 0, and its p-value 1


def wald_test(estimate: Array, covariance: Array, df: Array) -> Array:
    """The F test that a vector is 0. Padding has zeros in the covariance; all padding gives NaN."""
    root = dense.pseudo_inverse_root(covariance)
    rank = jnp.sum(jnp.any(root != 0, 0)).astype(estimate.dtype)
    statistic = jnp.sum((estimate @ root) ** 2)
    known = df >= KNOWN_SCALE_DF
    finite = jnp.where(known, 1, df)
    f_tail = special.betainc(finite / 2, rank / 2, finite / (finite + statistic))
    tail = jnp.where(known, special.gammaincc(rank / 2, statistic / 2), f_tail)
    return jnp.where(rank > 0, tail, jnp.nan)


def mixture_tail(weights: Array, statistic: Array, df: Array) -> Array:
    """``P(Σ weights χ²₁ > statistic × χ²_df / df)``, by Barndorff-Nielsen's saddlepoint."""
    weights = jnp.asarray(weights)
    eps, largest = dense.epsilon(weights), jnp.max(weights)
    statistic, weights = jnp.minimum(statistic / largest, eps**-4), weights / largest
    mean = jnp.sum(weights)
    # The formula is 0 / 0 at the mean.
    statistic = jnp.where(
        jnp.abs(statistic / mean - 1) < eps**0.25, (1 + max(1e-3, 2 * eps**0.25)) * mean, statistic
    )
    coef, counts = jnp.append(weights, -statistic / df), jnp.append(jnp.ones_like(weights), df)

    def narrow(_: int, ends: Array) -> Array:
        middle = jnp.mean(ends)
        rising = counts @ (coef / (1 - 2 * middle * coef)) > 0
        return jnp.where(rising == jnp.array([False, True]), middle, ends)

    poles = jnp.append(0.5 / coef[-1], 0.5)
    t = jnp.mean(lax.fori_loop(0, BISECTIONS, narrow, poles * (1 - 64 * eps)))
    w = jnp.sign(t) * jnp.sqrt(counts @ jnp.log1p(-2 * t * coef))
    u = t * jnp.sqrt(2 * counts @ (coef / (1 - 2 * t * coef)) ** 2)
    tail = lax.erfc((w + jnp.log(u / w) / w) / 2**0.5) / 2
    return jnp.where(statistic < NEGLIGIBLE, 1, tail)


def cauchy_rule(p: Array) -> Array:
    """One p-value from several dependent ones, along the last axis (Liu and Xie 2020)."""
    p = jnp.clip(p, 1e8 * jnp.finfo(p.dtype).tiny, 1 - dense.epsilon(p) ** 0.75)
    return jnp.arctan2(1, jnp.mean(1 / jnp.tan(jnp.pi * p), -1)) / jnp.pi
