"""The joint Bayesian covariance of the coefficients and the family's parameters.

For the coefficients it is ``φ (XᵀWX + S)⁻¹``, which allows for concurvity and for bias. Every
shape is the design's, so that a batch of fits can share one program under `jax.vmap`; given
NumPy's arrays, it runs in NumPy. A factor F stands for the covariance ``F Fᵀ``; its rows are the
p coefficients, then the r parameters.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxgam.families.base import Family
from jaxgam.fitting import criteria
from jaxgam.fitting.design import Design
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
    lam_errors: Array  # (m,): the standard error of each log(φ / lam) that was chosen
    penalized: Array  # which of the coefficients of ``gram`` have a penalty


class Choosing(NamedTuple):
    """What the uncertainty in lam does."""

    moves: Array  # a factor for the coefficients' first-order response to log lam
    root: Array  # and one for log lam
    errors: Array  # `Covariance.lam_errors`


def covariance(
    design: Design, family: Family, found: Equations, lam: Array, held: Array
) -> Covariance:
    """The covariance where a fit ended, at a lam in the design's units.

    ``held`` has rows, perhaps none, of combinations of the coefficients that a shape holds at 0.
    They cost no degrees of freedom, but keep their uncertainty.
    """
    xp = namespace(found.gram)
    with jax.default_matmul_precision("highest"):
        penalties = lam[:, None] * design.penalty
        gram, signal, inverse, root = at_lam(found, xp.sum(penalties, 0), design.free)
        edf = xp.sum(given(inverse, held) * gram, 1)
        df_residual, scale, reference_df = dispersion(family, found, xp.sum(edf))
        chosen, size = chosen_lams(design, scale), len(gram)

        def of_choosing() -> tuple[Array, Array, Array]:
            coef, traces = inverse @ signal, criteria.traces(inverse, penalties)
            spare = df_residual if family.has_scale else None
            found = choosing(inverse, traces, penalties * coef, coef, chosen, scale, spare)
            of_estimate = xp.sum(found.moves * (gram @ found.moves)) / scale
            extra = df_of_choosing(gram, inverse, found.root.T @ penalties, of_estimate)
            return root @ (root[:size].T @ (penalties * coef).T) @ found.root, extra, found.errors

        nothing = (
            xp.zeros((len(root), len(lam)), lam.dtype),
            xp.zeros_like(scale),
            xp.zeros_like(lam),
        )
        moves, extra, errors = replaced_if(xp.any(chosen), nothing, of_choosing)
        return Covariance(
            gram,
            signal,
            inverse,
            root,
            moves,
            found.weights,
            edf,
            df_residual,
            xp.sum(edf) + extra,
            scale,
            reference_df,
            errors,
            xp.any(penalties > 0, 0),
        )


def at_lam(found: Equations, penalty: Array, free: Array) -> tuple[Array, Array, Array, Array]:
    """The first four fields of a `Covariance`; NaN if the fit is not at a maximum.

    The family's parameters are eliminated. They are ``follow`` times the coefficients, plus
    noise with the factor ``param_root``.
    """
    xp = namespace(found.gram)
    cross = xp.where(free, found.cross, 0)
    param_root = dense.pseudo_inverse_root(found.param_weights)
    follow = -param_root @ (param_root.T @ cross)
    gram = xp.where(free & free[:, None], found.gram, 0) + cross.T @ follow
    signal = xp.where(free, gram @ found.coef + found.gradient + found.param_gradient @ follow, 0)
    root = xp.where(free, dense.invert_lower(dense.cholesky(gram, penalty + ~free)).T, 0)
    alone = xp.pad(param_root, ((len(root), 0), (0, 0)))
    return gram, signal, root @ root.T, xp.hstack([xp.vstack([root, follow @ root]), alone])


def dispersion(family: Family, found: Equations, trace: Array) -> tuple[Array, Array, Array]:
    """The residual df, φ, and the df of t and F quantiles."""
    xp, df_residual = namespace(trace), found.observations - trace
    scale = xp.ones_like(df_residual)
    if family.has_scale:
        scale = xp.where(df_residual > 1e-6, found.pearson / df_residual, xp.nan)
    known = xp.full_like(scale, KNOWN_SCALE_DF)
    return df_residual, scale, df_residual if family.estimates_scale else known


def estimates_spread(family: Family, n_predictors: int) -> bool:
    """Whether a continuous likelihood has its spread among its parameters or predictors."""
    has_others = bool(family.params) or n_predictors > 1
    return has_others and not (family.discrete or family.binary or family.estimates_scale)


def tests_df(family: Family, fit: Covariance, n_predictors: int) -> Array:
    """The denominator df of the terms' F tests.

    In a short series, a χ² test would ignore the error in an estimated spread.
    """
    if not estimates_spread(family, n_predictors):
        return fit.reference_df
    n_params = len(fit.root) - len(fit.edf)
    return namespace(fit.scale).maximum(fit.df_residual - n_params, 1)


def param_errors(fit: Covariance) -> Array:
    """The standard errors of the family's flat parameters, at the fitted lam."""
    return (fit.scale * (fit.root[len(fit.edf) :] ** 2).sum(1)) ** 0.5


def chosen_lams(design: Design, scale: Array) -> Array:
    xp = namespace(scale)
    return xp.isnan(design.lam) & xp.isnan(design.df) & (scale > 0)


def given(inverse: Array, held: Array) -> Array:
    """The covariance, given that the combinations in ``held`` are 0."""
    if not len(held):
        return inverse
    explained = inverse @ held.T @ dense.pseudo_inverse_root(held @ inverse @ held.T)
    return inverse - explained @ explained.T


def choosing(
    inverse: Any,
    traces: criteria.Traces,
    pulls: Array,
    coef: Array,
    chosen: Array,
    scale: Array,
    df_residual: Array | None,
) -> Choosing:
    """The covariance of log lam is the inverse of REML's curvature (Kass and Steffey 1989).

    ``df_residual`` is None where φ is known.
    """
    xp = namespace(pulls)
    responses, roughness = inverse @ pulls.T, pulls @ coef / scale
    curvature = (xp.diag(roughness + traces.first) + traces.second) / 2 - pulls @ responses / scale
    values, vectors = dense.eigh(xp.where(chosen & chosen[:, None], curvature, 0))
    root = chosen[:, None] * vectors / xp.sqrt(xp.maximum(values, LEAST_CURVATURE))

    variances = xp.sum(root**2, 1)
    if df_residual is not None:  # log lam moves with log φ, which has an error of its own
        follow = root @ (roughness @ root) / 2
        information = (df_residual + xp.sum(roughness) - roughness @ follow) / 2
        variances += chosen * (1 - follow) ** 2 / xp.maximum(information, LEAST_CURVATURE)
    return Choosing(responses @ root, root, xp.sqrt(variances))


def df_of_choosing(
    gram: Array, inverse: Array, directions: Array, of_estimate: Array, room: Array | float = 0.0
) -> Array:
    """What the uncertainty in lam adds to the trace, for AIC (Wood, Pya and Säfken 2016).

    Both the estimate and its covariance factor move with lam. The factor's derivative is taken
    as ``−H⁻¹ P R / 2`` for each P in ``directions``, which unlike a Cholesky factor's does not
    depend on the order of the terms. With F the influence matrix, the whole trace is capped at
    that of ``2 F − F²``, to which an eliminated term adds ``room``.
    """
    xp, influence = namespace(gram), inverse @ gram
    of_factor = xp.sum(directions @ (inverse * (influence @ inverse)) * directions) / 4
    cap = xp.trace(influence) - xp.sum(influence * influence.T) + room
    return xp.clip(of_estimate + of_factor, 0, xp.maximum(cap, 0))
