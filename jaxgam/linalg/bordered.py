"""Normal equations in which one large term is eliminated by its own structure.

The Schur complement that is left is small and dense (Green and Yandell 1985; the last paragraph of
the appendix of Hastie and Tibshirani 1987). Vectors have the small part first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgam.linalg import dense
from jaxgam.linalg.structured import BandFactor, Bands, BlockFactor, Blocks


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

    def traces(self, penalties: Array, slots: Array) -> tuple[Array, Array]:
        """Those of each ``P H⁻¹``, and of the product of each pair of those.

        The penalties in ``slots`` are on the large term alone, and the rest on the small part.
        """
        small, large = jnp.split(penalties, [len(self.root)], 1)
        large, corner, bent = large[slots], self.root @ self.root.T, self.own.bent(self.follow)
        pulled = [penalty[:, None] * bent for penalty in large]
        # Each large penalty, as the small part feels it.
        felt: Any = jnp.stack(
            [corner @ dense.symmetric_product(self.follow, one) for one in pulled]
        )
        across = jnp.sum(felt * corner, 2) @ small.T

        alone, pairs = self.own.traces(large)
        moved = [self.own.solve(one @ corner) for one in pulled]
        pairs += 2 * jnp.array([[jnp.sum(one * other) for one in pulled] for other in moved])
        pairs += jnp.einsum("aij,bji->ab", felt, felt)

        placed = jax.nn.one_hot(slots, len(penalties), dtype=small.dtype).T
        first = small @ jnp.diagonal(corner) + placed @ (alone + jnp.trace(felt, axis1=1, axis2=2))
        second = small @ corner**2 @ small.T + placed @ pairs @ placed.T
        return first, second + placed @ across + (placed @ across).T

    def sensitivity(self) -> Bordered:
        """The derivative of ``log det H`` in the entries that a `Bordered` holds."""
        corner = self.root @ self.root.T
        border = self.follow @ corner
        return Bordered(corner, -2 * border, self.own.sensitivity(border, self.follow))
