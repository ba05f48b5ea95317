"""`gam_many`: many responses on one design, or one model for each group."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from tqdm import tqdm

from jaxgam.batching.engine import Members
from jaxgam.errors import warn
from jaxgam.families.categorical import Categorical
from jaxgam.families.cox import PartialLikelihood
from jaxgam.families.exponential import Linked
from jaxgam.families.names import as_family
from jaxgam.families.resistant import base_of
from jaxgam.fitting.local_scoring import MAX_ITER
from jaxgam.fitting.state import Status
from jaxgam.formula.frames import Frame, as_factor
from jaxgam.formula.likelihood import with_checked_family
from jaxgam.formula.names import escape_name
from jaxgam.formula.reading import read_study
from jaxgam.formula.study import ARRAY_OFFSET, Rows, Study, with_bases
from jaxgam.formula.variables import warn_of_lookalikes
from jaxgam.inference.solution import solution_at
from jaxgam.linalg.blas import one_blas_thread
from jaxgam.model import knots
from jaxgam.model.batch import Batch, fit_members, report_failures
from jaxgam.model.estimate import Options, estimate
from jaxgam.model.fit import Fit
from jaxgam.model.gam import callers_variables
from jaxgam.model.saving import savable


@savable
@dataclass(frozen=True, eq=False)
class Responses:
    """The (n, m) responses, and any weights and offsets, that go with one study."""

    study: Study
    matrices: dict[str, Any]

    def __call__(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        study = self.study
        used, family = np.flatnonzero(study.complete)[study.live], base_of(study.family)
        parts: dict[str, Any] = {k: v[:, indices] for k, v in self.matrices.items()}
        parts = {
            k: (v.toarray() if sparse.issparse(v) else v).astype(float)[used].T
            for k, v in parts.items()
        }
        y = parts["responses"]
        # A value outside the support becomes NaN, which ends that member alone.
        fields = {"y": np.where(family.supports(y), y, np.nan) if isinstance(family, Linked) else y}
        if "weights" in parts:
            fields["weights"] = np.where(parts["weights"] >= 0, parts["weights"], np.nan)
            fields["precision"] = fields["weights"]
            fields["observations"] = 1.0 * np.sum(parts["weights"] > 0, axis=1)
        if "offset" in parts:
            fields["offset"] = np.tile(study.offset(study.rows.table), (len(y), 1, 1))
            fields["offset"][:, 0] += parts["offset"]
        return fields

    def study_of(self, index: int) -> Study:
        study = self.study
        fields, table = (
            {k: v[0] for k, v in self(np.array([index])).items()},
            dict(study.rows.table),
        )
        if "offset" in fields:
            table[ARRAY_OFFSET] = fields["offset"][0] - study.offset(table)[0]
        rows = Rows(table, fields["y"], fields.get("weights", study.rows.weights))
        return replace(study, rows=rows).without(rows.weights == 0)


@savable
@dataclass(frozen=True, eq=False, repr=False)
class Many(Batch):
    """The fits of `gam_many`. ``many[i]`` is one, by its position or its name."""

    names: tuple[str, ...]
    _options: Options
    _responses: Responses | None
    _alone: dict[int, Fit | str]  # members with knots of their own, or why one has no fit

    def __getitem__(self, index: int | str) -> Fit:
        index = self.names.index(index) if isinstance(index, str) else range(len(self))[index]
        if isinstance(alone := self._alone.get(index), str):
            raise ValueError(f"Member {self.names[index]!r} has no fit. {alone}")
        if alone or self._responses is None:
            return alone  # type: ignore[return-value]
        study = self._responses.study_of(index)
        return Fit(
            study, solution_at(study, *(part[index] for part in self._members)), self._options
        )

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    @cached_property
    def _figures(self) -> dict[str, dict[str, np.ndarray]]:
        """What needs each member's covariance, worked out on first use."""
        figures: dict[str, dict[str, np.ndarray]] = {
            "coef": {},
            "se": {},
            "edf": {},
            "p_values": {},
        }
        with one_blas_thread():
            for i in tqdm(
                np.flatnonzero(self.converged), unit="test", delay=3, leave=False, disable=None
            ):
                fit = self[i]
                try:
                    found = {name: getattr(fit, name) for name in figures}
                except ValueError as error:
                    warn(f"Member {self.names[i]!r} has no tests. {error}")
                    continue
                for name, values in found.items():
                    for label, value in values.items():
                        if label not in figures[name]:
                            figures[name][label] = np.full(len(self), np.nan)
                        figures[name][label][i] = value
        return figures

    @property
    def p_values(self) -> dict[str, np.ndarray]:
        """Each term's p-value in each member; NaN where the fit failed."""
        return {label: values.copy() for label, values in self._figures["p_values"].items()}

    @property
    def coef(self) -> dict[str, np.ndarray]:
        """Each parametric coefficient in each member."""
        return {name: values.copy() for name, values in self._figures["coef"].items()}

    def table(self) -> pd.DataFrame:
        """A row for each member. ``q`` is p after Benjamini and Hochberg's FDR adjustment."""
        columns = {"converged": self.converged, "deviance": self.deviance, **self.params}
        for kind, found in self._figures.items():
            for label, values in found.items():
                columns[f"{kind.removesuffix('_values')} {label}"] = values
                if kind == "p_values":
                    q, known = values.copy(), np.isfinite(values)
                    q[known] = stats.false_discovery_control(values[known]) if known.any() else []
                    columns[f"q {label}"] = q
        return pd.DataFrame(
            {k: v for k, v in columns.items() if np.ndim(v) == 1}, index=list(self.names)
        )

    def predict(self, new: Any, type: str = "response", *, offset: Any = None) -> np.ndarray:
        values = super().predict(new, type, offset=offset)
        for index, fit in self._alone.items():
            if isinstance(fit, Fit) and fit.converged:
                values[..., index] = fit.predict(new, type, offset=offset)
        return values


def gam_many(
    formula: str | Sequence[str],
    data: Any,
    *,
    responses: Any = None,
    by: Any = None,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    method: str = "reml",
    solver: str = "auto",
    missing: str = "raise",
    max_iter: int = MAX_ITER,
    dtype: Any = "float64",
    context: Mapping[str, Any] | None = None,
) -> Many:
    """Fit many models, each with its own smoothness and family parameters.

    Give ``responses``, an (n, m) array, frame or sparse matrix, with a formula such as
    ``"~ s(time)"``; ``weights`` and ``offset`` may then be (n, m) too. Or give ``by``, a
    column's name or an array, for one model in each group. The rest is as in `gam`. A
    member that fails gets a status, and does not disturb the others.
    """
    if (responses is None) == (by is None):
        raise ValueError("Give either responses= or by=.")
    if by is None and isinstance(base_of(as_family(family)), Categorical | PartialLikelihood):
        raise ValueError("With responses=, each column must be numbers. For this family, use by=.")
    options, context = (
        Options(method, solver, max_iter, np.dtype(dtype).name),
        callers_variables(context),
    )
    frame, family = Frame(data), as_family(family)
    wide = {
        name: one for name, one in (("weights", weights), ("offset", offset)) if np.ndim(one) == 2
    }

    def read(frame: Frame, weights: Any, offset: Any) -> Study:
        study = read_study(
            formula, frame, family, context, weights, offset, missing, by is not None
        )
        study = with_checked_family(study)
        return with_bases(study) if solver == "direct" else study

    with one_blas_thread():
        offset = np.zeros(len(frame)) if "offset" in wide and by is None else offset
        study = read(frame, None if "weights" in wide and by is None else weights, offset)
        if by is None:
            for name, matrix in {"responses": responses, **wide}.items():
                frame.check_order(matrix, name)
            many = _of_responses(study, options, {"responses": responses, **wide})
        else:
            groups = as_factor(frame.argument(by, "by"))
            if np.isnan(groups.values).any():
                raise ValueError("by has missing values. Drop those rows, or give them a label.")
            warn_of_lookalikes(frame, escape_name(by if isinstance(by, str) else "by"), groups)
            names = [groups.levels[int(code)] for code in np.unique(groups.values)]
            order = np.argsort(groups.values, kind="stable")
            rows = np.split(order, np.flatnonzero(np.diff(groups.values[order])) + 1)
            extras = [
                one if one is None or isinstance(one, str) else frame.beside(one, "")
                for one in (weights, offset)
            ]

            def study_of(i: int) -> Study:
                return read(
                    frame.take(rows[i]),
                    *(
                        one if one is None or isinstance(one, str) else one.take(rows[i])
                        for one in extras
                    ),
                )

            size = sum(np.size(one) for one in study.family.params.values())
            shapes = [(study.model.size,), (size,), study.model.lam.shape, ()]
            blank = [np.full((len(names), *shape), np.nan) for shape in shapes]
            members = Members(*blank, *np.zeros((2, len(names)), int))
            many = Many(study, members, tuple(names), options, None, {})
            _fit_alone(many, range(len(names)), study_of)
    report_failures(many._members.status)
    return many


def _fit_alone(many: Many, indices: Any, study_of: Callable[[int], Study]) -> None:
    """Fit members that have a design of their own, and record them in the arrays."""
    members, model = many._members, many._study.model
    for i in tqdm(indices, unit="fit", delay=3, leave=False, disable=None):
        try:
            study, found = estimate(study_of(i), many._options)
        except ValueError as error:
            many._alone[i], members.status[i], members.deviance[i] = (
                str(error),
                Status.NOT_FINITE,
                np.nan,
            )
            continue
        fit = many._alone[i] = Fit(study, found, many._options)
        members.theta[i], members.deviance[i], members.status[i] = (
            found.theta,
            found.deviance,
            found.status,
        )
        for label, lam in fit.lam.items():
            members.lam[i, model.curve_slots[label]] = lam


def _asks_for_other_knots(fit: Fit) -> bool:
    return knots.review(fit._study, fit._solution).terms != fit._study.model.terms


def _of_responses(study: Study, options: Options, given: dict[str, Any]) -> Many:
    names = getattr(
        given["responses"], "column_names", getattr(given["responses"], "columns", None)
    )
    matrices = {
        k: sparse.csc_array(v) if sparse.issparse(v) else np.array(v, float)
        for k, v in given.items()
    }
    count = matrices["responses"].shape[-1]
    for name, matrix in matrices.items():
        if matrix.shape != (len(study.complete), count) or count == 0:
            raise ValueError(
                f"{name} has shape {matrix.shape}, not (n, m) with n = {len(study.complete)}."
            )

    responses = Responses(study, matrices)
    members = fit_members(study, options, responses, count)
    many = Many(
        study,
        members,
        tuple(map(str, range(count) if names is None else names)),
        options,
        responses,
        {},
    )
    if any(term.growable for term in study.model.terms):
        fits = ((i, many[int(i)]) for i in np.flatnonzero(many.converged))
        asking = [i for i, fit in fits if _asks_for_other_knots(fit)]
        _fit_alone(many, asking, responses.study_of)
    return many
