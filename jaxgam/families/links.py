"""Link functions, each given by its inverse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxgam.linalg.logarithm import log1p
from jaxgam.runtime.keys import Unkeyed

Function = Callable[[Array], Array]


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``, whose derivatives of every order cost one exponential."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda tangent, _, x: lax.logistic(x) * tangent)


@dataclass(frozen=True)
class Link:
    """A link function, given by its inverse ``mean = inverse(eta)`` in `jax.numpy`.

    The rest is optional. ``link`` gives the starting value, which is otherwise found
    numerically. ``log_mean`` and ``log_complement`` are ``log(mean)`` and
    ``log(1 − mean)``, for links that can do better than take the logarithm.
    """

    inverse: Function
    link: Function | None = None
    name: str = "custom"
    log_mean: Function | None = None
    log_complement: Function | None = None

    @property
    def built_in_name(self) -> str | None:
        """The name, if that alone says which link it is."""
        return self.name if self in LINKS.values() else None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.built_in_name:
            return as_link, (self.name,)
        return type(self), tuple(vars(self).values())

    def log(self, eta: Array) -> Array:
        """``log(mean)``."""
        return self.log_mean(eta) if self.log_mean else jnp.log(self.inverse(eta))

    def log1m(self, eta: Array) -> Array:
        """``log(1 − mean)``."""
        return self.log_complement(eta) if self.log_complement else jnp.log1p(-self.inverse(eta))

    def __call__(self, mean: Array) -> Array:
        """The predictor that gives one mean."""
        if self.link:
            return self.link(mean)
        grid = jnp.sinh(jnp.linspace(-20, 20, 4000, dtype=mean.dtype))
        return grid[jnp.nanargmin(jnp.abs(jax.vmap(self.inverse)(grid) - mean))]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class CapturedLink(Link):
    """A user's link, with its functions as they were at a fit."""

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str | None, Unkeyed]]:
        # A built-in link's name says that fits can separate. Any other name is only a label.
        functions = self.inverse, self.link, self.log_mean, self.log_complement
        return functions, (self.name if self.name in LINKS else None, Unkeyed(self.name))

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, Unkeyed], functions: Any) -> "CapturedLink":
        inverse, link, log_mean, log_complement = functions
        return cls(inverse, link, names[1].value, log_mean, log_complement)


def _cloglog_log_mean(eta: Array) -> Array:
    # The inputs are clipped, because masking an overflowed output leaves NaN derivatives.
    return jnp.where(eta < -30, eta, jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(eta, -31, 4)))))


def _positive(eta: Array) -> Array:
    return jnp.where(eta > 0, eta, jnp.nan)


LINKS = {
    link.name: link
    for link in (
        Link(lambda eta: eta, lambda mean: mean, "identity"),
        Link(jnp.exp, jnp.log, "log", lambda eta: eta),
        Link(lambda eta: 1 / eta, lambda mean: 1 / mean, "inverse"),
        Link(lax.rsqrt, lambda mean: mean**-2, "inverse_squared"),
        Link(lambda eta: _positive(eta) ** 2, jnp.sqrt, "sqrt"),
        Link(
            lax.logistic,
            special.logit,
            "logit",
            lambda eta: eta - softplus(eta),
            lambda eta: -softplus(eta),
        ),
        Link(
            special.ndtr,
            special.ndtri,
            "probit",
            special.log_ndtr,
            lambda eta: special.log_ndtr(-eta),
        ),
        Link(
            lambda eta: -jnp.expm1(-jnp.exp(eta)),
            lambda mean: jnp.log(-jnp.log1p(-mean)),
            "cloglog",
            _cloglog_log_mean,
            lambda eta: -jnp.exp(eta),
        ),
        Link(
            lambda eta: 0.5 + jnp.arctan(eta) / jnp.pi,
            lambda mean: jnp.tan(jnp.pi * (mean - 0.5)),
            "cauchit",
        ),
    )
}


LinkLike = str | Link | Function


def as_link(link: str | Link | Function) -> Link:
    """A `Link` from its name, itself, or an inverse link function."""
    if isinstance(link, Link):
        return link
    if callable(link):
        return Link(link)
    if link not in LINKS:
        raise ValueError(f"Unknown link {link!r}. Use one of {', '.join(LINKS)}, or a Link.")
    return LINKS[link]
