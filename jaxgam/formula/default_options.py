"""Writing options into a formula's smooths, wherever the formula leaves them open."""

import ast
from collections.abc import Collection, Mapping

from jaxgam.formula.expressions import called, tree
from jaxgam.formula.names import escape_formula, unescape
from jaxgam.formula.parse import top_level_calls, with_combinations

_SMOOTHNESS = ("df", "lam", "span", "bandwidth", "fx")
_RIVALS = {"df": _SMOOTHNESS, "lam": _SMOOTHNESS, "k": ("k", "knots")}  # any of them settles it
# A local smoother's lam is a span, and a random term's is a ratio of variances.
_TAKEN_BY = {
    "df": ("s", "lo", "kernel", "running_mean", "running_line"),
    "lam": ("s", "te", "ti"),
    "k": ("s", "te", "ti", "fs"),
}


def with_default_options(
    terms: str, columns: Collection[str], defaults: Mapping[str, str]
) -> tuple[str, set[str]]:
    """A formula's right side with defaults for df, lam and k, and which of them found a place.

    Each default is the source of an expression, by the option's name.
    """
    source = escape_formula(terms, columns)[0]
    applied: set[str] = set()
    for start, end in reversed(top_level_calls(source)):
        names = _open_options(source[start:end], defaults)
        applied.update(names)
        options = "".join(f", {name}={defaults[name]}" for name in names)
        source = source[: end - 1].rstrip(", ") + options + source[end - 1 :]
    return unescape(source) if applied else terms, applied


def _open_options(call: str, names: Collection[str]) -> list[str]:
    """Those of the options that a call takes, and has not settled."""
    try:
        node = tree(with_combinations(call))
    except ValueError:  # which reading the formula reports
        return []
    if not isinstance(node, ast.Call):
        return []
    given = {keyword.arg: getattr(keyword.value, "value", None) for keyword in node.keywords}
    if any(isinstance(argument, ast.Constant) for argument in node.args):
        given["df"] = None  # as in s(x, 4)
    function = given["bs"] if given.get("bs") in ("re", "fs") else called(node)
    return [
        name
        for name in names
        if function in _TAKEN_BY[name] and not given.keys() & set(_RIVALS[name])
    ]
