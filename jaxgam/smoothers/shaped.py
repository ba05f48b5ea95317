"""A penalized spline held to a shape by linear inequalities on its coefficients."""

import jax.numpy as jnp
from jax import Array

from jaxgam.linalg import cone
from jaxgam.smoothers.penalized import Factor
from jaxgam.smoothers.piecewise import Piecewise
from jaxgam.smoothers.protocol import pytree


@pytree
class Shaped(Piecewise):
    """The penalized least squares fit among those with ``constraints @ coef ≥ 0``."""

    linear = False

    constraints: Array = None  # type: ignore[assignment]
    repair: Array = None  # type: ignore[assignment]  # a right inverse of the constraints

    def _binding(self, factor: Factor, free: Array) -> tuple[Array, Array, Array]:
        """The constraints' normals in whitened coefficients, their shortfalls, and which bind."""
        normals = self.constraints @ factor.half.T
        squares = jnp.sum(normals**2, 1)
        lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        normals, shortfall = normals / lengths[:, None], -self.constraints @ free / lengths
        return normals, shortfall, cone.find_support(normals @ normals.T, shortfall)

    def _project(self, factor: Factor, free: Array) -> Array:
        normals, shortfall, binding = self._binding(factor, free)
        pushes = cone.solve_on(normals @ normals.T, shortfall[:, None], binding)[:, 0]
        coef = free + pushes @ normals @ factor.half
        return coef + self.repair @ jnp.maximum(-self.constraints @ coef, 0)  # rounding error

    def smooth(self, factor: Factor, weighted: Array) -> Array:
        return self._project(factor, super().smooth(factor, weighted))

    def rough(self, coef: Array) -> Array:
        return coef

    def update(self, factor: Factor, weights: Array, residual: Array, coef: Array) -> Array:
        return self._project(factor, coef + super().update(factor, weights, residual, coef)) - coef

    def trace(self, factor: Factor, weighted: Array) -> Array:
        """The trace with the binding constraints held as equalities."""
        normals, _, binding = self._binding(factor, super().smooth(factor, weighted))
        lost = normals.T @ cone.solve_on(normals @ normals.T, normals, binding)
        shrunk = factor.half * factor.penalty @ factor.half.T
        return super().trace(factor, weighted) - jnp.trace(lost) + jnp.sum(lost * shrunk)
