"""Running means and lines: least squares in windows of ranks, from running sums."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg.dense import epsilon
from jaxgam.linalg.segments import gather
from jaxgam.smoothers.nodes import OnNodes, bridge, ratio
from jaxgam.smoothers.protocol import pytree, static


class Windows(NamedTuple):
    """One window for each node; any leading axes are for several sets of them."""

    ends: Array  # (2, ..., nodes), in ranks
    total: Array  # the weight inside
    mean: Array
    spread: Array  # Σ w (x − mean)², or 0 where that is rounding error


@pytree
class Running(OnNodes):
    """The window holds the share lam of the rows, half on each side; the ends cut it short.

    There is a node at each distinct x. A window that ends among ties takes a part of each.
    """

    cell: Array
    share: Array
    lines: Array
    x: Array
    edges: Array  # (nodes + 1,): how many rows come before each node
    owner: Array  # the node of each rank
    n_lines: int = static()

    @property
    def count(self) -> Array:
        return self.edges[-1]

    @property
    def centres(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def sums(self, values: Array, ends: Array) -> Array:
        """The sums of (columns, nodes) values up to each end, as (2, columns, ..., nodes)."""
        # They run outward from x = 0, so that a far outlier costs the rest no digits.
        right = jnp.where(self.x > 0, values, 0)
        before = jnp.cumsum(right, -1) - right - jnp.cumsum((values - right)[:, ::-1], -1)[:, ::-1]
        node = gather(self.owner, jnp.clip(ends, 0, self.count - 1).astype(jnp.int32))
        part = (ends - gather(self.edges, node)) / gather(jnp.diff(self.edges), node)
        return jnp.moveaxis(before[:, node] + part * values[:, node], 1, 0)

    def windows(self, mass: Array, low: Array, high: Array) -> Windows:
        ends = jnp.clip(jnp.stack([low, high]), 0, self.count)
        start, stop = self.sums(jnp.stack([mass, mass * self.x, mass * self.x**2]), ends)
        total, first, second = stop - start
        noise = 1e3 * epsilon(mass) * (jnp.abs(start) + jnp.abs(stop))
        total = jnp.where(total > noise[0], total, 0)
        mean = ratio(first, total)
        spread = second - mean * first
        sloped = (spread > noise[2]) & (total > 0) & (self.n_lines > 1)
        return Windows(ends, total, mean, jnp.where(sloped, spread, 0))

    def fit(self, windows: Windows, totals: Array) -> tuple[Array, Array]:
        """Each window's line at its own node, and the sum of squares that it explains."""
        start, stop = self.sums(jnp.stack([totals, totals * self.x]), windows.ends)
        total, product = stop - start
        product -= windows.mean * total
        mean, slope = ratio(total, windows.total), ratio(product, windows.spread)
        return mean + slope * (self.x - windows.mean), mean * total + slope * product

    def leverage(self, windows: Windows) -> Array:
        """The pull of a row of weight 1 on the fit at its own node."""
        offset = self.x - windows.mean
        return ratio(jnp.ones_like(offset), windows.total) + ratio(offset**2, windows.spread)

    def prepare(self, weights: Array, lam: Array) -> tuple[Array, Windows]:
        half = jnp.floor((jnp.floor(lam[0] * self.count + 1e-5) - 1) / 2) + 0.5
        half, mass = jnp.maximum(half, jnp.diff(self.edges) / 2), self.mass(weights)
        return mass, self.windows(mass, self.centres - half, self.centres + half)

    def smooth(self, factor: tuple[Array, Windows], weighted: Array) -> Array:
        values, _ = self.fit(factor[1], self.totals(weighted))
        return self.coefficients(bridge(self.x, values, factor[0]))

    def trace(self, factor: tuple[Array, Windows], weighted: Array) -> Array:
        return factor[0] @ self.leverage(factor[1])

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        return jnp.log(jnp.clip(7 / self.count, 0.005, 1)), jnp.log(2 + 0 * self.count)
