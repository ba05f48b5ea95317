"""`gam` and `design`: from a formula and a table to a fit, or to the loop's arrays."""

import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgam.errors import check_choice
from jaxgam.families.base import Family
from jaxgam.families.names import as_family
from jaxgam.fitting.design import Design
from jaxgam.fitting.local_scoring import MAX_ITER
from jaxgam.formula.frames import Frame
from jaxgam.formula.layout import fastest_solver, lay_out
from jaxgam.formula.likelihood import with_checked_family
from jaxgam.formula.reading import read_study
from jaxgam.formula.study import Study, with_bases
from jaxgam.linalg.blas import one_blas_thread
from jaxgam.model.estimate import Options, estimate, report_doubts
from jaxgam.model.fit import Fit


def callers_variables(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """``context``, or else the variables of whoever called the function that calls this."""
    if context is not None:
        return context
    frame: Any = inspect.currentframe()
    frame = frame.f_back.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def gam(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    method: str = "reml",
    solver: str = "auto",
    missing: str = "raise",
    select: bool = False,
    max_iter: int = MAX_ITER,
    dtype: Any = "float64",
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a generalized additive model, minimising ``deviance + Σ lam_j ∫ f_j″(x)² dx``.

    Args:
        formula: such as ``"y ~ s(x) + group"``; or a list, with one for each predictor. A
            formula is code: never take one from a stranger.
        data: a pandas or polars frame, an Arrow table, or a dict of arrays.
        family: a name, a `Family`, or a log-likelihood ``loglik(y, eta)``.
        weights: prior weights, as a column's name or an array. 0 deletes a row.
        offset: added to the (first) predictor; a column's name or an array.
        method: how each open ``lam`` is chosen: ``"reml"``, ``"gcv"`` (UBRE where the scale
            is known), ``"ubre"``, ``"ocv"``, or ``"local-gcv"`` for GCV at each smooth.
        solver: ``"auto"``, ``"backfit"`` or ``"direct"``. It changes only the time taken.
        missing: ``"raise"``, or ``"drop"`` to leave out rows with a missing value.
        select: penalize each spline's line too, so that a useless term shrinks to zero.
        max_iter: the cap on iterations of local scoring.
        dtype: ``"float32"`` fits in single precision, for accelerators. Results are float64.
        context: the functions and constants that the formula may name. By default they
            are the caller's variables.

    Example:
        >>> fit = gam("chd ~ s(sbp) + s(age, df=4) + famhist", data, family="binomial")
    """
    options = Options(method, solver, max_iter, np.dtype(dtype).name)
    frame, context = Frame(data), callers_variables(context)
    with one_blas_thread():
        study = read_study(
            formula, frame, as_family(family), context, weights, offset, missing, select=select
        )
        return fit_study(study, options)


def fit_study(study: Study, options: Options) -> Fit:
    """Fit a study, and warn of whatever is doubtful."""
    study = with_checked_family(study)
    if options.solver == "direct":
        study = with_bases(study)
    study, solution = estimate(study, options)
    report_doubts(study, solution)
    return Fit(study, solution, options)


def design(
    formula: str | Sequence[str],
    data: Any,
    *,
    solver: str = "auto",
    context: Mapping[str, Any] | None = None,
) -> Design:
    """The terms of a formula as a pytree of arrays, for `core.local_scoring`.

    It is built on the host, once. The formula's response is ignored, and an offset is an
    argument of `core.local_scoring`, not a term.

    Example:
        >>> state = core.local_scoring(design("~ s(a) + s(b)", data), y, "poisson", lam)
    """
    check_choice(solver, ("auto", "backfit", "direct"), "solver")
    anything = Family(lambda y, eta: eta)
    study = read_study(
        formula, Frame(data), anything, callers_variables(context), with_response=False
    )
    if any(study.offsets):
        raise ValueError("A design holds no offset. Pass offset= to core.local_scoring instead.")
    model = (with_bases(study) if solver == "direct" else study).model
    if solver == "auto":
        solver = fastest_solver(model)
    return lay_out(model, study.rows.table, solver).design
