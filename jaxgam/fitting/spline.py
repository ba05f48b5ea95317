"""One cubic smoothing spline, with a knot at every point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.fitting import tuning
from jaxgam.linalg import state_space
from jaxgam.smoothers.exact_spline import hermite, spline_bounds
from jaxgam.smoothers.protocol import Trial


class SplineFit(NamedTuple):
    """A smoothing spline. ``fitted`` and ``leverage`` are in the order of the rows given."""

    fitted: Array
    leverage: Array
    df: Array  # the trace, less 1
    lam: Array
    gcv: Array  # n × the weighted residual sum of squares / (n − trace)²
    status: Array  # 0, or `Status.NOT_FINITE`
    knots: Array  # x, sorted
    values: Array
    slopes: Array

    def predict(self, x: Array, derivative: int = 0) -> Array:
        """The spline or a derivative (up to the third) at x; it is a line beyond the ends."""
        if derivative not in (0, 1, 2, 3):
            raise ValueError(f"derivative must be 0, 1, 2 or 3, not {derivative!r}.")
        with precision_of(self.knots):
            origin, span = self.knots[0], _span(self.knots)
            at = (jnp.asarray(x, self.knots.dtype) - origin) / span
            cell, weights = hermite((self.knots - origin) / span, at, derivative)
            slopes = self.slopes * span
            parts = self.values[cell], self.values[cell + 1], slopes[cell], slopes[cell + 1]
            return sum(w * part for w, part in zip(weights, parts, strict=True)) / span**derivative


def precision_of(*arrays: Any) -> Any:
    """A context in which concrete float64 input stays float64, whatever JAX's own setting."""
    leaves = jax.tree.leaves(arrays)
    traced = isinstance(jnp.zeros(()) + 0, jax.core.Tracer) or any(
        isinstance(one, jax.core.Tracer) for one in leaves
    )
    wide = any(getattr(one, "dtype", None) == np.float64 for one in leaves)
    return jax.enable_x64(jnp.result_type(float) == np.float64 or (wide and not traced))


def _span(knots: Array) -> Array:
    return jnp.where(knots[-1] > knots[0], knots[-1] - knots[0], 1)


@jax.jit
@jax.default_matmul_precision("highest")
def fit_spline(
    x: Array, y: Array, weights: Array, lam: Array | None, df: Array | None, order: Array | None
) -> SplineFit:
    """See `jaxgam.core.smooth_spline`. ``order`` sorts x, if that is already known."""
    order = jnp.argsort(x) if order is None else order
    knots, w = x[order], weights[order]
    span, total, count = _span(knots), jnp.sum(w), jnp.sum(w > 0)
    u = (knots - knots[0]) / span
    # The spline reproduces a constant, and taking one out keeps the sums of squares exact.
    z = jnp.where(w > 0, y[order], 0)
    mean = w @ z / total
    z -= mean

    if lam is None:
        u_, w_, z_ = lax.stop_gradient((u, w, z))

        def trial(log_lam: Array) -> Trial:
            spline = state_space.solve(u_, w_, w_ * z_, jnp.exp(log_lam))
            return Trial(w_ @ spline.variance, (w_ * z_) @ spline.value, w_ @ spline.value**2)

        low, high = spline_bounds(u_, jnp.sum(w_))
        if df is None:
            log_lam = tuning.minimise_gcv(trial, w_ @ z_**2, count, (low, high), grid=12)
        else:
            wide, start = (low - 20, high + 20), jnp.log(jnp.sum(w_)) - 4 * jnp.log(2.8 * df)
            log_lam = tuning.match_df(lambda at: trial(at).trace, df, wide, start)
            log_lam = _following_df(lax.stop_gradient(log_lam), u, w, df)
        lam = jnp.exp(log_lam) * span**3

    spline = state_space.solve(u, w, w * z, lam / span**3)
    # With one distinct x there is no slope to estimate, and the fit is the mean.
    flat = jnp.max(jnp.where(w > 0, u, 0)) <= jnp.min(jnp.where(w > 0, u, 1))
    value, slope = (jnp.where(flat, 0, one) for one in spline[:2])
    leverage = w * jnp.where(flat, 1 / total, spline.variance)
    trace = jnp.sum(leverage)
    gcv = count * (w @ (z - value) ** 2) / (count - trace) ** 2
    status = jnp.where(jnp.isfinite(jnp.sum(value)) & (lam >= 0) & jnp.all(w >= 0), 0, 3)
    fitted, leverage = (
        jnp.empty_like(x).at[order].set(one, unique_indices=True)
        for one in (value + mean, leverage)
    )
    return SplineFit(
        fitted, leverage, trace - 1, lam, gcv, status, knots, value + mean, slope / span
    )


@jax.custom_jvp
def _following_df(log_lam: Array, u: Array, w: Array, df: Array) -> Array:
    """``log_lam`` itself, with the derivatives that keep the trace at ``df + 1``."""
    return log_lam


@_following_df.defjvp
def _following_df_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def excess(log_lam: Array, u: Array, w: Array, df: Array) -> Array:
        return w @ state_space.solve(u, w, w, jnp.exp(log_lam)).variance - df

    slope, *others = jax.grad(excess, (0, 1, 2, 3))(*primals)
    return primals[0], -sum(
        jnp.vdot(a, b) for a, b in zip(others, tangents[1:], strict=True)
    ) / slope
