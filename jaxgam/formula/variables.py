"""Variables: expressions with their encoding, learnt at fitting and kept for new rows."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgam.arguments import RowsLike
from jaxgam.errors import suggest
from jaxgam.formula.bad_cells import refuse_dates_as_text, require_numeric
from jaxgam.formula.expressions import (
    Evaluator,
    name_of,
    names_in,
    shown,
    tree,
)
from jaxgam.formula.frames import Column, Frame, as_factor, in_zone, level_name, recode
from jaxgam.formula.misread import lookalikes, spell_out
from jaxgam.formula.misspelling import warn_of_misspellings
from jaxgam.formula.times import MIDNIGHT, as_dates, to_wall_clock

Table = dict[str, np.ndarray]  # the encoded values of each variable, by key

_SHOWN = 5  # sets of lookalike levels in one warning


@dataclass(frozen=True)
class Variable:
    source: str  # an escaped expression
    kind: str  # "number", "date", "factor", or "group" for a factor that allows new levels
    levels: tuple[str, ...] = ()
    ordered: bool = False  # the levels run from least to greatest
    exact: bool = False  # it was learnt without rounding long integers to floats
    zone: str | None = None  # of the dates that it was learnt from; None if not known

    @property
    def label(self) -> str:
        """The expression as it is shown; a column's name needs no backticks."""
        return shown(self.source)

    @property
    def categorical(self) -> bool:
        return self.kind in ("factor", "group")

    @classmethod
    def learn(cls, source: str, column: Column, role: str, rows: RowsLike) -> "Variable":
        """The encoding for a role: "number", "any", "by" or "group"."""
        kind = "date" if column.kind == "date" else "number"
        variable = cls(source, kind, exact=True, zone=column.zone)
        if role == "number":
            require_numeric(column, variable.label)
        if not (column.categorical or role == "group" or (role, column.kind) == ("by", "flag")):
            return variable
        factor = as_factor(column)
        codes = factor.values[rows].astype(np.intp)
        levels = tuple(factor.levels[code] for code in np.flatnonzero(np.bincount(codes)))
        if column.kind == "text" and role != "group":
            _check_text(variable.label, levels, len(codes))
        kind = "group" if role == "group" else "factor"
        return replace(
            variable, kind=kind, levels=levels, ordered=factor.ordered, exact=not factor.rounded
        )

    def encode(self, column: Column, strict: bool = True) -> np.ndarray:
        """Floats or level codes; NaN where the value is missing or infinite."""
        column = in_zone(column, self.zone, self.label)
        if not self.categorical:
            require_numeric(column, self.label)
            if (column.kind == "date") != (self.kind == "date") and np.isfinite(
                column.values
            ).any():
                was, now = ("dates", "numbers") if self.kind == "date" else ("numbers", "dates")
                raise ValueError(f"{self.label!r} held {was} when fitted, but holds {now} now.")
            finite = np.isfinite(column.values)
            return column.values if finite.all() else np.where(finite, column.values, np.nan)
        factor = as_factor(column if self.exact else column._replace(integers=None))
        codes = recode(factor, self._levels_as_named_in(factor))
        if self.kind == "group" and strict and np.any(codes < 0):
            new_codes = np.unique(factor.values[codes < 0]).astype(np.intp)
            warn_of_misspellings(self.label, [factor.levels[i] for i in new_codes], self.levels)
        if self.kind == "group" or not np.any(codes < 0):
            return codes
        if not strict:
            return np.where(codes < 0, np.nan, codes)
        row = int(np.argmax(codes < 0))
        level = factor.levels[int(factor.values[row])]
        raise ValueError(
            f"{self.label!r} has the level {level!r} in row {row}, which the model was not "
            f"fitted on. {suggest(level, self.levels)} A term re(...) allows new levels."
        )

    def _levels_as_named_in(self, factor: Column) -> tuple[str, ...]:
        """The levels, with dates as precise as the new ones, and rounded if those were."""
        if factor.zone is not None and factor.levels:
            days = [level.removesuffix(MIDNIGHT) for level in self.levels]
            if "T" not in factor.levels[0]:
                return tuple(days)
            return tuple(day if "T" in day else day + MIDNIGHT for day in days)
        if not (self.exact and factor.rounded):
            return self.levels
        names = tuple(
            level_name(float(level)) if re.fullmatch(r"-?\d+", level) else level
            for level in self.levels
        )
        counts = Counter(names)
        if merged := next((name for name in factor.levels if counts[name] > 1), None):
            raise ValueError(
                f"{self.label!r} holds floats such as {float(merged)!r}, which cannot tell apart "
                "the long integers that the model was fitted on. Read the column as integers: "
                "with missing values in pandas, as dtype='Int64'."
            )
        return names

    def decode(self, values: np.ndarray) -> np.ndarray:
        """Encoded values as people know them: numbers, local dates or level names."""
        if self.categorical:
            return np.array([*self.levels, "(new)"])[np.nan_to_num(values, nan=-1).astype(np.intp)]
        return as_dates(to_wall_clock(values, self.zone)) if self.kind == "date" else values


def warn_of_lookalikes(
    frame: Frame, source: str, column: Column, rows: RowsLike = slice(None)
) -> None:
    """Warn of levels in these rows that are probably one, unless ``C(levels=)`` lists them."""
    node = tree(source)
    listed = any(isinstance(part, ast.keyword) and part.arg == "levels" for part in ast.walk(node))
    if not column.categorical or listed:
        return
    codes = column.values[rows]
    present = np.flatnonzero(np.bincount(codes[np.isfinite(codes)].astype(np.intp)))
    groups = list(lookalikes(column.levels[code] for code in present).values())
    if not groups:
        return
    listing = "; ".join(map(spell_out, groups[:_SHOWN]))
    more = f"; and {len(groups) - _SHOWN:,} more" if len(groups) > _SHOWN else ""
    frame.warn_once(
        tuple(names_in(node)),
        f"{shown(source)!r} has levels that differ only in case, outer spaces or "
        f"Unicode form: {listing}{more}. They are kept apart. To merge them, clean the column with "
        ".str.normalize('NFKC').str.strip().str.casefold(). If they do differ, rename them or "
        "list them in C(..., levels=[...]).",
    )


def _check_text(name: str, levels: tuple[str, ...], rows: int) -> None:
    """Refuse text that is much more likely a mistake than a factor."""
    if len(levels) <= 20:
        return
    numeric = [
        bool(re.fullmatch(r"\s*[-+$]?[\d.,' ]*\d([eE][-+]?\d+)?\s*%?", one)) for one in levels
    ]
    if np.mean(numeric) > 0.8 or len(levels) > rows / 2:
        refuse_dates_as_text(levels, name)
    if np.mean(numeric) > 0.8:
        raise ValueError(
            f"{name!r} looks like numbers stored as text, such as {levels[numeric.index(True)]!r}, "
            f"and would become a factor of {len(levels):,} levels. Convert it to numeric "
            f"values, or write C({name}) if it is a factor."
        )
    if len(levels) > rows / 2:
        raise ValueError(
            f"{name!r} is text with {len(levels):,} distinct values in {rows:,} rows, such as "
            f"{levels[0]!r}: nearly a level for each row. Leave it out, use re({name}), or "
            f"write C({name}) to insist on a factor."
        )


@dataclass(frozen=True, eq=False)
class Encoding:
    """Everything needed to turn new rows into a `Table`."""

    variables: dict[str, Variable]
    constants: dict[Any, Any]
    functions: dict[str, Callable[..., Any]]

    def columns_of(self, key: str) -> set[str]:
        """The names of the data's columns that a variable is made from."""
        nodes = list(ast.walk(tree(self.variables[key].source)))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        functions = {id(part) for call in calls for part in ast.walk(call.func)}
        names = {name_of(node) for node in nodes if id(node) not in functions}
        return set(filter(None, names)) - self.constants.keys()

    def encode(self, frame: Frame, keys: Iterable[str], strict: bool = True) -> Table:
        """Unless ``strict``, a level that was not fitted counts as missing."""
        evaluator = Evaluator(frame, dict(self.constants), self.functions)
        variables = {key: self.variables[key] for key in keys}
        return {
            key: one.encode(evaluator.column(one.source, one.exact), strict)
            for key, one in variables.items()
        }


def take(table: Table, rows: RowsLike) -> Table:
    return {key: values[rows] for key, values in table.items()}
