"""Anderson acceleration of a fixed-point iteration (Anderson 1965; Walker and Ni 2011).

For a linear map this is a windowed GMRES, so it needs no symmetry.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg import dense


class History(NamedTuple):
    """The latest images and residuals of the map, in a ring."""

    images: Array
    residuals: Array
    seen: Array


def empty(window: int, image: Array, residual: Array) -> History:
    """A history that will hold ``window`` vectors shaped like these."""
    return History(
        jnp.zeros((window, image.size), image.dtype),
        jnp.zeros((window, residual.size), residual.dtype),
        jnp.zeros((), jnp.int32),
    )


def accelerate(history: History, image: Array, residual: Array) -> tuple[Array, History]:
    """The mixture of the images whose mixed residual is shortest, and the new history."""
    window = len(history.images)
    slots = jnp.arange(window)[:, None]
    change = jnp.where(slots < history.seen, history.residuals - residual, 0)
    mixture = dense.solve(dense.cholesky(change @ change.T), change @ residual)
    mixture = jnp.where(jnp.isfinite(mixture), mixture, 0)
    oldest = slots == history.seen % window
    return image - mixture @ (history.images - image), History(
        jnp.where(oldest, image, history.images),
        jnp.where(oldest, residual, history.residuals),
        history.seen + 1,
    )
