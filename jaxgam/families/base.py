"""A family is a log-likelihood; scores and weights come from differentiating it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.families.functions import Captured, UserFunction, wrap
from jaxgam.families.links import CapturedLink
from jaxgam.runtime.devices import row_at
from jaxgam.runtime.keys import Unkeyed

Params = dict[str, Any]


class Data(NamedTuple):
    """What a likelihood needs of the observations, prepared once before the loop."""

    y: Array  # (n,) or (n, columns)
    weights: Array  # (n,)
    saturated: Array  # (n,): each row's largest possible log-likelihood, or 0
    extra: Any = None  # a family's own, such as risk sets
    precision: Any = None  # the weights before resampling multiplied them
    first_live: Any = None  # the row that `valid` copies, where it is known already

    @property
    def counts(self) -> Array:
        """How often resampling drew each row."""
        return self.weights / jnp.where(self.precision > 0, self.precision, 1)

    def valid(self, eta: Array) -> Array:
        """Predictors (K, n) in which the rows of weight 0 have those of the first other row.

        They have its response too, so they are in the support whenever it is.
        """
        live = self.weights > 0
        first = jnp.argmax(live) if self.first_live is None else self.first_live
        return jnp.where(live, eta, lax.stop_gradient(row_at(eta.T, first))[:, None])


class Expansion(NamedTuple):
    """The log-likelihood to second order, in K predictors and r parameters.

    The score is ``w (z − eta)``. The working response z is never formed, since it blows
    up as a weight goes to zero.
    """

    loss: Array  # (n,): each row's deviance, or −2 × its log-likelihood
    score: Array  # (K, n)
    weights: Array  # (K, K, n): minus the second derivatives
    param_score: Array  # (r,)
    cross: Array  # (r, K, n)
    param_weights: Array  # (r, r)

    @property
    def own_weights(self) -> Array:
        """Each predictor's own weights, of shape (K, n)."""
        return jnp.stack([self.weights[k, k] for k in range(len(self.score))])


class Family:
    """A family made from the log-likelihood of one observation, written in `jax.numpy`.

    Args:
        loglik: ``loglik(y, eta, **params)``, a scalar. ``eta`` is a scalar, or a vector
            with one entry for each formula.
        params: starting values, by name, of parameters to estimate. They are
            unconstrained, so pass the logarithm of one that must be positive.
        mean: ``mean(eta, **params)``, the response scale. By default it is ``eta``.
        sample: ``sample(key, eta, **params)`` draws one response, for prediction
            intervals, quantile residuals and the parametric bootstrap.
        start: the predictor to start from, or ``start(y)`` to compute it; ``params`` then
            start as given. With the default, a plain 0, both start from the best constant
            model that a search finds. To start at zero, give ``[0]``.
        information: ``"observed"``, or ``"expected"``, which replaces y by its mean in
            the second derivative. That is exact for an exponential family.
        name: shown in summaries.
        cdf: ``cdf(y, eta, **params)``, the chance of a response up to the number y, for exact
            quantiles and quantile residuals.

    A fit keeps these functions as they were when it was made, whatever they close over.

    Example:
        >>> Family(lambda y, eta: y * eta - jnp.exp(eta), mean=jnp.exp)
    """

    # A built-in family sets these, and overrides methods below. `params` and `constants`
    # are the pytree's leaves; any other attribute must be hashable.
    name = "custom"
    params: Params
    constants: Params
    predictors: int | None = None  # how many formulas it takes; None for any number
    has_scale = False  # the loss is an unscaled deviance, and a dispersion is estimated
    has_dispersion = False  # one of `params` is a dispersion, which a row's weight divides
    concave = False  # the observed information is never negative
    rowwise = True  # the log-likelihood is a sum over rows
    serial = False  # it is a sum over their innovations instead, once it is taken `along` a series
    information: str | None = None  # None lets the fit choose
    has_expected = False
    has_deviance = False  # `saturated` is known
    has_intercept = True  # False where a constant in the predictor changes nothing
    repeats_formula = False  # given one formula, every predictor gets its terms
    takes_strata = False  # the last column of y is each row's stratum
    matched = False  # the strata, not the rows, are the independent units
    refreshes = False  # `refresh` is needed before the loss can be evaluated
    has_likelihood = True
    # Parameters that are the log of a size with no upper end. The likelihood is far nearer to
    # quadratic in the size's inverse.
    unbounded: tuple[str, ...] = ()
    variance_power = 0  # of the mean, in the variance of a family that has a scale
    discrete = False
    binary = False  # a user's likelihood, whose response turned out to be 0 or 1
    levels: tuple[str, ...] = ()  # the categories of the response, if it has any
    seeks_start = False  # a user's likelihood, whose start is still to be found
    # The user's functions: each a `UserFunction`, until a fit makes it `Captured`.
    _loglik: Any = None
    _mean: Any = None
    _sample: Any = None
    _start: Any = None
    _cdf: Any = None
    # Attributes that no compiled code reads, so that families which differ in them share programs.
    _unkeyed: tuple[str, ...] = ("name", "levels", "keys")
    _fingerprint: str | None = None  # of a subclass's methods, once a fit has captured them

    def __init__(
        self,
        loglik: Callable[..., Any],
        *,
        params: Mapping[str, Any] | None = None,
        mean: Callable[..., Any] | None = None,
        sample: Callable[..., Any] | None = None,
        start: Any = 0.0,
        information: str = "observed",
        name: str = "custom",
        cdf: Callable[..., Any] | None = None,
    ) -> None:
        if information not in ("observed", "expected"):
            raise ValueError(f"information must be 'observed' or 'expected', not {information!r}.")
        if information == "expected" and mean is None:
            raise ValueError("information='expected' needs mean=, the mean of y given eta.")
        self._loglik = UserFunction(loglik)
        self._mean, self._sample, self._cdf = wrap(mean), wrap(sample), wrap(cdf)
        self._start = wrap(start) if callable(start) else None
        self.seeks_start = start is None or (isinstance(start, int | float) and start == 0)
        self.params = {key: floats(value) for key, value in (params or {}).items()}
        self.constants = {"start": floats(0.0 if start is None or callable(start) else start)}
        self.information, self.has_expected = information, information == "expected"
        self.name = name

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __repr__(self) -> str:
        return f"<{self.describe()}>"

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def is_users(self) -> bool:
        """Whether the likelihood is a function of the user's, of which nothing is known."""
        return self._loglik is not None

    @property
    def has_cdf(self) -> bool:
        return self._cdf is not None or type(self).cdf is not Family.cdf

    @property
    def separable(self) -> bool:
        """Whether some responses are fitted best by an infinite predictor, on a log-like scale."""
        return self.binary

    @property
    def canonical(self) -> bool:
        """Whether the observed information is the expected."""
        return False

    @property
    def quadratic(self) -> bool:
        """Whether the working weights are the prior weights, and so never change."""
        return False

    @property
    def needs_precision(self) -> bool:
        """Whether a row of weight 2 differs from that row drawn twice, inside the loop."""
        return self.refreshes or self.has_dispersion

    @property
    def estimates_scale(self) -> bool:
        """Whether tests are t and F, not normal and χ²."""
        return self.has_scale

    # One observation.

    def row_params(self, params: Params, precision: Array | None) -> Params:
        """The parameters of the distribution of a row with this weight."""
        return params

    def repeats(self, weights: Array, precision: Array) -> Array:
        """What a row's log-likelihood, at its `row_params`, is multiplied by."""
        return weights

    def loglik(self, y: Array, eta: Array, **params: Array) -> Array:
        """The log-likelihood, less anything that is free of eta and the parameters."""
        return self._loglik(y, eta, **params)

    def saturated(self, y: Array, **params: Array) -> Array:
        """The largest value of `loglik` over eta; 0 where that is not known."""
        return jnp.zeros(())

    def density(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        """The whole weighted log-likelihood, constants included."""
        return weight * self.loglik(y, eta, **params)

    def mean(self, eta: Array, **params: Array) -> Array:
        """The response scale."""
        return self._mean(eta, **params) if self._mean else eta

    def sample(self, key: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        """One random response."""
        if self._sample is None:
            raise ValueError(
                f"The {self.name} family cannot draw responses, which this needs. For a "
                "likelihood of your own, give jg.Family(..., sample=). A confidence interval "
                "or a bootstrap of cases needs no draws."
            )
        return self._sample(key, eta, **params)

    def cdf(self, y: Array, eta: Array, weight: Array, scale: Array, **params: Array) -> Array:
        """The chance of a response up to y. It is asked only of a family that `has_cdf`."""
        shape = self._cdf.shapes[0]
        return self._cdf(jnp.broadcast_to(y, shape), eta, **params).reshape(())

    def expected_weights(self, eta: Array, **params: Array) -> Array:
        """The expected information about eta."""
        return -jax.hessian(self.loglik, 1)(self.mean(eta, **params), eta, **params)

    def variance(self, eta: Array, **params: Array) -> Array:
        """That of a response of weight 1, for φ = 1. By default, an exponential family's."""
        slope = jax.grad(lambda eta: self.mean(eta, **params))(eta)
        return slope**2 / self.expected_weights(eta, **params)

    # All the observations.

    def start(self, y: Array, weights: Array) -> tuple[Any, Params]:
        """A constant predictor and parameters to start from."""
        if self._start is None:
            return self.constants["start"], self.params
        return self._start(jnp.resize(y, self._start.shapes[0])), self.params  # without padding

    def prepare(self, y: Array, weights: Array) -> Data:
        """The loop's view of the observations."""
        # A family with parameters is fitted by its likelihood: its deviance moves with them.
        saturated = jnp.zeros_like(weights) if self.params else jax.vmap(self.saturated)(y)
        return Data(y, weights, saturated.astype(weights.dtype))

    def deviance_excess(self, scale: Array) -> Array | float:
        """By what share a row's expected deviance exceeds φ, if its weight is 1."""
        return 0.0

    def along(self, data: Data, series: Any) -> Data:
        """The data, with the order of its rows if the family is serial."""
        return data

    def refresh(self, data: Data, eta: Array, theta: Array) -> Data:
        """The data, with whatever is estimated anew for each iteration and held within it."""
        return data

    def loss(self, data: Data, eta: Array, params: Params) -> Array:
        """Each row's deviance, or −2 × its log-likelihood."""
        eta = data.valid(eta)
        rows = self.over_rows(self.loglik, data, params, by_row(eta)).astype(eta.dtype)
        return 2 * self.repeats(data.weights, data.precision) * (data.saturated - rows)

    def over_rows(
        self, function: Callable[..., Array], data: Data, params: Params, *columns: Array
    ) -> Array:
        """``function(y, *columns, **params)`` for each row, at that row's own parameters."""

        def row(y: Array, precision: Array | None, *values: Array) -> Array:
            return function(y, *values, **self.row_params(params, precision))

        return jax.vmap(row)(data.y, data.precision, *columns)

    def deviances(self, data: Data, eta: Array, params: Params) -> Array:
        """Each row's deviance, with the parameters held at their estimates."""
        if params:
            saturated = self.over_rows(self.saturated, data, params)
            data = data._replace(saturated=saturated.astype(eta.dtype))
        return self.loss(data, eta, params)

    def expand(
        self, data: Data, eta: Array, theta: Array, expected: bool = False, held: bool = False
    ) -> Expansion:
        """The score and weights at ``eta``, of shape (K, n), and the flat parameters.

        Parameters that are ``held`` are not differentiated, and a step leaves them where they are.
        """

        def half_loss(eta: Array, moving: Array) -> tuple[Array, Array]:
            rows = self.loss(data, eta, self.unflatten(theta if held else moving))
            return jnp.sum(rows) / 2, rows

        gradient = jax.grad(half_loss, (0, 1), has_aux=True)
        (slope, param_slope), curvature, loss = jax.linearize(gradient, eta, theta, has_aux=True)
        # Rows are independent, so one direction gives a second derivative for each row.
        weights = jnp.stack(
            [
                curvature(jnp.broadcast_to(unit[:, None], eta.shape), jnp.zeros_like(theta))[0]
                for unit in np.eye(len(eta), dtype=eta.dtype)
            ]
        )
        units = jnp.eye(theta.size, dtype=theta.dtype)
        cross, param_weights = jnp.zeros((theta.size, *eta.shape), eta.dtype), units
        if theta.size and not held:
            cross, param_weights = jax.vmap(curvature, (None, 0))(jnp.zeros_like(eta), units)
        if expected:
            params = self.unflatten(theta)
            safe = data.valid(eta)
            rows = jax.vmap(lambda one: self.expected_weights(one, **params))(by_row(safe))
            weights = data.weights * rows.reshape(-1, len(eta), len(eta)).transpose(1, 2, 0)
        return Expansion(loss, -slope, weights, -param_slope, cross, param_weights)

    def curvature(self, data: Data, eta: Array, columns: Array) -> Array:
        """The information about the columns' coefficients, where rows are not `rowwise`."""
        product = jax.linearize(
            jax.grad(lambda eta: jnp.sum(self.loss(data, eta[None], {}))), eta[0]
        )[1]
        return columns.T @ jax.vmap(product, 1, 1)(columns) / 2

    def flatten(self, params: Params, dtype: Any) -> Array:
        """The parameters as one vector."""
        parts = [jnp.ravel(params[name]).astype(dtype) for name in sorted(self.params)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)

    def unflatten(self, theta: Any) -> Params:
        """The inverse of `flatten`."""
        params, offset = {}, 0
        for name in sorted(self.params):
            size, shape = np.size(self.params[name]), np.shape(self.params[name])
            params[name] = theta[offset : offset + size].reshape(shape)
            offset += size
        return params

    # On the host, in NumPy.

    def adapt(
        self, y: np.ndarray, weights: np.ndarray, levels: tuple[str, ...], label: str
    ) -> tuple["Family", np.ndarray, np.ndarray]:
        """Check a response, and return the family, response and weights to fit.

        A categorical response arrives as codes into ``levels``.
        """
        binary = y.ndim == 1 and bool(np.all((y == 0) | (y == 1)))
        return self.replace(levels=levels, binary=binary), y, weights

    def suffixes(self, count: int) -> list[str]:
        """What marks the terms and coefficients of each predictor."""
        return [f"@{k}" if k else "" for k in range(count)]

    def shifted(self, params: Params, shift: Array | float) -> Params:
        """The parameters that give the same fit once ``shift`` is added to the predictor.

        It is asked only of a family that has no intercept.
        """
        return params

    def report(self, params: Params) -> Params:
        """The parameters on the scale that people quote."""
        return params

    def describe(self) -> str:
        """The family, for a summary."""
        return self.name


def floats(value: Any) -> Any:
    """A number or a list as a float array; a JAX array, perhaps traced, as it is."""
    return value if isinstance(value, jax.Array) else np.asarray(value, float)


def by_row(eta: Any) -> Any:
    """Predictors of shape (K, n) as (n, K), or as (n,) when there is only one."""
    return eta[0] if len(eta) == 1 else eta.T


def weighted_mean(values: Array, weights: Array) -> Array:
    return jnp.sum(weights * values) / jnp.sum(weights)


class OutsideSupport(ValueError):
    """A response has values that its family cannot fit. In a batch, that ends one member."""


def require(valid: np.ndarray, y: np.ndarray, label: str, family: str, need: str) -> None:
    """Refuse a response that is not valid in every row."""
    if not np.all(valid):
        row = int(np.argmin(valid))
        raise OutsideSupport(
            f"The response {label!r} has the value {y[row]} (row {row} of those fitted), but the "
            f"{family} family needs {need}. Correct the data, or choose another family."
        )


def require_numbers(y: np.ndarray, levels: tuple[str, ...], label: str, family: str) -> None:
    """Refuse a response that is not one column of numbers."""
    if levels:
        raise ValueError(
            f"The response {label!r} holds text or categories, such as {levels[0]!r}, but the "
            f"{family} family needs numbers. Convert it, or use family='binomial', 'ordinal' "
            "or 'multinomial'."
        )
    if y.ndim > 1:
        raise ValueError(
            f"The response {label!r} has {y.shape[1]} columns, but the {family} family takes one."
        )


def _register(cls: type[Family]) -> None:
    def holds_arrays(name: str, value: Any) -> bool:
        return name in ("params", "constants") or isinstance(value, Captured | CapturedLink)

    def flatten(family: Family) -> tuple[tuple[Params], tuple]:
        arrays, settings, labels = {}, {}, {}
        for name, value in vars(family).items():
            if holds_arrays(name, value):
                arrays[name] = value
            elif name in family._unkeyed:
                labels[name] = value
            else:
                settings[name] = value
        return (arrays,), (tuple(sorted(settings.items())), Unkeyed(labels))

    def unflatten(static: tuple, children: tuple[Params]) -> Family:
        family, (settings, labels) = object.__new__(cls), static
        vars(family).update(settings, **labels.value, **children[0])
        return family

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


_register(Family)
