"""Checking a user's likelihood before it is compiled."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgam.errors import warn
from jaxgam.families.base import Family, UserFunction

_HOW = (
    "Write it as loglik(y, eta) for one observation, with jax.numpy (jnp.exp, not np.exp or "
    "math.exp) and jnp.where in place of if."
)


def checked(family: Family, y: np.ndarray, predictors: int) -> Family:
    """The family, once a likelihood of the user's is known to trace to one number.

    The likelihood is then keyed by what it computes. An equal lambda written again compiles
    nothing, and one whose global variables have changed is not mistaken for its old self.
    """
    user = getattr(family, "_loglik", None)
    if user is None:
        return family

    def loglik(y: Any, eta: Any, params: Any) -> Any:
        return family.loglik(y, eta, **params)

    arguments = y[0], np.zeros(() if predictors == 1 else predictors), family.params
    try:
        program, shape = jax.make_jaxpr(loglik, return_shape=True)(*arguments)
    except Exception as error:
        reason = str(error).split("\n")[0]
        raise TypeError(
            f"The log-likelihood cannot be traced by JAX ({type(error).__name__}: {reason}). "
            f"{_HOW} With {predictors} formula(s), eta has shape {arguments[1].shape}."
        ) from error
    if getattr(shape, "shape", None) != ():
        raise ValueError(
            f"The log-likelihood must return a scalar, but returned shape "
            f"{getattr(shape, 'shape', type(shape).__name__)}. {_HOW} Sum over a vector response."
        )
    if not jnp.issubdtype(shape.dtype, jnp.floating):
        raise TypeError(f"The log-likelihood must return a float, not {shape.dtype}. {_HOW}")
    if shape.dtype != np.float64:
        warn(
            "The log-likelihood computes in float32, so the fit may not converge. Remove the cast."
        )
    digest = hashlib.sha256(str(program).encode())
    for constant in _constants(program):
        digest.update(np.asarray(constant).tobytes())
    # A custom derivative's rule is not in the program's text, so it needs the function itself.
    rule = user.function.__code__ if hasattr(user.function, "__code__") else id(user.function)
    key = digest.hexdigest(), rule if "custom_" in str(program) else None
    return family.replace(_loglik=UserFunction(user.function, key))


def _constants(program: Any) -> list[Any]:
    """The arrays that a program, and the programs inside it, closed over."""
    found = list(getattr(program, "consts", ()))
    for equation in program.eqns:
        found += [one.val for one in equation.invars if hasattr(one, "val")]
        for inner in jax.tree.leaves(equation.params):
            found += _constants(inner) if hasattr(inner, "eqns") else []
    return found
