"""The test of an eliminated term; in JAX or NumPy.

Its spectrum would take cubic time. So a rough one is matched to the exact trace.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxgam.inference.eliminated import Gain, Joint, Large
from jaxgam.inference.spectrum import tested_df
from jaxgam.inference.tails import cauchy_rule, mixture_tail
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace, repeat, replaced_if
from jaxgam.linalg.structured import Blocks

DECIDED = 1e-300  # a p-value, beside which those at other lams cannot matter
UNSEEN = 1e-14  # of the information about a level, in its best direction
HALVINGS = 28  # of the range of log lam, which leaves under 1e-6


class Tested(NamedTuple):
    """How the term is tested."""

    chosen: Array  # the data chose its lam
    line: Array  # which of the small part's coefficients is its line, if it has one
    lam: Array  # (m,): its basis's `tested_lams`, or 0 for the fitted


def ratios_of(large: Large) -> Array:
    """Of the penalty to the information in each direction, rising; infinite if it is unseen.

    For blocks these ignore the other terms. A spline's are known only up to a multiple.
    """
    xp, gram = namespace(large.lower), large.joint.gram.own
    if not isinstance(gram, Blocks):
        ratios = (xp.arange(large.lower.shape[1]) + 1.5) ** 4
        return ratios * _multiple_for(ratios, large.edf)
    unit = (large.joint.own_penalty**-0.5).reshape(len(gram.values), -1)
    seen = dense.eigenvalues(gram.values * unit[:, None] * unit[:, :, None])
    is_seen = seen > xp.maximum(UNSEEN * seen[:, -1:], 0)
    return xp.sort(xp.where(is_seen, 1 / seen, xp.inf).ravel())


def shrinkage(large: Large, ratios: Array, trace: Array) -> Array:
    """Each direction's, at the lam that has these ratios and this exact trace; 0 if it is lost."""
    xp = namespace(ratios)
    if not isinstance(large.joint.gram.own, Blocks):
        return 1 / (1 + ratios * _multiple_for(ratios, trace))
    # The other terms take whole directions, at worst, so an even share of them is left out.
    seen, order = xp.sum(ratios < xp.inf), xp.arange(len(ratios))
    count = xp.clip(xp.round(seen * trace / xp.sum(1 / (1 + ratios))), 1, seen).astype(order.dtype)
    picked = xp.clip(order * (seen - 1) // xp.maximum(count - 1, 1), 0, seen - 1)
    kept = xp.where(order < count, 1 / (1 + ratios[picked]), 0)
    return kept * xp.maximum(trace, 1e-300) / xp.sum(kept)


def p_values(
    large: Large,
    asked: Tested,
    lam: Array,
    scale: Array,
    df: Array,
    gain: Callable[[Joint, Array], Gain],
) -> Array:
    """The p-values against zero and against its line.

    ``lam`` is the fitted one, and ``gain`` runs `eliminated.gain`.
    """
    xp, joint = namespace(large.lower), large.joint
    to_tested = xp.where(asked.lam > 0, asked.lam / lam, 1)
    joint = joint._replace(penalties=joint.penalties * to_tested[:, None])
    ratios = ratios_of(large._replace(joint=joint))
    fitted = xp.where(xp.any(asked.lam), large.edf, xp.sum(1 / (1 + ratios)))
    dfs = tested_df(1.0 * xp.sum(ratios < xp.inf), fitted)[::-1]

    def test(index: Any) -> Array:
        multiple = xp.where(asked.chosen, _multiple_for(ratios, dfs[index]), 1.0)
        found = gain(joint, multiple)
        curves = shrinkage(large, multiple * ratios, found.trace)
        weights = xp.stack([xp.append(curves, xp.any(asked.line)), xp.append(curves, 0)])
        of_line = xp.sum(found.wald, where=asked.line)
        statistics = xp.stack([found.deviance + of_line, found.deviance])
        return mixture_tail(weights, statistics / scale, df)

    def next_test(state: tuple[Any, Array]) -> tuple[Any, Array]:
        index, tails = state
        matters = (index == 0) | (asked.chosen & (xp.max(tails[0]) >= DECIDED))
        own = replaced_if(matters, tails[0], lambda: test(index))
        return index + 1, xp.where(xp.arange(len(dfs))[:, None] == index, own, tails)

    _, tails = repeat(xp, len(dfs), next_test, (0, xp.zeros((len(dfs), 2))))
    return cauchy_rule(tails.T)


def _multiple_for(ratios: Array, trace: Array) -> Array:
    """The multiple of some rising ratios that gives this trace, or comes nearest."""
    xp, seen = namespace(ratios, trace), ratios < float("inf")
    trace = xp.clip(trace, 1e-9, (1 - 1e-9) * xp.sum(seen))
    low, high = -xp.log(xp.max(ratios, where=seen, initial=0)) - 25, 40 - xp.log(ratios[0])

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        is_above = xp.sum(1 / (1 + xp.exp(middle) * ratios)) > trace
        return middle + xp.where(is_above, step, -step), step / 2

    return xp.exp(repeat(xp, HALVINGS, halve, ((low + high) / 2, (high - low) / 4))[0])
