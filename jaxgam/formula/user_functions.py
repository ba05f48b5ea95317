"""Calling the user's functions on columns, and finding those that look across rows or change."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxgam.arguments import RowsLike
from jaxgam.errors import warn
from jaxgam.formula.frames import Column, read_column
from jaxgam.runtime.threads import ignoring_warnings

_PROBE_ROWS = 500  # few enough that a slow function costs little more than its one whole call
_SAMPLE_ROWS = 16  # each prediction works these out again
_TOLERANCE = 1e-5  # in single precision, a row's last digits can depend on the size of its batch


class Invocation(NamedTuple):
    """A function with its arguments, each of which is a `Column` or a constant."""

    function: Callable[..., Any]
    arguments: list[Any]
    keywords: dict[str, Any]

    def run(self, rows: RowsLike = slice(None)) -> Any:
        """What the function returns for copies of these rows."""
        arguments = [_plain(value, rows) for value in self.arguments]
        keywords = {name: _plain(value, rows) for name, value in self.keywords.items()}
        return self.function(*arguments, **keywords)

    def digest(self) -> str:
        """Text that is equal for two calls only if they are on the same rows."""
        digest = hashlib.sha256()
        for value in (*self.arguments, *self.keywords.values()):
            if not isinstance(value, Column):
                continue
            if value.categorical:
                digest.update(ascii(_plain(value, slice(None)).tolist()).encode())
            else:  # NaN has many patterns of bits
                numbers = np.where(np.isnan(value.values), np.nan, value.values)
                digest.update(numbers.astype("<f8").tobytes())
        return digest.hexdigest()

    def looks_across_rows(self, whole: Column) -> bool:
        """Whether some rows, given alone, get other values than they have in ``whole``."""
        for rows in _probes(whole.values):
            part = _quietly(self, rows)
            if part is not None and not _agrees(part, whole, rows):
                return True
        return False


@dataclass(frozen=True, eq=False)
class Watched:
    """A function of the user's, with what it gave for a few fitted rows.

    It works in NumPy, so it cannot be traced and kept as it was. But if a value that it reads has
    changed since the fit, those rows show it.
    """

    function: Callable[..., Any]
    samples: dict[str, tuple[Invocation, Column]] = field(default_factory=dict)  # by call's label

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def keep_sample(call: Invocation, whole: Column, label: str) -> None:
    """At a fit, remember a `Watched` function's results for a few rows."""
    if isinstance(watched := call.function, Watched) and len(whole.values) > 1:
        rows = _probes(whole.values)[0][:_SAMPLE_ROWS]
        arguments = [_at_rows(value, rows) for value in call.arguments]
        keywords = {name: _at_rows(value, rows) for name, value in call.keywords.items()}
        sample = Invocation(watched.function, arguments, keywords)
        if (results := _quietly(sample)) is not None and _agrees(results, whole, rows):
            watched.samples[label] = sample, results


def warn_if_changed(function: Callable[..., Any], label: str) -> None:
    """Warn if a `Watched` function now gives other results for the rows that it remembers."""
    if not isinstance(function, Watched) or label not in function.samples:
        return
    sample, then = function.samples[label]
    if (now := _quietly(sample)) is not None and not _agrees(
        now, then, np.arange(len(then.values))
    ):
        warn(
            f"{label} no longer gives the values that it gave at the fit, so the predictions do "
            "not match the fit. Restore what the function reads, or refit. A number that is an "
            "argument in the formula keeps its fitted value."
        )


def _quietly(call: Invocation, rows: RowsLike = slice(None)) -> Column | None:
    """The results; or None after a failure, which says nothing of the values."""
    try:
        with ignoring_warnings():
            return read_column(call.run(rows), "")
    except Exception:
        return None


def _at_rows(value: Any, rows: np.ndarray) -> Any:
    return value.take(rows) if isinstance(value, Column) else value


def _plain(value: Any, rows: RowsLike) -> Any:
    if not isinstance(value, Column):
        return value
    if not value.categorical:
        return value.values[rows].copy()
    codes = np.nan_to_num(value.values[rows], nan=-1).astype(np.intp)
    return np.array([*value.levels, None], object)[codes]


def _probes(results: np.ndarray) -> list[np.ndarray]:
    """Sets of rows: some shuffled, those with the least and the greatest results, and single ones.

    The extremes have a mean, a range and quantiles unlike those of the whole column.
    """
    if len(results) < 2:
        return []
    count = min(len(results) // 2, _PROBE_ROWS)
    shuffled = np.random.default_rng(0).choice(len(results), count, replace=False)
    ranked = np.argsort(results)
    return [shuffled, ranked[:count], ranked[-count:], ranked[:1], ranked[-1:]]


def _agrees(part: Column, whole: Column, rows: np.ndarray) -> bool:
    if len(part.values) != len(rows):
        return False
    if np.isnan(part.values).all():  # such a column has no kind to compare
        return bool(np.isnan(whole.values[rows]).all())
    if part.categorical or whole.categorical:
        return _plain(part, slice(None)).tolist() == _plain(whole, rows).tolist()
    sizes = np.abs(whole.values[np.isfinite(whole.values) & (whole.values != 0)])
    typical = np.median(sizes) if sizes.size else 0
    return np.allclose(
        part.values, whole.values[rows], _TOLERANCE, _TOLERANCE * typical, equal_nan=True
    )
