"""Signs that a file was misread or carelessly typed, and what to say of each."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from jaxgam.errors import suggest

_SEPARATORS = (";", "\t", "|", ",")
# UTF-8's mark, and it and UTF-16's as Latin-1 reads them.
_BYTE_ORDER_MARK = re.compile("^(\ufeff|\xef\xbb\xbf|\xff\xfe|\xfe\xff)")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"""\s*(
        \d{{4}}[-/]\d\d?(?!\d)                    # 2021-03, and whatever follows
        | \d{{1,4}}([-/.])\d\d?\2\d{{1,4}}(?!\d)  # 14.03.2021
        | \d\d?[-. ]*{_MONTH}[-., ]*\d\d          # 14 Mar 2021
        | {_MONTH}[-. ]+\d                        # March 14, 2021
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_SAMPLE = 100  # levels that are enough to tell what a column holds


def explain_absence(name: str, columns: Sequence[str]) -> str:
    """Sentences on why a table may lack a column."""
    for column in columns:
        unmarked = _BYTE_ORDER_MARK.sub("", column)
        for separator in _SEPARATORS:
            parts = [part.strip("\"' ") for part in unmarked.split(separator)]
            is_header = len(columns) == 1 and (name in parts or len(parts) > 2)
            if len(parts) > 1 and is_header:
                return (
                    f"Their one column is named {column!r}, so the file was read with the wrong "
                    f"separator. Read it again with {separator!r}, as in pd.read_csv(path, "
                    f"sep={separator!r})."
                )
        if unmarked != column and unmarked.replace("\0", "").strip("\"'") == name:
            encoding = "utf-16" if column[0] in "\xff\xfe" else "utf-8-sig"
            return (
                f"The name {column!r} starts with a byte-order mark. Read the file again with "
                f"encoding={encoding!r}, or rename the column."
            )
    return suggest(name, columns)


def is_date(text: str) -> bool:
    """Whether text starts with a date, in any common form."""
    return bool(_DATE.match(text))


def date_among(levels: Sequence[str]) -> str | None:
    """An example, if most of the levels are dates written as text."""
    sample = levels[:_SAMPLE]
    dates = list(filter(is_date, sample))
    return dates[0] if len(dates) > len(sample) / 2 else None


def lookalikes(levels: Iterable[str]) -> dict[str, list[str]]:
    """Levels that differ only in case, outer spaces or Unicode form, by what they share."""
    groups = defaultdict(list)
    for level in levels:
        groups[unicodedata.normalize("NFKC", level).strip().casefold()].append(level)
    return {shared: group for shared, group in groups.items() if len(group) > 1}


def spell_out(group: list[str]) -> str:
    """Lookalike levels, with code points if some would print the same."""
    printed = {unicodedata.normalize("NFKC", level) for level in group}
    return " and ".join(map(repr if len(printed) == len(group) else ascii, group))
