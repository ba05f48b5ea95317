"""A cubic spline on B-splines, in time linear in its knots.

It is a line, plus curves that vanish at the last knot, with their slopes. Their penalty is then
of full rank, and its factor is known.
"""

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg import banded
from jaxgam.linalg.bordered import Bordered, Inverse
from jaxgam.linalg.structured import Bands
from jaxgam.smoothers.penalized import Dense, lam_bounds
from jaxgam.smoothers.protocol import Smoother, pytree, static
from jaxgam.smoothers.sparse import Sparse

Factor = tuple[Inverse, Array]  # and the penalty


@pytree
class BSplines(Sparse):
    """The curves. Cell c's window starts at coefficient c, and may run past the last."""

    cell: Array
    values: Array
    root: Array  # (width, size): the lower bands of the penalty's factor
    chunk: int = static(default=0)

    @property
    def size(self) -> int:
        return self.root.shape[-1]

    @property
    def cells(self) -> int:
        return self.size

    def windows(self, coef: Array) -> Array:
        return jnp.stack([banded.shifted(coef, -d) for d in range(len(self.root))], 1)

    def fold(self, sums: Array) -> Array:
        return sum(banded.shifted(sums[:, d], d) for d in range(sums.shape[1]))  # type: ignore[return-value]

    def gram(self, weights: Array) -> Bands:
        sums = self.own_sums(weights)
        bands = [self.fold(jnp.diagonal(sums, -d, 1, 2)) for d in range(len(self.root))]
        return Bands(jnp.stack(bands), self.root)

    def bent(self, coef: Array) -> Array:
        return Bands(self.root, self.root).bent(coef)

    def stiffness(self) -> Array:
        return (jnp.arange(1, self.size + 1, dtype=self.root.dtype) / self.size) ** 4


@pytree
class BandedSpline(Smoother):
    """The coefficients are those of the lines, and then of the curves."""

    penalized = True

    lines: Dense
    curves: BSplines
    n_lines: int = static(default=2)

    @property
    def size(self) -> int:
        return self.n_lines + self.curves.size

    def evaluate(self, coef: Array) -> Array:
        lines, curves = jnp.split(coef, [self.n_lines])
        return self.lines.evaluate(lines) + self.curves.evaluate(curves)

    def prepare(self, weights: Array, lam: Array) -> Factor:
        border = self.curves.cross(self.lines, weights)
        gram = Bordered(self.lines.gram(weights), border, self.curves.gram(weights))
        penalty = self.rough(jnp.full(self.size, lam[0]))
        return gram.inverse(penalty), penalty

    def smooth(self, factor: Factor, weighted: Array) -> Array:
        totals = self.lines.transpose(weighted), self.curves.transpose(weighted)
        return factor[0] @ jnp.concatenate(totals)

    def trace(self, factor: Factor, weighted: Array) -> Array:
        return self.size - factor[0].traces(factor[1][None], jnp.zeros(1, int))[0][0]

    def whiten(self, factor: Factor, weights: Array, change: Array) -> Array:
        lines, curves = jnp.split(change, [self.n_lines])
        return factor[0].own.whiten(curves + factor[0].follow @ lines)

    def roughness(self, lam: Array, coef: Array) -> Array:
        return lam[0] * jnp.sum(banded.product(self.curves.root, coef[self.n_lines :], True) ** 2)

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        return lam_bounds(self.curves.stiffness(), self.curves.gram(weights).diagonal())
