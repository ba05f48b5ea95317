"""The deviance of the intercepts alone, with the family's parameters where the fit left them."""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxgam.estimation.solution import Solution
from jaxgam.families.base import Data, Family, Params, weighted_mean
from jaxgam.families.exponential import Linked
from jaxgam.families.resistant import LEVERAGE
from jaxgam.families.serial import Series
from jaxgam.formula.study import Study
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import FEW_SCATTERS, quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_rows

TOLERANCE = 1e-6  # of the intercepts, in standard errors
MAX_ROUNDS = 50  # for a family whose loss is set anew from the residuals


class _Null(NamedTuple):
    family: Family
    params: Params
    y: Array
    weights: Array
    offset: Array  # (K, n)
    series: Series | None

    def data(self, level: Array) -> Data:
        data = self.family.prepare(self.y, self.weights)._replace(precision=self.weights)
        data = self.family.along(data, self.series)
        return self.family.refresh(
            data, self.eta(level), self.family.flatten(self.params, level.dtype)
        )

    def eta(self, level: Array) -> Array:
        return level[:, None] + self.offset


@partial(quick_jit, effort=FEW_SCATTERS)
def _known_deviance(null: _Null, level: Array | None) -> Array:
    """The deviance at a level; by default, at the one that gives the mean of y."""
    if level is None:
        assert isinstance(null.family, Linked)
        mean, shift = (weighted_mean(one, null.weights) for one in (null.y, null.offset[0]))
        level = (null.family.link(mean) - shift)[None]
    return jnp.sum(null.family.deviances(null.data(level), null.eta(level), null.params))


@partial(quick_jit, effort=FEW_SCATTERS)
def _trial(null: _Null, held: Array, level: Array) -> tuple[Array, Array, Array]:
    """The loss at a level, its slope, and the deviance, with the data refreshed at ``held``."""
    family, data = null.family, null.data(held)
    loss, slope = jax.value_and_grad(
        lambda level: jnp.sum(family.loss(data, null.eta(level), null.params))
    )(level)
    return loss, slope, jnp.sum(family.deviances(data, null.eta(level), null.params))


def null_deviance(study: Study, solution: Solution) -> float:
    """It is infinite if no constant has every row in its support."""
    (table, y, weights), family = study.rows, study.family
    rows, offset = padded_rows(len(y)), study.offset(table)
    padded = pad_rows(y, rows), pad_rows(weights, rows, zero=True), pad_rows(offset.T, rows).T
    # A constant has next to no leverage.
    params = {name: value * (name != LEVERAGE) for name, value in solution.params.items()}
    null = _Null(family, params, *padded, study.series(rows))  # type: ignore[arg-type]
    with double_precision():
        if _fits_the_mean(family, y, offset):
            return float(_known_deviance(null, None))
        fitted = solution.eta - offset
        if not family.has_intercept:
            return float(_known_deviance(null, fitted.mean(axis=1)))
        return _least_deviance(null, fitted, _standard_errors(solution))


def _fits_the_mean(family: Family, y: np.ndarray, offset: np.ndarray) -> bool:
    if not (isinstance(family, Linked) and family.exponential and family.link.link and np.ptp(y)):
        return False
    return family.quadratic or not np.ptp(offset)


def _standard_errors(solution: Solution) -> np.ndarray:
    """Roughly those of the intercepts, in whose units a search is well scaled."""
    information = np.abs(solution.weights).sum(axis=1)
    return np.where(information > 0, information, 1) ** -0.5


def _least_deviance(null: _Null, fitted: np.ndarray, unit: np.ndarray) -> float:
    choices = np.stack([fitted.mean(axis=1), fitted.max(axis=1), fitted.min(axis=1)], axis=1)
    levels = map(np.array, product(*choices[:4], *choices[4:, :1]))
    level = next((one for one in levels if np.isfinite(_trial(null, one, one)[0])), None)
    if level is None:
        return np.inf
    for _ in range(MAX_ROUNDS if null.family.refreshes else 1):
        move = _best_move(null, level, unit)
        level = level + unit * move
        if not move.any():
            break
    return float(_trial(null, level, level)[2])


def _best_move(null: _Null, held: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """In units of ``unit``; 0 if ``held`` is as good as the best level."""
    deviance = abs(float(_trial(null, held, held)[2]))
    scale = np.sqrt(deviance / np.count_nonzero(null.weights)) if null.family.has_scale else 1.0

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope, _ = jax.device_get(_trial(null, held, held + unit * scale * move))
        if not np.isfinite(loss + slope.sum()):
            return np.inf, np.zeros_like(slope)
        return loss / scale**2, slope * unit / scale

    if not scale > 0:
        return np.zeros_like(held)
    with np.errstate(all="ignore"):
        found = scipy.optimize.minimize(
            objective, np.zeros_like(held), method="BFGS", jac=True, tol=TOLERANCE
        )
    return found.x * scale
