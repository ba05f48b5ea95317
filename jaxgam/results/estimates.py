"""A fit's coefficients, parameters and predictions."""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from jaxgam.errors import check_choice
from jaxgam.families.base import Family, Params, by_row
from jaxgam.formula.model import Model
from jaxgam.formula.study import fill_missing
from jaxgam.results.analysis import Analysis
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit

Reported = dict[str, Any]  # by name: a float, or an array where there are several


def labels(model: Model) -> list[str]:
    return [term.label for term in model.terms if term.inputs]


def coef(analysis: Analysis) -> dict[str, float]:
    named = analysis.functionals.named(analysis.estimate)
    return {name: float(value) for name, value in named.items()}


def se(analysis: Analysis) -> dict[str, float]:
    named = analysis.uncertainty.functionals.named(analysis.uncertainty.factor)
    return {name: float(np.linalg.norm(row)) for name, row in named.items()}


def lam(analysis: Analysis) -> Reported:
    slots = analysis.study.model.curve_slots
    lams = {label: analysis.solution.lam[slot].copy() for label, slot in slots.items()}
    return {label: float(own[0]) if len(own) == 1 else own for label, own in lams.items()}


def params(analysis: Analysis) -> Reported:
    if not (analysis.solution.params or analysis.study.family.serial):
        return {}
    with double_precision():
        reported = _report(analysis.study.family, analysis.solution.params)
    return {name: _plain(value) for name, value in reported.items()}


def params_se(analysis: Analysis) -> Reported:
    """By the delta method, from the parameters' rows of the joint covariance."""
    family, theta = analysis.study.family, analysis.solution.theta
    if not theta.size:
        return dict.fromkeys(params(analysis), np.nan)  # a rho that was given
    factor = analysis.param_factor
    unknown = ~factor.any(axis=1)
    with double_precision():
        slopes = jax.device_get(_report_slopes(family, theta))

    def error(slope: np.ndarray) -> np.ndarray:
        return np.where((slope != 0) @ unknown, np.nan, np.linalg.norm(slope @ factor, axis=-1))

    return {name: _plain(error(slopes[name])) for name in params(analysis)}


def _plain(value: jax.Array | np.ndarray) -> float | np.ndarray:
    return np.array(value, float) if np.ndim(value) else float(value)


@quick_jit
def _report(family: Family, params: Params) -> OrderedDict[str, jax.Array]:
    return OrderedDict(family.report(params))  # JAX would sort a plain dict


@quick_jit
def _report_slopes(family: Family, theta: jax.Array) -> Params:
    """The derivative of each reported parameter in the flat ones."""
    return jax.jacfwd(lambda theta: family.report(family.unflatten(theta)))(theta)


def eta(analysis: Analysis) -> np.ndarray:
    """The predictors of every complete row. Those of weight 0 are predicted like new ones."""
    table, missing = fill_missing(analysis.study.idle.table)
    idle = analysis.predictors(table)
    idle[:, missing] = np.nan
    return analysis.study.in_place(by_row(analysis.solution.eta), by_row(idle))


def fitted(analysis: Analysis) -> np.ndarray:
    predictors = eta(analysis)
    return analysis.means(predictors.reshape(len(predictors), -1).T)


def predict(analysis: Analysis, new: Any, type: str, offset: Any) -> np.ndarray:
    check_choice(type, ("response", "link", "terms"), "type")
    table, missing = analysis.study.encode(new, offset, offsets=type != "terms")
    if type == "terms":
        values = analysis.functionals.terms(table, analysis.estimate)
    else:
        values = (by_row if type == "link" else analysis.means)(analysis.predictors(table))
    values[missing] = np.nan
    return values
