"""The terms of a model as arrays: what the loop knows of a formula."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxgam.linalg.bordered import Bordered
from jaxgam.smoothers.banded_spline import BandedSpline, BSplines
from jaxgam.smoothers.penalized import Dense
from jaxgam.smoothers.piecewise import Piecewise, polynomial_rows
from jaxgam.smoothers.protocol import pytree, static
from jaxgam.smoothers.random_effect import RandomEffect
from jaxgam.smoothers.sparse import Sparse


@pytree
class Stack:
    """Like terms of one predictor, stacked along a leading axis so that they compile once."""

    smoother: Any
    slots: Array  # (terms, parameters): where each term's entries are in lam
    predictor: int = static(default=0)
    varying: bool = static(default=False)  # a `by` variable multiplies each term
    tunable: bool = static(default=True)  # some term's lam is left to a df target or the method

    @property
    def count(self) -> int:
        return self.slots.shape[0]

    @property
    def parametric(self) -> bool:
        return self.smoother.n_lines == self.smoother.size

    def member(self, index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], self.smoother)

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(smoother, *arguments)`` for each term, one after another."""
        return self.scan(lambda _, *one: (None, function(*one)), None, *arguments)[1]

    def scan(self, function: Callable[..., Any], carry: Any, *arguments: Any) -> Any:
        """`lax.scan` of ``function(carry, smoother, *arguments)`` over the terms."""
        each = (self.smoother, *arguments)
        if self.count > 1:
            return lax.scan(lambda carry, one: function(carry, *one), carry, each)
        carry, result = function(carry, *jax.tree.map(lambda leaf: leaf[0], each))
        return carry, jax.tree.map(lambda leaf: leaf[None], result)


@pytree
class Curve:
    """Some columns of a predictor's matrix, held as `Piecewise` holds them."""

    cell: Array
    position: Array
    table: Array
    start: Array  # the first column
    predictor: int = static()

    def columns(self) -> Array:
        return polynomial_rows(self.table, self.cell, self.position)


class Filling(NamedTuple):
    """What a member with rows and knots of its own puts in a design of one matrix a predictor."""

    parametric: tuple[Array, ...]  # each predictor's first columns
    curves: tuple[Curve, ...]  # in the order of their columns
    penalty: Array
    lam_unit: Array


class Outline(NamedTuple):
    """What a family must know of the terms that it is fitted with."""

    n_terms: int  # of the predictor that has most, without its intercept
    n_random_effects: int  # the coefficients of all the `re` and `fs` terms


@pytree
class Design:
    """The terms of a model, ready for `local_scoring`. Make one with `jaxgam.design`.

    The coefficients of all the stacks form one vector of length p, and the smoothing
    parameters one of length m. Penalties are scaled to be of order 1, and ``lam`` inside
    the loop is the user's times ``lam_unit``.
    """

    stacks: tuple[Stack, ...]
    free: Array  # (p,): False for padding and for aliased columns, which stay at 0
    constant: Array  # (K, p): the coefficients that make each predictor 1
    penalty: Array  # (m, p): the diagonal of each penalty, for the direct solver
    members: Array  # (m, width): the coefficients of each df target's term; p for padding
    lam: Array  # (m,): as the formula gives it; NaN where it is open
    df: Array  # (m,): targets; NaN where there is none
    lam_unit: Array  # (m,)
    rows: int = static()
    solver: str = static()
    has_df: bool = static(default=False)
    binned: bool = static(default=False)  # cross products between terms use narrow bins
    lone: bool = static(default=False)  # one smoother with no penalty is the whole fit
    copies: Array | None = None  # (p,): see `repeated`
    outline: Outline | None = static(default=None)  # for a design that is made without a family

    @property
    def large(self) -> Sparse | None:
        """The term that the direct solver eliminates. It is the last stack, if there is one."""
        eliminates = (
            self.solver == "direct" and self.stacks and isinstance(self.stacks[-1].smoother, Sparse)
        )
        return self.stacks[-1].member(0) if eliminates else None

    def bent(self, coef: Array) -> Array:
        """What the entries of `penalty` multiply: the coefficients, but for a banded spline's."""
        if (large := self.large) is None:
            return coef
        return jnp.append(coef[: -large.size], large.bent(coef[-large.size :]))

    @property
    def stiffness(self) -> Array:
        """Roughly the eigenvalues of each penalty, which say how far lam may range."""
        if (large := self.large) is None:
            return self.penalty
        return jnp.asarray(self.penalty).at[:, -large.size :].multiply(large.stiffness())

    def filled(self, filling: Filling) -> "Design":
        """The design with another member's columns and penalties."""
        stacks = []
        for stack, first in zip(self.stacks, filling.parametric, strict=True):
            curves = [one for one in filling.curves if one.predictor == stack.predictor]
            size, spare = stack.smoother.size, sum(one.table.shape[-1] for one in curves[-1:])
            matrix = jnp.pad(first, ((0, 0), (0, size + spare - first.shape[1])))
            for curve in curves:  # each covers the padding of the one before
                matrix = lax.dynamic_update_slice_in_dim(matrix, curve.columns(), curve.start, 1)
            smoother = replace(stack.smoother, columns=matrix[None, :, :size])
            stacks.append(replace(stack, smoother=smoother))
        return replace(
            self, stacks=tuple(stacks), penalty=filling.penalty, lam_unit=filling.lam_unit
        )

    def filtered(self, filter: Callable[[Array], Array]) -> "Design":
        """The design with its rows combined. Those that are combined must share any cell."""

        def of(smoother: Any) -> Any:
            if isinstance(smoother, Dense):
                return replace(smoother, columns=jax.vmap(filter)(smoother.columns))
            return replace(smoother, values=jax.vmap(filter)(smoother.values))

        return replace(
            self, stacks=tuple(replace(one, smoother=of(one.smoother)) for one in self.stacks)
        )

    def repeated(self, copies: Array) -> "Design":
        """The design in which each level of a random effect stands for so many of its kind.

        A resampled cluster's weight must multiply its level's penalty as well as its rows.
        """
        stacks = tuple(
            replace(stack, smoother=replace(stack.smoother, copies=own))
            if isinstance(stack.smoother, RandomEffect)
            else stack
            for stack, own in self.parts(copies)
        )
        penalty = self.penalty * copies if self.solver == "direct" else self.penalty
        return replace(self, stacks=stacks, penalty=penalty, copies=copies)

    @property
    def may_cycle(self) -> bool:
        """Whether backfitting has neither an objective nor linear equations to settle on."""
        backfitted = self.stacks if self.solver == "backfit" else ()
        return not all(one.smoother.linear or one.smoother.penalized for one in backfitted)

    @property
    def has_bands(self) -> bool:
        """Whether a spline is on B-splines, whose penalty costs some digits."""
        return any(isinstance(one.smoother, BSplines | BandedSpline) for one in self.stacks)

    @property
    def scatters(self) -> bool:
        """Whether any term is held as cells, not as a matrix."""
        return not all(isinstance(stack.smoother, Dense) for stack in self.stacks)

    @property
    def is_one_table(self) -> bool:
        """Whether it is a matrix, held as its distinct rows."""
        first = self.stacks[0]
        return len(self.stacks) == 1 and first.parametric and isinstance(first.smoother, Piecewise)

    def parts(self, coef: Any) -> Iterator[tuple[Stack, Any]]:
        """Each stack with its (terms, size) share of a coefficient vector."""
        offset = 0
        for stack in self.stacks:
            size = stack.count * stack.smoother.size
            yield stack, coef[offset : offset + size].reshape(stack.count, -1)
            offset += size

    def evaluate(self, coef: Array) -> Array:
        """The predictors, of shape (K, n), without any offset."""
        eta = [jnp.zeros(self.rows, coef.dtype)] * len(self.constant)
        for stack, part in self.parts(coef):
            eta[stack.predictor], _ = stack.scan(
                lambda total, smoother, one: (total + smoother.evaluate(one), None),
                eta[stack.predictor],
                part,
            )
        return jnp.stack(eta)

    def terms(self, coef: Array) -> Array:
        """For a backfitting design, each smooth at each row, centred: (n, smooths).

        The smooths are in the order of their entries in lam; those with none come last.
        """
        smooths = [(stack, part) for stack, part in self.parts(coef) if not stack.parametric]
        values = jnp.concatenate(
            [stack.map(lambda one, part: one.evaluate(part), part) for stack, part in smooths]
        )
        places = [jnp.min(stack.slots, 1, initial=len(self.lam)) for stack, _ in smooths]
        values = values[jnp.argsort(jnp.concatenate(places))]
        return values.T - values.mean(axis=1)

    def transpose(self, values: Array) -> Array:
        """``Xᵀ values``, for values of shape (K, n)."""

        def one(stack: Stack) -> Array:
            return stack.map(lambda smoother: smoother.transpose(values[stack.predictor])).ravel()

        return jnp.concatenate([one(stack) for stack in self.stacks])

    def coarsen(self, weights: Array) -> tuple[Stack, ...]:
        """The stacks to use for cross products between terms."""
        return tuple(
            replace(stack, smoother=stack.map(lambda one: one.binned(weights)))
            if self.binned and isinstance(stack.smoother, Piecewise)
            else stack
            for stack in self.stacks
        )

    def gram(self, weights: Array, coarse: tuple[Stack, ...] | None = None) -> Any:
        """``Xᵀ W X``, for weights of shape (K, K, n); with a `large` term, as a `Bordered`."""
        if (large := self.large) is not None:
            rest, own = replace(self, stacks=self.stacks[:-1]), weights[self.stacks[-1].predictor]
            border = [_border(large, stack, own[stack.predictor]) for stack in rest.stacks]
            diagonal = large.gram(own[self.stacks[-1].predictor])
            return Bordered(rest.gram(weights), jnp.hstack(border), diagonal)
        blocks: dict[tuple[int, int], Array] = {}
        for i, (first, rough) in enumerate(zip(self.stacks, coarse or self.stacks, strict=True)):
            blocks[i, i] = _within(first, rough, weights[first.predictor, first.predictor])
            for j, second in enumerate(self.stacks[:i]):
                pair = (first, second)
                if coarse and not any(
                    one.parametric or isinstance(one.smoother, Dense) for one in pair
                ):
                    pair = (rough, coarse[j])
                blocks[i, j] = _between(*pair, weights[first.predictor, second.predictor])
                blocks[j, i] = blocks[i, j].T
        order = range(len(self.stacks))
        return jnp.block([[blocks[i, j] for j in order] for i in order])

    def own_grams(self, weights: Array) -> Array:
        """The blocks of `gram` that lie within one smoother, for weights of shape (K, n)."""

        def blocks(stack: Stack) -> Array:
            return stack.map(lambda smoother: smoother.gram(weights[stack.predictor]))

        return block_diag(*(block for stack in self.stacks for block in blocks(stack)))


def _border(large: Sparse, stack: Stack, weights: Array) -> Array:
    crosses = stack.map(lambda smoother: large.cross(smoother, weights))
    return crosses.swapaxes(0, 1).reshape(large.size, -1)


def _crosses(first: Stack, second: Stack, pairs: Any, weights: Array) -> Array:
    @jax.checkpoint
    def cross(pair: Any) -> Array:
        a, b = first.member(pair[0]), second.member(pair[1])
        if isinstance(a, Piecewise):
            return a.cross(b, weights)
        if isinstance(b, Piecewise):
            return b.cross(a, weights).T
        return a.columns.T @ (weights[:, None] * b.columns)

    return cross([int(i[0]) for i in pairs])[None] if pairs[0].size == 1 else lax.map(cross, pairs)


def _assemble(blocks: Array) -> Array:
    rows, _, height, _ = blocks.shape
    return blocks.transpose(0, 2, 1, 3).reshape(rows * height, -1)


def _between(first: Stack, second: Stack, weights: Array) -> Array:
    shape = (first.count, second.count)
    crosses = _crosses(first, second, tuple(np.indices(shape).reshape(2, -1)), weights)
    return _assemble(crosses.reshape(*shape, *crosses.shape[1:]))


def _within(stack: Stack, coarse: Stack, weights: Array) -> Array:
    own = stack.map(lambda smoother: smoother.gram(weights))
    if stack.count == 1:
        return own[0]
    pairs = np.triu_indices(stack.count, 1)
    crosses = _crosses(coarse, coarse, pairs, weights)
    source = np.diag(np.arange(stack.count))
    source[pairs] = stack.count + np.arange(len(crosses))
    source[pairs[::-1]] = source[pairs] + len(crosses)
    return _assemble(jnp.concatenate([own, crosses, crosses.mT])[source])
