"""The cubic smoothing spline's block-tridiagonal system, by two information filters.

The spline is the posterior mean of an integrated Wiener process with state (f, f′)
(Wahba 1978). Each filter holds the precision ``Λ = [[a, −c], [−c, d]]`` of the state and
the vector ``ξ = Λ · mean``. It also holds ``det Λ`` and ``ν = adj(Λ) ξ``, because forming
those from Λ and ξ is what cancels digits. Every update of Λ then adds positive numbers,
and nothing is divided by a gap, so ties and zero weights need no special case.

With a common denominator in front, one step is linear in these nine numbers. Steps
therefore compose as matrices, which gives the associative twin for accelerators.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxgam.runtime.devices import cpu_plan


class Spline(NamedTuple):
    """A spline at its sorted points; ``variance`` times the weight is the leverage."""

    value: Array
    slope: Array
    variance: Array


def _step(state: Any, gap: Array, weight: Array, weighted: Array, noise: Array) -> list[Array]:
    """Observe one point, then move on by ``gap``. ``noise`` is 1 / lam."""
    one, a, c, d, det, xi0, xi1, nu0, nu1 = state
    a, det = a + weight * one, det + weight * d
    xi0, nu0, nu1 = xi0 + weighted * one, nu0 + weighted * d, nu1 + weighted * c + weight * xi1
    q1 = noise * gap
    q2, q3 = q1 * gap / 2, q1 * gap * gap / 3
    nu0 = nu0 + gap * nu1
    return [
        one + a * q3 + 2 * c * q2 + d * q1 + det * q2 * q2 / 3,
        a + det * q1,
        c + a * gap + det * q2,
        d + gap * (2 * c + a * gap) + det * q3,
        det,
        xi0 + q1 * nu0 - q2 * nu1,
        xi1 - gap * xi0 - q2 * nu0 + q3 * nu1,
        nu0,
        nu1,
    ]


def sequential_filter(gaps: Array, weights: Array, weighted: Array, noise: Array) -> list[Array]:
    """What the points before each point say about its state, as eight vectors."""

    def advance(state: Array, row: Array) -> tuple[Array, Array]:
        one, *moved = _step([1, *state], row[0], row[1], row[2], noise)
        return jnp.stack(moved) / one, state

    @jax.jit
    def run(rows: Array) -> Array:
        return lax.scan(advance, jnp.zeros(8, gaps.dtype), rows)[1]

    rows = jnp.stack([gaps, weights, weighted], axis=1)
    # Without this hint XLA dispatches each operation of each step, which is 25 times slower.
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        states = run(rows)
    return list(states.T)


def associative_filter(gaps: Array, weights: Array, weighted: Array, noise: Array) -> list[Array]:
    """`sequential_filter` in logarithmic depth."""
    identity = jnp.eye(9, dtype=gaps.dtype)

    def normalised(steps: Array) -> Array:
        return steps / jnp.max(steps[:, :5, :5], axis=(1, 2), keepdims=True)

    def compose(earlier: Array, later: Array) -> Array:
        return normalised(jnp.matmul(later, earlier, precision="highest"))

    rows = jax.vmap(_step, (None, 0, 0, 0, None))(identity, gaps, weights, weighted, noise)
    steps = normalised(jnp.stack(rows, axis=1))
    states = lax.associative_scan(compose, jnp.concatenate([identity[None], steps[:-1]]))[..., 0]
    return list((states[:, 1:] / states[:, :1]).T)


def _filter(*arguments: Array) -> list[Array]:
    if not cpu_plan():
        return associative_filter(*arguments)
    return lax.platform_dependent(*arguments, cpu=sequential_filter, default=associative_filter)


def solve(x: Array, weights: Array, weighted: Array, lam: Array) -> Spline:
    """Minimise ``Σ w (y − f(x))² + lam ∫ f″²``, for sorted x, given ``weighted = w y``.

    x should span about a unit interval.
    """
    total = jnp.sum(weights)
    # Past this, the bandwidth is below the rounding of x, and the spline interpolates.
    noise = jnp.minimum(total / lam, float(jnp.finfo(x.dtype).eps) ** -4)
    # With x in bandwidths, the filters' numbers stay within the range of float32.
    stretch = lax.stop_gradient(jnp.maximum(noise, 1) ** 0.25)
    noise, total = noise / stretch**2 / stretch**2, total / stretch
    w, b, gaps = weights / total, weighted / total, jnp.diff(x) * stretch
    a, c, d, det, xi0, xi1, nu0, nu1 = _filter(jnp.pad(gaps, (0, 1)), w, b, noise)
    mirrored = _filter(jnp.pad(gaps, (1, 0))[::-1], w[::-1], b[::-1], noise)
    # Seen from the right, the slope has the opposite sign.
    a_, c_, d_, det_, xi0_, xi1_, nu0_, nu1_ = (part[::-1] for part in mirrored)
    det = det + det_ + a * d_ + a_ * d + 2 * c * c_ + w * (d + d_)
    value = nu0 + nu0_ + d * xi0_ - c * xi1_ + d_ * xi0 - c_ * xi1 + b * (d + d_)
    slope = nu1 - nu1_ + c * xi0_ - a * xi1_ - c_ * xi0 + a_ * xi1 + b * (c - c_) + w * (xi1 - xi1_)
    return Spline(value / det, slope / det * stretch, (d + d_) / det / total)
