"""An eliminated term's own error at some points, for a member of a batch.

It is what `OwnError` gives one fit, with each point's row as a window of the coefficients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.inference.eliminated import Large
from jaxgam.linalg import banded, dense
from jaxgam.linalg.structured import Blocks


class Windows(NamedTuple):
    """The term's curves at each point; a window may run past the last, with zeros."""

    start: Array  # (points,)
    values: Array  # (points, width)

    @property
    def places(self) -> Array:
        return self.start[:, None] + jnp.arange(self.values.shape[1])

    def __matmul__(self, columns: Array) -> Array:
        return jnp.sum(self.values[:, :, None] * columns.at[self.places].get(mode="clip"), 1)


def of_mean(large: Large, means: Array) -> Array:
    """The one direction of the term's own error that moves its mean; 0 if it is not centred."""
    if isinstance(large.joint.gram.own, Blocks):
        return jnp.zeros_like(means)
    moved = banded.banded_solve(large.lower, means)
    return moved / jnp.sqrt(jnp.where(jnp.any(means), means @ moved, 1))


def _spread(large: Large, at: Windows) -> Array:
    """Each point's row times ``D⁻¹``, within its own window."""
    order = jnp.arange(at.values.shape[1])
    apart, first = jnp.abs(order[:, None] - order), jnp.minimum(order[:, None], order)
    inverse = large.inverse.at[apart, at.start[:, None, None] + first].get(mode="clip")
    return jnp.sum(inverse * at.values[:, None], 2)


def variances(large: Large, removed: Array, at: Windows) -> Array:
    """For φ = 1, less those of the direction that is ``removed``."""
    whole = jnp.sum(_spread(large, at) * at.values, 1)
    return jnp.maximum(whole - (at @ removed[:, None])[:, 0] ** 2, 0)


def factor(large: Large, removed: Array, at: Windows) -> Array:
    """The same for the points together, with no more columns than points or coefficients."""
    if len(removed) < len(at.start):
        inverse = banded.banded_solve(large.lower, jnp.eye(len(removed)))
        return at @ _root(inverse, removed[:, None])
    if isinstance(large.joint.gram.own, Blocks):
        whole = (at.start[:, None] == at.start) * (_spread(large, at) @ at.values.T)
    else:
        is_own = jnp.arange(len(removed))[:, None, None] == at.places
        whole = at @ banded.banded_solve(large.lower, jnp.sum(is_own * at.values, 2))
    return _root(whole, at @ removed[:, None])


def _root(covariance: Array, removed: Array) -> Array:
    values, vectors = dense.eigh(covariance - removed @ removed.T)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))
