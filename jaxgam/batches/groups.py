"""The groups of ``gam_many(by=)``: their rows, and new rows as each group's model reads them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgam.arguments import ColumnLike
from jaxgam.bases.base import Covariates
from jaxgam.estimation import questions
from jaxgam.estimation.stages import Options, plan
from jaxgam.families.base import OutsideSupport
from jaxgam.formula.frames import Frame
from jaxgam.formula.names import escape_name
from jaxgam.formula.study import ARRAY_OFFSET, Study, fill_missing
from jaxgam.formula.variables import Table, Variable, take, warn_of_lookalikes
from jaxgam.runtime.sizes import DENSE_ROWS

Read = Callable[[Frame, Any, Any], Study]  # from a table, its weights and its offset


class Groups(NamedTuple):
    whole: Study  # of all the rows, which names the terms and checks new rows
    by: Variable  # its levels name the groups; it has no source if it was an array
    studies: list[Study | str]  # or why a group has none


def read_groups(
    read: Read, frame: Frame, by: ColumnLike, weights: ColumnLike | None, offset: ColumnLike | None
) -> Groups:
    source, column = escape_name(by) if isinstance(by, str) else "", frame.argument(by, "by")
    if not np.isfinite(column.values).all():
        raise ValueError("by has missing values. Drop those rows, or give them a label.")
    warn_of_lookalikes(frame, source or "by", column)
    variable = Variable.learn(source or "by", column, "group", slice(None))
    rows = rows_of_each(variable.encode(column), len(variable.levels))
    # A column's name serves every group as it is; an array must be split with the table.
    extras = [
        given if given is None or isinstance(given, str) else frame.argument(given, name)
        for name, given in (("weights", weights), ("offset", offset))
    ]

    def study_of(rows: np.ndarray) -> Study:
        own = (one if one is None or isinstance(one, str) else one.take(rows) for one in extras)
        return read(frame.take(rows), *own)

    def attempt(rows: np.ndarray) -> Study | str:
        try:
            return study_of(rows)
        except ValueError as error:
            return str(error)

    named = Variable(**vars(variable) | {"source": source})
    try:
        return Groups(read(frame, weights, offset), named, list(map(attempt, rows)))
    except OutsideSupport:  # which ends only the groups that hold such a value
        studies = list(map(attempt, rows))
        if not (
            sound := [own for own, one in zip(rows, studies, strict=True) if isinstance(one, Study)]
        ):
            raise
        return Groups(study_of(np.concatenate(sound)), named, studies)


def rows_of_each(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows of each group. A code of −1 or NaN is in none."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(count + 1)))[1:-1]


def stackable(study: Study, options: Options) -> bool:
    """Whether a group is fitted with others: it is small, and one run of the direct solver."""
    if len(study.rows.y) > DENSE_ROWS or not questions.compiles(study.model):
        return False
    return [stage.solver for stage in plan(study, options)] == ["direct"]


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
            codes = {level: code for code, level in enumerate(mine.levels)}
            values = np.array([*(codes.get(one, -1.0) for one in all_levels), -1.0])[
                values.astype(int)
            ]
            present &= values >= 0
        coded.append(values)
    return index, coded, present
