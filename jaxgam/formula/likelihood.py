"""Checking a user's likelihood before it is compiled."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.errors import warn
from jaxgam.families.base import Family, Params, UserFunction, traced_key
from jaxgam.families.resistant import Robust
from jaxgam.formula.study import Study

_HOW = (
    "Write it as loglik(y, eta) for one observation, with jax.numpy (jnp.exp, not np.exp or "
    "math.exp) and jnp.where in place of if."
)


def with_checked_family(study: Study) -> Study:
    with jax.enable_x64(True):
        return replace(study, family=_checked(study.family, study.rows.y, study.model.n_predictors))


def _checked(family: Family, y: np.ndarray, predictors: int) -> Family:
    """The family, once a likelihood of the user's is known to trace to one number."""
    if isinstance(family, Robust):
        return family.around(_checked(family.base, y, predictors))
    user = getattr(family, "_loglik", None)
    if user is None:
        return family

    def loglik(y: Array, eta: Array, params: Params) -> Array:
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
    return family.replace(_loglik=UserFunction(user.function, traced_key(user.function, program)))
