"""Writing small algebra once, for NumPy's arrays and for JAX's.

One fit's p × p matrices take NumPy a millisecond, and XLA a second to compile for. A batch's
need `jax.vmap`. So such a function works in the library of the arrays that it is given.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special as jax_special
from scipy import special as scipy_special

Value = TypeVar("Value")


def namespace(*arrays: Any) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(one, jax.Array) for one in arrays) else np


def special(xp: ModuleType) -> ModuleType:
    """The special functions that go with a `namespace`."""
    return scipy_special if xp is np else jax_special


def repeat(xp: ModuleType, count: int, step: Callable[[Value], Value], value: Value) -> Value:
    """``step`` applied so many times."""
    if xp is not np:
        return lax.fori_loop(0, count, lambda _, value: step(value), value)
    for _ in range(count):
        value = step(value)
    return value


def zeros_like_result(function: Callable[..., Value], *arguments: Any) -> Value:
    """In JAX, without running the function."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), shapes)


def replaced_if(condition: Any, value: Value, make: Callable[[], Value]) -> Value:
    """``make()`` if the condition holds, and otherwise ``value``."""
    if namespace(condition) is not np:
        return lax.cond(condition, make, lambda: value)
    return make() if condition else value
