"""What the columns of pandas, polars and Arrow hold that a NumPy array of them would lose."""

from typing import Any, NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

EXACT_LIMIT = 2.0**53  # from here on, a float stands for several integers


class Declared(NamedTuple):
    """The levels that a column's type gives it."""

    levels: list[Any]
    ordered: bool


def declared_levels(values: Any) -> Declared | None:
    """The levels of an Arrow or polars column; None where they are to be found from its values."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype):
        return _dictionary_levels(pd.Series(values).array.__arrow_array__())
    if isinstance(dtype, np.dtype):
        return None
    if _is_arrow(values):
        return _dictionary_levels(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return None
    if series.implementation.is_pyarrow():
        return _dictionary_levels(series.to_native())
    if isinstance(series.dtype, nw.Enum):
        return Declared(list(series.dtype.categories), True)
    return None


def refuse_traced(values: Any, name: str) -> None:
    """Refuse a value that JAX is tracing, or a list that starts with one."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if isinstance(first, jax.core.Tracer):
        raise TypeError(
            f"{name!r} is being traced by jit, vmap or grad, but a formula needs concrete columns "
            "and options: its knots and levels are found on the host. Call jg.design outside the "
            "traced function, and core.local_scoring inside it, which takes a traced y, lam or "
            "offset. To smooth a traced x, use core.smooth_spline."
        )


def as_array(values: Any) -> np.ndarray:
    """A column as an array, which is of objects wherever another type would change a value."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, np.ndarray):
        return np.asarray(values)
    if isinstance(values, list | tuple):  # NumPy would turn a NaN among text into "nan"
        return np.asarray(values, object)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _from_pandas(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_narwhals(series)
    return _objects(values.to_pylist()) if _is_arrow(values) else np.asarray(values)


def copy_of(values: Any) -> np.ndarray:
    """A copy of `as_array`, made more quickly for the text and dates of polars and Arrow."""
    if isinstance(values, nw.Series) and (values.dtype == nw.String or values.dtype.is_temporal()):
        return np.array(values)
    return as_array(values).copy()


def has_long_numbers(values: np.ndarray) -> bool:
    """Whether any finite float is too large to tell one integer from the next."""
    large = values[np.abs(values) >= EXACT_LIMIT]
    return bool(np.isfinite(large).any())


def _from_pandas(values: Any) -> np.ndarray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _objects([*values.dtype.categories, None])[pd.Categorical(values).codes]
    array = np.asarray(values)
    # Integers become floats when some are missing.
    may_be_rounded = array.dtype.kind == "f" and values.dtype.kind != "f"
    return _objects(values.tolist()) if may_be_rounded and has_long_numbers(array) else array


def _from_narwhals(series: nw.Series[Any]) -> np.ndarray:
    if series.dtype.is_float():
        return series.to_numpy()
    if series.dtype.is_integer() and series.dtype not in (nw.Int128, nw.UInt128):
        array = series.to_numpy()
        if array.dtype.kind != "f" or not has_long_numbers(array):
            return array
    return _objects(series.to_list())


def _objects(items: list[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def _is_arrow(values: Any) -> bool:
    return hasattr(values, "to_pylist") and hasattr(values, "type")


def _dictionary_levels(array: Any) -> Declared | None:
    """An unordered Arrow dictionary lists its values as they were met, so they are sorted."""
    if not hasattr(array.type, "index_type"):
        return None
    chunks = getattr(array, "chunks", [array])
    dictionaries = [chunk.dictionary.drop_null().to_pylist() for chunk in chunks]
    # A chunk may list only the levels that it holds, so the longest list is trusted first.
    dictionaries.sort(key=len, reverse=True)
    levels = list(dict.fromkeys(level for dictionary in dictionaries for level in dictionary))
    if array.type.ordered:
        return Declared(levels, True)
    return (
        Declared(sorted(levels), False) if pd.api.types.infer_dtype(levels) == "integer" else None
    )


def index_of(values: Any) -> pd.Index | None:
    """The labels that pandas gives the rows."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def first_moved_row(index: pd.Index | None, other: pd.Index | None) -> int | None:
    """Where two indexes first differ, if they hold the same labels in another order."""
    if index is None or other is None or len(index) != len(other) or index.equals(other):
        return None
    both = index.to_flat_index().append(other.to_flat_index())
    codes, other_codes = both.factorize(use_na_sentinel=False)[0].reshape(2, -1)
    moved = np.flatnonzero(codes != other_codes)
    same_labels = np.array_equal(np.sort(codes), np.sort(other_codes))
    return int(moved[0]) if moved.size and same_labels else None
