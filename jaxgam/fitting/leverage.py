"""The mean leverage of the rows, for a family whose loss allows for how closely they are fitted.

Such a family holds it as its one parameter, so that it is kept and saved with every estimate. No
likelihood depends on it. Each iteration sets it to the effective degrees of freedom over the rows.
"""

import jax.numpy as jnp
from jax import Array

from jaxgam.families.base import Family
from jaxgam.families.resistant import LEVERAGE
from jaxgam.fitting import criteria
from jaxgam.fitting.design import Design, Stack
from jaxgam.fitting.direct import restrict
from jaxgam.fitting.selection import penalized_inverse
from jaxgam.fitting.state import Point, Problem, Settings, Step, WorkingModel

MAX_LEVERAGE = 0.9  # at 1 the fit interpolates, and its residuals say nothing of new rows
# The scale of the residuals is divided by 1 − leverage. That factor starts large and falls by no
# more than this in an iteration, so that a level is fitted before its rows can pass for outliers.
MAX_FALL = 2.0
# The leverage and a variance near 0 can chase each other. So a slow fit takes only a share of each
# change in the leverage, and in the end holds it.
DAMPED_AFTER, DAMPED_SHARE, HELD_AFTER = 20, 0.3, 50


def is_tracked(family: Family) -> bool:
    """Whether the family's parameter is the mean leverage."""
    return LEVERAGE in family.params


def updated(
    problem: Problem, settings: Settings, point: Point, working: WorkingModel, step: Step
) -> Step:
    """The step, extended to the mean leverage if that is the family's parameter."""
    if not is_tracked(problem.family) or settings.hold_params:
        return step
    weights = working.expansion.weights
    design, rows = problem.design, jnp.sum(problem.data.weights > 0)
    trace = _joint_trace if design.solver == "direct" else _summed_traces
    leverage = jnp.clip(trace(design, weights, step.lam) / rows, 0, MAX_LEVERAGE)
    leverage = jnp.maximum(leverage, 1 - MAX_FALL * (1 - point.theta))
    change = jnp.where(jnp.isfinite(leverage), leverage - point.theta, 0)
    change = jnp.where(working.iteration < DAMPED_AFTER, change, DAMPED_SHARE * change)
    change = jnp.where(working.iteration < HELD_AFTER, change, 0)
    # An error of 1 / √rows in the leverage moves the fit by about one standard error.
    return step._replace(theta=change, decrement=step.decrement + rows * change @ change)


def _joint_trace(design: Design, weights: Array, lam: Array) -> Array:
    """The trace of ``(XᵀWX + S)⁻¹ XᵀWX``."""
    gram, penalties = restrict(design, design.gram(weights)), lam[:, None] * design.penalty
    total = jnp.sum(penalties, 0)
    inverse, slots = penalized_inverse(design, gram, total)
    penalized = -jnp.sum(criteria.traces(inverse, penalties, slots, rough=True).first)
    return jnp.sum(design.free & (total == 0)) + penalized


def _summed_traces(design: Design, weights: Array, lam: Array) -> Array:
    """The sum of the smoothers' own traces, which is all that backfitting knows of it."""
    own = weights[0, 0]

    def of_stack(stack: Stack, free: Array) -> Array:
        if stack.parametric:
            return jnp.sum(free)
        traces = stack.map(
            lambda smoother, lam: smoother.trace(smoother.prepare(own, lam), 0 * own),
            lam[stack.slots],
        )
        return jnp.sum(traces - 1)

    return jnp.sum(jnp.array([of_stack(*part) for part in design.parts(design.free)]))
