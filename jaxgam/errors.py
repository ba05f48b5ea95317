"""The warning, the limits on size, and the wording that error messages share."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from itertools import product
from pathlib import Path

MAX_KNOTS = 2_000  # of a spline on a dense basis; also the coefficients of one surface
MAX_BANDED_KNOTS = 100_000
MAX_COLUMNS = 5_000  # parametric columns
MAX_LEVELS = 1_000_000  # of one random effect
MAX_TERMS = 2_000
MAX_CELLS = 1_000_000_000  # numbers in any one dense array: 8 GB

_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


class FitWarning(UserWarning):
    """A fit is doubtful: it did not converge, say, or a term could not be estimated."""


def warn(message: str) -> None:
    """Issue a `FitWarning`, pointing at the user's own line."""
    if (messages := _held.get()) is not None:
        messages.append(message)
        return
    frame, level, package = currentframe(), 1, str(Path(__file__).parent)
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """List the messages of `warn` instead of issuing them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def check_size(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a request that is too large, before anything is allocated for it."""
    if size > limit:
        raise ValueError(f"{what}: {size:,.0f} is above the limit of {limit:,}. {remedy}")


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists a few."""
    known = list(known)
    lowered = {one.lower(): one for one in known}
    if close := difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.6):
        return f"Did you mean {lowered[close[0]]!r}?"
    listed = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
    return f"The choices are {listed}." if known else "There is none to choose from."


def misspelt(name: str, known: Iterable[str]) -> str | None:
    """The known name from which this differs only by case and a slip of typing, if there is one.

    A name of over 7 letters may have two slips, and one of under 3 none.
    """
    allowed = (len(name) > 2) + (len(name) > 7)
    slips = {other: _edit_distance(name.lower(), other.lower()) for other in known}
    close = [other for other, count in slips.items() if count <= allowed]
    return min(close, key=lambda other: (slips[other], len(other) != len(name)), default=None)


def _edit_distance(first: str, second: str) -> int:
    """The fewest insertions, deletions, changes and swaps of neighbours between two words."""
    table = [list(range(i, i + len(second) + 1)) for i in range(len(first) + 1)]
    for i, j in product(range(len(first)), range(len(second))):
        edits = [table[i][j + 1] + 1, table[i + 1][j] + 1, table[i][j] + (first[i] != second[j])]
        if i and j and (first[i], first[i - 1]) == (second[j - 1], second[j]):
            edits.append(table[i - 1][j - 1] + 1)
        table[i + 1][j + 1] = min(edits)
    return table[-1][-1]


def check_choice(value: object, choices: Iterable[str], what: str) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {what} {value!r}. {suggest(value, choices)}")


def check_count(value: object, what: str, least: int = 1) -> int:
    """A whole number, at least ``least``."""
    try:
        whole = int(value)  # type: ignore[call-overload]
    except (TypeError, ValueError, OverflowError):
        whole = None
    if whole is None or isinstance(value, bool) or whole != value or whole < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return whole


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
