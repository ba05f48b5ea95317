"""The functional core: pure functions on pytrees.

They work under the caller's `jit`, `vmap` and `grad`, follow the dtype of their inputs, and
report failure as a status, never by raising on a value.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.errors import check_choice
from jaxgam.families.base import Family
from jaxgam.families.capture import captured, guarded
from jaxgam.families.exponential import Binomial, Gaussian
from jaxgam.families.functions import Precision
from jaxgam.families.names import BY_NAME, FamilyLike, as_family
from jaxgam.families.resistant import base_of
from jaxgam.fitting import local_scoring as loop
from jaxgam.fitting.constant import started
from jaxgam.fitting.design import Design
from jaxgam.fitting.implicit import differentiable
from jaxgam.fitting.inputs import Inputs, for_terms, make_inputs
from jaxgam.fitting.spline import SplineFit, fit_spline, precision_of
from jaxgam.fitting.state import Settings, State, Status
from jaxgam.linalg.banded import banded_cholesky, banded_inverse, banded_logdet, banded_solve
from jaxgam.runtime.programs import make_room
from jaxgam.smoothers.protocol import Smoother

__all__ = [
    "Design",
    "Smoother",
    "SplineFit",
    "State",
    "Status",
    "backfit",
    "banded_cholesky",
    "banded_inverse",
    "banded_logdet",
    "banded_solve",
    "local_scoring",
    "smooth_spline",
]


@partial(jax.jit, static_argnames="settings")
def _differentiable(
    design: Design, family: Family, inputs: Inputs, max_iter: int, settings: Settings
) -> State:
    family = started(family, inputs.y, inputs.weights, inputs.offset)
    return differentiable(design, family, inputs, max_iter, settings)


@lru_cache
def _admit(structure: Any) -> None:
    """Each new kind of family will compile a program."""
    make_room()


def _float_type(*arrays: Any) -> Any:
    return jnp.result_type(*(jnp.asarray(one) for one in arrays if one is not None), float)


def smooth_spline(
    x: Any, y: Any, weights: Any = None, lam: Any = None, df: Any = None
) -> SplineFit:
    """The cubic spline that minimises ``Σ w (y − f(x))² + lam ∫ f″²``, in O(n).

    x may be in any order, with ties, and weights may be 0. Give ``lam``, or ``df`` (the
    trace less 1), or neither to choose by GCV. A lam chosen by GCV is a constant to `grad`.

    Example:
        >>> smooth_spline(x, y, df=4).predict(new_x, derivative=1)
    """
    if lam is not None and df is not None:
        raise ValueError("Give lam or df, not both.")
    shapes = {np.shape(one) for one in (x, y, weights) if one is not None}
    if len(shapes) > 1 or np.ndim(x) != 1 or len(x) < 2:
        raise ValueError(f"x, y and weights must be vectors of one length, 2 or more: {shapes}.")
    # NumPy sorts many times faster than XLA does on a CPU.
    order = np.argsort(x) if isinstance(x, np.ndarray) else None
    with precision_of(x, y, weights, lam, df):
        dtype = _float_type(x, y)
        weights = np.ones(len(x)) if weights is None else weights
        arrays = (
            None if one is None else jnp.asarray(one, dtype) for one in (x, y, weights, lam, df)
        )
        return fit_spline(*arrays, order)


def local_scoring(
    design: Design,
    y: Any,
    family: FamilyLike,
    lam: Any = None,
    weights: Any = None,
    offset: Any = None,
    *,
    method: str = "reml",
    max_iter: int = loop.MAX_ITER,
) -> State:
    """Maximise a penalized likelihood by local scoring.

    `grad` reaches lam, y, the weights, the offset and whatever the likelihood closes over,
    by implicit differentiation. A lam that the fit chose itself is a constant to it.

    Args:
        design: from `jaxgam.design`.
        y: the response, (n,) or (n, columns): successes and failures, say, or times and events.
            Its dtype is that of the whole fit.
        family: as in `gam`.
        lam: one for each smooth, in the formula's order and in the units of x. None takes
            ``lam`` and ``df`` from the formula, and has ``method`` choose the rest.
        weights: prior weights, (n,).
        offset: (n,), or (n, K) for K predictors.
        method: ``"reml"``, ``"gcv"`` or ``"ocv"``. A design for backfitting applies it to
            one term at a time.
        max_iter: the cap on iterations.

    Example:
        >>> jax.vmap(lambda lam: local_scoring(design, y, "poisson", lam).deviance)(lams)
    """
    check_choice(method, ("reml", "gcv", "ocv"), "method")
    return _fit(design, y, as_family(family), lam, weights, offset, method, max_iter, True)


def backfit(
    design: Design, z: Any, lam: Any = None, weights: Any = None, *, modified: bool = True
) -> State:
    """The weighted additive fit to z: equations (7) of Hastie and Tibshirani (1987).

    The design must be made with ``solver="backfit"``. Modified backfitting fits every
    term's line in one projection; the classical form leaves each to its own smoother.
    ``design.terms(state.coef)`` gives the fitted terms.
    """
    if design.solver != "backfit":
        raise ValueError("backfit needs jaxgam.design(..., solver='backfit').")
    return _fit(design, z, Gaussian(), lam, weights, None, "gcv", loop.MAX_ITER, modified)


def _as_fitted(family: Family, y: Array, weights: Array) -> tuple[Array, Array]:
    """The response and the weights, with successes and failures as proportions and trials."""
    base = base_of(family)
    if y.ndim == 1 or type(base) not in BY_NAME.values() or not base.rowwise:
        return y, weights
    if y.shape[1:] == (1,):
        return y[:, 0], weights
    if y.shape[1:] != (2,) or not isinstance(base, Binomial):
        raise ValueError(
            f"y has shape {y.shape}, but the {base.name} family takes one column"
            + ", or successes and failures" * isinstance(base, Binomial)
            + ". For several responses, use jax.vmap."
        )
    trials = y.sum(axis=1)
    share = y[:, 0] / jnp.where(trials > 0, trials, 1)
    return jnp.where(y.min(axis=1) < 0, jnp.nan, share), weights * trials


def _fit(
    design: Design,
    y: Any,
    family: Any,
    lam: Any,
    weights: Any,
    offset: Any,
    method: str | None,
    max_iter: int,
    modified: bool,
) -> State:
    if not family.rowwise and design.solver == "direct" and design.scatters:
        raise ValueError(f"With this many rows, {family.name} needs design(..., solver='backfit').")
    rows, predictors, count = design.rows, len(design.constant), len(design.lam)
    if family.predictors not in (None, predictors) and not family.repeats_formula:
        raise ValueError(
            f"The {family.name} family has {family.predictors} predictor(s), but the design has "
            f"{predictors}. Give jg.design a list with a formula for each, such as '~ 1'."
        )
    with precision_of(y, lam, weights, offset, family):
        dtype = _float_type(y)

        def cast(leaf: Any) -> Any:
            return jnp.asarray(leaf, dtype) if jnp.result_type(leaf).kind == "f" else leaf

        y = jnp.asarray(y, dtype)
        weights = jnp.ones(rows, dtype) if weights is None else jnp.asarray(weights, dtype)
        offset = jnp.zeros(rows, dtype) if offset is None else jnp.asarray(offset, dtype)
        for name, array in (("y", y), ("weights", weights), ("offset", offset)):
            if array.shape[:1] != (rows,):
                raise ValueError(f"{name} has shape {array.shape}, but the design has {rows} rows.")
        y, weights = _as_fitted(family, y, weights)
        offset = offset.reshape(rows, -1).T
        offset = jnp.pad(offset, ((0, predictors - len(offset)), (0, 0)))
        family = for_terms(family, design.outline) if design.outline else family
        design, family = jax.tree.map(cast, (design, family))
        precision = Precision(dtype.name, jnp.result_type(float) == np.float64)
        family = captured(family, y.shape, predictors, (precision,))
        if base_of(family).is_users and y.ndim > 1:  # it may hold a bound that is infinite
            family = guarded(family)
        _admit(jax.tree.structure(family))
        if lam is None:
            lam, method = design.lam, method if count else None
        else:
            lam = jnp.asarray(lam, dtype)
            if lam.shape not in ((), (count,)):
                raise ValueError(f"lam has shape {lam.shape}, but the design needs ({count},).")
            lam, method = jnp.broadcast_to(lam, (count,)), None
            design = replace(design, df=design.df * jnp.nan, has_df=False)
        if not family.has_intercept:
            design = replace(design, free=jnp.asarray(design.free).at[0].set(False), lone=False)
        local = not all(stack.smoother.penalized for stack in design.stacks)
        expected = family.information == "expected" or (
            family.information is None and family.has_expected and (design.has_df or local)
        )
        inputs = make_inputs(design, family, y, weights, offset, lam)
        return _differentiable(
            design, family, inputs, max_iter, Settings(method, expected, modified=modified)
        )
