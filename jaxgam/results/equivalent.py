"""A penalized basis that stands for a smoother with no penalty, in the covariance.

It keeps the smoother's leading singular vectors at the final weights, so its variance is
large and small where the smoother's is. Its shrinkage factors are a power of the singular
values, chosen to keep the trace. A nonlinear smoother is held at the windows that it chose.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxgam.bases.nodes import Reduced
from jaxgam.estimation.solution import Solution, final_smoother, own_df
from jaxgam.formula.study import Study
from jaxgam.linalg import dense
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit
from jaxgam.smoothers.protocol import Smoother

MAX_RANK = 256


@quick_jit
def _modes(
    smoother: Smoother, weights: Array, lam: Array, score: Array, coef: Array, probes: Array
) -> tuple:
    """The coefficients and the Gram matrix of the leading modes, by a randomized SVD."""
    factor, root = smoother.prepare(weights, lam), jnp.sqrt(weights)
    weighted = score + weights * smoother.evaluate(smoother.rough(coef))
    smooth = jax.linearize(lambda values: smoother.smooth(factor, values), weighted)[1]

    def whitened(coef: Array) -> Array:
        return root * smoother.evaluate(coef)

    lines = jax.vmap(whitened)(jnp.eye(smoother.n_lines, smoother.size))
    projector = dense.solve(dense.cholesky(lines @ lines.T), lines)

    def curved(noise: Array) -> Array:
        coef = smooth(root * noise)
        return coef - smoother.line(projector @ whitened(coef))

    back = jax.vjp(lambda noise: whitened(curved(noise)), root)[1]
    rows = lax.map(lambda probe: back(whitened(curved(whitened(probe))))[0], probes)
    modes = lax.map(curved, jnp.linalg.qr(rows.T)[0].T)
    values = lax.map(whitened, modes)
    return modes, values @ values.T


def equivalent(study: Study, solution: Solution, index: int) -> Reduced:
    """The basis for one term, whose penalty is right at ``lam = 1``."""
    basis = study.model.terms[index].basis
    spare = max(own_df(study, solution, index) + 1 - basis.n_lines, 1e-6)
    smoother, weights, *rest = final_smoother(study, solution, index)
    rank = min(32 * int(spare // 8 + 1), MAX_RANK)
    probes = np.random.default_rng(0).standard_normal((smoother.size, rank)).T
    with double_precision():
        modes, gram = jax.device_get(_modes(smoother, np.maximum(weights, 0), *rest, probes))
    squares, directions = np.linalg.eigh(gram)
    kept = squares > 1e-10 * squares[-1]
    sizes, total = np.sqrt(squares[kept]), np.abs(weights).sum()
    shrunk = np.minimum(sizes, 0.999)
    power = scipy.optimize.minimize_scalar(
        lambda power: (np.sum(shrunk ** np.exp(power)) - spare) ** 2, bounds=(-3, 3)
    ).x
    columns = modes.T[: basis.size] @ directions[:, kept] / sizes * np.sqrt(total)
    penalty = np.append(np.zeros(basis.n_lines), total * np.expm1(-np.exp(power) * np.log(shrunk)))
    transform = np.hstack([np.eye(basis.size, basis.n_lines), columns])
    return Reduced(basis, transform, penalty[None], np.ones(1), basis.n_lines)
