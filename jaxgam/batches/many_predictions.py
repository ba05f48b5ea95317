"""Predictions by the members of `gam_many`, each on its own knots and levels."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.batches import groups
from jaxgam.batches.packs import Cohort
from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.estimation import distribution
from jaxgam.estimation.members import usable
from jaxgam.families.base import Family
from jaxgam.formula.frames import Frame
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Table


class NewRows(NamedTuple):
    """A table, as the whole study encodes it."""

    whole: Study
    frame: Frame
    table: Table
    missing: np.ndarray

    @classmethod
    def of(cls, whole: Study, new: TableLike, offset: ColumnLike | None) -> "NewRows":
        table, missing = whole.encode(new, offset)
        return cls(whole, Frame(new), table, missing)

    def predictors(self, cohort: Cohort, rows: np.ndarray | slice) -> np.ndarray:
        """(K, rows, members); NaN in a row that the cohort cannot read."""
        study = cohort.study
        table, unread = groups.own_table(study, self.whole, self.frame, self.table, rows)
        eta = study.model.evaluate(table, cohort.members.coef.T) + study.offset(table)[..., None]
        if unread is not None:
            eta[:, unread] = np.nan
        return eta

    def blank(self, type: str) -> np.ndarray:
        """NaN for each row, in the shape of one member's predictions."""
        family, count = self.whole.family, self.whole.model.n_predictors
        theta = np.zeros((1, sum(map(np.size, family.params.values()))))
        one = distribution.on_scale(family, theta, np.zeros((count, 1, 1)), type)
        return np.full((len(self.missing), *one.shape[1:-1]), np.nan)

    def on_scale(self, family: Family, theta: np.ndarray, eta: np.ndarray, type: str) -> np.ndarray:
        """`distribution.on_scale`. A category that a group lacks has no chance there."""
        values, levels = distribution.on_scale(family, theta, eta, type), self.whole.family.levels
        values = np.where(
            np.isnan(eta[0]).reshape(len(values), *[1] * (values.ndim - 2), -1), np.nan, values
        )
        if family.levels == levels or (
            values.ndim == 2 and len(eta) == self.whole.model.n_predictors
        ):
            return values
        if type == "link":  # its predictors are of other categories
            return np.full((), np.nan)
        every = np.repeat(0 * values[:, :1], len(levels), axis=1)
        every[:, [levels.index(level) for level in family.levels]] = values
        return every


def of_all(new: NewRows, cohorts: Sequence[Cohort], count: int, type: str) -> np.ndarray:
    check_size(len(new.missing) * count, MAX_CELLS, "Rows × members", "Predict fewer rows.")
    values = np.repeat(new.blank(type)[..., None], count, axis=-1)
    for cohort in cohorts:
        cohort = cohort.take(usable(cohort.members.status))
        if len(cohort.positions) and len(values):
            eta, theta = new.predictors(cohort, slice(None)), cohort.members.theta
            values[..., cohort.positions] = new.on_scale(cohort.study.family, theta, eta, type)
    values[new.missing] = np.nan
    return values


def by_group(
    new: NewRows, cohorts: Sequence[Cohort], codes: np.ndarray, count: int, type: str
) -> np.ndarray:
    values, rows = new.blank(type), groups.rows_of_each(codes, count)
    alike: dict[Hashable, list[Cohort]] = {}
    for cohort in cohorts:
        if usable(cohort.members.status[0]) and len(rows[cohort.positions[0]]):
            alike.setdefault(cohort.study.family.levels, []).append(cohort)
    for some in alike.values():  # each row counts as a member, with its group's parameters
        own = [rows[cohort.positions[0]] for cohort in some]
        eta = np.concatenate(list(map(new.predictors, some, own)), axis=1).mT
        theta = np.repeat([one.members.theta[0] for one in some], list(map(len, own)), axis=0)
        found = new.on_scale(some[0].study.family, theta, eta, type)
        values[np.concatenate(own)] = np.moveaxis(found[0], -1, 0) if found.ndim else found
    values[new.missing] = np.nan
    return values
