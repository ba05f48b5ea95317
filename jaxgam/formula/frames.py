"""Reading columns from any kind of table. Data frames stop here."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxgam.arguments import RowsLike, TableLike
from jaxgam.errors import warn
from jaxgam.formula import times
from jaxgam.formula.libraries import (
    as_array,
    copy_of,
    declared_levels,
    first_moved_row,
    has_long_numbers,
    index_of,
    refuse_traced,
)
from jaxgam.formula.misread import explain_absence

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_LABEL_CELLS = 20_000_000


class Column(NamedTuple):
    """Floats, with NaN for a missing value.

    A category is a code into ``levels``. Dates count days from 1970, and durations days.
    """

    values: np.ndarray
    kind: str = "number"  # or "flag", "date", "duration", "text" or "category"
    levels: tuple[str, ...] = ()
    ordered: bool = False  # the table says that the levels run from least to greatest
    integers: np.ndarray | None = None  # the exact values, only where floats would lose them
    rounded: bool = False  # the levels are named from floats too large to tell integers apart
    zone: str | None = None  # of dates, whose values are in UTC unless it is `times.NAIVE`
    origins: np.ndarray | None = None  # of text taken from a table: its rows there, for messages

    @property
    def categorical(self) -> bool:
        return self.kind in ("text", "category")

    def take(self, rows: RowsLike) -> "Column":
        integers = None if self.integers is None else self.integers[rows]
        origins = None
        if self.kind == "text" and isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            origins = rows if self.origins is None else self.origins[rows]
        return self._replace(values=self.values[rows], integers=integers, origins=origins)


def level_name(value: object) -> str:
    """A level as text. 1 and 1.0 are the same level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_factor(column: Column) -> Column:
    """A column as categories, with numbers in their own order."""
    if column.categorical:
        return column._replace(kind="category")
    present = np.isfinite(column.values)
    numbers = column.values if column.integers is None else column.integers
    values, codes = np.unique(numbers[present], return_inverse=True)
    coded = np.full(len(present), np.nan)
    coded[present] = codes
    rounded = column.integers is None and has_long_numbers(values)
    if column.kind == "flag":
        values = values.astype(bool)
    elif column.kind == "date":
        values = times.as_dates(values)
    levels = tuple(map(level_name, values))
    return Column(coded, "category", levels, rounded=rounded, zone=column.zone)


def combinations(columns: Sequence[Column]) -> Column:
    """A factor of the combinations of levels that occur, named as ``a:b``."""
    factors = [as_factor(column) for column in columns]
    codes = np.array([factor.values for factor in factors])
    present = np.isfinite(codes).all(axis=0)
    index = pd.MultiIndex.from_arrays(codes[:, present].astype(np.intp))
    found, seen = index.factorize(sort=True)
    values = np.full(len(present), np.nan)
    values[present] = found

    def part(level: str) -> str:
        """A date is named alike whatever the others are, and no two combinations alike."""
        return level.removesuffix(times.MIDNIGHT).replace("\\", "\\\\").replace(":", "\\:")

    names = [list(map(part, factor.levels)) for factor in factors]
    levels = (":".join(map(operator.getitem, names, each)) for each in seen)
    return Column(values, "category", tuple(levels))


def recode(column: Column, levels: tuple[str, ...]) -> np.ndarray:
    """A factor's codes into other levels; −1 for a level that is not among them."""
    index = {level: code for code, level in enumerate(levels)}
    mapping = np.array([*(index.get(level, -1) for level in column.levels), np.nan])
    return mapping[np.nan_to_num(column.values, nan=-1).astype(np.intp)]


def in_zone(column: Column, zone: str | None, name: str) -> Column:
    """New dates, read as those that were fitted in ``zone``; None if that is not known."""
    if zone is None or column.zone is None or column.kind != "date":
        return column
    days = column.values
    if column.zone == times.NAIVE and zone != times.NAIVE and np.isfinite(days).any():
        days = times.from_wall_clock(days, zone, name)
    elif zone == times.NAIVE and column.zone != times.NAIVE:
        times.warn_of_new_zone(days, column.zone, name)
    return column._replace(values=days, zone=zone)


def read_column(values: Any, name: str) -> Column:
    """One column, from a series, an array or a list."""
    refuse_traced(values, name)
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        return _read_times(values, times.zone_name(values.dtype.tz))
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return _read_categories(pd.Categorical(values), name)
    array = as_array(values)
    if (declared := declared_levels(values)) is not None:
        column = _read_objects(array.astype(object), declared.levels, name)
        return column._replace(ordered=declared.ordered)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name!r} has shape {array.shape}, but a column has one value a row.")
    if array.dtype.kind in "iu":
        floats = array.astype(float)
        return Column(floats, integers=array.copy() if has_long_numbers(floats) else None)
    if array.dtype.kind in "fb":
        return Column(array.astype(float, copy=False), "flag" if array.dtype == bool else "number")
    if array.dtype.kind == "M":
        return Column(times.as_days(array), "date", zone=times.NAIVE)
    if array.dtype.kind == "m":
        return Column(array.astype("timedelta64[us]") / times.DAY, "duration")
    return _read_objects(array.astype(object), None, name)


def _read_categories(values: pd.Categorical, name: str) -> Column:
    """Each category is read once, not once for each row."""
    levels = list(values.categories)
    each = _read_objects(np.fromiter([*levels, None], object), levels, name)
    return each.take(values.codes)._replace(ordered=bool(values.ordered))


def _read_times(values: Any, zone: str) -> Column:
    in_utc = pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_localize(None)
    return Column(times.as_days(in_utc.to_numpy()), "date", zone=zone)


def _read_numbers(array: np.ndarray, missing: np.ndarray) -> Column:
    """Numbers held as objects."""
    floats = np.where(missing, np.nan, array).astype(float)
    if not has_long_numbers(floats):
        return Column(floats)
    numbers = np.where(np.isfinite(floats), array, 0)
    is_float = np.array([isinstance(number, float | np.floating) for number in numbers])
    if has_long_numbers(floats[is_float]) or any(number != int(number) for number in numbers):
        return Column(floats)
    return Column(floats, integers=np.array([int(number) for number in numbers], object))


def _read_objects(array: np.ndarray, order: list[Any] | None, name: str) -> Column:
    missing = pd.isna(array)
    kind = pd.api.types.infer_dtype(array[~missing])
    if order is None and kind in _NUMBERS:
        return _read_numbers(array, missing)
    if order is None and kind == "boolean":
        return Column(np.where(missing, np.nan, array).astype(float), "flag")
    if order is None and kind in ("date", "datetime", "datetime64", "period"):
        series = pd.PeriodIndex(array).to_timestamp() if kind == "period" else array
        return _read_times(series, times.zone_of(array[~missing], name))
    if order is None and kind in ("timedelta", "timedelta64"):
        return read_column(pd.to_timedelta(array).to_numpy(), name)
    try:
        if kind == "complex":
            raise TypeError
        codes, values = pd.factorize(array)
    except TypeError:
        is_bad = [isinstance(cell, complex) or not isinstance(cell, Hashable) for cell in array]
        row = int(np.argmax(is_bad if any(is_bad) else ~missing))
        raise TypeError(
            f"{name!r} holds values such as {array[row]!r}, in row {row}, which are not real "
            "numbers, dates or labels."
        ) from None
    column = Column(np.where(codes < 0, np.nan, codes), "text", tuple(map(level_name, values)))
    if order is None:
        levels = tuple(sorted(set(column.levels)))
        return Column(recode(column, levels), "text", levels)
    levels = tuple(dict.fromkeys(map(level_name, order)))
    return Column(recode(column, levels), "category", levels)


def _is_fractions(values: np.ndarray) -> bool:
    """Whether a column starts with a float that is not whole, and so cannot group the rows."""
    start = values[:100].ravel().tolist()
    return any(isinstance(one, float) and math.isfinite(one) and one % 1 for one in start)


class Labels(dict[str, Any]):
    """Columns that could group a fit's rows, with the rows' pandas index, which is not saved."""

    index: pd.Index | None = None


class Frame:
    """A table whose columns are read when first asked for, so the others can hold anything."""

    def __init__(self, data: TableLike) -> None:
        self._read: dict[str, Column] = {}
        self._get: Callable[[Any], Any]
        self._whole: Frame | None = None  # the table that these rows were taken from
        self._index = data.index if isinstance(data, Labels) else index_of(data)
        self._warned: set[Hashable] = set()
        self.rows: int | None = None
        self.groups: np.ndarray | None = None  # each row's code, if each group gets its own model
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping | pd.DataFrame):
            self._get, keys = data.__getitem__, list(data)
            self.rows = None if isinstance(data, Mapping) else len(data)
        else:
            frame = nw.from_native(data, eager_only=True, pass_through=True)
            if not isinstance(frame, nw.DataFrame):
                raise TypeError(
                    "data must be a pandas or polars data frame, an Arrow table or a dict of "
                    f"arrays, not {type(data).__name__}. Collect a lazy frame first."
                )
            self._get, keys, self.rows = frame.get_column, frame.columns, len(frame)
        self._keys = {str(key): key for key in keys}
        self._repeated = {name for name, count in Counter(map(str, keys)).items() if count > 1}

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    @property
    def whole(self) -> "Frame":
        """The table of all the groups, if this is one group's rows; otherwise itself."""
        return self if self._whole is None or self.groups is not None else self._whole

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __len__(self) -> int:
        if self.rows is None and self._keys:
            first = self._get(next(iter(self._keys.values())))
            self.rows = len(first.values if isinstance(first, Column) else first)
        return self.rows or 0

    def __getitem__(self, name: str) -> Column:
        if name not in self._keys:
            reason = explain_absence(name, self.names)
            raise ValueError(f"The data have no column {name!r}. {reason}")
        if name in self._repeated:
            raise ValueError(f"The data have several columns named {name!r}. Rename all but one.")
        if name not in self._read:
            values = self._get(self._keys[name])
            self._read[name] = self.beside(values, name)
            if self._index is None:
                self._index = index_of(values)
            self._warn_of_order(
                values, f"The column {name!r}", "Make the dict a pd.DataFrame, which aligns them."
            )
        return self._read[name]

    def beside(self, values: Any, name: str) -> Column:
        """An array that goes with the table, row for row."""
        column = values if isinstance(values, Column) else read_column(values, name)
        if self.rows is None:
            self.rows = len(column.values)
        if len(column.values) != self.rows:
            raise ValueError(
                f"{name!r} has length {len(column.values)}, but the data have {self.rows} rows. "
                "All the columns must have the same length."
            )
        return column

    def take(self, rows: np.ndarray) -> "Frame":
        """Some rows. It has all the columns, so that ``.`` stands for the same ones."""
        part = Frame(dict.fromkeys(self._keys))
        part._get = lambda name: self[name].take(rows)
        part._read = {name: column.take(rows) for name, column in self._read.items()}
        part._whole, part._warned, part.rows = self, self._warned, len(rows)
        return part

    def labels(self) -> Labels:
        """Copies of the columns that could group the rows: those not of fractions.

        A table of more than `_LABEL_CELLS` cells, or a part of a table, gives only those that
        have been read.
        """
        kept = Labels()
        kept.index = self._index
        for name, column in self._read.items():
            if not _is_fractions(column.values):
                kept[name] = column._replace(values=column.values.copy())
        if self._whole is not None or len(self) * len(self._keys) > _LABEL_CELLS:
            return kept
        for name in (name for name in self._keys if name not in self._read):
            with suppress(Exception):  # a column that the model does not use may hold anything
                given = self._get(self._keys[name])
                if not _is_fractions(values := copy_of(given)):
                    moved = first_moved_row(self._index, index_of(given)) is not None
                    kept[name] = given.copy() if moved else values
        return kept

    def argument(self, value: Any, name: str) -> Column:
        """An argument that is a column's name or an array."""
        if isinstance(value, str):
            return self[value]
        is_names = isinstance(value, list | tuple) and 0 < len(value) != len(self)
        if is_names and all(isinstance(one, str) and one in self for one in value):
            raise ValueError(
                f"{name}= takes one column, not a list of names. For their combinations, make a "
                "column that joins their labels."
            )
        self.check_order(value, name)
        return self.beside(value, name)

    def check_order(self, value: Any, name: str) -> None:
        """Warn of an argument whose pandas index has the table's rows in another order."""
        remedy = "Put it in the data and pass a column name, or reorder it with .loc[data.index]."
        self._warn_of_order(value, f"{name}=", remedy)

    def _warn_of_order(self, values: Any, subject: str, remedy: str) -> None:
        row = first_moved_row(self._index, index_of(values))
        if self._index is not None and row is not None:
            self.warn_once(
                subject,
                f"{subject} has the data's index in another order: row {row} is labelled "
                f"{values.index[row]} there, and {self._index[row]} in the data. It is used by "
                f"position, not by label. {remedy}",
            )

    def warn_once(self, topic: Hashable, message: str) -> None:
        """Warn, unless this table or a part of it has already warned of the topic."""
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)
