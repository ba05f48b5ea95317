"""Conditional logistic regression, exact for any number of cases in a matched set."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, nn

from jaxgam.families.base import Data, Family, Params, require
from jaxgam.families.cox import PartialLikelihood
from jaxgam.families.links import softplus
from jaxgam.runtime.devices import cpu_plan

_NEVER = -1e30  # the logarithm of 0, with finite derivatives


class ConditionalLogistic(PartialLikelihood):
    """For ``case ~ ... + strata(set)``. The response scale is the odds ratio.

    The rows of a set share one weight, and the bootstrap resamples whole sets.
    """

    name = "conditional_logistic"
    matched = True
    event = 0
    most = 0  # cases in any one set

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        if y.shape[1] != 2 or len(levels) > 2:
            raise ValueError(f"The response {label!r} must be one column of cases and controls.")
        require(np.isin(y[:, 0], (0, 1)), y[:, 0], label, self.name, "1 for a case, else 0")
        _, first, sets = np.unique(y[:, 1], return_index=True, return_inverse=True)
        if len(first) < 2:
            raise ValueError(f"The {self.name} family needs the matched sets: add strata(set).")
        if np.any(weights != weights[first][sets]):
            raise ValueError("The rows of a matched set must all have the same weight.")
        cases = np.bincount(sets, y[:, 0])
        if not np.any((cases > 0) & (cases < np.bincount(sets))):
            raise ValueError(f"No set has both a case and a control in {label!r}.")
        return self.replace(levels=levels, most=int(cases.max())), y, weights

    def prepare(self, y: Array, weights: Array) -> Data:
        if not self.most:
            raise ValueError(f"The {self.name} family learns its sets in gam; use that.")
        sets = jnp.where(weights > 0, y[:, 1], -1)
        order = jnp.argsort(sets)
        first = jnp.diff(sets[order], prepend=-2) != 0
        number = jnp.cumsum(first) - 1
        cases = jnp.zeros_like(weights).at[number].add(y[order, 0])[number]
        return Data(y, weights, jnp.zeros_like(weights), (order, first, cases))

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        order, first, cases = data.extra
        live = jnp.where(data.weights > 0, eta[0], 0)[order]
        sums = (_running_sums if cpu_plan() else _joined_sums)(first, live, self.most)
        totals = jnp.sum(jnp.where(jnp.arange(self.most + 1) == cases[:, None], sums, 0), 1)
        last = jnp.append(first[1:], True)
        return 2 * data.weights[order] * (jnp.where(last, totals, 0) - data.y[order, 0] * live)

    def influence(self, data: Data, eta: Array, direction: Array) -> tuple[Array, Array]:
        slope = jax.grad(lambda eta: jnp.sum(self.loss(data, eta[None], {})) / 2)
        negative_score, curved = jax.jvp(slope, (eta[0],), (direction,))
        order, first, _ = data.extra
        sets = (jnp.cumsum(first) - 1)[jnp.argsort(order)]
        expected = data.weights * data.y[:, 0] + negative_score
        totals, sums = (
            jnp.zeros_like(direction).at[sets].add(values)[sets]
            for values in (expected, expected * direction)
        )
        centred = direction - sums / jnp.where(totals > 0, totals, 1)
        return curved * centred, -negative_score * centred


def _running_sums(first: Array, eta: Array, most: int) -> Array:
    """Entry (i, m) is the log of the sum, over every m of the set's rows up to i, of their odds."""
    empty = jnp.where(jnp.arange(most + 1) == 0, 0, _NEVER).astype(eta.dtype)

    def add(sums: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = jnp.where(row[0], empty, sums)
        taken = jnp.append(_NEVER, sums[:-1] + row[1])
        sums = jnp.where(sums > _NEVER / 2, sums + softplus(taken - sums), taken)
        return sums, sums

    return lax.scan(add, empty, (first, eta))[1]


def _joined_sums(first: Array, eta: Array, most: int) -> Array:
    """`_running_sums` in logarithmic depth: two stretches of a set join as polynomials multiply."""
    counts = np.arange(most + 1)
    rest = counts[:, None] - counts

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = jnp.where(rest >= 0, earlier[1][:, None] + later[1][:, rest.clip(0)], _NEVER)
        sums = nn.logsumexp(jnp.where(pairs > _NEVER / 2, pairs, _NEVER), 2)
        return earlier[0] | later[0], jnp.where(later[0][:, None], later[1], sums)

    alone = jnp.where(counts <= 1, counts * eta[:, None], _NEVER)
    return lax.associative_scan(join, (first, alone))[1]
