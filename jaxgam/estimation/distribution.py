"""A family's one-row functions over many rows, compiled once for a few sizes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.families.base import Family, Params, by_row
from jaxgam.families.resistant import Robust, base_of
from jaxgam.families.saturation import best_predictor
from jaxgam.formula.study import Rows
from jaxgam.linalg.inversion import invert, invert_formula
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import FEW_SCATTERS, quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_rows

FEW_QUANTILES = 16  # each is a search, so that padding costs more than another program


@partial(quick_jit, effort=FEW_SCATTERS, static="function")
def _mapped(
    function: Callable[..., Any], family: Family, params: Params, shared: Any, rows: Any
) -> Array:
    return jax.vmap(lambda *row: function(family, params, shared, *row))(*rows)


def _over_rows(
    function: Any, family: Family, params: Any, shared: Any, eta: np.ndarray, *rest: Any
) -> np.ndarray:
    count = eta.shape[1]
    size = FEW_QUANTILES if function is _quantile and count <= FEW_QUANTILES else padded_rows(count)
    rows = [eta[0] if len(eta) == 1 else eta.T, *rest]
    rows = [
        pad_rows(one if count else np.zeros((1, *one.shape[1:]), one.dtype), size) for one in rows
    ]
    with double_precision():
        return np.array(_mapped(function, family, params, shared, rows), float)[:count]


def _mean(family: Family, params: Params, _: None, eta: Array) -> Array:
    return family.mean(eta, **params)


def _own_mean(family: Family, params: None, _: None, eta: Array, theta: Array) -> Array:
    return family.mean(eta, **family.unflatten(theta))


def _density(
    family: Family, params: Params, scale: Array, eta: Array, y: Array, weight: Array
) -> Array:
    return family.density(y, eta, weight, scale, **params)


def _deviance(
    family: Family, params: Params, _: None, eta: Array, y: Array, weight: Array
) -> Array:
    own = family.row_params(params, weight)
    shortfall = family.saturated(y, **own) - family.loglik(y, eta, **own)
    return 2 * family.repeats(weight, weight) * shortfall


def _searched_deviance(
    family: Family, params: Params, _: None, eta: Array, y: Array, weight: Array
) -> Array:
    """Any other predictor stays at its estimate, as a scale does in a Gaussian deviance."""

    def with_first(first: Array) -> Array:
        return eta.at[0].set(first) if eta.ndim else first

    def loglik(first: Array) -> Array:
        return family.loglik(y, with_first(first), **params)

    def mean(first: Array) -> Array:
        return jnp.ravel(family.mean(with_first(first), **params))[0]

    fitted = jnp.ravel(eta)[0]
    best, falls = best_predictor(loglik, fitted), jax.jacfwd(mean)(fitted) < 0
    direction = jnp.where(falls, fitted - best, best - fitted)
    return jnp.stack([direction, 2 * weight * (loglik(best) - loglik(fitted))])


def _variance(family: Family, params: Params, _: None, eta: Array) -> Array:
    return family.variance(eta, **params)


def _score(family: Family, params: Params, _: None, eta: Array, y: Array, weight: Array) -> Array:
    own, repeats = family.row_params(params, weight), family.repeats(weight, weight)
    slope, bend = (of(family.loglik, 1)(y, eta, **own) for of in (jax.grad, jax.hessian))
    return repeats * jnp.stack([jnp.atleast_1d(slope), -jnp.diag(jnp.atleast_2d(bend))])


def _cdf(
    family: Family, params: Params, scale: Array, eta: Array, y: Array, weight: Array
) -> Array:
    return family.cdf(y, eta, weight, scale, **params)


class Quantiles(NamedTuple):
    """The quantiles to find. Each field has the rows first, but ``eta`` and ``spread`` last."""

    eta: Any  # (K, n)
    theta: Any  # the flat parameters
    scale: Any
    weight: Any
    level: Any
    spread: Any  # (K, n): the standard deviation of a normal effect on each predictor


class Mixture(NamedTuple):
    """Each row's rule for integrating over those effects, in standard deviations."""

    nodes: Any  # (n, count, K)
    chances: Any


def _quantile(family: Family, censored: Array, _: None, *fields: Array) -> Array:
    row, rule = Quantiles(*fields[: len(Quantiles._fields)]), fields[len(Quantiles._fields) :]
    params, is_users = family.unflatten(row.theta), base_of(family).is_users
    unit = row.weight if family.discrete else 1  # the search is over whole counts

    def cdf(y: Array, eta: Array) -> Array:
        return family.cdf(y / unit, eta, row.weight, row.scale, **params)

    def inverse(cdf: Callable[[Array], Array], level: Array, eta: Array) -> Array:
        if is_users:
            return invert_formula(cdf, level, jnp.atleast_1d(eta), censored)
        return invert(cdf, level, family.discrete)

    if not rule:
        return inverse(partial(cdf, eta=row.eta), row.level, row.eta) / unit
    mixture = Mixture(*rule)
    etas = row.eta + (mixture.nodes * row.spread).reshape(-1, *row.eta.shape)
    if is_users:  # its cdf may be NaN outside the support: 0 below the median, and 1 above
        half = jnp.full_like(row.level, 0.5)
        medians = jax.vmap(lambda eta: inverse(partial(cdf, eta=eta), half, eta))(etas)

    def mixed_cdf(y: Array) -> Array:
        chances = jax.vmap(cdf, (None, 0))(y, etas)
        if is_users:
            chances = jnp.where(jnp.isnan(chances), y > medians, chances)
        return mixture.chances @ chances

    return inverse(mixed_cdf, row.level, row.eta) / unit


def _prepared(
    family: Family, params: Params, eta: Array, y: Array, weights: Array
) -> tuple[Any, Any]:
    data, theta = family.prepare(y, weights), family.flatten(params, eta.dtype)
    return family.refresh(data._replace(precision=weights), eta, theta), theta


@quick_jit
def _joint_scores(family: Family, params: Params, eta: Array, y: Array, weights: Array) -> Any:
    data, theta = _prepared(family, params, eta, y, weights)
    expansion = family.expand(data, eta, theta, held=True)
    return expansion.score, expansion.own_weights


@quick_jit
def _damping(family: Robust, params: Params, eta: Array, y: Array, weights: Array) -> Any:
    return family.damping(_prepared(family, params, eta, y, weights)[0], eta, params)


def _draw(
    family: Family,
    _: None,
    __: None,
    eta: Array,
    theta: Array,
    scale: Array,
    weight: Array,
    seed: Array,
    index: Array,
) -> Array:
    key = jax.random.fold_in(jax.random.key(seed), index)
    return family.sample(key, eta, weight, scale, **family.unflatten(theta))


def _for_each(theta: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The members' flat parameters, repeated for each row of predictors (K, n, members)."""
    repeated = np.broadcast_to(theta, (*eta.shape[1:], theta.shape[1]))
    return repeated.reshape(eta[0].size, theta.shape[1])


def _members_last(values: np.ndarray, eta: np.ndarray) -> np.ndarray:
    return np.moveaxis(values.reshape(*eta.shape[1:], *values.shape[1:]), 1, -1)


def means(family: Family, params: Params, eta: np.ndarray) -> np.ndarray:
    """The response scale at predictors of shape (K, n)."""
    return _over_rows(_mean, family, params, None, eta)


def on_scale(family: Family, theta: np.ndarray, eta: np.ndarray, type: str) -> np.ndarray:
    """Predictors of shape (K, n, members) on one scale, rows first and members last.

    ``theta`` holds the flat parameters: one row for all the members, or one for each.
    """
    flat = eta.reshape(len(eta), -1)
    if type == "link":
        return _members_last(by_row(flat), eta)
    return _members_last(
        _over_rows(_own_mean, family, None, None, flat, _for_each(theta, eta)), eta
    )


def log_densities(
    family: Family,
    params: Params,
    scale: float,
    eta: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    return _over_rows(_density, family, params, scale, eta, y, weights)


def deviances(
    family: Family, params: Params, eta: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return _over_rows(_deviance, family, params, None, eta, y, weights)


def searched_deviances(
    family: Family, params: Params, eta: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The direction in which each row's mean would best move, and its deviance: (2, n).

    A search finds each row's greatest log-likelihood, for a family with no formula for it.
    """
    return _over_rows(_searched_deviance, family, params, None, eta, y, weights).T


def variances(family: Family, params: Params, eta: np.ndarray) -> np.ndarray:
    return _over_rows(_variance, family, params, None, eta)


def chances(
    family: Family,
    params: Params,
    scale: float,
    eta: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The chance of a response up to y, in each row."""
    return _over_rows(_cdf, family, params, scale, eta, y, weights)


def quantiles(
    family: Family, rows: Quantiles, mixture: Mixture | None, censored: bool
) -> np.ndarray:
    """Without a ``mixture`` the spreads are ignored. Only a ``censored`` response may never end."""
    fields = *rows[:-1], rows.spread.T, *(mixture or ())
    return _over_rows(_quantile, family, np.asarray(censored), None, *fields)


def loss(family: Family, params: Params, eta: Array, y: Array, weight: Array) -> Array:
    """One row's deviance, or −2 × its log-likelihood where fitted parameters would move that."""
    if family.report(params):
        return -2 * _density(base_of(family), params, jnp.ones_like(weight), eta, y, weight)
    return _deviance(family, params, None, eta, y, weight)


def scores(
    family: Family, params: Params, eta: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The score and each predictor's own observed weight, of shape (2, K, n)."""
    if family.refreshes or not (family.rowwise or family.serial):
        with double_precision():
            return np.array(_joint_scores(family, params, eta, y, weights))
    return _over_rows(_score, family, params, None, eta, y, weights).transpose(1, 2, 0)


def damping(
    family: Robust, params: Params, eta: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> Any:
    """Each row's robustness weight, and the robust dispersion."""
    with double_precision():
        return jax.device_get(_damping(family, params, eta, y, weights))


def draws(
    family: Family, theta: np.ndarray, scale: Any, eta: np.ndarray, weights: Any, seed: Any
) -> np.ndarray:
    """One random response for each row and member; shapes are as in `on_scale`.

    The members may have a scale each. With a seed each, a member's draws depend on that alone.
    """
    cells = eta.shape[1:]
    index = np.arange(eta[0].size).reshape(cells) // (cells[1] if np.ndim(seed) else 1)
    scale, weights, seed = np.asarray(scale, float), np.asarray(weights, float), np.int64(seed)
    each = scale, weights[..., None], seed, index.astype(np.uint32)
    rows = [np.broadcast_to(one, cells).ravel() for one in each]
    flat = eta.reshape(len(eta), -1), _for_each(theta, eta)
    return _members_last(_over_rows(_draw, family, None, None, *flat, *rows), eta)


def responses(
    family: Family, theta: np.ndarray, scale: float, eta: np.ndarray, like: Rows, seeds: np.ndarray
) -> np.ndarray:
    """For each seed, and its predictors (K, n), responses that could take the place of y."""
    drawn = draws(family, theta[None], scale, np.moveaxis(eta, 0, -1), like.weights, seeds)
    if drawn.shape[:-1] != like.y.shape:
        raise ValueError(
            f"sample= draws a response of shape {drawn.shape[1:-1]}, but a row of y has shape "
            f"{like.y.shape[1:]}. Make it return the whole row, with any censoring. Or do without "
            "draws: give cdf= for quantile residuals, and bootstrap with kind='cases'."
        )
    return np.moveaxis(drawn, -1, 0)
