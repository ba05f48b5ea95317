"""Gaussian errors that follow an AR(1) process along each of some series.

The deviance is the sum of the squared innovations, scaled so that their correlation matrix has a
determinant of 1. The likelihood, and REML, then have the form that they have for independent rows,
and the correlation is nearly orthogonal to the scale.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.families.base import Data, Expansion, Params, floats
from jaxgam.families.exponential import Gaussian

LEAST_DECAY = 1e-5  # of the correlation in one step, which keeps a random walk's fit finite
FIRST_CORRELATION = 0.6  # from 0, a smooth would take the noise for a curve before it rose


class Series(NamedTuple):
    """The rows in order of series and time."""

    order: Array
    rank: Array  # each row's place in that order
    time: Array  # in that order, and in steps
    start: Array  # in that order: the place at which the row's series starts


class Links(NamedTuple):
    """From each row to the one before it."""

    previous: Array  # itself, if it is the first
    gap: Array  # in steps; 0 if it is the first


def links(series: Series, live: Array) -> Links:
    """Rows that are not ``live`` are passed over."""
    places, live = jnp.arange(len(live)), live[series.order]
    before = jnp.append(-1, lax.cummax(jnp.where(live, places, -1))[:-1])
    before = jnp.where(live & (before >= series.start), before, places)
    time, order = jnp.asarray(series.time), jnp.asarray(series.order)
    return Links(order[before][series.rank], (time - time[before])[series.rank])


class Filter(NamedTuple):
    """A row's innovation is ``own`` times its error, less ``carried`` times the one before."""

    previous: Array
    own: Array
    carried: Array
    unit: Array  # the variance of an innovation, as a share of that of an error of weight 1

    def apply(self, values: Any) -> Any:
        """Of a vector or of columns, in JAX or NumPy."""
        return (self.own * values.T - self.carried * values[self.previous].T).T


class Autoregressive(Gaussian):
    """What ``ar1(time, by=)`` makes of the Gaussian family. Its one-row functions are marginal.

    Its parameter is that of the correlation over one step of time. Unless ``signed``, gaps need
    not be whole, and the correlation is positive.
    """

    rowwise = False
    serial = True

    def __init__(
        self,
        keys: tuple[str, ...] = (),
        signed: bool = True,
        step: float = 1.0,
        unit: float = 1.0,
        rho: float | None = None,
    ) -> None:
        """``keys`` name the time and any series; ``rho`` is the correlation ``unit`` apart."""
        super().__init__()
        self.keys, self.signed = keys, signed
        self.constants = {"step": floats(step), "steps": floats(unit / step)}
        if rho is not None:
            self.constants["given"] = floats(rho if signed else rho ** (step / unit))
        else:
            first = FIRST_CORRELATION
            self.params = {"rho": floats(np.arctanh(first) if signed else -np.log(-np.log(first)))}

    @property
    def needs_precision(self) -> bool:
        """Resampling multiplies the innovations, and leaves every row in its series."""
        return True

    def _log_step(self, params: Params) -> Array:
        """The log of a positive correlation over one step."""
        if not params:
            return jnp.log(self.constants["given"])
        return -jnp.exp(-params["rho"]) - LEAST_DECAY

    def correlation(self, params: Params, steps: Array) -> tuple[Array, Array]:
        """That between errors so far apart, and 1 less its square."""
        if not self.signed:
            logs = steps * self._log_step(params)
            return jnp.exp(logs), -jnp.expm1(2 * logs)
        rho = (1 - LEAST_DECAY) * jnp.tanh(params["rho"]) if params else self.constants["given"]
        power = jnp.power(rho, jnp.round(steps).astype(jnp.int32)).astype(steps.dtype)
        return power, (1 - power) * (1 + power)

    def report(self, params: Params) -> Params:
        return {"rho": self.correlation(params, jnp.asarray(self.constants["steps"]))[0]}

    def along(self, data: Data, series: Any) -> Data:
        return data._replace(extra=links(series, data.precision > 0))

    def filter(self, data: Data, params: Params) -> Filter:
        previous, gap = data.extra
        carried, fresh = self.correlation(params, jnp.where(gap > 0, gap, 1))
        carried, fresh = jnp.where(gap > 0, carried, 0), jnp.where(gap > 0, fresh, 1)
        unit = jnp.exp(data.counts @ jnp.log(fresh) / jnp.sum(data.counts))
        spread, root = jnp.sqrt(unit / fresh), jnp.sqrt(data.precision)
        return Filter(previous, spread * root, spread * carried * root[previous], unit)

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        return data.counts * self.filter(data, params).apply(data.y - eta[0]) ** 2

    def expand(
        self, data: Data, eta: Array, theta: Array, expected: bool = False, held: bool = False
    ) -> Expansion:
        # No diagonal stands for the true weights, so the solver asks for the `filter` instead.
        local = super().expand(data, eta, theta, held=held)
        return local._replace(weights=data.weights[None, None])
