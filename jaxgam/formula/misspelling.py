"""New levels of a grouping that are probably misspellings of fitted ones."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from jaxgam.errors import warn

# Shorter names, such as Anna and Hanna, are too often one slip apart and yet different.
FEWEST_LETTERS = 6
SHOWN = 3

_NUMBER = re.compile(r"[-+]?\d{1,15}(\.0*)?")
_SEPARATOR = re.compile(r"(?<=[^\W\d])[\s_.-]+(?=\w)|(?<=\w)[\s_.-]+(?=[^\W\d])")


def warn_of_misspellings(name: str, new_levels: Iterable[str], fitted: tuple[str, ...]) -> None:
    """``new_levels`` are those of a column that are not among the ``fitted``."""
    pairs = [(new, match) for new in new_levels if (match := _fitted_lookalike(new, fitted))]
    if pairs:
        shown = "; ".join(f"{new!r} looks like {match!r}" for new, match in pairs[:SHOWN])
        more = f"; and {len(pairs) - SHOWN:,} more" * (len(pairs) > SHOWN)
        warn(
            f"{name!r} has levels that were not fitted, but resemble fitted ones: {shown}{more}. "
            "They are taken to be new. If they are not, correct their spelling."
        )


def _fitted_lookalike(level: str, fitted: tuple[str, ...]) -> str | None:
    plain, (by_plain_form, by_slip) = _plain_form(level), _index(fitted)
    if plain in by_plain_form:
        return by_plain_form[plain]
    nearby = (by_plain_form.get(shorter) for shorter in _omissions(plain))
    return by_slip.get(plain) or next(filter(None, nearby), None)


@lru_cache(maxsize=4)
def _index(fitted: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The fitted levels by their plain forms, and by those with a letter lost or two swapped."""
    by_plain_form = {_plain_form(level): level for level in fitted}
    by_slip = {
        slip: level
        for plain, level in by_plain_form.items()
        for slip in (*_omissions(plain), *_swaps(plain))
    }
    return by_plain_form, by_slip


def _plain_form(level: str) -> str:
    """A level without its case, accents or separators, or a number without its padding."""
    decomposed = unicodedata.normalize("NFKD", level.strip().casefold())
    text = "".join(character for character in decomposed if not unicodedata.combining(character))
    return str(int(float(text))) if _NUMBER.fullmatch(text) else _SEPARATOR.sub("", text)


def _inner_letters(plain: str) -> range:
    """Where a slip may be. Ids hold digits, and levels of a series differ in their ends."""
    is_word = plain.isalpha() and len(plain) >= FEWEST_LETTERS
    return range(1, len(plain) - 1) if is_word else range(0)


def _omissions(plain: str) -> Iterator[str]:
    return (plain[:i] + plain[i + 1 :] for i in _inner_letters(plain))


def _swaps(plain: str) -> Iterator[str]:
    inner = _inner_letters(plain)[:-1]
    return (plain[:i] + plain[i + 1] + plain[i] + plain[i + 2 :] for i in inner)
