"""A solver for refits: steps by one inverse Hessian that the whole batch shares."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgam.fitting.design import Design
from jaxgam.fitting.state import Point, Problem, Step, WorkingModel
from jaxgam.smoothers.protocol import pytree

SHORTEST, LONGEST = 0.2, 2.5  # step lengths
# A replicate that drops rows of high leverage has directions in which it is far flatter than the
# shared Hessian. It lags there unseen, so above this leverage the tolerance falls steeply.
SAFE_LEVERAGE = 0.04


class _Last(NamedTuple):
    gradient: Array
    direction: Array
    length: Array


@pytree
class Shared:
    """Each iteration is two products with X, and only they are in float32.

    One is of the score and the other of a change, so their rounding is a millionth of a
    standard error. The step length is Barzilai and Borwein's (1988). Nothing guards it: a member
    that wanders does not converge, and is fitted again by its own Hessian.
    """

    exact_curvature: ClassVar[bool] = True
    searches: ClassVar[bool] = False
    # The last step is of 0.007 standard errors, and leaves a part of that.
    tolerance: ClassVar[float] = 5e-5

    inverse: Array
    narrow: Design  # in float32
    leverage: Array  # the greatest

    def start(self, problem: Problem, point: Point) -> _Last:
        zeros = jnp.zeros_like(point.coef)
        return _Last(zeros, zeros, jnp.ones((), zeros.dtype))

    def step(self, problem: Problem, point: Point, working: WorkingModel, last: _Last) -> Step:
        dtype, unit = point.coef.dtype, jnp.sqrt(working.scale)  # which keeps float32 in range
        score = self.narrow.transpose((working.expansion.score / unit).astype(jnp.float32))
        gradient = unit * score - point.lam @ problem.design.penalty * point.coef
        direction = gradient @ self.inverse
        bend = last.direction @ (last.gradient - gradient)
        length = jnp.where(bend > 0, last.length * (last.direction @ last.gradient) / bend, 1)
        # Where this member's likelihood is flatter than the shared one, more is left to go.
        decrement = gradient @ direction * jnp.maximum(length, 1) ** 2
        decrement *= jnp.maximum(self.leverage / SAFE_LEVERAGE, 1) ** 4
        length, zero = jnp.clip(length, SHORTEST, LONGEST), jnp.zeros((), dtype)
        change = length * direction
        return Step(
            coef=change,
            theta=0 * point.theta,
            eta=unit * self.narrow.evaluate((change / unit).astype(jnp.float32)),
            lam=point.lam,
            decrement=decrement,
            slope=zero,
            curvature=zero,
            settled=zero == 0,
            memory=_Last(gradient, direction, length),
        )
