"""Reading the factors of a formula's terms: which variables each needs, and its options."""

import ast
import inspect
from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from typing import Any

from jaxgam.errors import suggest
from jaxgam.formula import mgcv
from jaxgam.formula.expressions import called, label, look_up, name_of, option, tree
from jaxgam.formula.local_smooths import LOCAL_BUILDERS, custom, smoother
from jaxgam.formula.names import escape_name
from jaxgam.formula.smooths import PENALIZED_BUILDERS
from jaxgam.formula.terms import RANDOM, REGRESSION_BUILDERS, Call

_BUILDERS = ChainMap(PENALIZED_BUILDERS, LOCAL_BUILDERS)
_UNSMOOTHED = (*REGRESSION_BUILDERS, "ar1")


def plain_call(source: str) -> Call:
    """A variable, or an expression of some."""
    node = tree(source)
    return Call(None, ((source, "any"),), (), {}, None, name_of(node) or label(node))


def read_call(source: str, facts: mgcv.Facts) -> Call:
    node, context = tree(source), facts.context
    function = called(node) or ""
    own: Any = look_up(function, context) if function else None
    is_own = isinstance(own, smoother)
    is_smooth = is_own or function in _BUILDERS or (function == "t2" and not callable(own))
    if not isinstance(node, ast.Call) or not (is_smooth or function in _UNSMOOTHED):
        return plain_call(source)
    count = sum(not _is_option(one) for one in node.args) if is_smooth else 1
    if not node.args or count == 0:
        raise ValueError(f"{label(node)} needs a variable, as in {function}(x).")
    if function == "ar1" and not is_own and len(node.args) > 1:
        raise ValueError(f"In {label(node)}: give options by name, as in ar1(time, by=group).")

    call = _spelling(node, count, context)
    if function in ("s", "te", "ti", "t2") and not is_own:
        try:
            call = mgcv.translated(call, facts)
        except ValueError as error:
            raise ValueError(f"In {label(node)}: {error}") from None
    builder = partial(custom, own.function) if is_own else _BUILDERS.get(call.function)
    known = _known_options(call.function, own if is_own else None)
    for name in [*call.options, *(["by"] if call.by else [])]:
        if name not in known:
            raise ValueError(f"{label(node)} has no option {name!r}. {suggest(name, known)}")

    names = [name_of(tree(one)) or label(tree(one)) for one in call.variables]
    name, arguments = f"{call.function}({', '.join(names)})", node.args[count:]
    needs = _needs(call, names, facts)
    notes = tuple(f"{name} {note}" for note in call.notes)
    given = tuple(option(one, context) for one in arguments)
    return Call(
        call.function, needs, given, call.options, call.by, name, builder, call.shrunk, notes
    )


def _spelling(node: ast.Call, count: int, context: Mapping[str, Any]) -> mgcv.Spelling:
    options, by = {}, None
    for keyword in node.keywords:
        if keyword.arg != "by":
            options[str(keyword.arg)] = option(keyword.value, context)
        elif isinstance(keyword.value, ast.Constant):
            by = escape_name(str(keyword.value.value))
        else:
            by = ast.unparse(keyword.value)
    return mgcv.Spelling(called(node) or "", list(map(ast.unparse, node.args[:count])), options, by)


def _known_options(function: str, own: smoother | None) -> list[str]:
    if function == "ar1" and not own:
        return ["by", "rho"]
    if own:
        return [*list(inspect.signature(own.function).parameters)[3:], "by"]
    known = list(
        inspect.signature(_BUILDERS.get(function) or REGRESSION_BUILDERS[function]).parameters
    )[1:]
    return known + ["by"] * (function in _BUILDERS and function not in ("supsmu", "split_linear"))


def _needs(call: mgcv.Spelling, names: list[str], facts: mgcv.Facts) -> tuple[tuple[str, str], ...]:
    roles = ["number"] * (len(names) - 1) + ["group" if call.function in RANDOM else "number"]
    needs = list(zip(call.variables, roles, strict=True))
    for (source, role), name in zip(needs, names, strict=True):
        if len(names) > 1 and role == "number" and call.function != "re" and facts.is_named(source):
            raise ValueError(
                f"In {call.function}({', '.join(names)}): {name!r} is a factor, where a number is "
                f"needed. For a curve in each level, write s(x, by={name}) or fs(x, {name})."
            )
    by = [(call.by, "group" if call.function == "ar1" else "by")] if call.by else []
    return (*needs, *by)


def _is_option(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant)
