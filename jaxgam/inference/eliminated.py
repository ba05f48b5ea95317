"""The covariance of a fit whose one large term is eliminated, and that term's gain; in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Family
from jaxgam.fitting import criteria
from jaxgam.fitting.design import Design
from jaxgam.fitting.direct import restrict
from jaxgam.inference import covariance as dense_route
from jaxgam.inference.covariance import Covariance
from jaxgam.inference.equations import Equations
from jaxgam.linalg.bordered import Bordered, Inverse


class Joint(NamedTuple):
    """The normal equations, with the family's parameters after the small part's coefficients."""

    gram: Bordered
    signal: Array
    penalties: Array  # (m, all)
    slots: Array  # of the large term's lams
    free: Array  # of the small part, without the parameters
    padding: Array  # of the large term

    @property
    def own_penalty(self) -> Array:
        """The large term's. That of the padding keeps it at 0."""
        return self.penalties[:, len(self.gram.corner) :].sum(0) + self.padding


class Large(NamedTuple):
    """What a `Covariance` leaves out. D is the large term's own block of XᵀWX + S."""

    joint: Joint
    lower: Array  # the bands of D's factor
    inverse: Array  # and of its inverse
    edf: Array


def _joint(design: Design, found: Equations, lam: Array) -> Joint:
    gram: Any = restrict(design, found.gram)
    size, count = len(gram.corner), len(found.cross)
    small, large = jnp.split(jnp.where(design.free, found.cross, 0), [size], 1)
    corner = jnp.block([[gram.corner, small.T], [small, found.param_weights]])
    gram = Bordered(corner, jnp.hstack([gram.border, large.T]), gram.own)
    small, large = jnp.split(jnp.where(design.free, found.gradient, 0), [size])
    signal = jnp.concatenate([small, found.param_gradient, large])
    signal += gram @ jnp.insert(found.coef, size, jnp.zeros(count))
    small, large = jnp.split(lam[:, None] * design.penalty * design.free, [size], 1)
    penalties = jnp.hstack([jnp.pad(small, ((0, 0), (0, count))), large])
    slots = design.stacks[-1].slots[0]
    return Joint(gram, signal, penalties, slots, design.free[:size], ~design.free[size:])


def _small_part(joint: Joint, gram: Array, signal: Array) -> tuple[Array, Array, Array, Array]:
    """As for a model with no large term: its gram, signal and inverse, and the joint root."""
    size = len(joint.free)
    nothing: Any = None
    found = Equations(
        jnp.zeros_like(signal[:size]),
        gram[:size, :size],
        signal[:size],
        gram[size:, :size],
        signal[size:],
        gram[size:, size:],
        *[nothing] * 3,
    )
    return dense_route.at_lam(found, jnp.sum(joint.penalties[:, :size], 0), joint.free)


def _solved(joint: Joint) -> tuple[Inverse, Array, Array, Array]:
    """H⁻¹, and the gram, signal and inverse that are left for the small part's coefficients."""
    count = len(joint.gram.corner)
    complement, follow, own = joint.gram.reduced(joint.own_penalty)
    left = joint.signal[:count] - joint.signal[count:] @ follow
    gram, signal, inverse, root = _small_part(joint, complement, left)
    return Inverse(root, follow, own), gram, signal, inverse


@jax.default_matmul_precision("highest")
def covariance(
    design: Design, family: Family, found: Equations, lam: Array, held: Array
) -> tuple[Covariance, Large]:
    """Its gram, signal and inverse are the small part's. Its root lacks the noise of ``D⁻¹``."""
    joint = _joint(design, found, lam)
    whole, gram, signal, inverse = _solved(joint)
    size, count, penalties = len(gram), len(whole.root), joint.penalties

    def in_order(columns: Array) -> Array:
        return jnp.vstack([columns[:size], columns[count:], columns[size:count]])

    traces = criteria.traces(whole, penalties, joint.slots)
    # A path may set lam to 0. The term may then alias others, which only dense algebra sorts out.
    own_edf = jnp.where(jnp.all(joint.own_penalty > 0), -sum(traces.first[joint.slots]), jnp.nan)
    edf = jnp.sum(dense_route.given(inverse, held[:, :size]) * gram, 1)
    edf = jnp.append(edf, ~joint.padding * own_edf / jnp.sum(~joint.padding))
    df_residual, scale, reference_df = dense_route.dispersion(family, found, jnp.sum(edf))

    coef, chosen = whole @ joint.signal, dense_route.chosen_lams(design, scale)
    pulls = penalties * jnp.append(coef[:count], whole.own.bent(coef[count:]))
    spare = df_residual if family.has_scale else None
    choosing = dense_route.choosing(whole, traces, pulls, coef, chosen, scale, spare)
    choosing = jax.tree.map(lambda part: jnp.where(jnp.any(chosen), part, 0), choosing)
    standardised = choosing.moves / jnp.sqrt(jnp.where(scale > 0, scale, 1))
    of_estimate = jnp.sum(standardised * (joint.gram @ standardised))
    # The large term's part of what the factor adds would need a third trace, and is left out.
    own_room = jnp.sum(traces.second[joint.slots][:, joint.slots]) - own_edf
    extra = dense_route.df_of_choosing(
        gram, inverse, choosing.root.T @ penalties[:, :size], of_estimate, own_room
    )
    return Covariance(
        gram,
        signal,
        inverse,
        in_order(jnp.vstack([whole.root, -whole.follow @ whole.root])),
        in_order(choosing.moves),
        found.weights,
        edf,
        df_residual,
        jnp.sum(edf) + extra,
        scale,
        reference_df,
        choosing.errors,
        jnp.any(penalties[:, :size] > 0, 0),
    ), Large(joint, *whole.own.bands(), own_edf)


class Gain(NamedTuple):
    """What the large term's curves add to the rest of the model, at some multiple of its lam."""

    deviance: Array  # the fall in the penalized deviance
    trace: Array
    wald: Array  # without them, each small coefficient's squared ratio to its error, for φ = 1


@jax.default_matmul_precision("highest")
def gain(joint: Joint, multiple: Array) -> Gain:
    count = len(joint.gram.corner)
    joint = joint._replace(penalties=joint.penalties.at[joint.slots].multiply(multiple))
    root = _small_part(joint, joint.gram.corner, joint.signal[:count])[3]
    without = root @ (joint.signal[:count] @ root)
    left = jnp.pad(joint.signal[count:] - joint.gram.border @ without, (count, 0))
    whole = _solved(joint)[0]
    taken = jnp.sum(whole.traces(joint.penalties, joint.slots)[0][joint.slots])
    wald = (without**2 / jnp.sum(root**2, 1))[: len(joint.free)]
    return Gain(left @ (whole @ left), jnp.sum(~joint.padding) - taken, wald)
