"""What the data say of one smooth, once the other terms are eliminated; in JAX or NumPy.

In the right coordinates the term is independent ``z_i ~ N(θ_i, 1)``, and any lam estimates
``θ_i`` by ``a_i z_i`` with ``0 ≤ a_i ≤ 1``. Its tests and its band follow from that. A term's
lines come first, and it may be padded with zeros.
"""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxgam.inference.tails import cauchy_rule, mixture_tail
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
    signal: Array  # in units of its standard error's φ
    follow: Array  # (width, p): the regression of all the coefficients on the term's


class Spectrum(NamedTuple):
    """Up to `MAX_LINES` directions are lines, and the rest curves; padding is in neither."""

    vectors: Array  # (width, directions): the term's coefficients for θ_i = 1
    z: Array
    ratio: Array  # a = 1 / (1 + ratio) at the fitted lam
    is_line: Array
    is_curve: Array


def marginal(
    gram: Array, inverse: Array, signal: Array, rows: Array, used: Any = slice(None)
) -> Marginal:
    """The equations of the coefficients that ``rows`` reads off the design's; padding is 0.

    ``used`` may pick out the columns of ``rows`` that are not 0, to save time.
    """
    rows = rows[:, used]
    padding = ~namespace(rows).any(rows != 0, 1)
    with_all = rows @ inverse[used]
    follow = dense.solve(dense.cholesky(with_all[:, used] @ rows.T, padding), with_all)
    # These columns change the term's own coefficients, and otherwise only unpenalized ones.
    columns = dense.solve(dense.cholesky(rows @ rows.T, padding), rows).T
    own = follow @ gram[used].T @ columns
    return Marginal((own + own.T) / 2, follow @ signal, follow)


def spectrum(gram: Array, signal: Array, penalty: Array, flat: Array) -> Spectrum:
    """Diagonalise a `Marginal`. ``flat`` marks the lines, which only ``select`` penalizes."""
    xp, first = namespace(gram), flat[:MAX_LINES]
    block = xp.where(first & first[:, None], gram[:MAX_LINES, :MAX_LINES], 0)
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


def _tested_shrinkage(term: Spectrum, chosen: Array, fitted: Array | None) -> Array:
    """Three rows of a. Lines count in full, so that ``select`` does not weaken a test."""
    xp, (grid, ratio) = namespace(term.ratio), _along_lam(term, 5)
    df = tested_df(xp.sum(term.is_curve), xp.sum(1 / (1 + ratio)) if fitted is None else fitted)
    traces = xp.sum(1 / (1 + grid[:, None] * ratio), 1)
    multiples = xp.where(chosen, xp.exp(xp.interp(-df, -traces, xp.log(grid))), 1)
    return xp.where(term.is_line, 1, 1 / (1 + multiples[:, None] * ratio))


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


def p_values(
    term: Spectrum, chosen: Array, constraints: Array, df: Array, fitted: Array | None = None
) -> Array:
    """The tests of the term against zero and against its lines.

    ``Σ a z²`` is a known mixture of χ². Where the data chose lam, a fixed set of lams is
    tested instead, and the results joined. ``constraints`` are a shape's rows, perhaps none,
    on the term's coefficients. They can only lower the statistic, so its law stays a bound.
    They need JAX's arrays. ``fitted`` is the df of its curves, if the spectrum is at another lam.
    """
    xp, shrinkage = namespace(term.z), _tested_shrinkage(term, chosen, fitted)
    weights = xp.vstack([shrinkage, xp.where(term.is_curve, shrinkage, 0)])
    statistics = weights @ term.z**2
    if len(constraints):
        rows = xp.vstack([shrinkage, 1.0 * term.is_line])
        gains = lax.map(lambda a: _gain(term.z, a, constraints @ term.vectors), rows)
        statistics = xp.append(gains[:-1], gains[:-1] - gains[-1])
    tails = mixture_tail(weights, statistics, df)
    return cauchy_rule(tails.reshape(2, -1))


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
