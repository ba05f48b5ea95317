"""Logarithms in plain arithmetic, for the long runs that repay compiling them.

On a CPU, XLA takes a float64 logarithm by calling the C library for one number at a time, which
also keeps the rest of that loop from being vectorised. These agree with it to two last digits.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.runtime.devices import cpu_plan
from jaxgam.runtime.programs import long_run

_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1, 0.5**0.5, 2.0**52]).view(np.uint64)
_FRACTION = np.uint64(2**52 - 1)
_TERMS = 11  # of the series for artanh, at up to 0.172


def _split(x: Array) -> tuple[Array, Array]:
    """e and m, with ``x = 2^e m`` and m between √½ and √2."""
    bits = lax.bitcast_convert_type(x, np.uint64) + (_ONE - _ROOT_HALF)
    biased = lax.bitcast_convert_type(bits >> 52 | _TWO_TO_52, np.float64)
    mantissa = lax.bitcast_convert_type((bits & _FRACTION) + _ROOT_HALF, np.float64)
    return biased - (2.0**52 + 1023), mantissa


def _assemble(x: Array, exponent: Array, excess: Array) -> Array:
    """``log x``, where ``x = 2^exponent (1 + excess)``."""
    ratio = excess / (2 + excess)
    square, series = ratio * ratio, jnp.full_like(x, 2 / (2 * _TERMS - 1))
    for power in range(2 * _TERMS - 3, 0, -2):
        series = series * square + 2 / power
    # It is added, since to choose between it and the series would be a branch.
    special = jnp.where(x > 0, jnp.where(x < np.inf, 0, x), jnp.where(x == 0, -np.inf, np.nan))
    return exponent * math.log(2) + ratio * series + special


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    exponent, mantissa = _split(x)
    return _assemble(x, exponent, mantissa - 1)


@jax.custom_jvp
@jax.jit
def _log1p(x: Array) -> Array:
    exponent, mantissa = _split(1 + x)
    return _assemble(1 + x, exponent, lax.select(exponent == 0, x, mantissa - 1))


_log.defjvps(lambda tangent, _, x: tangent / x)
_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _repays(x: Array) -> bool:
    return long_run.value and jnp.result_type(x) == np.float64 and cpu_plan()


def log(x: Array) -> Array:
    return _log(x) if _repays(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    return _log1p(x) if _repays(x) else jnp.log1p(x)
