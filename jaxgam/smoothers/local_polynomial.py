"""Loess (Cleveland 1979) and the kernel smoother of Nadaraya and Watson, in 1 or 2 variables.

The rows are first summed at a bounded number of nodes, so the cost is linear in n.
"""

from itertools import combinations_with_replacement

import jax.numpy as jnp
from jax import Array, lax

from jaxgam.linalg.dense import epsilon
from jaxgam.smoothers.nodes import OnNodes, ratio
from jaxgam.smoothers.protocol import pytree, static

Factor = tuple[Array, Array]  # the weight at each node, and the map from totals to values


@pytree
class LocalPolynomial(OnNodes):
    """Loess, whose lam is its span; or with no `reach`, a Gaussian kernel of bandwidth lam."""

    cell: Array
    share: Array
    lines: Array
    nodes: Array  # (nodes, variables), standardised
    limits: Array  # the least and greatest lam to try
    ranks: Array | None  # numbers of rows, ending in all of them
    reach: Array | None  # (nodes, ranks): the distance from each node that holds so many
    n_lines: int = static()
    degree: int = static()
    sources: int = static()  # rows fall on this many of the first nodes

    def _widths(self, lam: Array) -> Array:
        if self.ranks is None or self.reach is None:
            return jnp.broadcast_to(lam, self.nodes.shape)
        rows = jnp.floor(self.ranks[-1] * lam[0] + 1e-5)
        near = jnp.clip(jnp.sum(self.ranks < rows) - 1, 0, len(self.ranks) - 2)
        along = jnp.clip(ratio(rows - self.ranks[near], jnp.diff(self.ranks)[near]), 0, 1)
        reach = (1 - along) * self.reach[:, near] + along * self.reach[:, near + 1]
        return (reach * jnp.sqrt(jnp.maximum(lam[0], 1)))[:, None]

    def prepare(self, weights: Array, lam: Array) -> Factor:
        whole = self.mass(weights)
        mass, sources = whole[: self.sources], self.nodes[: self.sources].T

        def row(target: tuple[Array, Array]) -> Array:
            u = (sources - target[0][:, None]) / target[1][:, None]
            square = jnp.sum(u * u, 0)
            nearest = jnp.min(jnp.where(mass > 0, square, jnp.inf))
            if self.reach is None:
                kernel = jnp.exp(jnp.minimum(nearest - square, 0) / 2)
            else:  # a window that ties have left empty grows to hold the nearest of them
                square /= jnp.where(nearest < 1 - 1e-6, 1, 1.001 * nearest)
                kernel = jnp.maximum(1 - square * jnp.sqrt(square + 1e-30), 0) ** 3
            return kernel * _equivalent(jnp.where(kernel > 0, u, 0), kernel * mass, self.degree)

        return whole, lax.map(row, (self.nodes, self._widths(lam)), batch_size=64)

    def _fit(self, factor: Factor, totals: Array) -> Array:
        return self.coefficients(factor[1] @ totals[: self.sources])

    def smooth(self, factor: Factor, weighted: Array) -> Array:
        return self._fit(factor, self.totals(weighted))

    def update(self, factor: Factor, weights: Array, residual: Array, coef: Array) -> Array:
        # Only the residual is binned, so binning does not blur the term itself.
        totals = self.totals(residual) + factor[0] * self.values(coef)
        return self._fit(factor, totals) - self.rough(coef)

    def trace(self, factor: Factor, weighted: Array) -> Array:
        return jnp.diagonal(factor[1]) @ factor[0][: self.sources]

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        return jnp.log(self.limits[0]), jnp.log(self.limits[1])


def _equivalent(u: Array, weights: Array, degree: int) -> Array:
    """What each point's weighted response is multiplied by, in a polynomial's value at 0."""
    total = jnp.sum(weights)
    if degree == 0:
        return 1 / total
    products = combinations_with_replacement(range(len(u)), 2) if degree == 2 else ()
    powers = jnp.stack([*u, *(u[a] * u[b] for a, b in products)])
    means = powers @ weights / total
    powers -= means[:, None]
    moments = powers * weights @ powers.T / total
    # Elimination written out, so that a power the window cannot determine is left out.
    system = jnp.column_stack([moments, means])
    floors = epsilon(u) ** 0.7 * (jnp.diagonal(moments) + means**2)
    for j in range(len(means)):
        pivot = ratio(system[j], jnp.where(system[j, j] > floors[j], system[j, j], 0))
        system = (system - jnp.outer(system[:, j], pivot)).at[j].set(pivot)
    return (1 - system[:, -1] @ powers) / total
