"""The groups of ``gam_many(by=)``: their rows, and new rows as each group's model reads them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxgam.arguments import ColumnLike
from jaxgam.bases.base import Covariates
from jaxgam.batches.kin import Partition
from jaxgam.errors import held_warnings, warn
from jaxgam.estimation import questions
from jaxgam.families.base import OutsideSupport
from jaxgam.formula.frames import Column, Frame, as_factor, recode
from jaxgam.formula.names import escape_name
from jaxgam.formula.series import TiedTimes
from jaxgam.formula.study import ARRAY_OFFSET, Study, fill_missing
from jaxgam.formula.variables import Table, Variable, take, warn_of_lookalikes
from jaxgam.runtime.sizes import DENSE_ROWS

MOST_WARNINGS = 10

Read = Callable[[Frame, Any, Any], Study]  # from a table, its weights and its offset


@dataclass(frozen=True, eq=False)
class Groups:
    """A table, and its rows by group."""

    read: Read
    frame: Frame
    given: list[Any]  # the weights and the offset: None, a column's name, or a `Column`
    by: Variable  # its levels name the groups; it has no source if it was an array
    codes: np.ndarray
    warned: dict[str, set[int]] = field(default_factory=dict)  # the groups that drew each message

    @classmethod
    def of(
        cls,
        read: Read,
        frame: Frame,
        by: ColumnLike,
        weights: ColumnLike | None,
        offset: ColumnLike | None,
        missing: str,
    ) -> "Groups":
        source, column = escape_name(by) if isinstance(by, str) else "", frame.argument(by, "by")
        extras = [
            given if given is None or isinstance(given, str) else frame.argument(given, name)
            for name, given in (("weights", weights), ("offset", offset))
        ]
        if not (present := np.isfinite(column.values)).all():
            if missing != "drop" or not present.any():
                raise ValueError(
                    "by has missing values. Give them a label, or pass missing='drop'."
                )
            rows = np.flatnonzero(present)
            frame, column, extras = frame.take(rows), column.take(rows), _take(extras, rows)
        warn_of_lookalikes(frame, source or "by", column)
        factor = as_factor(column)
        variable = Variable.learn(source or "by", column, "group", slice(None))
        codes = recode(factor, variable.levels).astype(np.int32)
        return cls(read, frame, extras, replace(variable, source=source), codes)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return rows_of_each(self.codes, len(self.by.levels))

    def study(self, group: int) -> Study:
        rows = self._rows[group]
        with held_warnings() as messages:
            study = self.read(self.frame.take(rows), *_take(self.given, rows))
        for message in messages:
            self.warned.setdefault(message, set()).add(group)
        return study

    def report_warnings(self) -> None:
        """Issue once each that reading the groups drew, and say where."""
        for message, groups in list(self.warned.items())[:MOST_WARNINGS]:
            others = f" and {len(groups) - 1} more" * (len(groups) > 1)
            warn(f"In the group {self.by.levels[min(groups)]!r}{others}: {message}")
        if len(self.warned) > MOST_WARNINGS:
            rest = set().union(*list(self.warned.values())[MOST_WARNINGS:])
            warn(
                f"{len(self.warned) - MOST_WARNINGS} more warnings are not shown. They are of "
                f"{len(rest)} group(s), such as {self.by.levels[min(rest)]!r}: fit one with gam."
            )

    def attempt(self, group: int) -> Study | str:
        """A group's study, or why it has none."""
        try:
            return self.study(group)
        except ValueError as error:
            return str(error)

    def partition(self) -> Partition:
        """With the study of all the rows, which names the terms and checks new rows."""
        try:
            return self._partition_of(np.arange(len(self.codes)))
        except (OutsideSupport, TiedTimes):  # which end only the groups that hold such rows
            sound = [isinstance(self.attempt(group), Study) for group in range(len(self._rows))]
            if not any(sound):
                raise
        return self._partition_of(np.flatnonzero(np.array(sound)[self.codes]))

    def _partition_of(self, rows: np.ndarray) -> Partition:
        is_all = len(rows) == len(self.codes)
        frame = self.frame if is_all else self.frame.take(rows)
        frame.groups = self.codes[rows]
        given = self.given if is_all else _take(self.given, rows)
        return Partition(self.read(frame, *given), frame.groups)


def _take(given: list[Any], rows: np.ndarray) -> list[Any]:
    return [one.take(rows) if isinstance(one, Column) else one for one in given]


def rows_of_each(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows of each group. A code of −1 or NaN is in none."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(count + 1)))[1:-1]


def stackable(study: Study) -> bool:
    """Whether a group is small enough to gain from being fitted with others."""
    return len(study.rows.y) <= DENSE_ROWS and questions.compiles(study)


def own_table(
    own: Study, whole: Study, frame: Frame, table: Table, rows: np.ndarray | slice
) -> tuple[Table, np.ndarray | None]:
    """Rows that ``whole`` has encoded, as a group reads them, and any that it cannot."""
    table, variables = take(table, rows), own.encoding.variables
    keys = [key for key in table if key in variables and not key.startswith(ARRAY_OFFSET)]
    if not own.encoding.constants:  # such as a mean, which is the group's own
        keys = [key for key in keys if variables[key] != whole.encoding.variables[key]]
    if not keys or own.encoding is whole.encoding:
        return table, None
    some = frame.take(np.arange(len(frame))[rows] if isinstance(rows, slice) else rows)
    return fill_missing(table | own.encoding.encode(some, keys, strict=False))


def own_points(
    own: Study, whole: Study, label: str, x: Covariates
) -> tuple[int, Covariates, np.ndarray] | None:
    """A term's position in a group's model, the points in its codes, and which of them it has."""
    labels = [term.label for term in own.model.terms]
    if label not in labels:
        return None
    index, coded, present = labels.index(label), [], np.ones(len(x[0]), bool)
    for key, values in zip(own.model.terms[index].inputs, x, strict=True):
        mine, all_levels = own.encoding.variables[key], whole.encoding.variables[key].levels
        if mine.levels != all_levels:
            coded_by_all = Column(np.where(values < 0, np.nan, values), "category", all_levels)
            values = np.nan_to_num(recode(coded_by_all, mine.levels), nan=-1)
            present &= values >= 0
        coded.append(values)
    return index, coded, present
