"""Reading the factors of a formula's terms: which variables each needs, and its options."""

import ast
import inspect
from collections import ChainMap
from functools import partial
from typing import Any

import numpy as np

from jaxgam.errors import MAX_KNOTS
from jaxgam.formula import groupings, hints, mgcv
from jaxgam.formula.expressions import called, label, look_up, option, shown, tree
from jaxgam.formula.facts import Facts
from jaxgam.formula.local_smooths import LOCAL_BUILDERS, custom, smoother
from jaxgam.formula.names import escape_name
from jaxgam.formula.smooths import LARGE_TERM, PENALIZED_BUILDERS
from jaxgam.formula.terms import RANDOM, REGRESSION_BUILDERS, Call

_BUILDERS = ChainMap(PENALIZED_BUILDERS, LOCAL_BUILDERS)
_UNSMOOTHED = (*REGRESSION_BUILDERS, "ar1")


def plain_call(source: str) -> Call:
    """A variable, or an expression of some."""
    return Call(None, ((source, "any"),), (), {}, None, shown(source))


def inferring_basis(source: str) -> str | None:
    """The basis of ``s(a, b, bs="re")`` or ``"fs"``, which do not say which is the grouping."""
    node = tree(source)
    if not (isinstance(node, ast.Call) and called(node) == "s" and len(node.args) > 1):
        return None
    given = [getattr(named.value, "value", None) for named in node.keywords if named.arg == "bs"]
    return next((basis for basis in ("fs", "re") if basis in given), None)


def read_call(source: str, facts: Facts) -> list[Call]:
    """A factor of a term. It is several calls if its grouping is nested, as in ``re(a/b)``."""
    node = tree(source)
    function = called(node) or ""
    users: Any = look_up(function, facts.context) if function else None
    users_smoother = users if isinstance(users, smoother) else None
    is_smooth = (
        users_smoother or function in _BUILDERS or (function == "t2" and not callable(users))
    )
    if not isinstance(node, ast.Call) or not (is_smooth or function in _UNSMOOTHED):
        return [plain_call(source)]
    count = sum(not _is_option(part) for part in node.args) if is_smooth else 1
    if not node.args or count == 0:
        raise ValueError(f"{label(node)} needs a variable, as in {function}(x).")

    call = _spelling(node, count, facts)
    try:
        for variable in node.args[:count]:
            groupings.refuse_bar(function, variable, facts)
        calls = [call] if users_smoother else _in_our_spelling(call, node, facts)
    except ValueError as error:
        raise ValueError(f"In {label(node)}: {error}") from None
    known = _known_options(calls[0].function, users_smoother)
    for name in [*calls[0].options, *(["by"] if call.by else [])]:
        if name not in known:
            raise ValueError(
                f"{label(node)} has no option {name!r}. {hints.for_option(name, known)}"
            )

    given = tuple(option(part, facts.context) for part in node.args[count:])
    if function in ("bs", "ns") and not users_smoother:
        df = given[0] if given else call.options.get("df", np.size(call.options.get("knots", 0)))
        _check_columns(df, node, len(facts.frame.whole))
    return [_as_call(spelling, given, users_smoother, facts) for spelling in calls]


def _in_our_spelling(call: mgcv.Spelling, node: ast.Call, facts: Facts) -> list[mgcv.Spelling]:
    """A built-in term with mgcv's options translated, once for each level of any nesting."""
    names = [label(part) for part in node.args]
    if call.function == "ar1":
        if len(names) > 1:
            raise ValueError(f"give options by name, as in ar1({names[0]}, by={names[1]}).")
        if call.by:
            groupings.refuse_bar("ar1", tree(call.by), facts)
        return [call._replace(by=call.by and groupings.nested(call.by, facts)[-1])]
    if call.function == "re" and len(call.variables) > 1:
        raise ValueError(
            f"re() takes one grouping. Write re({':'.join(names)}) for combinations, "
            f"{' + '.join(f're({name})' for name in names)} for an effect of each, or "
            "re(group, by=x) for slopes."
        )
    if call.function in ("s", "te", "ti", "t2"):
        call = mgcv.translated(call, facts)
    if call.function not in RANDOM:
        return [call]
    *numbers, group = call.variables
    return [call._replace(variables=[*numbers, level]) for level in groupings.nested(group, facts)]


def _as_call(
    call: mgcv.Spelling, given: tuple[Any, ...], users_smoother: smoother | None, facts: Facts
) -> Call:
    names = list(map(shown, call.variables))
    name = f"{call.function}({', '.join(names)})"
    builder = (
        partial(custom, users_smoother.function) if users_smoother else _BUILDERS.get(call.function)
    )
    needs, notes = _needs(call, names, facts), tuple(f"{name} {note}" for note in call.notes)
    return Call(
        call.function, needs, given, call.options, call.by, name, builder, call.shrunk, notes
    )


def _check_columns(df: Any, node: ast.Call, rows: int) -> None:
    """Refuse a regression spline that the rows could not fit, before the slow work of its basis."""
    if isinstance(df, int | float) and max(rows, LARGE_TERM) < df <= MAX_KNOTS:
        raise ValueError(
            f"{label(node)} has {df:,.0f} unpenalized coefficients but only {rows:,} rows. Use a "
            "smaller df, or fewer knots."
        )


def _spelling(node: ast.Call, count: int, facts: Facts) -> mgcv.Spelling:
    options, by = {}, None
    for keyword in node.keywords:
        if keyword.arg != "by":
            options[str(keyword.arg)] = _option(keyword, node, facts)
        elif isinstance(keyword.value, ast.Constant):
            by = escape_name(str(keyword.value.value))
        else:
            by = ast.unparse(keyword.value)
    return mgcv.Spelling(called(node) or "", list(map(ast.unparse, node.args[:count])), options, by)


def _option(keyword: ast.keyword, node: ast.Call, facts: Facts) -> Any:
    try:
        return option(keyword.value, facts.context)
    except ValueError:
        if not facts.is_column(ast.unparse(keyword.value)):
            raise
    raise ValueError(
        f"In {label(node)}: {keyword.arg}= names a column, which no option but by= can. For a "
        f"grouping or a multiplier, write by={label(keyword.value)}."
    )


def _known_options(function: str, own: smoother | None) -> list[str]:
    if function == "ar1" and not own:
        return ["by", "rho"]
    if own:
        return [*list(inspect.signature(own.function).parameters)[3:], "by"]
    known = list(
        inspect.signature(_BUILDERS.get(function) or REGRESSION_BUILDERS[function]).parameters
    )[1:]
    return known + ["by"] * (function in _BUILDERS and function not in ("supsmu", "split_linear"))


def _needs(call: mgcv.Spelling, names: list[str], facts: Facts) -> tuple[tuple[str, str], ...]:
    roles = ["number"] * (len(names) - 1) + ["group" if call.function in RANDOM else "number"]
    needs = list(zip(call.variables, roles, strict=True))
    for (source, role), name in zip(needs, names, strict=True):
        if len(names) > 1 and role == "number" and call.function != "re" and facts.is_named(source):
            raise ValueError(
                f"In {call.function}({', '.join(names)}): {name!r} is a factor, where a number is "
                f"needed. For a curve in each level, write s(x, by={name}) or fs(x, {name}); "
                f"for one at each combination of levels, fs(x, {name}:other)."
            )
    by = [(call.by, "group" if call.function == "ar1" else "by")] if call.by else []
    return (*needs, *by)


def _is_option(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant)
