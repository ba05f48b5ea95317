"""Normal equations in which one large term is eliminated by its own structure.

The Schur complement that is left is small and dense (Green and Yandell 1985; the last paragraph of
the appendix of Hastie and Tibshirani 1987). Vectors have the small part first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.linalg import dense
from jaxgam.linalg.structured import BandFactor, Bands, BlockFactor, Blocks

PROBES = 128


class Bordered(NamedTuple):
    """The symmetric matrix ``[[corner, borderᵀ], [border, own]]``."""

    corner: Array  # (p, p)
    border: Array  # (q, p)
    own: Blocks | Bands

    def __matmul__(self, values: Array) -> Array:
        small, large = jnp.split(values, [len(self.corner)])
        top = self.corner @ small + (large.T @ self.border).T
        return jnp.concatenate([top, self.border @ small + self.own @ large])

    def diagonal(self) -> Array:
        return jnp.append(jnp.diagonal(self.corner), self.own.diagonal())

    def reduced(self, penalty: Array) -> tuple[Array, Array, BlockFactor | BandFactor]:
        """With this penalty on the large term: the complement, ``D⁻¹ border``, and D's factor."""
        own = self.own.factor(penalty)
        follow = own.solve(self.border)
        return self.corner - dense.symmetric_product(self.border, follow), follow, own

    def inverse(self, penalty: Array) -> "Inverse":
        """That of the matrix plus a penalty on both parts; NaN if that is indefinite."""
        small, large = jnp.split(penalty, [len(self.corner)])
        complement, follow, own = self.reduced(large)
        # The complement has the corner's rounding errors.
        ridge = 16 * dense.epsilon(small) * jnp.abs(jnp.diagonal(self.corner))
        return Inverse(dense.invert_lower(dense.cholesky(complement, small + ridge)).T, follow, own)


class Inverse(NamedTuple):
    """As a covariance: the large part is ``−follow`` times the small, plus noise of ``D⁻¹``."""

    root: Array  # of the small part's covariance
    follow: Array
    own: BlockFactor | BandFactor

    def __matmul__(self, values: Array) -> Array:
        small, large = jnp.split(values, [len(self.root)])
        small = self.root @ (self.root.T @ (small - (large.T @ self.follow).T))
        return jnp.concatenate([small, self.own.solve(large) - self.follow @ small])

    def corner(self) -> Array:
        return dense.symmetric_product(self.root.T, self.root.T)

    def traces(self, penalties: Array, slots: Array, rough: bool = False) -> tuple[Array, Array]:
        """Those of each ``P H⁻¹``, and of the product of each pair of those.

        The penalties in ``slots`` are on the large term alone, and the rest on the small part.
        If ``rough``, the dearest part of the pairs' is estimated from a sketch of a wide root.
        """
        small, large = jnp.split(penalties, [len(self.root)], 1)
        large, corner, bent = large[slots], self.corner(), self.own.bent(self.follow)
        pulled = [penalty[:, None] * bent for penalty in large]
        # Each large penalty, as the small part feels it.
        felt: Any = jnp.stack([dense.symmetric_product(self.follow, one) for one in pulled])
        shares = corner @ felt
        across = jnp.sum(shares * corner, 2) @ small.T

        alone, pairs = self.own.traces(large)
        root = _sketch(self.root) if rough else self.root
        moved = [one @ root for one in pulled]
        solved = [self.own.solve(one) for one in moved]
        pairs += 2 * jnp.array([[jnp.sum(one * other) for one in moved] for other in solved])
        pairs += jnp.einsum("aij,bji->ab", shares, shares)

        placed = jax.nn.one_hot(slots, len(penalties), dtype=small.dtype).T
        first = small @ jnp.diagonal(corner) + placed @ (alone + jnp.sum(felt * corner, (1, 2)))
        second = small @ corner**2 @ small.T + placed @ pairs @ placed.T
        return first, second + placed @ across + (placed @ across).T

    def sensitivity(self) -> Bordered:
        """The derivative of ``log det H`` in the entries that a `Bordered` holds."""
        corner = self.corner()
        border = self.follow @ corner
        return Bordered(corner, -2 * border, self.own.sensitivity(border, self.follow))


def _sketch(root: Array) -> Array:
    """Fewer columns, with the same outer product on average (Hutchinson 1989)."""
    if root.shape[1] <= 2 * PROBES:
        return root
    signs = np.random.default_rng(0).choice([-1, 1], (root.shape[1], PROBES))
    return root @ jnp.asarray(signs / PROBES**0.5, root.dtype)
