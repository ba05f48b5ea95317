"""The joint Bayesian covariance of the coefficients and the family's parameters.

For the coefficients it is ``φ (XᵀWX + S)⁻¹``, which allows for concurvity and for bias. Every
shape is the design's, so that a batch of fits can share one program under `jax.vmap`; given
NumPy's arrays, it runs in NumPy. A factor F stands for the covariance ``F Fᵀ``; its rows are the
p coefficients, then the r parameters.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxgam.families.base import Family
from jaxgam.fitting.design import Design
from jaxgam.fitting.direct import restrict
from jaxgam.inference.equations import Equations
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace, replaced_if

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
    design: Design, family: Family, found: Equations, lam: Array, held: Array
) -> Covariance:
    """The covariance where a fit ended, at a lam in the design's units.

    ``held`` has rows, perhaps none, of combinations of the coefficients that a shape holds at 0.
    They cost no degrees of freedom, but keep their uncertainty.
    """
    xp = namespace(found.gram)
    with jax.default_matmul_precision("highest"):
        gram, signal, follow, param_root = _eliminate_params(design, found)
        penalties = lam[:, None] * design.penalty
        root = _inverse_root(gram, xp.sum(penalties, 0), design.free)
        inverse = root @ root.T
        edf = xp.sum(_given(inverse, held) * gram, 1)
        df_residual = found.observations - xp.sum(edf)
        scale = xp.ones_like(df_residual)
        if family.has_scale:
            scale = xp.where(df_residual > 1e-6, found.pearson / df_residual, xp.nan)

        chosen = xp.isnan(design.lam) & xp.isnan(design.df) & (scale > 0)
        penalties_chosen = xp.where(chosen[:, None], penalties, 0)

        def of_choosing() -> tuple[Array, Array]:
            moves, lam_root = _lam_uncertainty(inverse, signal, penalties, penalties_chosen, scale)
            standardised = moves / xp.sqrt(scale)
            return moves, _df_of_choosing(gram, inverse, penalties_chosen, standardised, lam_root)

        nothing = xp.zeros_like(penalties.T), xp.zeros_like(scale)
        moves, extra = replaced_if(xp.any(chosen), nothing, of_choosing)
        alone = xp.pad(param_root, ((len(root), 0), (0, 0)))
        return Covariance(
            gram,
            signal,
            inverse,
            xp.hstack([xp.vstack([root, follow @ root]), alone]),
            xp.vstack([moves, follow @ moves]),
            found.weights,
            edf,
            df_residual,
            xp.sum(edf) + extra,
            scale,
            df_residual if family.estimates_scale else xp.full_like(scale, KNOWN_SCALE_DF),
        )


def _eliminate_params(design: Design, found: Equations) -> tuple[Array, Array, Array, Array]:
    """XᵀWX and XᵀWz with the family's parameters eliminated, and how to bring them back.

    The parameters are ``follow`` times the coefficients, plus noise with the factor
    ``param_root``.
    """
    xp = namespace(found.gram)
    cross = xp.where(design.free, found.cross, 0)
    param_root = dense.pseudo_inverse_root(found.param_weights)
    follow = -param_root @ (param_root.T @ cross)
    gram = restrict(design, found.gram) + cross.T @ follow
    signal = gram @ found.coef + found.gradient + found.param_gradient @ follow
    return gram, xp.where(design.free, signal, 0), follow, param_root


def _inverse_root(gram: Array, penalty: Array, free: Array) -> Array:
    """R, with ``R Rᵀ = (gram + S)⁻¹``; NaN if the fit is not at a maximum."""
    lower = dense.cholesky(gram, penalty + ~free)
    return namespace(gram).where(free, dense.invert_lower(lower).T, 0)


def _given(inverse: Array, held: Array) -> Array:
    """The covariance, given that the combinations in ``held`` are 0."""
    if not len(held):
        return inverse
    explained = inverse @ held.T @ dense.pseudo_inverse_root(held @ inverse @ held.T)
    return inverse - explained @ explained.T


def _lam_uncertainty(
    inverse: Array, signal: Array, penalties: Array, chosen: Array, scale: Array
) -> tuple[Array, Array]:
    """A factor for the coefficients' first-order response to log lam, and one for log lam.

    The covariance of log lam is the inverse of REML's curvature (Kass and Steffey 1989).
    ``chosen`` is ``penalties`` with zeros for every lam that was given.
    """
    xp = namespace(inverse)
    total, coef = xp.sum(penalties, 0), inverse @ signal
    shares, pulls = chosen / xp.where(total > 0, total, 1), chosen * coef
    slope = pulls @ coef / scale + xp.sum(chosen * xp.diagonal(inverse) - shares, 1)
    curvature = (xp.diag(slope) + shares @ shares.T - chosen @ inverse**2 @ chosen.T) / 2
    values, vectors = dense.eigh(curvature - pulls @ inverse @ pulls.T / scale)
    lam_root = vectors / xp.sqrt(xp.maximum(values, LEAST_CURVATURE))
    return inverse @ pulls.T @ lam_root, lam_root


def _df_of_choosing(
    gram: Array, inverse: Array, chosen: Array, moves: Array, lam_root: Array
) -> Array:
    """What the uncertainty in lam adds to the trace, for AIC (Wood, Pya and Säfken 2016).

    Both the estimate and its covariance factor move with lam. The factor's derivative is taken
    as ``−H⁻¹ P R / 2``, which unlike a Cholesky factor's does not depend on the order of the
    terms. With F the influence matrix, the whole trace is capped at that of ``2 F − F²``.
    """
    xp, influence = namespace(gram), inverse @ gram
    of_estimate = xp.sum(moves * (gram @ moves))
    directions = lam_root.T @ chosen
    of_factor = xp.sum(directions @ (inverse * (influence @ inverse)) * directions) / 4
    cap = xp.trace(influence) - xp.sum(influence * influence.T)
    return xp.clip(of_estimate + of_factor, 0, xp.maximum(cap, 0))
