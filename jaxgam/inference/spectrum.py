"""What the data say of one smooth, once the other terms are eliminated; in JAX or NumPy.

In the right coordinates the term is independent ``z_i ~ N(θ_i, 1)``, and any lam estimates
``θ_i`` by ``a_i z_i`` with ``0 ≤ a_i ≤ 1``. Its tests and its band follow from that. A term's
lines come first, and it may be padded with zeros.
"""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxgam.inference.covariance import Covariance
from jaxgam.linalg import cone, dense
from jaxgam.linalg.arrays import namespace, replaced_if, special

MAX_LINES = 16  # those of a tensor product of four splines
UNSEEN = 1e-9  # a direction with less than this share of information is left out
LOG_LIMIT = 600  # of a multiple of lam, which must stay finite
GRID = 512  # values of log lam, to invert the trace on and to average over
# Where the data chose lam, the test is taken at three df: from nearly a line, to a share of all.
FEWEST_DF, MOST_DF_SHARE = 0.8, 0.25
SMALL_BASIS_DF, SMALL_BASIS_SHARE = 4.0, 0.7  # a basis of few knots is tested over more of them
# A fit with this many times those df has found a wave that they would not see. Noise next to never
# gives one, so its own df are then tested.
FAR_MORE_DF = 1.5


class Marginal(NamedTuple):
    """One term's normal equations, with every other coefficient eliminated."""

    gram: Array
    signal: Array  # this and the estimate are divided by √φ
    estimate: Array
    root: Array  # a factor of the estimate's covariance
    follow: Array  # (width, all): the regression on the term of all coefficients and parameters
    owned: Array  # which of the design's coefficients the term's own penalty acts on


class Spectrum(NamedTuple):
    """Up to `MAX_LINES` directions are lines, and the rest curves; padding is in neither."""

    vectors: Array  # (width, directions): the term's coefficients for θ_i = 1
    z: Array
    ratio: Array  # a = 1 / (1 + ratio) at the fitted lam
    is_line: Array
    is_curve: Array


def marginal(fit: Covariance, rows: Array, owned: Array, used: Any = slice(None)) -> Marginal:
    """The equations of the coefficients that ``rows`` reads off the design's; padding is 0.

    ``used`` may pick out the columns of ``rows`` that are not 0, to save time.
    """
    xp, size, rows = namespace(rows, fit.gram), len(fit.gram), rows[:, used]
    signal = fit.signal / xp.where(fit.scale > 0, xp.sqrt(fit.scale), xp.nan)
    padding = ~xp.any(rows != 0, 1)
    with_dense = rows @ fit.inverse[used]
    with_rest = rows @ fit.root[:size][used] @ fit.root[size:].T
    root = dense.cholesky(with_dense[:, used] @ rows.T, padding)
    follow = dense.solve(root, xp.hstack([with_dense, with_rest]))
    # These columns change the term's own coefficients, and otherwise only unpenalized ones.
    movable = rows * (owned[:size] | ~fit.penalized)[used]
    columns = dense.solve(dense.cholesky(movable @ movable.T, padding), movable).T
    gram = follow[:, :size] @ fit.gram[used].T @ columns
    own_signal, estimate = follow[:, :size] @ signal, with_dense @ signal
    return Marginal((gram + gram.T) / 2, own_signal, estimate, root, follow, owned)


def spectrum(term: Marginal, penalty: Array, flat: Array, most_lines: int = MAX_LINES) -> Spectrum:
    """Diagonalise a `Marginal`. ``flat`` marks the lines, which only ``select`` penalizes."""
    xp, gram, signal, first = namespace(term.gram), term.gram, term.signal, flat[:most_lines]
    block = xp.where(first & first[:, None], gram[:most_lines, :most_lines], 0)
    lines = xp.pad(dense.pseudo_inverse_root(block), ((0, len(gram) - len(first)), (0, 0)))
    on_lines = gram @ lines
    bent = ~flat & (xp.diagonal(gram) != 0)
    rest = xp.where(bent & bent[:, None], gram - on_lines @ on_lines.T, 0)
    curves = _curves(rest, penalty, xp.where(bent, xp.abs(xp.diagonal(gram)), 0))
    ratio = xp.append(penalty @ lines**2, penalty @ curves**2)
    vectors = xp.hstack([lines, curves - lines @ (on_lines.T @ curves)])
    present, leading = xp.any(vectors != 0, 0), xp.arange(len(ratio)) < len(first)
    return Spectrum(vectors, signal @ vectors, ratio, present & leading, present & ~leading)


def _curves(gram: Array, penalty: Array, information: Array) -> Array:
    """Columns that make ``gram`` the identity and the penalty diagonal; unseen ones are 0.

    Both are compared with their sum at a moderate lam, which keeps the digits of each.
    """
    xp, bent = namespace(gram), information > 0
    acts = bent & (penalty > 0)
    typical = xp.nanmedian(xp.where(acts | ~xp.any(acts), penalty, xp.nan))
    moderate = xp.where(xp.any(acts), xp.sum(information) / xp.sum(bent) / typical, 0)
    ridge = xp.where(bent, moderate * penalty + UNSEEN * information, 1)
    lower = dense.cholesky(gram, ridge)
    # Observed information may be negative in some directions, which tell nothing.
    lower = replaced_if(
        xp.isnan(lower[-1, -1]),
        lower,
        lambda: dense.cholesky(gram, ridge + 2 * xp.abs(dense.eigh(gram)[0][0])),
    )
    shares, vectors = dense.eigh(dense.solve_lower(lower, dense.solve_lower(lower, gram).T))
    lengths = xp.where(shares > UNSEEN, xp.maximum(shares, UNSEEN) ** -0.5, 0)
    return xp.where(bent[:, None], dense.solve_lower(lower, vectors, True) * lengths, 0)


def _along_lam(term: Spectrum, below: float) -> tuple[Array, Array]:
    """A grid of multiples of lam, and each curve's ratio at the fitted lam.

    It runs, evenly in logs, from ``below`` under where every curve is free to where all are
    shrunk away. What is not a curve has an infinite ratio.
    """
    xp = namespace(term.ratio)
    logs = xp.log(xp.where(term.is_curve, term.ratio, 1))
    low = -xp.max(logs, where=term.is_curve, initial=-1e3) - below
    high = -xp.min(logs, where=term.is_curve, initial=1e3) + 12
    multiples = xp.exp(xp.clip(xp.linspace(low, high, GRID), -LOG_LIMIT, LOG_LIMIT))
    return multiples, xp.where(term.is_curve, term.ratio, xp.inf)


def tested_df(count: Array, fitted: Array) -> Array:
    """The three df at which a term of so many curves is tested, if the data chose its lam."""
    xp = namespace(count, fitted)
    most = xp.maximum(MOST_DF_SHARE * count, xp.minimum(SMALL_BASIS_DF, SMALL_BASIS_SHARE * count))
    has_wave = fitted > xp.minimum(FAR_MORE_DF * most, (most + count) / 2)
    return xp.stack([FEWEST_DF, xp.sqrt(FEWEST_DF * most), xp.where(has_wave, fitted, most)])


def tested_multiples(term: Spectrum, chosen: Array, fitted: Array | None = None) -> Array:
    """The three multiples of the spectrum's lam at which a term is tested; 1 if lam was given.

    ``fitted`` is the df of the term's curves, if the spectrum is not at the fitted lam.
    """
    xp, (grid, ratio) = namespace(term.ratio), _along_lam(term, 5)
    df = tested_df(xp.sum(term.is_curve), xp.sum(1 / (1 + ratio)) if fitted is None else fitted)
    traces = xp.sum(1 / (1 + grid[:, None] * ratio), 1)
    return xp.where(chosen, xp.exp(xp.interp(-df, -traces, xp.log(grid))), 1)


def shrinkage_at(term: Spectrum, multiples: Array) -> Array:
    """A row of a for each multiple of lam. Lines count in full, even under ``select``."""
    xp = namespace(term.ratio, multiples)
    ratio = xp.where(term.is_curve, term.ratio, xp.inf)
    return xp.where(term.is_line, 1, 1 / (1 + multiples[:, None] * ratio))


def tested_weights(term: Spectrum, shrinkage: Array) -> Array:
    """The a of the tests against zero, and then of those against the term's lines."""
    xp = namespace(shrinkage)
    return xp.stack([shrinkage, xp.where(term.is_curve, shrinkage, 0)])


def _gain(z: Array, shrinkage: Array, constraints: Array) -> Array:
    """How far the penalized deviance falls, at best, with ``constraints @ θ ≥ 0``."""
    xp = namespace(z)
    target = xp.sqrt(shrinkage) * z
    normals = constraints * xp.sqrt(shrinkage)
    lengths = xp.linalg.norm(normals, axis=1, keepdims=True)
    normals /= xp.where(lengths > 0, lengths, 1)
    overlap, shortfall = normals @ normals.T, -normals @ target
    pushes = cone.solve_on(overlap, shortfall[:, None], cone.find_support(overlap, shortfall))
    return xp.sum((target + pushes[:, 0] @ normals) ** 2)


def statistics(term: Spectrum, shrinkage: Array, constraints: Array | None = None) -> Array:
    """``Σ a z²`` for the `tested_weights`: the fall in the penalized deviance.

    ``constraints`` are a shape's rows on the term's coefficients, and need JAX's arrays. They can
    only lower a statistic, so its null law stays a bound.
    """
    if constraints is None:
        return tested_weights(term, shrinkage) @ term.z**2
    xp = namespace(term.z)
    rows = xp.vstack([shrinkage, 1.0 * term.is_line])
    gains = lax.map(lambda a: _gain(term.z, a, constraints @ term.vectors), rows)
    return xp.stack([gains[:-1], gains[:-1] - gains[-1]])


def widening(term: Spectrum) -> Array:
    """A factor, on the term's coefficients, for the error that choosing its lam adds.

    The squared error is averaged over lam's posterior, with a flat prior on the term's
    standard deviation. Unlike a first-order correction, this does not vanish when REML picks
    a line. A line that ``select`` shrank gets back the variance that it lost.
    """
    xp, (grid, ratio) = namespace(term.ratio), _along_lam(term, 2)
    ratios = grid[:, None] * ratio
    a, spare = 1 / (1 + ratios), 1 / (1 + 1 / ratios)
    evidence = xp.sum(xp.log(spare) - spare * term.z**2, 1, where=term.is_curve)
    chances, fitted = special(xp).softmax((evidence - xp.log(grid)) / 2), 1 / (1 + ratio)
    moves = (a - fitted) * term.z
    lost = xp.where(term.is_line, term.ratio / (1 + term.ratio), 0)
    values, vectors = dense.eigh(xp.diag(chances @ a - fitted + lost) + moves.T * chances @ moves)
    return term.vectors @ vectors * xp.sqrt(xp.maximum(values, 0))
