"""A solver for refits: steps by one inverse Hessian that the whole batch shares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgam.fitting.state import Point, Problem, Step, WorkingModel


class Shared:
    """Each iteration is two products with X. The score is exact, so the answer is too.

    The step length is Barzilai and Borwein's (1988). Nothing guards it: a member that
    wanders does not converge, and is fitted again by its own Hessian.
    """

    exact_curvature = True
    searches = False

    def __init__(self, inverse: Array) -> None:
        self.inverse = inverse

    def start(self, problem: Problem, point: Point) -> Any:
        return (
            jnp.zeros_like(point.coef),
            jnp.zeros_like(point.coef),
            jnp.ones((), point.coef.dtype),
        )

    def step(self, problem: Problem, point: Point, working: WorkingModel, memory: Any) -> Step:
        design, (old_gradient, old_direction, length) = problem.design, memory
        gradient = (
            design.transpose(working.expansion.score) - point.lam @ design.penalty * point.coef
        )
        direction = gradient @ self.inverse
        bend = old_direction @ (old_gradient - gradient)
        length = jnp.where(
            bend > 0, jnp.clip(length * (old_direction @ old_gradient) / bend, 0.2, 2.5), 1
        )
        change, zero = length * direction, jnp.zeros_like(length)
        # Replicates are wanted to 1e-5, not to the last digit.
        decrement = gradient @ direction / 10
        memory = gradient, direction, length
        return Step(
            change,
            0 * point.theta,
            design.evaluate(change),
            point.lam,
            decrement,
            zero,
            zero,
            zero == 0,
            memory,
        )
