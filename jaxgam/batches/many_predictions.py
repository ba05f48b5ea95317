"""Predictions by the members of `gam_many`, each on its own knots and levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.bases.base import blocks
from jaxgam.batches import groups
from jaxgam.batches.batch import BLOCK_CELLS
from jaxgam.batches.cohorts import Cohort
from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.estimation import distribution
from jaxgam.estimation.members import usable
from jaxgam.families.base import Family
from jaxgam.formula.frames import Frame
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Table, take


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
        if cohort.kin:
            rows, count = np.arange(len(self.missing))[rows], len(cohort)
            each = np.repeat(rows, count), np.tile(np.arange(count), len(rows))
            return self.by_own_member(cohort, *each).reshape(-1, len(rows), count)
        table, unread = groups.own_table(study, self.whole, self.frame, self.table, rows)
        eta = study.model.evaluate(table, cohort.members.coef.T) + study.offset(table)[..., None]
        if unread is not None:
            eta[:, unread] = np.nan
        return eta

    def by_own_member(self, cohort: Cohort, rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """(K, rows), each by the group in its slot of the cohort."""
        if not cohort.kin:
            return self.predictors(cohort, rows)[..., 0]
        study, table = cohort.study, take(self.table, rows)
        eta = cohort.kin.evaluate(study.model, table, slots, cohort.members.coef)
        return eta + study.offset(table)

    def blank(self, type: str) -> np.ndarray:
        """NaN for each row, in the shape of one member's predictions."""
        family, count = self.whole.family, self.whole.model.n_predictors
        theta = np.zeros((1, sum(map(np.size, family.params.values()))))
        one = distribution.on_scale(family, theta, np.zeros((count, 1, 1)), type)
        return np.full((len(self.missing), *one.shape[1:-1]), np.nan)

    def on_scale(self, family: Family, theta: np.ndarray, eta: np.ndarray, type: str) -> np.ndarray:
        """`distribution.on_scale`. A category that a group lacks has no chance there."""
        values, levels = distribution.on_scale(family, theta, eta, type), self.whole.family.levels
        np.moveaxis(values, -1, 1)[np.isnan(eta[0])] = np.nan
        one_number = values.ndim == 2 and len(eta) == self.whole.model.n_predictors
        if family.levels == levels or one_number:
            return values
        if type == "link":  # its predictors are of other categories
            return np.full((), np.nan)
        every = np.repeat(0 * values[:, :1], len(levels), axis=1)
        every[:, [levels.index(level) for level in family.levels]] = values
        return every


def of_all(
    new: NewRows, cohorts: Sequence[Cohort], count: int, type: str, offsets: np.ndarray | None
) -> np.ndarray:
    """``offsets`` has a column for each member, or one for all."""
    shape = len(new.missing), count
    if offsets is not None and offsets.shape not in (shape, (len(new.missing), 1)):
        raise ValueError(f"offset has shape {offsets.shape}, not (rows, members) = {shape}.")
    check_size(len(new.missing) * count, MAX_CELLS, "Rows × members", "Predict fewer rows.")
    values = np.repeat(new.blank(type)[..., None], count, axis=-1)
    for cohort in cohorts if len(values) else ():
        slots = np.flatnonzero(usable(cohort.members.status))
        for block in blocks(len(slots), 1 + BLOCK_CELLS // len(values)):
            some = cohort.take(np.isin(np.arange(len(cohort)), slots[block]))
            eta, family = new.predictors(some, slice(None)), some.study.family
            if offsets is not None:
                eta[0] += np.broadcast_to(offsets, shape)[:, some.positions]
            values[..., some.positions] = new.on_scale(family, some.members.theta, eta, type)
    values[new.missing] = np.nan
    return values


class _Served(NamedTuple):
    """The rows of one cohort's groups."""

    family: Family
    rows: np.ndarray
    eta: np.ndarray  # (K, rows)
    theta: np.ndarray  # (rows, r)


def by_group(
    new: NewRows, cohorts: Sequence[Cohort], codes: np.ndarray, count: int, type: str
) -> np.ndarray:
    values, rows_of = new.blank(type), groups.rows_of_each(codes, count)
    alike: dict[tuple[str, ...], list[_Served]] = {}
    for cohort in cohorts:
        cohort = cohort.take(usable(cohort.members.status))
        own = [rows_of[position] for position in cohort.positions]
        slots = np.repeat(np.arange(len(own)), [len(one) for one in own])
        if len(slots):
            family, rows = cohort.study.family, np.concatenate(own)
            eta, theta = new.by_own_member(cohort, rows, slots), cohort.members.theta[slots]
            alike.setdefault(family.levels, []).append(_Served(family, rows, eta, theta))

    for parts in alike.values():  # each row counts as a member, with its group's parameters
        eta = np.hstack([part.eta for part in parts])[:, None]
        theta = np.vstack([part.theta for part in parts])
        found = new.on_scale(parts[0].family, theta, eta, type)
        rows = np.concatenate([part.rows for part in parts])
        values[rows] = np.moveaxis(found[0], -1, 0) if found.ndim else found
    values[new.missing] = np.nan
    return values
