"""What the data say of one smooth, once the other terms are eliminated. All is pure JAX.

In the right coordinates the term is independent ``z_i ~ N(θ_i, 1)``, and any lam estimates
``θ_i`` by ``a_i z_i`` with ``0 ≤ a_i ≤ 1``. Its tests and its band follow from that. A term is
padded to one of a few widths, with its lines first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxgam.inference.tails import cauchy_rule, mixture_tail
from jaxgam.linalg import cone, dense

MAX_LINES = 16  # those of a tensor product of four splines
UNSEEN = 1e-9  # a direction with less than this share of information is left out
GRID = 512  # values of log lam, to invert the trace on and to average over
# Where the data chose lam, the test is taken at three df: from nearly a line, to a share of all.
FEWEST_DF, MOST_DF_SHARE = 0.8, 0.25
SMALL_BASIS_DF, SMALL_BASIS_SHARE = 4.0, 0.7  # a basis of few knots is tested over more of them


class Marginal(NamedTuple):
    """One term's normal equations, with every other coefficient eliminated."""

    gram: Array
    signal: Array  # in units of its standard error's φ
    follow: Array  # (width, p): the regression of all the coefficients on the term's


class Spectrum(NamedTuple):
    """The first `MAX_LINES` directions are lines, and the rest curves; padding is in neither."""

    vectors: Array  # (width, directions): the term's coefficients for θ_i = 1
    z: Array
    ratio: Array  # a = 1 / (1 + ratio) at the fitted lam
    is_line: Array
    is_curve: Array


def marginal(gram: Array, inverse: Array, signal: Array, rows: Array) -> Marginal:
    """The equations of the coefficients that ``rows`` reads off the design's; padding is 0."""
    padding = ~jnp.any(rows != 0, 1)
    with_all = rows @ inverse
    follow = dense.solve(dense.cholesky(with_all @ rows.T, padding), with_all)
    # These columns change the term's own coefficients, and otherwise only unpenalized ones.
    columns = dense.solve(dense.cholesky(rows @ rows.T, padding), rows).T
    own = follow @ gram @ columns
    return Marginal((own + own.T) / 2, follow @ signal, follow)


def spectrum(gram: Array, signal: Array, penalty: Array, flat: Array) -> Spectrum:
    """Diagonalise a `Marginal`. ``flat`` marks the lines, which only ``select`` penalizes."""
    first = flat[:MAX_LINES]
    block = jnp.where(first & first[:, None], gram[:MAX_LINES, :MAX_LINES], 0)
    lines = jnp.pad(dense.pseudo_inverse_root(block), ((0, len(gram) - MAX_LINES), (0, 0)))
    on_lines = gram @ lines
    bent = ~flat & (jnp.diagonal(gram) != 0)
    rest = jnp.where(bent & bent[:, None], gram - on_lines @ on_lines.T, 0)
    curves = _curves(rest, penalty, jnp.where(bent, jnp.abs(jnp.diagonal(gram)), 0))
    ratio = jnp.append(penalty @ lines**2, penalty @ curves**2)
    vectors = jnp.hstack([lines, curves - lines @ (on_lines.T @ curves)])
    present, leading = jnp.any(vectors != 0, 0), jnp.arange(len(ratio)) < MAX_LINES
    return Spectrum(vectors, signal @ vectors, ratio, present & leading, present & ~leading)


def _curves(gram: Array, penalty: Array, information: Array) -> Array:
    """Columns that make ``gram`` the identity and the penalty diagonal; unseen ones are 0.

    Both are compared with their sum at a moderate lam, which keeps the digits of each.
    """
    bent = information > 0
    typical = jnp.nanmedian(jnp.where(bent & (penalty > 0), penalty, jnp.nan))
    moderate = jnp.nan_to_num(jnp.sum(information) / jnp.sum(bent) / typical)
    ridge = jnp.where(bent, moderate * penalty + UNSEEN * information, 1)
    lower = dense.cholesky(gram, ridge)
    # Observed information may be negative in some directions, which tell nothing.
    lower = lax.cond(
        jnp.isnan(lower[-1, -1]),
        lambda: dense.cholesky(gram, ridge + 2 * jnp.abs(dense.eigh(gram)[0][0])),
        lambda: lower,
    )
    shares, vectors = dense.eigh(dense.solve_lower(lower, dense.solve_lower(lower, gram).T))
    lengths = jnp.where(shares > UNSEEN, lax.rsqrt(jnp.maximum(shares, UNSEEN)), 0)
    return jnp.where(bent[:, None], dense.solve_lower(lower, vectors, True) * lengths, 0)


def _along_lam(term: Spectrum, below: float) -> tuple[Array, Array]:
    """A grid of log multiples of lam, and each curve's log ratio at each of them.

    It runs from ``below`` under where every curve is free, to where all are shrunk away.
    """
    logs = jnp.log(jnp.where(term.is_curve, term.ratio, 1))
    low = -jnp.max(logs, where=term.is_curve, initial=-1e3) - below
    high = -jnp.min(logs, where=term.is_curve, initial=1e3) + 12
    return jnp.linspace(low, high, GRID), jnp.where(term.is_curve, logs, jnp.inf)


def _tested_shrinkage(term: Spectrum, chosen: Array) -> Array:
    """Three rows of a. Lines count in full, so that ``select`` does not weaken a test."""
    grid, logs = _along_lam(term, 5)
    count = jnp.sum(term.is_curve)
    most = jnp.maximum(
        MOST_DF_SHARE * count, jnp.minimum(SMALL_BASIS_DF, SMALL_BASIS_SHARE * count)
    )
    df = jnp.stack([FEWEST_DF, jnp.sqrt(FEWEST_DF * most), most])
    traces = jnp.sum(sigmoid(-grid[:, None] - logs), 1)
    multiples = jnp.where(chosen, jnp.interp(-df, -traces, grid), 0)
    return jnp.where(term.is_line, 1, sigmoid(-multiples[:, None] - logs))


def _gain(z: Array, shrinkage: Array, constraints: Array) -> Array:
    """How far the penalized deviance falls, at best, with ``constraints @ θ ≥ 0``."""
    target = jnp.sqrt(shrinkage) * z
    if not len(constraints):
        return target @ target
    normals = constraints * jnp.sqrt(shrinkage)
    lengths = jnp.linalg.norm(normals, axis=1, keepdims=True)
    normals /= jnp.where(lengths > 0, lengths, 1)
    overlap, shortfall = normals @ normals.T, -normals @ target
    pushes = cone.solve_on(overlap, shortfall[:, None], cone.find_support(overlap, shortfall))
    return jnp.sum((target + pushes[:, 0] @ normals) ** 2)


def p_values(term: Spectrum, chosen: Array, constraints: Array, df: Array) -> Array:
    """The tests of the term against zero and against its lines.

    ``Σ a z²`` is a known mixture of χ². Where the data chose lam, a fixed set of lams is
    tested instead, and the results joined. ``constraints`` are a shape's rows, perhaps none,
    on the term's coefficients. They can only lower the statistic, so its law stays a bound.
    """
    shrinkage = _tested_shrinkage(term, chosen)
    rows = jnp.vstack([shrinkage, 1.0 * term.is_line])
    gains = lax.map(lambda a: _gain(term.z, a, constraints @ term.vectors), rows)
    bends = jnp.where(term.is_curve, shrinkage, 0)
    beyond = gains[:-1] - gains[-1] if len(constraints) else bends @ term.z**2
    tails = jax.vmap(mixture_tail, (0, 0, None))(
        jnp.vstack([shrinkage, bends]), jnp.append(gains[:-1], beyond), df
    )
    return cauchy_rule(tails.reshape(2, -1))


def widening(term: Spectrum) -> Array:
    """A factor, on the term's coefficients, for the error that choosing its lam adds.

    The squared error is averaged over lam's posterior, with a flat prior on the term's
    standard deviation. Unlike a first-order correction, this does not vanish when REML picks
    a line. A line that ``select`` shrank gets back the variance that it lost.
    """
    grid, logs = _along_lam(term, 2)
    a, spare = sigmoid(-grid[:, None] - logs), sigmoid(grid[:, None] + logs)
    evidence = jnp.sum(jnp.log(spare) - spare * term.z**2, 1, where=term.is_curve)
    chances, fitted = jax.nn.softmax((evidence - grid) / 2), sigmoid(-logs)
    moves = (a - fitted) * term.z
    lost = jnp.where(term.is_line, term.ratio / (1 + term.ratio), 0)
    values, vectors = dense.eigh(jnp.diag(chances @ a - fitted + lost) + moves.T * chances @ moves)
    return term.vectors @ vectors * jnp.sqrt(jnp.maximum(values, 0))
