"""`gam_many`'s result: many responses on one design, or one model for each group."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy
from tqdm import tqdm

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.batches.batch import AsFit, Batch
from jaxgam.batches.responses import Responses
from jaxgam.errors import warn
from jaxgam.estimation import knots
from jaxgam.estimation.estimate import estimate
from jaxgam.estimation.members import fit_members, report_failures
from jaxgam.estimation.solution import solution_at
from jaxgam.estimation.stages import Options
from jaxgam.fitting.batch import Members
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.frames import Frame, as_factor
from jaxgam.formula.names import escape_name
from jaxgam.formula.study import Study
from jaxgam.formula.variables import warn_of_lookalikes
from jaxgam.results import estimates
from jaxgam.results.analysis import Analysis
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.schema import stored

CHANCE_DOUBTS = 0.02  # so many of a batch may look doubtful by chance, and draw no warning

Read = Callable[[Frame, Any, Any], Study]  # from a table, its weights and its offset
Alone = dict[int, Analysis | str]  # members with a design of their own, or why one has no fit


@stored("many")
@dataclass(frozen=True, eq=False, repr=False)
class Many(Batch):
    """The fits of `gam_many`. ``many[i]`` is one, by its position or its name."""

    names: tuple[str, ...]
    _options: Options
    _responses: Responses | None
    _alone: Alone

    def __getitem__(self, index: int | str) -> Any:
        index = self.names.index(index) if isinstance(index, str) else range(len(self))[index]
        if isinstance(alone := self._alone.get(index), str):
            raise ValueError(f"Member {self.names[index]!r} has no fit. {alone}")
        if alone is None and self._responses is not None:
            alone = _member(self._responses, self._members, index, self._options)
        assert alone is not None
        return self._as_fit(alone)

    def __iter__(self) -> Iterator[Any]:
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
                    reported = {name: getattr(fit, name) for name in figures}
                except ValueError as error:
                    warn(f"Member {self.names[i]!r} has no tests. {error}")
                    continue
                for name, values in reported.items():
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
        for kind, reported in self._figures.items():
            for label, values in reported.items():
                columns[f"{kind.removesuffix('_values')} {label}"] = values
                if kind == "p_values":
                    q, known = values.copy(), np.isfinite(values)
                    q[known] = (
                        scipy.stats.false_discovery_control(values[known]) if known.any() else []
                    )
                    columns[f"q {label}"] = q
        return pd.DataFrame(
            {k: v for k, v in columns.items() if np.ndim(v) == 1}, index=list(self.names)
        )

    def predict(
        self, new: TableLike, type: str = "response", *, offset: ColumnLike | None = None
    ) -> np.ndarray:
        values = super().predict(new, type, offset=offset)
        for index, alone in self._alone.items():
            if isinstance(alone, Analysis) and alone.converged:
                values[..., index] = estimates.predict(alone, new, type, offset)
        return values


def of_responses(
    read: Read,
    frame: Frame,
    responses: Any,
    weights: Any,
    offset: Any,
    options: Options,
    as_fit: AsFit,
) -> Many:
    """One batch for the columns of ``responses``; the weights and the offset may have columns."""
    given = {"responses": responses}
    if np.ndim(weights) == 2:
        given["weights"], weights = weights, None
    if np.ndim(offset) == 2:
        given["offset"], offset = offset, np.zeros(len(frame))
    study = read(frame, weights, offset)
    for name, matrix in given.items():
        frame.check_order(matrix, name)
    columns = Responses.of(study, given)
    members = fit_members(study, options, columns, len(columns))

    reviews = _reviews(columns, members, options)
    asking = [i for i, review in reviews.items() if review.terms != study.model.terms]
    alone = _fit_alone(study, members, asking, columns.study_of, options)
    report_failures(members.status)
    _report_doubts({i: review.doubts for i, review in reviews.items()}, alone, len(columns))
    names = getattr(responses, "column_names", getattr(responses, "columns", range(len(columns))))
    return Many(study, members, as_fit, tuple(map(str, names)), options, columns, alone)


def of_groups(
    read: Read,
    frame: Frame,
    by: ColumnLike | None,
    weights: ColumnLike | None,
    offset: ColumnLike | None,
    options: Options,
    as_fit: AsFit,
) -> Many:
    """One fit for each group of rows."""
    study = read(frame, weights, offset)
    groups = _groups(frame, by)
    rows = list(groups.values())
    # A column's name serves every group as it is; an array must be split with the table.
    extras = [
        given if given is None or isinstance(given, str) else frame.beside(given, "")
        for given in (weights, offset)
    ]

    def study_of(index: int) -> Study:
        weights, offset = (
            given if given is None or isinstance(given, str) else given.take(rows[index])
            for given in extras
        )
        return read(frame.take(rows[index]), weights, offset)

    members = _unfitted(study, len(groups))
    alone = _fit_alone(study, members, range(len(groups)), study_of, options)
    report_failures(members.status)
    _report_doubts({}, alone, len(groups))
    return Many(study, members, as_fit, tuple(groups), options, None, alone)


def _groups(frame: Frame, by: ColumnLike | None) -> dict[str, np.ndarray]:
    """The rows of each group, by its name."""
    factor = as_factor(frame.argument(by, "by"))
    if np.isnan(factor.values).any():
        raise ValueError("by has missing values. Drop those rows, or give them a label.")
    warn_of_lookalikes(frame, escape_name(by if isinstance(by, str) else "by"), factor)
    order = np.argsort(factor.values, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(factor.values[order])) + 1)
    return {factor.levels[int(factor.values[rows[0]])]: rows for rows in parts}


def _unfitted(study: Study, count: int) -> Members:
    n_params = sum(np.size(value) for value in study.family.params.values())
    return Members(
        coef=np.full((count, study.model.size), np.nan),
        theta=np.full((count, n_params), np.nan),
        lam=np.full((count, len(study.model.lam)), np.nan),
        deviance=np.full(count, np.nan),
        status=np.zeros(count, int),
        n_iter=np.zeros(count, int),
    )


def _member(responses: Responses, members: Members, index: int, options: Options) -> Analysis:
    study = responses.study_of(index)
    return Analysis(study, solution_at(study, *(part[index] for part in members)), options)


def _reviews(responses: Responses, members: Members, options: Options) -> dict[int, knots.Review]:
    """What each member's residuals say of its knots, if the formula leaves any ``k`` open."""
    reviews = {}
    if any(term.growable for term in responses.study.model.terms):
        for i in map(int, np.flatnonzero(solved(members.status))):
            member = _member(responses, members, i, options)
            reviews[i] = knots.review(member.study, member.solution)
    return reviews


def _report_doubts(doubts: dict[int, tuple[str, ...]], alone: Alone, count: int) -> None:
    doubts = doubts | {i: fit.study.doubts for i, fit in alone.items() if isinstance(fit, Analysis)}
    doubtful = sorted(i for i, messages in doubts.items() if messages)
    if len(doubtful) > CHANCE_DOUBTS * count:
        first = doubtful[0]
        warn(f"{len(doubtful)} of {count} fits are doubtful. Number {first}: {doubts[first][0]}")


def _fit_alone(
    study: Study,
    members: Members,
    indices: Iterable[int],
    study_of: Callable[[int], Study],
    options: Options,
) -> Alone:
    """Fit members that have a design of their own, and record them in ``members`` too."""
    alone: Alone = {}
    for i in tqdm(indices, unit="fit", delay=3, leave=False, disable=None):
        try:
            alone[i] = member = Analysis(*estimate(study_of(i), options), options)
        except ValueError as error:
            alone[i], members.status[i], members.deviance[i] = str(error), Status.NOT_FINITE, np.nan
            continue
        solution = member.solution
        members.theta[i], members.status[i] = solution.theta, solution.status
        members.deviance[i] = solution.deviance
        for label, lam in estimates.lam(member).items():
            members.lam[i, study.model.curve_slots[label]] = lam
    return alone
