"""Capturing a user's likelihood, and checking it before it is compiled."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgam.errors import warn
from jaxgam.families.base import Family
from jaxgam.families.capture import captured, guarded
from jaxgam.families.functions import BOTH, DOUBLE, Captured, UserFunction
from jaxgam.families.resistant import base_of, with_base
from jaxgam.formula.study import Study
from jaxgam.runtime.devices import double_precision

_HOW = "Write it as loglik(y, eta) for one observation."


def with_captured_family(study: Study, dtype: str = "float64") -> Study:
    """The study with the user's functions as they are now, for fits in this precision."""
    family, y = study.family, study.rows.y
    if study.response and isinstance(base_of(family)._start, UserFunction):
        family = with_base(family, _started_at(base_of(family), y))
    precisions = DOUBLE if dtype == "float64" else BOTH
    family = captured(family, y.shape, study.model.n_predictors, precisions)
    return replace(study, family=guarded(family) if np.isinf(y).any() else family)


def _started_at(family: Family, y: np.ndarray) -> Family:
    """The family with the value of its start function, so that no program depends on n."""
    start: Any = family.constants["start"]
    if len(y):  # a model that was saved without its rows is never fitted again
        with double_precision():
            start = np.array(family._start(jnp.asarray(y)), float)
    return family.replace(_start=None, constants={"start": start})


def with_checked_family(study: Study, dtype: str = "float64") -> Study:
    """The same, once a likelihood of the user's is known to trace to one number."""
    study = with_captured_family(study, dtype)
    family, predictors = base_of(study.family), study.model.n_predictors
    if not family.is_users:
        return study
    _check_loglik(family._loglik, predictors)
    if (start := family.constants["start"]).size not in (1, predictors) or start.ndim > 1:
        raise ValueError(
            f"start has shape {start.shape}, but there are {predictors} formula(s). Give one "
            "value for each, or leave it out to have a start found."
        )
    family = family.replace(constants={"start": np.resize(start, predictors)})
    return replace(study, family=with_base(study.family, family))


def _check_loglik(loglik: Captured, predictors: int) -> None:
    if loglik.failure:
        raise TypeError(
            f"{loglik.failure} {_HOW} With {predictors} formula(s), eta has shape "
            f"{loglik.shapes[1]}."
        )
    result = loglik.result_types
    if getattr(result, "shape", None) != ():
        raise ValueError(
            f"The log-likelihood must return a scalar, but returned shape "
            f"{getattr(result, 'shape', type(result).__name__)}. {_HOW} Sum over a vector response."
        )
    if not jnp.issubdtype(result.dtype, jnp.floating):
        raise TypeError(f"The log-likelihood must return a float, not {result.dtype}. {_HOW}")
    if result.dtype != np.float64:
        warn(
            "The log-likelihood computes in float32, so the fit may not converge. Remove the cast."
        )
