"""The terms that smooth locally, with no penalty. Their ``lam`` is a span or a bandwidth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgam.bases.base import Covariates, distinct
from jaxgam.bases.local import local_basis, merge_ties
from jaxgam.bases.ranked import CustomBasis, RankedBasis, at_values
from jaxgam.bases.splines import natural_spline
from jaxgam.errors import check_choice
from jaxgam.formula.smooths import Built, check_df, check_variables
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit

_UNSET: Any = object()


def _width(
    name: str,
    value: Any,
    lam: ArrayLike | None,
    df: float | str | None,
    default: float | None = None,
) -> Any:
    """The span or bandwidth; None where df or cross-validation decides."""
    check_df(df)
    if (value is not _UNSET) + (lam is not None) + (df is not None) > 1:
        raise ValueError(f"give only one of {name}, df and lam (which is the {name}).")
    if value is _UNSET:
        value = default if lam is None and df is None else lam
    if value is None or (isinstance(value, str) and value == "cv"):
        return None
    width = np.asarray(value)
    if width.dtype.kind not in "fiu" or not np.all((width > 0) & (width < np.inf)):
        raise ValueError(f'{name} must be a positive number or "cv", not {value!r}.')
    return value


def _too_few(x: Covariates) -> Built | None:
    """A line or a constant, where x has no values for more."""
    if len(x) == 1 and len(values := distinct(x[0])) < 3:
        return Built(natural_spline(values))
    return None


def _check_window(span: float | str | None, rows: int, needed: int) -> None:
    if span is not None and np.max(span) * rows + 1e-5 < needed:
        raise ValueError(f"span={span} holds fewer than {needed} of the {rows} rows. Raise it.")


def loess(
    x: Covariates,
    span: Any = _UNSET,
    degree: int = 1,
    *,
    df: Any = None,
    lam: Any = None,
    ties: str = "merge",
) -> Built:
    """``lo(x)`` and ``lo(x, z)``. The span is a share of the distinct points, or of the rows."""
    check_choice(ties, ("merge", "count"), "rule for ties")
    check_variables(x, 2)
    span = _width("span", span, lam, df, 0.5)
    if degree not in (0, 1, 2):
        raise ValueError(f"degree must be 0, 1 or 2, not {degree!r}.")
    _check_window(span, len(x[0]), degree * len(x) + 1)
    x = merge_ties(x) if ties == "merge" else x
    return _too_few(x) or Built(local_basis(x, int(degree), True, span), span, df)


def kernel(
    x: Covariates, bandwidth: Any = _UNSET, *, df: Any = None, lam: ArrayLike | None = None
) -> Built:
    """``kernel(x)`` and ``kernel(x, z)``."""
    check_variables(x, 2)
    bandwidth = _width("bandwidth", bandwidth, lam, df)
    return _too_few(x) or Built(local_basis(x, 0, False), bandwidth, df)


def _running(lines: int) -> Callable[..., Built]:
    def build(
        x: Covariates, span: Any = _UNSET, *, df: Any = None, lam: ArrayLike | None = None
    ) -> Built:
        check_variables(x, 1)
        span = _width("span", span, lam, df)
        _check_window(span, len(x[0]), lines)
        return _too_few(x) or Built(
            RankedBasis(*at_values(x[0], 1, lines), "running", {}), span, df
        )

    return build


def supersmoother(x: Covariates, *, bass: float = 0, ties: str = "merge") -> Built:
    """``supsmu(x)``."""
    if not 0 <= bass <= 10:
        raise ValueError(f"bass must be from 0 to 10, not {bass!r}.")
    options = {"bass": float(bass), "merged": ties == "merge"}
    check_choice(ties, ("merge", "count"), "rule for ties")
    check_variables(x, 1)
    return _too_few(x) or Built(RankedBasis(*at_values(x[0], 0, 2), "supsmu", options))


def split_linear(
    x: Covariates, span: float | str | None = _UNSET, *, lam: ArrayLike | None = None
) -> Built:
    """``split_linear(x)``."""
    check_variables(x, 1)
    span = _width("span", span, lam, None, 0.45 * len(x[0]) ** -0.2)
    if span is None:
        raise ValueError("its span cannot be chosen by GCV. Use fit.cross_validate(lam=...).")
    return _too_few(x) or Built(RankedBasis(*at_values(x[0], 1, 2), "split_linear", {}), span)


@dataclass(frozen=True)
class smoother:
    """Make ``function(x, y, weights, **options)`` a term that formulas can name.

    x is the sorted distinct values, y the weighted mean response at each, and weights their
    totals. The function returns the smooth at each x, and is written in `jax.numpy`.

    Example:
        >>> @smoother
        ... def flat(x, y, weights):
        ...     return jnp.full_like(y, jnp.average(y, weights=weights))
        >>> gam("y ~ flat(x)", data)
    """

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


@quick_jit
def _smooth(function: Callable[..., Any], x: Any, y: Any, weights: Any) -> Any:
    return function(x, y, weights)


def custom(function: Callable[..., Any], x: Covariates, **options: Any) -> Built:
    """The user's smoother, once it is known to trace; a trial tells whether it is linear."""
    check_variables(x, 1)
    if few := _too_few(x):
        return few
    basis = CustomBasis(*at_values(x[0], 0, 1), function, options)
    first, second = np.random.default_rng(0).standard_normal((2, len(basis.counts)))
    if basis.apply.failure:
        raise TypeError(f"{basis.apply.failure} It is called as function(x, y, weights).")
    with double_precision():
        trials = first, second, 100 * first - second
        a, b, both = (
            np.asarray(_smooth(basis.apply, *basis.axes, y, basis.counts)) for y in trials
        )
    if a.shape != first.shape or not np.all(np.isfinite(a)):
        raise ValueError(f"the smoother must return {len(first)} finite values, one for each x.")
    return Built(replace(basis, linear=bool(np.allclose(both, 100 * a - b, 1e-7, 1e-7))))


LOCAL_BUILDERS: dict[str, Callable[..., Built]] = {
    "lo": loess,
    "kernel": kernel,
    "running_mean": _running(1),
    "running_line": _running(2),
    "supsmu": supersmoother,
    "split_linear": split_linear,
}
