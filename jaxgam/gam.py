"""`gam`, `gam_many` and `design`: from a formula and a table to fits, or to the loop's arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.batches.groups import Groups
from jaxgam.batches.kin import find_kin
from jaxgam.batches.many import Many
from jaxgam.batches.many_fits import of_groups, of_responses
from jaxgam.errors import check_choice
from jaxgam.estimation.estimate import prepared
from jaxgam.estimation.layout import fastest_solver, lay_out
from jaxgam.estimation.plans import Options
from jaxgam.families.names import FamilyLike, as_family, notes_on
from jaxgam.fit import Fit
from jaxgam.fitting.design import Design
from jaxgam.fitting.local_scoring import MAX_ITER
from jaxgam.formula.frames import Frame
from jaxgam.formula.reading import callers_variables, knot_rules, read_design, read_study
from jaxgam.formula.study import Study, with_bases, with_dense_splines
from jaxgam.results.analysis import Analysis
from jaxgam.runtime.threads import one_blas_thread


def gam(
    formula: str | Sequence[str],
    data: TableLike,
    *,
    family: FamilyLike = "gaussian",
    weights: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    method: str = "reml",
    solver: str = "auto",
    missing: str = "raise",
    select: bool = False,
    max_iter: int = MAX_ITER,
    dtype: DTypeLike = "float64",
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
        study = replace(study, notes=(*study.notes, *notes_on(family)))
        return Fit(Analysis.of(prepared(study, options), options))


def gam_many(
    formula: str | Sequence[str],
    data: TableLike,
    *,
    responses: Any = None,
    by: ColumnLike | None = None,
    family: FamilyLike = "gaussian",
    weights: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    method: str = "reml",
    solver: str = "auto",
    missing: str = "raise",
    select: bool = False,
    max_iter: int = MAX_ITER,
    dtype: DTypeLike = "float64",
    context: Mapping[str, Any] | None = None,
) -> Many:
    """Fit many models, each with its own smoothness and family parameters.

    Give ``responses``, an (n, m) array, frame or sparse matrix, with a formula such as
    ``"~ s(time)"``; ``weights`` and ``offset`` may then be (n, m) too. Responses of several
    columns, such as censored ones, are (n, m, c). Or give ``by``, a column's name or an array,
    for one model in each group. The rest is as in `gam`. A member that fails gets a status, and
    does not disturb the others.
    """
    if (responses is None) == (by is None):
        raise ValueError("Give either responses= or by=.")
    options = Options(method, solver, max_iter, np.dtype(dtype).name)
    notes = notes_on(family)
    frame, family, context = Frame(data), as_family(family), callers_variables(context)

    def read(frame: Frame, weights: ColumnLike | None, offset: ColumnLike | None) -> Study:
        study = read_study(
            formula, frame, family, context, weights, offset, missing, by is not None, select
        )
        study = replace(study, notes=(*study.notes, *notes))
        return study if by is None else prepared(study, options)

    with one_blas_thread():
        if by is None:
            return of_responses(read, frame, responses, weights, offset, options, missing, Fit)
        groups = Groups.of(read, frame, by, weights, offset, missing)
        partition = groups.partition()
        kin = find_kin(partition, family, knot_rules(formula, frame, context))
        return of_groups(groups, partition.whole, () if select else kin, options, Fit)


def design(
    formula: str | Sequence[str],
    data: TableLike,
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
    study = read_design(formula, Frame(data), callers_variables(context))
    study = with_dense_splines(study, None)
    model = (with_bases(study) if solver == "direct" else study).model
    if solver == "auto":
        solver = fastest_solver(model)
    return lay_out(model, study.rows.table, solver).design
