"""Cox's partial likelihood, in O(n) after one sort."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.errors import check_choice
from jaxgam.families.base import Data, Expansion, Family, OutsideSupport, Params, require
from jaxgam.runtime.devices import cpu_plan


class _RiskSets(NamedTuple):
    """Positions are in the rows sorted by stratum and then by falling time."""

    order: Array
    stratum_start: Array
    tie_start: Array
    tie_end: Array
    share: Array  # of the tied events' risk, which Efron's rule takes out of the risk set
    mass: Array  # the mean weight of the tied events; 0 for a censored row


def _between(values: Array, start: Array, end: Array) -> Array:
    totals = jnp.concatenate([jnp.zeros_like(values[:1]), jnp.cumsum(values, 0)])
    return totals[end] - totals[start]


def _through_ties(values: Array, start: Array, sets: _RiskSets) -> Array:
    """Each row's sum from its ``start`` to the end of its ties.

    The derivative of `_between` adds many rows into one cell, for which an accelerator would queue.
    """
    if cpu_plan():
        return _between(values, start, sets.tie_end)
    rows = jnp.arange(len(values))
    running = _running_sums(values, start == rows)
    last = (sets.tie_end == rows + 1).reshape(-1, *[1] * (values.ndim - 1))
    return _running_sums(jnp.where(last, running, 0)[::-1], last[::-1])[::-1]


def _over_risk_sets(values: Array, event: Array, sets: _RiskSets) -> Array:
    """The sum of the values over each row's risk set, less Efron's share of its tied events'."""
    total = _through_ties(values, sets.stratum_start, sets)
    return total - sets.share * _through_ties(event * values, sets.tie_start, sets)


def _running_sums(values: Array, first: Array) -> Array:
    """They begin again at each row that is ``first``."""

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return earlier[0] | later[0], jnp.where(later[0], later[1], earlier[1] + later[1])

    return lax.associative_scan(join, (first.reshape(-1, *[1] * (values.ndim - 1)), values))[1]


class PartialLikelihood(Family, ABC):
    """A likelihood that compares the rows of a stratum, and so has no intercept."""

    predictors = 1
    concave = True
    rowwise = False
    has_intercept = False
    takes_strata = True
    event: int  # the column of y that marks the events

    def __init__(self) -> None:
        self.params, self.constants = {}, {}

    @property
    def separable(self) -> bool:
        return True

    def start(self, y: Array, weights: Array) -> tuple[float, Params]:
        return 0.0, {}

    def mean(self, eta: Array, **params: Array) -> Array:
        return jnp.exp(eta)

    def expand(
        self, data: Data, eta: Array, theta: Array, expected: bool = False, held: bool = False
    ) -> Expansion:
        # Each row's expected number of events bounds its own curvature from above.
        local = super().expand(data, eta, theta, held=held)
        return local._replace(
            weights=jnp.maximum(data.weights * data.y[:, self.event] - local.score, 0)[None]
        )

    @abstractmethod
    def influence(self, data: Data, eta: Array, direction: Array) -> tuple[Array, Array]:
        """Each row's share of the information along a change in eta, and of the score along it.

        Both are of the change less its mean over the rows that a row is compared with.
        """


class Cox(PartialLikelihood):
    """Proportional hazards for ``Surv(time, event)``, with optional ``strata(...)``.

    ``ties`` is ``"efron"`` or ``"breslow"``. The response scale is the relative hazard.
    """

    name = "cox"
    event = 1

    def __init__(self, ties: str = "efron") -> None:
        check_choice(ties, ("efron", "breslow"), "rule for ties")
        super().__init__()
        self.ties = ties

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple[Family, np.ndarray, np.ndarray]:
        if y.shape[1] != 3:
            raise ValueError(f"The cox family needs the response Surv(time, event), not {label!r}.")
        require(y[:, 0] >= 0, y[:, 0], label, self.name, "times that are not negative")
        require(np.isin(y[:, 1], (0, 1)), y[:, 1], label, self.name, "an event of 0 or 1")
        if not y[:, 1].any():
            raise OutsideSupport(f"{label!r} has no events: every row is censored.")
        return self, y, weights

    def prepare(self, y: Array, weights: Array) -> Data:
        if y.ndim != 2:
            raise ValueError(
                "For the cox family, y has the columns time, event and perhaps stratum."
            )
        stratum = y[:, 2] if y.shape[1] > 2 else jnp.zeros_like(weights)
        order = jnp.lexsort((-y[:, 0], stratum))
        time, event, rows = y[order, 0], (y[:, 1] * (weights > 0))[order], jnp.arange(len(y))
        new_stratum = jnp.diff(stratum[order], prepend=-1) != 0
        new_time = new_stratum | (jnp.diff(time, prepend=-1) != 0)
        start = lax.cummax(jnp.where(new_time, rows, 0))
        end = lax.cummin(jnp.where(jnp.append(new_time[1:], True), rows + 1, len(y)), reverse=True)
        tied = jnp.maximum(_between(event, start, end), 1)
        share = _between(event, start, rows) / tied * (self.ties == "efron")
        mass = event * _between(event * weights[order], start, end) / tied
        sets = _RiskSets(
            order, lax.cummax(jnp.where(new_stratum, rows, 0)), start, end, share, mass
        )
        return Data(y, weights, jnp.zeros_like(weights), sets)

    def _risks(self, data: Data, eta: Array) -> tuple[Array, Array]:
        """In sorted order: eta less its greatest value, and the total risk that each row meets."""
        sets = data.extra
        live = jnp.where(data.weights > 0, eta[0], -jnp.inf)
        shifted = jnp.where(data.weights > 0, eta[0] - lax.stop_gradient(jnp.max(live)), 0)
        shifted, weights, event = (one[sets.order] for one in (shifted, data.weights, data.y[:, 1]))
        total = _over_risk_sets(weights * jnp.exp(shifted), event, sets)
        return shifted, jnp.where(sets.mass > 0, total, 1)

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        sets, (shifted, total) = data.extra, self._risks(data, eta)
        return 2 * (
            sets.mass * jnp.log(total) - (data.weights * data.y[:, 1])[sets.order] * shifted
        )

    def curvature(self, data: Data, eta: Array, columns: Array) -> Array:
        """The sum over events of the covariance of the columns in the risk set."""
        sets, (shifted, total) = data.extra, self._risks(data, eta)
        weighted = (data.weights[sets.order] * jnp.exp(shifted))[:, None] * columns[sets.order]
        sums = _between(weighted, sets.stratum_start, sets.tie_end)
        if self.ties == "efron":
            tied = _between(data.y[sets.order, 1:2] * weighted, sets.tie_start, sets.tie_end)
            sums -= sets.share[:, None] * tied
        means = sums * (jnp.sqrt(sets.mass) / total)[:, None]
        score = jax.grad(lambda eta: -jnp.sum(self.loss(data, eta, {})) / 2)(eta)[0]
        expected = data.weights * data.y[:, 1] - score
        return columns.T @ (expected[:, None] * columns) - means.T @ means

    def influence(self, data: Data, eta: Array, direction: Array) -> tuple[Array, Array]:
        sets, (shifted, total) = data.extra, self._risks(data, eta)
        change, weights, event = (
            one[sets.order] for one in (direction, data.weights, data.y[:, 1])
        )
        risk = weights * jnp.exp(shifted)
        sums, over_events = jax.vjp(
            lambda values: _over_risk_sets(values, event, sets), risk * change
        )
        means = sums / total
        # Each row's expected events, and the same weighted by their risk sets' means and squares.
        expected, first, second = (
            risk * over_events(sets.mass / total * power)[0] for power in (1, means, means**2)
        )
        ties = sets.tie_start, sets.tie_end
        own_mean = _between(event * means, *ties) / jnp.maximum(_between(event, *ties), 1)
        information = expected * change**2 - 2 * first * change + second
        score = weights * event * (change - own_mean) - (expected * change - first)
        back = jnp.argsort(sets.order)
        return information[back], score[back]

    def hazard_steps(self, y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
        """What each row's event adds to the cumulative hazard at the greatest eta.

        Then comes what it adds to that hazard's variance, if eta were known.
        """
        data = self.prepare(y, weights)
        total, back = self._risks(data, eta)[1], jnp.argsort(data.extra.order)
        return (data.extra.mass / total)[back], (data.extra.mass / total**2)[back]
