"""The joint Bayesian covariance of the coefficients and the family's parameters, in pure JAX.

For the coefficients it is ``φ (XᵀWX + S)⁻¹``, which allows for concurvity and for bias. Every
shape is the design's, so that a batch of fits can share one program under `jax.vmap`. A factor
F stands for the covariance ``F Fᵀ``; its rows are the p coefficients, then the r parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Expansion, Family
from jaxgam.fitting import separation
from jaxgam.fitting.design import Design
from jaxgam.fitting.direct import information, restrict
from jaxgam.fitting.inputs import Inputs, refreshed, set_up
from jaxgam.fitting.state import Point, Problem
from jaxgam.linalg import dense

# Where REML is flatter than this in log lam, a linear account of its effect means nothing.
LEAST_CURVATURE = 0.05
KNOWN_SCALE_DF = 1e12  # makes t the normal distribution, and F a χ²


class Covariance(NamedTuple):
    """A matrix is zero in the rows and columns of the coefficients that stay at 0."""

    gram: Array  # XᵀWX, less what the family's parameters take
    signal: Array  # XᵀWz, likewise
    inverse: Array  # (gram + S)⁻¹
    root: Array  # (p + r, p + r): the factor at the fitted lam, for φ = 1
    lam_factor: Array  # (p + r, m): what the uncertainty in lam adds to it, φ included
    weights: Array  # (K, n)
    edf: Array  # (p,): each coefficient's share of the trace of the fit
    df_residual: Array
    aic_df: Array  # the trace, with what choosing lam adds to it
    scale: Array  # φ
    reference_df: Array  # of t and F quantiles


def covariance(
    design: Design, family: Family, inputs: Inputs, eta: Array, held: Array, expected: bool
) -> Covariance:
    """The covariance where a fit ended.

    Args:
        design, family, inputs: as the loop took them, but with its final lam, and its final
            parameters as the start.
        eta: the final predictors, (K, n).
        held: rows, perhaps none, of combinations of the coefficients that a shape holds at 0.
            They cost no degrees of freedom, but keep their uncertainty.
        expected: use the expected information, in which the parameters stand apart.
    """
    with jax.default_matmul_precision("highest"):
        problem, point = set_up(design, family, inputs)
        point = point._replace(eta=eta)
        problem = refreshed(problem, point, inputs.separated)
        expansion = separation.expand(problem, eta, point.theta, expected)
        if expected:
            expansion = expansion._replace(cross=jnp.zeros_like(expansion.cross))
        gram, signal, follow, param_root = _eliminate_params(
            problem, point, expansion, inputs.offset
        )

        penalties = point.lam[:, None] * design.penalty
        root = _inverse_root(gram, jnp.sum(penalties, 0), design.free)
        inverse = root @ root.T
        edf = jnp.sum(_given(inverse, held) * gram, 1)
        df_residual = problem.observations - jnp.sum(edf)
        scale = (
            _pearson_scale(expansion, df_residual) if family.has_scale else jnp.ones_like(edf[0])
        )

        chosen = jnp.isnan(design.lam) & jnp.isnan(design.df) & (scale > 0)
        penalties_chosen = jnp.where(chosen[:, None], penalties, 0)
        moves, lam_root = _lam_uncertainty(inverse, signal, penalties, penalties_chosen, scale)
        extra = _df_of_choosing(gram, inverse, penalties_chosen, moves / jnp.sqrt(scale), lam_root)
        alone = jnp.pad(param_root, ((len(root), 0), (0, 0)))
        return Covariance(
            gram,
            signal,
            inverse,
            jnp.hstack([jnp.vstack([root, follow @ root]), alone]),
            jnp.where(jnp.any(chosen), jnp.vstack([moves, follow @ moves]), 0),
            expansion.own_weights,
            edf,
            df_residual,
            jnp.sum(edf) + jnp.where(jnp.any(chosen), extra, 0),
            scale,
            df_residual if family.estimates_scale else jnp.full_like(scale, KNOWN_SCALE_DF),
        )


def _eliminate_params(
    problem: Problem, point: Point, expansion: Expansion, offset: Array
) -> tuple[Array, Array, Array, Array]:
    """XᵀWX and XᵀWz with the family's parameters eliminated, and how to bring them back.

    The parameters are ``follow`` times the coefficients, plus noise with the factor
    ``param_root``.
    """
    design, fitted = problem.design, point.eta - offset
    cross = jnp.where(design.free, jax.vmap(design.transpose)(expansion.cross), 0)
    param_root = dense.pseudo_inverse_root(expansion.param_weights)
    follow = -param_root @ (param_root.T @ cross)
    gram = restrict(design, information(problem, point.eta, expansion.weights)) + cross.T @ follow
    signal = design.transpose(expansion.score + _weighted(problem, point, expansion, fitted))
    signal += jnp.tensordot(expansion.cross, fitted, 2) @ follow
    return gram, jnp.where(design.free, signal, 0), follow, param_root


def _weighted(problem: Problem, point: Point, expansion: Expansion, values: Array) -> Array:
    """``W values``, with the ties between rows where the family has them."""
    if problem.family.rowwise:
        return jnp.sum(expansion.weights * values, 1)
    slope = jax.grad(lambda eta: jnp.sum(problem.family.loss(problem.data, eta, {})) / 2)
    product = jax.jvp(slope, (point.eta,), (values,))[1]
    return product if problem.prior is None else product + problem.prior * values


def _inverse_root(gram: Array, penalty: Array, free: Array) -> Array:
    """R, with ``R Rᵀ = (gram + S)⁻¹``; NaN if the fit is not at a maximum."""
    lower = dense.cholesky(gram, penalty + ~free)
    return jnp.where(free, dense.solve_lower(lower, jnp.eye(len(gram), dtype=gram.dtype)).T, 0)


def _given(inverse: Array, held: Array) -> Array:
    """The covariance, given that the combinations in ``held`` are 0."""
    if not len(held):
        return inverse
    explained = inverse @ held.T @ dense.pseudo_inverse_root(held @ inverse @ held.T)
    return inverse - explained @ explained.T


def _pearson_scale(expansion: Expansion, df_residual: Array) -> Array:
    weights = expansion.own_weights
    pearson = jnp.sum(expansion.score**2 / jnp.where(weights > 0, weights, jnp.inf))
    return jnp.where(df_residual > 1e-6, pearson / df_residual, jnp.nan)


def _lam_uncertainty(
    inverse: Array, signal: Array, penalties: Array, chosen: Array, scale: Array
) -> tuple[Array, Array]:
    """A factor for the coefficients' first-order response to log lam, and one for log lam.

    The covariance of log lam is the inverse of REML's curvature (Kass and Steffey 1989).
    ``chosen`` is ``penalties`` with zeros for every lam that was given.
    """
    total, coef = jnp.sum(penalties, 0), inverse @ signal
    shares, pulls = chosen / jnp.where(total > 0, total, 1), chosen * coef
    slope = pulls @ coef / scale + jnp.sum(chosen * jnp.diagonal(inverse) - shares, 1)
    curvature = (jnp.diag(slope) + shares @ shares.T - chosen @ inverse**2 @ chosen.T) / 2
    values, vectors = dense.eigh(curvature - pulls @ inverse @ pulls.T / scale)
    lam_root = vectors / jnp.sqrt(jnp.maximum(values, LEAST_CURVATURE))
    return inverse @ pulls.T @ lam_root, lam_root


def _df_of_choosing(
    gram: Array, inverse: Array, chosen: Array, moves: Array, lam_root: Array
) -> Array:
    """What the uncertainty in lam adds to the trace, for AIC (Wood, Pya and Säfken 2016).

    Both the estimate and its covariance factor move with lam. The factor's derivative is taken
    as ``−H⁻¹ P R / 2``, which unlike a Cholesky factor's does not depend on the order of the
    terms. With F the influence matrix, the whole trace is capped at that of ``2 F − F²``.
    """
    influence = inverse @ gram
    of_estimate = jnp.sum(moves * (gram @ moves))
    directions = lam_root.T @ chosen
    of_factor = jnp.sum(directions @ (inverse * (influence @ inverse)) * directions) / 4
    cap = jnp.trace(influence) - jnp.sum(influence * influence.T)
    return jnp.clip(of_estimate + of_factor, 0, jnp.maximum(cap, 0))
