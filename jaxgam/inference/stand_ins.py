"""What stands in the covariance for a smoother with no penalty, and what a shape holds still.

The stand-in keeps the smoother's leading singular vectors at the final weights, so its variance is
large and small where the smoother's is. Its shrinkage factors are a power of the singular
values, chosen to keep the trace. A nonlinear smoother is held at the windows that it chose.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.fitting.design import Design
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace, repeat
from jaxgam.smoothers.protocol import Smoother, pytree, static

RANK_STEP, DF_STEP, MAX_RANK = 32, 8, 256  # so many modes for each so many df, up to a limit
LOG_POWERS, HALVINGS = 3.0, 40  # the search for the power
BINDING = 1e-7  # a constraint binds if it is this near 0, as a share of the predictor's spread


class Modes(NamedTuple):
    coef: Array  # (rank, size)
    gram: Array
    spare: Array  # the smoother's trace beyond its lines


def rank_for(spare: Any) -> Any:
    """How many modes stand for a smoother with so much trace beyond its lines."""
    return namespace(spare).minimum(RANK_STEP * (spare // DF_STEP + 1), MAX_RANK)


def probes_for(size: int, rank: int) -> np.ndarray:
    """Random coefficients, in rows. A higher rank only adds rows."""
    noise = np.random.default_rng(0).standard_normal((rank // RANK_STEP, size, RANK_STEP))
    return noise.mT.reshape(rank, size)


def leading_modes(
    smoother: Smoother, weights: Array, lam: Array, score: Array, coef: Array, probes: Array
) -> Modes:
    """By a randomized SVD. The first few do not depend on the later probes."""
    weights = jnp.maximum(weights, 0)
    factor, root = smoother.prepare(weights, lam), jnp.sqrt(weights)
    weighted = score + weights * smoother.evaluate(smoother.rough(coef))
    smooth = jax.linearize(lambda values: smoother.smooth(factor, values), weighted)[1]

    def whitened(coef: Array) -> Array:
        return root * smoother.evaluate(coef)

    lines = jax.vmap(whitened)(jnp.eye(smoother.n_lines, smoother.size))
    projector = dense.solve(dense.cholesky(lines @ lines.T), lines)

    def curved(noise: Array) -> Array:
        coef = smooth(root * noise)
        return coef - smoother.line(projector @ whitened(coef))

    back = jax.vjp(lambda noise: whitened(curved(noise)), root)[1]
    rows = lax.map(lambda probe: back(whitened(curved(whitened(probe))))[0], probes)
    modes = lax.map(curved, dense.orthonormal(rows.T).T)
    values = lax.map(whitened, modes)
    spare = jnp.maximum(smoother.trace(factor, weighted) - smoother.n_lines, 1e-6)
    return Modes(modes, values @ values.T, spare)


def penalized_modes(modes: Modes, total: Array) -> tuple[Array, Array]:
    """Columns of coefficients, some of them 0, and their penalty at ``lam = 1``; in JAX or NumPy.

    ``total`` is the sum of the weights.
    """
    xp = namespace(modes.gram)
    used = xp.arange(len(modes.gram)) < rank_for(modes.spare)
    squares, directions = dense.eigh(xp.where(used & used[:, None], modes.gram, 0))
    kept = squares > 1e-10 * squares[-1]
    sizes = xp.sqrt(xp.where(kept, squares, 1))
    logs = xp.log(xp.minimum(sizes, 0.999))

    def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
        log_power, step = search
        trace = xp.sum(kept * xp.exp(xp.exp(log_power) * logs))
        return log_power + xp.where(trace > modes.spare, step, -step), step / 2

    log_power, _ = repeat(xp, HALVINGS, halve, (0 * total, 0 * total + LOG_POWERS / 2))
    columns = modes.coef.T @ directions * xp.where(kept, xp.sqrt(total) / sizes, 0)
    return columns, total * xp.expm1(-xp.exp(log_power) * logs)


def binding(slack: Array, eta: Array, score: Array, weights: Array, live: Array) -> Array:
    """Which of a shape's constraints bind; in JAX or NumPy. ``live`` marks the fitted rows."""
    xp = namespace(slack, eta)
    noise = xp.std(score, where=live) / xp.mean(xp.abs(weights), where=live)
    return slack < BINDING * (xp.std(eta, where=live) + noise)


@pytree
class Local:
    """A smoother with no penalty, and the place of its modes in a design."""

    smoother: Any
    probes: Array
    first: Array  # among the design's coefficients
    slot: Array
    stack: int = static()


class StandIns(NamedTuple):
    """What a member's design does not hold of the model as it was fitted."""

    smoothers: tuple[Local, ...]
    constraints: Array  # (rows, p): those of the shapes


class Fitted(NamedTuple):
    """The same for its estimate."""

    terms: Array  # (K, n): the predictors, without the offset
    slack: Array  # of each constraint
    smooths: tuple[tuple[Array, Array], ...]  # each smoother's lam and coefficients


def with_modes(
    design: Design, local: Local, lam: Array, coef: Array, score: Array, weights: Array
) -> tuple[Design, Array]:
    """The design with one smoother's modes in their place, and their coefficients.

    It holds NaN if the smoother needs more modes than it has probes.
    """
    stacks, stack = list(design.stacks), design.stacks[local.stack]
    score, weights = score[stack.predictor], weights[stack.predictor]
    modes = leading_modes(local.smoother, weights, lam, score, coef, local.probes)
    transform, penalty = penalized_modes(modes, jnp.sum(jnp.abs(weights)))
    penalty = jnp.where(rank_for(modes.spare) <= len(penalty), penalty, jnp.nan)

    column = local.first - sum(one.count * one.smoother.size for one in stacks[: local.stack])
    values = jax.vmap(local.smoother.evaluate, 1, 1)(transform)[None]
    columns = lax.dynamic_update_slice_in_dim(stack.smoother.columns, values, column, 2)
    stacks[local.stack] = replace(stack, smoother=replace(stack.smoother, columns=columns))
    penalties = lax.dynamic_update_slice(design.penalty, penalty[None], (local.slot, local.first))
    return replace(design, stacks=tuple(stacks), penalty=penalties), transform
