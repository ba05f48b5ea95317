"""Reading columns from any kind of table. Data frames stop here."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxgam.errors import suggest

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_LABEL_CELLS = 20_000_000
_DAY = np.timedelta64(1, "D")


class Column(NamedTuple):
    """Floats, with NaN for a missing value.

    A category is a code into ``levels``. Dates count days from 1970, and durations days.
    """

    values: np.ndarray
    kind: str = "number"  # or "flag", "date", "text" or "category"
    levels: tuple[str, ...] = ()
    ordered: bool = False  # the table says that the levels run from least to greatest

    @property
    def categorical(self) -> bool:
        return self.kind in ("text", "category")

    def take(self, rows: Any) -> "Column":
        return self._replace(values=self.values[rows])


def level_name(value: Any) -> str:
    """A level as text. 1 and 1.0 are the same level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_factor(column: Column) -> Column:
    """A column as categories, with numbers in their own order."""
    if column.categorical:
        return column._replace(kind="category")
    present = np.isfinite(column.values)
    values, codes = np.unique(column.values[present], return_inverse=True)
    coded = np.full(len(present), np.nan)
    coded[present] = codes
    names = {"flag": values.astype(bool), "date": as_dates(values)}.get(column.kind, values)
    return Column(coded, "category", tuple(map(level_name, names)))


def recode(column: Column, levels: tuple[str, ...]) -> np.ndarray:
    """A factor's codes into other levels; −1 for a level that is not among them."""
    index = {level: code for code, level in enumerate(levels)}
    mapping = np.array([*(index.get(level, -1) for level in column.levels), np.nan])
    return mapping[np.nan_to_num(column.values, nan=-1).astype(np.intp)]


def as_dates(days: np.ndarray) -> np.ndarray:
    """The inverse of how a `Column` holds dates, to the millisecond."""
    if np.any(np.abs(days) > 1e8):
        return days
    dates = np.round(days * 86_400_000).astype("datetime64[ms]")
    return dates.astype("datetime64[D]") if np.all(days % 1 == 0) else dates


def read_column(values: Any, name: str) -> Column:
    """One column, from a series, an array or a list."""
    if (declared := _declared_levels(values)) is not None:
        order, ordered = declared
        labels = np.asarray(_from_other_library(values), object)
        return _read_objects(labels, order, name)._replace(ordered=ordered)
    values = _from_other_library(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    # NumPy would turn the NaN in a list of text into the text "nan".
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name!r} has shape {array.shape}, but a column has one value a row.")
    if array.dtype.kind in "fiub":
        return Column(array.astype(float, copy=False), "flag" if array.dtype == bool else "number")
    if array.dtype.kind in "mM":
        date = array.dtype.kind == "M"
        array = array.astype(f"{array.dtype.kind}8[us]")
        days = (array - np.datetime64(0, "us") if date else array) / _DAY
        return Column(days, "date" if date else "number")
    return _read_objects(array.astype(object), None, name)


def _declared_levels(values: Any) -> tuple[list[Any], bool] | None:
    """The levels that a column's type gives it, if any, and whether they are ordered."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return list(dtype.categories), bool(dtype.ordered)
    if isinstance(dtype, pd.ArrowDtype):
        return _dictionary_levels(getattr(values, "array", values).__arrow_array__())
    if _is_arrow(values):
        return _dictionary_levels(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return None
    if series.implementation.is_pyarrow():
        return _dictionary_levels(series.to_native())
    return (list(series.dtype.categories), True) if isinstance(series.dtype, nw.Enum) else None


def _is_arrow(values: Any) -> bool:
    return hasattr(values, "to_pylist") and hasattr(values, "type")


def _dictionary_levels(array: Any) -> tuple[list[Any], bool] | None:
    """An unordered Arrow dictionary lists its values as they were met, so they are sorted."""
    if not hasattr(array.type, "index_type"):
        return None
    chunks = getattr(array, "chunks", [array])
    dictionaries = [chunk.dictionary.drop_null().to_pylist() for chunk in chunks]
    # A chunk may list only the levels that it holds, so the longest list is trusted first.
    dictionaries.sort(key=len, reverse=True)
    levels = list(dict.fromkeys(level for dictionary in dictionaries for level in dictionary))
    if array.type.ordered:
        return levels, True
    return (sorted(levels), False) if pd.api.types.infer_dtype(levels) == "integer" else None


def _from_other_library(values: Any) -> Any:
    """A polars or Arrow column as NumPy or pandas holds it; anything else as it is."""
    if isinstance(values, np.ndarray | pd.Series):
        return values
    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return pd.Series(values.to_pylist(), dtype=object) if _is_arrow(values) else values
    plain = series.dtype.is_float() or series.dtype.is_integer()
    return series.to_numpy() if plain else pd.Series(series.to_list(), dtype=object)


def _read_objects(array: np.ndarray, order: list[Any] | None, name: str) -> Column:
    missing = pd.isna(array)
    kind = pd.api.types.infer_dtype(array[~missing])
    if order is None and (kind in _NUMBERS or kind == "boolean"):
        numbers = np.where(missing, np.nan, array).astype(float)
        return Column(numbers, "flag" if kind == "boolean" else "number")
    if order is None and kind in ("date", "datetime", "datetime64", "period"):
        series = pd.PeriodIndex(array).to_timestamp() if kind == "period" else array
        return read_column(pd.to_datetime(series, utc=True).tz_localize(None).to_numpy(), name)
    if order is None and kind in ("timedelta", "timedelta64"):
        return read_column(pd.to_timedelta(array).to_numpy(), name)
    try:
        if kind == "complex":
            raise TypeError
        codes, values = pd.factorize(array)
    except TypeError:
        raise TypeError(
            f"{name!r} holds values such as {array[~missing][0]!r}, which are not real numbers, "
            "dates or labels."
        ) from None
    column = Column(np.where(codes < 0, np.nan, codes), "text", tuple(map(level_name, values)))
    if order is None:
        levels = tuple(sorted(set(column.levels)))
        return Column(recode(column, levels), "text", levels)
    levels = tuple(dict.fromkeys(map(level_name, order)))
    return Column(recode(column, levels), "category", levels)


def _groups(values: np.ndarray) -> bool:
    return not np.any(np.nan_to_num(values[:100]) % 1)


class Frame:
    """A table whose columns are read when first asked for, so the others can hold anything."""

    def __init__(self, data: Any) -> None:
        self._read: dict[str, Column] = {}
        self._get: Callable[[Any], Any]
        self.rows: int | None = None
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

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __len__(self) -> int:
        if self.rows is None and self._keys:
            first = self._get(next(iter(self._keys.values())))
            self.rows = len(first.values if isinstance(first, Column) else first)
        return self.rows or 0

    def __getitem__(self, name: str) -> Column:
        if name not in self._keys:
            raise ValueError(f"The data have no column {name!r}. {suggest(name, self._keys)}")
        if name in self._repeated:
            raise ValueError(f"The data have several columns named {name!r}. Rename all but one.")
        if name not in self._read:
            self._read[name] = self.beside(self._get(self._keys[name]), name)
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
        part.rows = len(rows)
        return part

    def labels(self) -> dict[str, Any]:
        """Copies of the columns that could group the rows: those not of fractions.

        A table of more than `_LABEL_CELLS` cells gives only those that the model uses.
        """
        kept: dict[str, Any] = {
            name: one._replace(values=one.values.copy())
            for name, one in self._read.items()
            if _groups(one.values)
        }
        for name, key in self._keys.items() if len(self) * len(self._keys) <= _LABEL_CELLS else ():
            if name not in self._read:
                with suppress(Exception):  # a column that the model does not use may hold anything
                    values = np.array(self._get(key))
                    kept |= {name: values} if values.dtype.kind != "f" or _groups(values) else {}
        return kept

    def argument(self, value: Any, name: str) -> Column:
        """An argument that is a column's name or an array."""
        return self[value] if isinstance(value, str) else self.beside(value, name)
