"""Column names in formulas. Any name is escaped to an identifier that Python can parse."""

import keyword
import re
import unicodedata
from collections.abc import Collection

_STRING = r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' """
_BACKTICKED = r"`(?P<backticked>(?:[^`]|``)*)`"  # a backtick inside a name is doubled
_WORD = r"(?P<word>(?:[\w.]|[^\s\x00-\x7f])+)"  # \w alone leaves out combining accents
_QUOTED = re.compile(f"{_STRING} | {_BACKTICKED}", re.VERBOSE)
_TOKEN = re.compile(f"{_STRING} | {_BACKTICKED} | {_WORD}", re.VERBOSE)
# The letter is q for a name that was written in backticks, and b for one written bare.
_ESCAPED = re.compile(r"\b_([qb])_((?:[0-9a-f]{2})*)_\b")
_LITERALS = ("True", "False", "None")


def escape_name(name: str, *, bare: bool = False) -> str:
    """The identifier that stands for a column."""
    return f"_{'b' if bare else 'q'}_{name.encode('utf-8', 'surrogatepass').hex()}_"


def unescape_name(identifier: str) -> str:
    """The name that an identifier stands for."""
    match = _ESCAPED.fullmatch(identifier)
    try:
        return bytes.fromhex(match[2]).decode("utf-8", "surrogatepass") if match else identifier
    except UnicodeDecodeError:
        return identifier


def backticked(name: str) -> str:
    """A column's name as a formula can always hold it."""
    return "`" + name.replace("`", "``") + "`"


def escape(text: str) -> str:
    """Text with each `backticked name` turned into an identifier."""

    def replace(match: re.Match[str]) -> str:
        name = _backticked_name(match)
        return match[0] if name is None else escape_name(name)

    return _QUOTED.sub(replace, text)


def unescape(text: str) -> str:
    """Escaped text as the user wrote it."""

    def replace(match: re.Match[str]) -> str:
        name = unescape_name(match[0])
        return backticked(name) if match[1] == "q" else name

    return _ESCAPED.sub(replace, text)


def without_quoted(text: str) -> str:
    """Text of the same length, with strings and backticked names blanked."""
    return _QUOTED.sub(lambda match: " " * len(match[0]), text)


def spelling(name: str) -> str:
    """The escaped source of a column that a formula does not spell itself."""
    return name if _parses_as_itself(name) else escape_name(name)


def escape_formula(formula: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """A formula escaped so that each name has one spelling, and those spellings by name.

    Terms are compared as text. A name keeps its backticks, which show in labels, unless the
    formula also has it bare.
    """
    tokens = list(_TOKEN.finditer(formula))
    names = {token.start(): _backticked_name(token) for token in tokens}
    spellings = {name: escape_name(name) for name in names.values() if name is not None}
    for token in tokens:
        if _is_reserved_function(token):
            names[token.start()] = token["word"]
            spellings[token["word"]] = escape_name(token["word"], bare=True)
    for token in filter(_is_bare_name, tokens):
        name = token["word"]
        if _parses_as_itself(name):
            spellings[name] = name
        elif name in columns:
            names[token.start()] = name
            spellings[name] = escape_name(name, bare=True)

    def replace(token: re.Match[str]) -> str:
        name = names[token.start()]
        return token[0] if name is None else spellings[name]

    return _TOKEN.sub(replace, formula), spellings


def _backticked_name(match: re.Match[str]) -> str | None:
    name = match["backticked"]
    return None if name is None else name.replace("``", "`")


def _parses_as_itself(name: str) -> bool:
    """Python rewrites identifiers in the form NFKC, which makes the micro sign a Greek mu."""
    if not re.fullmatch(r"[\w.]+", name) or not unicodedata.is_normalized("NFKC", name):
        return False
    return all(
        part.isidentifier() and not keyword.iskeyword(part) and not _ESCAPED.fullmatch(part)
        for part in name.split(".")
    )


def _is_reserved_function(token: re.Match[str]) -> bool:
    """Whether a word calls one of R's functions that Python cannot spell, such as as.factor."""
    is_called = token.string[token.end() :].lstrip().startswith("(")
    return is_called and (token["word"] or "").startswith(("as.", "is."))


def _is_bare_name(token: re.Match[str]) -> bool:
    """Whether a word stands where a column could, and is no number, function or option."""
    word = token["word"]
    if word is None or re.match(r"\.?(\d|$)", word):
        return False
    before = token.string[: token.start()].rstrip()[-1:]
    after = token.string[token.end() :].lstrip()[:2]
    if re.match(r"\(|=(?!=)", after):
        return False
    if word in _LITERALS:
        return before in "~+-:"
    return not keyword.iskeyword(word) or before in "~+-*/:(,=<>&|"
