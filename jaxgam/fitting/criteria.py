"""The derivatives in ``log lam`` of the criteria for smoothness.

With ``H = XᵀWX + S`` and ``P_j`` the j-th penalty times its lam, so that ``S = Σ P_j``:

    REML   (deviance + βᵀSβ) / φ + log det H − log det₊ S     (Laplace; Wood 2011)
    GCV    n log deviance − 2 n log(n − τ),  τ = trace of H⁻¹XᵀWX
    UBRE   deviance / φ + 2 τ                                   (GCV for a known φ)

W is held fixed here. How it moves with lam enters through `Slopes.sensitivity`. Each
Hessian only steers the search, so its approximations do not move the optimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.arrays import namespace


class TrialFit(NamedTuple):
    """The penalized weighted least squares fit at one value of lam."""

    gram: Any
    inverse: Any  # H⁻¹; these two are `Bordered` and its `Inverse` if there are ``large_slots``
    penalties: Array  # (m, p): the diagonals of the P_j
    pulls: Array  # (m, p): each P_j β
    coef: Array
    deviance: Array
    free: Array
    observations: Array
    scale: Array | None  # None where it is estimated
    floor: Array
    copies: Array | None = None  # how many levels of a random effect each coefficient stands for
    large_slots: Array | None = None  # the lams of an eliminated term
    excess: Array | float = 0.0  # in all, of the expected deviance over n φ, in units of φ

    def of_copies(self) -> tuple[Array, Array]:
        """Each coefficient's copies beyond the first, and its diagonal entry of H."""
        assert self.copies is not None
        diagonal = self.gram.diagonal() + jnp.sum(self.penalties, 0)
        return self.copies - 1, jnp.where(diagonal > 0, diagonal, 1)


class Slopes(NamedTuple):
    gradient: Array
    hessian: Array
    sensitivity: Array | None  # the criterion's derivative in XᵀWX, where that is dense


class Traces(NamedTuple):
    """Of ``log det H − log det₊ S``: its gradient, and its Hessian less the gradient's diagonal."""

    first: Array
    second: Array


def shares(penalties: Array) -> Array:
    """Each lam's share of the penalty on each coefficient."""
    total = penalties.sum(0)
    return penalties / namespace(total).where(total > 0, total, 1)


def traces(
    inverse: Any, penalties: Array, large_slots: Array | None = None, rough: bool = False
) -> Traces:
    """In JAX or NumPy."""
    own = shares(penalties)
    if large_slots is None:
        first = (penalties * inverse.diagonal() - own).sum(1)
        return Traces(first, own @ own.T - penalties @ inverse**2 @ penalties.T)
    first, second = inverse.traces(penalties, large_slots, rough)
    return Traces(first - own.sum(1), own @ own.T - second)


def reml(fit: TrialFit) -> Slopes:
    penalties, total = fit.penalties, jnp.sum(fit.penalties, 0)
    pulls, scale = fit.pulls, fit.scale
    roughness = pulls @ fit.coef
    gradient, hessian = traces(fit.inverse, penalties, fit.large_slots, rough=True)
    if scale is None:
        spare = jnp.maximum(fit.observations - jnp.sum(fit.free & (total == 0)), 1)
        scale = (fit.deviance + jnp.sum(roughness) + fit.floor) / (spare + fit.excess)
        hessian -= jnp.outer(roughness / scale, roughness / scale) / spare
    gradient += roughness / scale
    hessian -= 2 * pulls @ (fit.inverse @ pulls.T) / scale
    if fit.copies is not None:  # each adds to both determinants
        further, diagonal = fit.of_copies()
        own, prior = penalties / diagonal, shares(penalties)
        gradient += (own - prior) @ further
        hessian += (prior * further) @ prior.T - (own * further) @ own.T
    sensitivity = fit.inverse if fit.large_slots is None else None
    return Slopes(gradient, hessian + jnp.diag(gradient), sensitivity)


def gcv(fit: TrialFit) -> Slopes:
    penalties, total = fit.penalties, jnp.sum(fit.penalties, 0)
    influence = fit.inverse @ fit.gram
    frequentist = influence @ fit.inverse
    scale = fit.scale
    if scale is None:
        scale = (fit.deviance + fit.floor) / jnp.maximum(
            fit.observations - jnp.trace(influence), 1e-3
        )
    moves = -fit.pulls @ fit.inverse  # dβ / d log lam
    gradient = -2 * moves @ (total * fit.coef) / scale - 2 * penalties @ jnp.diagonal(frequentist)
    if fit.copies is not None:  # each adds to the trace
        further, diagonal = fit.of_copies()
        gradient -= 2 * penalties @ (further * jnp.diagonal(fit.gram) / diagonal**2)
    mixed = (penalties * (fit.inverse @ (total * fit.coef))) @ moves.T
    hessian = 2 * (moves @ fit.gram @ moves.T + mixed + mixed.T) / scale
    hessian += 4 * penalties @ (fit.inverse * frequentist) @ penalties.T
    return Slopes(gradient, hessian + jnp.diag(gradient), 2 * (fit.inverse * total) @ fit.inverse)
