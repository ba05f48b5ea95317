"""Cells that are not numbers, in columns that should hold numbers.

One such cell makes a reader such as ``pd.read_csv`` return its whole column as text.
"""

import re
from typing import Any

import numpy as np

from jaxgam.errors import warn
from jaxgam.formula.frames import Column, level_name
from jaxgam.formula.misread import date_among, is_date

_NUMBER = re.compile(r"\s*[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)\s*", re.IGNORECASE | re.ASCII)
_MISSING_MARK = re.compile(r"\W*(|n\W?[ad]|nan|null|none|#.*)\W*", re.IGNORECASE)
_FEW_LEVELS = 20  # more distinct numbers than this are not the names of categories
_RARE = 0.01  # a share of the rows that is too small for a category among numbers
_CONVERT = (
    "Correct the data, or convert the column with pd.to_numeric(column, errors='coerce') and pass "
    "missing='drop'. Your reader may have options for decimal marks and missing values."
)


def refuse_dates_as_text(levels: tuple[str, ...], name: str) -> None:
    """Refuse levels that are dates, where a factor will not do."""
    if example := date_among(levels):
        raise ValueError(_dates_as_text(name, example))


def _dates_as_text(name: str, example: str) -> str:
    return (
        f"{name!r} holds dates stored as text or categories, such as {example!r}. Convert "
        "them first, with pd.to_datetime or your reader's option for parsing dates."
    )


def require_numeric(column: Column, name: str) -> None:
    """Refuse text where numbers are needed, naming the first row that is not a number."""
    if not column.categorical:
        return
    if example := date_among(column.levels):
        others = _rows_with(column, [not is_date(level) for level in column.levels])
        where = f" {_first_of(column, others, 'a date')}" if others.any() else ""
        raise ValueError(_dates_as_text(name, example) + where)
    problem = f"{name!r} holds text or categories, but numeric values are needed here."
    is_number = _are_numbers(column)
    bad = _rows_with(column, ~is_number)
    if not bad.any():
        example = f", such as {column.levels[0]!r}" if column.levels else ""
        raise ValueError(
            f"{problem} They are numbers stored as text{example}. Convert them with pd.to_numeric."
        )
    if is_number.any():
        raise ValueError(f"{problem} {_first_of(column, bad)} {_CONVERT}")
    raise ValueError(
        f"{problem} {_first_of(column, bad)} A factor can be a term of its own, the by= of a "
        "smooth, or the grouping in re(). If these are numbers stored as text, convert them first, "
        "with pd.to_numeric or your reader's options for decimal marks and missing values."
    )


def is_mostly_numbers(column: Column) -> bool:
    """Whether a column of text has numbers of several values in most of its rows."""
    if column.kind != "text" or (is_number := _are_numbers(column)).sum() < 2:
        return False
    return bool(np.sum(_rows_with(column, is_number)) > np.sum(_rows_with(column, ~is_number)))


def has_bad_cells(column: Column) -> bool:
    """Whether a column is numbers that are text only because of some cells.

    Categories such as 1, 2, 3 and "4+" are told from those by being few, and by recurring.
    """
    if not is_mostly_numbers(column) or (is_number := _are_numbers(column)).all():
        return False
    if is_number.sum() > _FEW_LEVELS and is_number.mean() > 0.8:
        return True
    count = np.sum(_rows_with(column, ~is_number))
    are_slips = count <= np.sum(~is_number) or _are_marks(column, ~is_number)
    return bool(are_slips and count <= max(1, _RARE * len(column.values)))


def check_text_as_factor(column: Column, name: str) -> None:
    """Refuse to make a factor of numbers with bad cells, and warn of marks for missing values."""
    if not is_mostly_numbers(column) or (is_number := _are_numbers(column)).all():
        return
    message = (
        f"{name!r} holds numbers stored as text, which makes it a factor. "
        f"{_first_of(column, _rows_with(column, ~is_number))} {_CONVERT} If it is a factor, "
        f"write C({name})."
    )
    if has_bad_cells(column):
        raise ValueError(message)
    if _are_marks(column, ~is_number):
        warn(message)


def spells_otherwise(column: Column, number: object) -> bool:
    """Whether a bad cell has left a number in a column as text that would not match it: "3.0"."""
    if not (isinstance(number, int | float) and has_bad_cells(column)):
        return False
    spellings = (level for level in column.levels if _NUMBER.fullmatch(level))
    return any(float(level) == number and level != level_name(number) for level in spellings)


def check_text_as_codes(column: Column, name: str) -> None:
    """Refuse numbers stored as text where their alphabetical ranks would stand in for them."""
    numerals = [level.replace(",", ".") for level in column.levels]
    if column.kind != "text" or not all(map(_NUMBER.fullmatch, numerals)):
        return
    values = list(map(float, numerals))
    if len(values) > _FEW_LEVELS or values != sorted(values):
        raise ValueError(
            f"{name!r} holds numbers stored as text, such as {column.levels[-1]!r}, which would be "
            "read as categories in alphabetical order. Convert them with pd.to_numeric, or your "
            "reader's option for decimal marks. For categories, give their order in pd.Categorical."
        )


def name_bad_cell(matrix: Any, name: str) -> None:
    """Refuse a vector or a table if one of its cells is text that is not a number."""
    cells = np.asarray(matrix, object)
    for place, cell in np.ndenumerate(cells):
        if place and isinstance(cell, str) and not _NUMBER.fullmatch(cell):
            names = getattr(matrix, "column_names", getattr(matrix, "columns", None))
            column = "" if len(place) < 2 else place[1] if names is None else names[place[1]]
            where = f"row {place[0]}" + f" of the column {column!r}" * (len(place) > 1)
            raise ValueError(
                f"{name} must hold numbers, but {where} has {str(cell)!r}. Correct it, or make it "
                "a missing value with pd.to_numeric(column, errors='coerce')."
            ) from None


def _are_numbers(column: Column) -> np.ndarray:
    """Which levels spell a number."""
    return np.array([bool(_NUMBER.fullmatch(level)) for level in column.levels], bool)


def _are_marks(column: Column, chosen_levels: np.ndarray) -> bool:
    """Whether these levels are all ways to write that a value is missing."""
    return all(_MISSING_MARK.fullmatch(column.levels[j]) for j in np.flatnonzero(chosen_levels))


def _rows_with(column: Column, chosen_levels: Any) -> np.ndarray:
    return np.isin(column.values, np.flatnonzero(chosen_levels))


def _first_of(column: Column, bad: np.ndarray, expected: str = "a number") -> str:
    row, others = int(np.argmax(bad)), int(bad.sum()) - 1
    cell = column.levels[int(column.values[row])]
    row = row if column.origins is None else column.origins[row]
    more = f", and nor are {others:,} later value(s)" * bool(others)
    return f"In row {row}, {cell!r} is not {expected}{more}."
