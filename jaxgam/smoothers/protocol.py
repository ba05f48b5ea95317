"""What backfitting asks of a smoother."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not of its data."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can pass through its transformations."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


class Trial(NamedTuple):
    """What one smoothing parameter does to the response z: enough to compare it."""

    trace: Array
    product: Array  # Σ w z f
    square: Array  # Σ w f²


class Smoother(ABC):
    """One term of an additive model, tied to the rows of its covariates.

    A term is always linear in its `size` coefficients, even when the smoother is not
    linear in the response. The first `n_lines` coefficients belong to functions that the
    smoother reproduces exactly: the constant first, then perhaps x. Modified backfitting
    fits those of all the terms in one projection.

    `prepare` does the work that depends on the weights, once; `smooth` is then called on
    every sweep. A subclass is a pytree, so that like terms stack and compile as one.
    """

    linear: ClassVar[bool] = True  # `smooth` is linear in the response
    penalized: ClassVar[bool] = False  # it minimises Σ w (z − f)² + lam × a quadratic form
    n_lines: int

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def evaluate(self, coef: Array) -> Array:
        """The term at each row."""

    @abstractmethod
    def prepare(self, weights: Array, lam: Array) -> Any:
        """Whatever `smooth` needs of the weights and the vector of smoothing parameters."""

    @abstractmethod
    def smooth(self, factor: Any, weighted: Array) -> Array:
        """The coefficients of the smooth of z, given ``weighted = weights × z``."""

    @abstractmethod
    def trace(self, factor: Any, weighted: Array) -> Array:
        """The trace of the smoother matrix. Only a nonlinear smoother looks at z."""

    def rough(self, coef: Array) -> Array:
        """The part of the term that its own smooth replaces: by default, all but the lines."""
        return jnp.where(jnp.arange(self.size) < self.n_lines, 0, coef)

    def line(self, coef: Array) -> Array:
        """All the coefficients of a function, from those of its first few lines."""
        return jnp.pad(coef, (0, self.size - len(coef)))

    def update(self, factor: Any, weights: Array, residual: Array, coef: Array) -> Array:
        """The change in ``coef`` from smoothing its partial residual: equation (7)."""
        rough = self.rough(coef)
        return self.smooth(factor, residual + weights * self.evaluate(rough)) - rough

    def whiten(self, factor: Any, weights: Array, change: Array) -> Array:
        """A change in ``coef``, scaled so that its squared length is in units of deviance."""
        return change * jnp.sqrt(jnp.sum(weights) / self.size)

    def roughness(self, lam: Array, coef: Array) -> Array:
        """The penalty, or any lower bound on it."""
        return jnp.zeros((), coef.dtype)

    def bounds(self, weights: Array) -> tuple[Array, Array]:
        """The range of ``log lam`` to search. A larger lam must mean a smoother fit."""
        return jnp.zeros((), weights.dtype), jnp.zeros((), weights.dtype)

    def trials(self, weights: Array, weighted: Array, lam: Array) -> Callable[[Array], Trial]:
        """The `Trial` as a function of ``log lam[0]``; any other entries keep their ratios."""

        def trial(log_lam: Array) -> Trial:
            factor = self.prepare(weights, lam / lam[0] * jnp.exp(log_lam))
            fitted = self.evaluate(self.smooth(factor, weighted))
            return Trial(self.trace(factor, weighted), weighted @ fitted, weights @ fitted**2)

        return trial
