"""What one fit is given, and the problem and starting point that follow from it."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Family
from jaxgam.families.dispersed import Parametrised
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust, base_of
from jaxgam.families.serial import Series
from jaxgam.fitting import separation
from jaxgam.fitting.design import Design, Outline
from jaxgam.fitting.state import Point, Problem
from jaxgam.runtime.devices import row_at

Values = Any  # an array: NumPy's on the host, and JAX's inside a program


class Start(NamedTuple):
    """A point to start from, such as a related fit."""

    coef: Values
    theta: Values
    lam: Values  # in the units of x; NaN where there is no guess


class Inputs(NamedTuple):
    """Everything about one fit that may differ between the members of a batch."""

    y: Array
    weights: Array
    precision: Array | None  # the weights before resampling, for a family that needs them
    offset: Array  # (K, n)
    lam: Array  # (m,), in the units of x; NaN where a df target or the method decides
    observations: Array
    start: Start
    warm: Values  # whether to use `start`
    separated: Values  # whether to begin with the weak prior, as a related fit needed it
    valid: Array | None = None  # the rows whose y and offset are sound; else those with weight
    series: Series | None = None  # for a serial family


def for_terms(family: Family, outline: Outline) -> Family:
    """The family, with the constants and parameters that depend on the model's terms.

    They are saved with it, so a fit's covariance and refits use those that it was made with.
    """
    if isinstance(family, Quantile | Robust):
        family = family.with_random_effects(outline.n_random_effects)
    return separation.with_prior_rows(family, outline.n_terms) if family.separable else family


def make_inputs(
    design: Design,
    family: Family,
    y: Values,
    weights: Values,
    offset: Values,
    lam: Values,
    start: Start | None = None,
    xp: ModuleType = jnp,
) -> Inputs:
    """`Inputs` with their defaults filled in; ``xp`` is `jax.numpy` or `numpy`."""
    dtype = weights.dtype
    size = sum(xp.size(value) for value in family.params.values())
    cold = Start(xp.zeros(design.free.size, dtype), xp.zeros(size, dtype), lam)
    count = xp.sum(weights > 0).astype(dtype)
    precision, warm = weights if family.needs_precision else None, xp.asarray(start is not None)
    return Inputs(y, weights, precision, offset, lam, count, start or cold, warm, xp.asarray(False))


def largest_lam(like: Values) -> float:
    """A lam that is infinite to every digit of an array's precision."""
    return float(jnp.finfo(like.dtype).max) ** 0.4


def set_up(design: Design, family: Family, inputs: Inputs) -> tuple[Problem, Point]:
    """The problem, and the point to start from."""
    weights, offset = inputs.weights, inputs.offset
    dtype, valid = weights.dtype, weights > 0 if inputs.valid is None else inputs.valid
    if family.serial:  # a row that was not drawn still comes before one that was
        valid = jnp.asarray(inputs.precision) > 0
    # Another row may hold anything, even NaN.
    first = jnp.argmax(valid)
    y = jnp.where(valid.reshape(-1, *[1] * (inputs.y.ndim - 1)), inputs.y, row_at(inputs.y, first))
    offset = jnp.where(valid | jnp.isfinite(offset), offset, 0)
    start, params = family.start(y, weights)
    level = jnp.broadcast_to(jnp.asarray(start, dtype), len(offset))
    level -= offset @ weights / jnp.sum(weights)
    coef, theta, _ = inputs.start
    if inputs.warm is not True:
        coef = jnp.where(inputs.warm, coef, level @ design.constant)
        theta = jnp.where(inputs.warm, theta, family.flatten(params, dtype))
    lam = jnp.where(jnp.isnan(inputs.lam), inputs.start.lam, inputs.lam) * design.lam_unit
    lam = jnp.minimum(lam, largest_lam(weights))
    is_open = jnp.isnan(inputs.lam) & jnp.isnan(design.df)
    data = family.prepare(y, weights)._replace(precision=inputs.precision, first_live=first)
    data = family.along(data, inputs.series)
    origin = level[:, None] + offset
    informed = inputs.warm | (family.quadratic and design.solver == "direct") | family.serial
    problem = Problem(design, family, data, is_open, inputs.observations, origin, informed)
    if family.params and isinstance(base_of(family), Parametrised):
        is_constant = has_constant_response(
            family, y, jnp.where(valid, offset[0], offset[0, first])
        )
        problem = problem._replace(constant_response=is_constant)
    return problem, Point(coef, theta, lam, design.evaluate(coef) + offset)


def has_constant_response(family: Family, y: Values, offset: Values) -> Values:
    """Whether y is one value, at which the likelihood has no optimum; in JAX or NumPy."""
    all_zeros = family.separable & (y.max() == 0)
    fits_exactly = (y.max() == y.min()) & (offset.max() == offset.min())
    return all_zeros if family.discrete else all_zeros | fits_exactly


def refreshed(problem: Problem, point: Point, separated: Values | None) -> Problem:
    """The problem, with what is held within an iteration brought up to date.

    ``separated`` says whether the weak prior is in force; None leaves it out of the program.
    """
    problem = problem._replace(data=problem.family.refresh(problem.data, point.eta, point.theta))
    if not problem.family.separable or separated is None:
        return problem
    return problem._replace(prior=separation.prior_weights(problem, point.eta, separated))
