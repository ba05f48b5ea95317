"""The expressions inside a formula, such as ``log(x + 1)``.

They are interpreted, never passed to `eval`, so that predicting runs no formula text as
code. Only arithmetic, the functions listed
here, and functions that the caller supplies by name can be reached.
"""

import ast
import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from jaxgam.arguments import RowsLike
from jaxgam.errors import suggest, warn
from jaxgam.formula import hints
from jaxgam.formula.bad_cells import is_mostly_numbers, require_numeric, spells_otherwise
from jaxgam.formula.frames import (
    Column,
    Frame,
    as_factor,
    combinations,
    in_zone,
    level_name,
    recode,
)
from jaxgam.formula.libraries import refuse_traced
from jaxgam.formula.names import escape as escape
from jaxgam.formula.names import unescape as unescape
from jaxgam.formula.names import unescape_name, without_quoted
from jaxgam.formula.user_functions import Invocation, Watched, keep_sample, warn_if_changed

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_EXACT = {np.add, np.subtract, np.negative, np.mod, np.floor_divide, np.equal, np.not_equal}
_EXACT |= {np.less, np.less_equal, np.greater, np.greater_equal}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: one
        for name, one in vars(np).items()
        if isinstance(one, np.ufunc) and not one.signature
    },
    **{"clip": np.clip, "where": np.where, "round": np.round, "ifelse": np.where},
    **{"logit": special.logit, "expit": special.expit, "pmin": np.minimum, "pmax": np.maximum},
}
# These are worked out on the rows that are fitted, and keep that value for new rows.
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{"mean": np.mean, "median": np.median, "min": np.min, "max": np.max, "std": np.std},
    "sd": lambda x: np.std(x, ddof=1),
}
FACTOR_FUNCTIONS = (
    *("C", "factor", "as.factor", "as.character"),
    *("ordered", "as.ordered", "relevel", "interaction"),
)
# R's names, which give way to a function of the user's.
_FROM_R = (*FACTOR_FUNCTIONS[3:], "as.numeric", "as.double", "as.integer", "c")
_CONTRASTS = ("contr", "Sum", "Poly", "Helmert", "Diff")
_CONSTANTS = {"pi": np.pi, "inf": np.inf, "Inf": np.inf, "TRUE": True, "FALSE": False}


@lru_cache(maxsize=4096)
def tree(source: str) -> ast.expr:
    """The syntax tree of an escaped expression."""
    try:
        node = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        problem = f"Cannot read the expression {unescape(source)!r}. {hints.for_syntax(source)}"
        raise ValueError(problem.strip()) from None
    if any(isinstance(part, ast.BitXor) for part in ast.walk(node)):
        raise ValueError(f"In {unescape(source)!r}, write a power with ** instead of ^.")
    return node


def name_of(node: ast.AST) -> str | None:
    """The name that a node spells, dots included, or None."""
    if isinstance(node, ast.Attribute):
        return (owner := name_of(node.value)) and f"{owner}.{node.attr}"
    return unescape_name(node.id) if isinstance(node, ast.Name) else None


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls, or None."""
    return name_of(node.func) if isinstance(node, ast.Call) else None


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``Q("name")``, or None."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
            return str(name)
    return None


def names_in(node: ast.AST) -> list[str]:
    """The columns and constants that an expression names, without its functions."""
    for name in (name_of(node), quoted_name(node)):
        if name is not None:
            return [name]
    parts = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        parts.remove(node.func)
    return [name for part in parts for name in names_in(part)]


def label(node: ast.expr) -> str:
    """How an expression is shown, such as ``I(x ** 2)``."""
    text = ast.unparse(node)
    for match in reversed(list(re.finditer(" @ ", without_quoted(text)))):
        text = f"{text[: match.start()]}:{text[match.end() :]}"
    return unescape(text)


def written(source: str) -> str:
    """An escaped expression as a formula would spell it."""
    return label(tree(source))


def shown(source: str) -> str:
    """The label of an escaped expression. A column's name needs no backticks."""
    return name_of(tree(source)) or label(tree(source))


def _bare(name: str) -> str:
    return re.sub(r"^(np|numpy|jnp|math)\.", "", name)


def look_up(name: str, context: Mapping[str, Any]) -> Any:
    """A possibly dotted name among the caller's variables, or None."""
    first, *rest = name.split(".")
    value = context.get(first)
    for attribute in rest:
        if value is None:  # its own attributes lead to every class in Python
            break
        value = getattr(value, attribute, None)
    return value


def option(node: ast.expr, context: Mapping[str, Any]) -> Any:
    """The value of a term's option. Options are read at fitting only, and may be any code."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        pass
    if called(node) == "list" and isinstance(node, ast.Call) and node.keywords:  # as in R
        return {keyword.arg: option(keyword.value, context) for keyword in node.keywords}
    scope = {"np": np, "c": lambda *values: list(values), "T": True, "F": False, **_CONSTANTS}
    scope |= context
    try:
        value = eval(compile(ast.Expression(node), "<formula>", "eval"), scope)
    except Exception as error:
        raise ValueError(f"Cannot work out {label(node)!r} in the formula: {error}.") from error
    refuse_traced(value, label(node))
    return value


class Evaluator:
    """Evaluates expressions on a frame.

    At fitting, ``context`` holds the caller's variables. What is taken from there, and each
    summary of a column, is recorded in ``constants`` and ``functions`` for later. So is each
    column's time zone, under the key ``("zone", name)``, and a digest of the rows given to a
    function that looks across them, under ``("rows", call)``. Without a context, the rows are new.
    """

    def __init__(
        self,
        frame: Frame,
        constants: dict[Any, Any],
        functions: dict[str, Callable[..., Any]],
        context: Mapping[str, Any] | None = None,
        fitted_rows: RowsLike = slice(None),
    ) -> None:
        self.frame, self.constants, self.functions = frame, constants, functions
        self.context, self.fitted_rows = context or {}, fitted_rows
        self.fitting = context is not None
        self.summarised, self._exact = False, True
        self._columns: dict[str, Column] = {}

    def column(self, source: str, exact: bool = True) -> Column:
        """The column that an escaped expression gives. Unless ``exact``, integers are floats."""
        node, self._exact = tree(source), exact
        if (name := name_of(node)) is not None:
            return self._read(name)
        with np.errstate(all="ignore"):
            value = self._value(node)
        if not isinstance(value, Column):
            raise ValueError(f"{label(node)!r} does not use any column of the data.")
        return value

    def _read(self, name: str) -> Column:
        if name not in self._columns:
            column = self.frame[name]
            if self.fitting and column.zone is not None:
                self.constants["zone", name] = column.zone
            self._columns[name] = in_zone(column, self.constants.get(("zone", name)), name)
        column = self._columns[name]
        return column if self._exact else column._replace(integers=None)

    def _value(self, node: ast.expr) -> Any:
        if (name := name_of(node)) is not None:
            return self._named(name)
        match node:
            case ast.Constant(value=bool() | int() | float() | str() as value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item) for item in items]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], node, [left, right])
            case ast.BinOp(op=ast.MatMult()):  # which is how ``a:b`` is held in a call
                return combinations(self._crossed(node))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], node, [operand])
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return self._compare(op, left, right, node)
            case ast.Call() if called(node):
                return self._call(called(node) or "", node)
        raise ValueError(
            f"A formula cannot hold {label(node)!r}. Make it a column of the data, or put it "
            "in a function of your own."
        )

    def _named(self, name: str) -> Any:
        if name not in self.constants and name not in self.frame:
            refuse_traced(value := look_up(name, self.context), name)
            value = _CONSTANTS.get(_bare(name)) if value is None else value
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(value, list | tuple) and len(value) != len(self.frame):
                self.constants[name] = [level_name(item) for item in value]
            elif isinstance(value, bool | int | float | str):
                self.constants[name] = value
        return self.constants[name] if name in self.constants else self._read(name)

    def _crossed(self, node: ast.expr) -> list[Column]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            return self._crossed(node.left) + self._crossed(node.right)
        if not isinstance(column := self._value(node), Column):
            raise ValueError(f"{label(node)!r} does not use any column of the data.")
        return [column]

    def _numbers(self, node: ast.expr) -> Any:
        return _as_numbers(self._value(node), node)

    def _apply(self, function: Callable[..., Any], node: ast.expr, parts: list[ast.expr]) -> Any:
        return self._combine(function, node, parts, [self._value(part) for part in parts])

    def _combine(
        self, function: Callable[..., Any], node: ast.expr, parts: list[ast.expr], values: list[Any]
    ) -> Any:
        """A function of numbers, applied to the values of the parts."""
        arguments = list(map(_as_numbers, values, parts))
        try:
            if len(arguments) > _most_arguments(function):
                raise TypeError("too many arguments")
            result = np.asarray(function(*(_long_integers(function, values) or arguments)))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"Cannot work out {label(node)!r}: {error}.") from None
        if result.ndim == 0:
            return result.item()
        column = self.frame.beside(result, label(node))
        gaps = [np.isnan(np.asarray(argument, float)) for argument in arguments]
        missing = np.any(np.broadcast_arrays(*gaps), axis=0)
        return column._replace(values=np.where(missing, np.nan, column.values))

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr, node: ast.expr) -> Any:
        column, other = self._value(left), self._value(right)
        is_level = isinstance(column, Column) and column.categorical
        if not (is_level and isinstance(op, ast.Eq | ast.NotEq)) or isinstance(other, Column):
            return self._combine(_OPERATORS[type(op)], node, [left, right], [column, other])
        if spells_otherwise(column, other):
            require_numeric(column, label(left))
        codes = recode(column, (level_name(other),))
        return Column(-codes + 0.0 if isinstance(op, ast.NotEq) else codes + 1, "flag")

    def _summary(self, name: str, node: ast.expr) -> float:
        key = f"{name}({ast.unparse(node)})"
        if key not in self.constants:
            values = np.atleast_1d(self._numbers(node))[self.fitted_rows]
            values, self.summarised = values[np.isfinite(values)], True
            self.constants[key] = float(SUMMARIES[name](values)) if values.size > 1 else 0.0
        return self.constants[key]

    def _call(self, name: str, node: ast.Call) -> Any:
        bare, single = _bare(name), len(node.args) == 1 and not node.keywords
        owner, _, method = name.rpartition(".")
        if name in ("C", "factor", "as.factor"):
            return self._factor(name, node)
        if name in _FROM_R and not self._is_users(name):
            return self._as_in_r(name, node)
        if name == "log" and len(node.args) + len(node.keywords) == 2 and not self._is_users(name):
            return self._logarithm(node)
        if name == "I" and single:
            return self._value(node.args[0])
        if name == "Q" and single:
            return self._read(str(self._value(node.args[0])))
        if bare in SUMMARIES and single:
            return self._summary(bare, node.args[0])
        if method in SUMMARIES and owner in self.frame and not node.args and not node.keywords:
            column = node.func.value  # type: ignore[attr-defined]
            return self._summary("sd" if method == "std" else method, column)
        if name in ("center", "scale", "standardize") and single:
            centred = self._numbers(node.args[0]) - self._summary("mean", node.args[0])
            return Column(centred / (1 if name == "center" else self._summary("sd", node.args[0])))
        if bare in ELEMENTWISE and not node.keywords and name not in self.functions:
            return self._apply(ELEMENTWISE[bare], node, node.args)
        return self._own(name, node)

    def _is_users(self, name: str) -> bool:
        """Whether the user has a function of this name, other than NumPy's or math's own."""
        function = look_up(name, self.context)
        is_standard = function is ELEMENTWISE.get(name) or function is getattr(math, name, None)
        return name in self.functions or (callable(function) and not is_standard)

    def _logarithm(self, node: ast.Call) -> Any:
        """``log(x, base)``, with the base by position or by name."""
        if not node.args or any(keyword.arg != "base" for keyword in node.keywords):
            raise ValueError(f"In {label(node)!r}: write log(x), or log(x, base=2).")
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        base = self._numbers(parts[1])
        if np.ndim(base) == 0 and not 0 < base != 1:
            raise ValueError(f"In {label(node)!r}: the base must be positive, and not 1.")
        return self._apply(_log_to_base, node, parts)

    def _as_in_r(self, name: str, node: ast.Call) -> Any:
        if name == "interaction" and node.args and {k.arg for k in node.keywords} <= {"drop"}:
            return combinations([column for part in node.args for column in self._crossed(part)])
        if name in FACTOR_FUNCTIONS and name != "interaction":
            return self._factor(name, node)
        if node.keywords or not node.args or (name != "c" and len(node.args) > 1):
            raise ValueError(f"In {label(node)!r}: {name}() takes no options.")
        values = [self._value(part) for part in node.args]
        if name == "c":
            return values
        if isinstance(values[0], Column) and values[0].kind == "category":
            raise ValueError(
                f"{label(node)!r} would be the positions of the levels, which differ between "
                "tables. Make the numbers a column of the data, with .cat.codes or .astype(float)."
            )
        return self._combine(
            np.trunc if name == "as.integer" else np.positive, node, node.args, values
        )

    def _own(self, name: str, node: ast.Call) -> Column:
        """A call to the user's function, which must treat each row on its own."""
        if name not in self.functions:
            if not callable(function := look_up(name, self.context)):
                raise ValueError(_unknown_call(name, node))
            self.functions[name] = Watched(function)

        arguments = [self._value(part) for part in node.args]
        keywords = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        call = Invocation(self.functions[name], arguments, keywords)
        if not self.fitting:
            warn_if_changed(call.function, label(node))
        try:
            result = call.run()
        except (TypeError, ValueError):  # perhaps a bad cell made text of its numbers
            for part, value in zip(node.args, arguments, strict=True):
                if isinstance(value, Column) and is_mostly_numbers(value):
                    require_numeric(value, label(part))
            raise
        column = self.frame.beside(result, label(node))
        key = ("rows", ast.unparse(node))
        if self.fitting and call.looks_across_rows(column):
            self.constants[key] = call.digest()
            call.run()  # a function that remembers its last call must not keep a probe's
        elif self.fitting:
            keep_sample(call, column, label(node))
        elif key in self.constants and self.constants[key] != call.digest():
            warn(
                f"The value of {label(node)} at a row depends on the other rows, and {name} is "
                "now worked out on the new ones, so the predictions do not match the fit. Use "
                "scale(x) or mean(x) in the formula, which keep their fitted values, or make it "
                "a column of the data."
            )
        return column

    def _factor(self, name: str, node: ast.Call) -> Column:
        """``C(x)``, ``C(x, levels=[...])``, ``C(x, Treatment("base"))``, and R's ways to say so."""
        column = self._value(node.args[0]) if node.args else None
        if not isinstance(column, Column):
            raise ValueError(f"{label(node)!r} needs a column as its first argument.")
        column = as_factor(column)
        levels, ordered = column.levels, column.ordered or name.endswith("ordered")
        second = "ref" if name == "relevel" else "levels"  # the argument that needs no name
        options = [(second, part) for part in node.args[1:]]
        for option, part in options + [(str(named.arg), named.value) for named in node.keywords]:
            if isinstance(part, ast.Call) and called(part) in ("Treatment", "contr.treatment"):
                for choice in (*part.args, *(keyword.value for keyword in part.keywords)):
                    levels = self._with_first(level_name(self._value(choice)), levels, node)
            elif option == "ref" and name == "relevel":
                if not isinstance(base := self._value(part), str):  # to R, a number is a position
                    raise ValueError(f"In {label(node)!r}: give the level's name, in quotes.")
                levels = self._with_first(base, levels, node)
            elif option == "ordered" and label(part) in (
                "TRUE",
                "True",
                "T",
                "FALSE",
                "False",
                "F",
            ):
                ordered = label(part).startswith("T")
            elif option == "levels" and (given := self._listed(part)) is not None:
                levels = tuple(map(level_name, given))
            else:
                raise ValueError(
                    f"In {label(node)!r}: a factor takes levels=[...] or Treatment('base'). Other "
                    "contrasts and labels are not offered; they would give the same fitted values."
                )
        levels = tuple(dict.fromkeys(levels + column.levels))
        return column._replace(values=recode(column, levels), levels=levels, ordered=ordered)

    def _listed(self, node: ast.expr) -> list[Any] | None:
        """The items of a list, or None for anything else, such as the name of a contrast."""
        if (name_of(node) or called(node) or "").partition(".")[0] in _CONTRASTS:
            return None
        return items if isinstance(items := self._value(node), list) else None

    def _with_first(self, base: str, levels: tuple[str, ...], node: ast.Call) -> tuple[str, ...]:
        """The levels with the baseline first. New rows, or one group's rows, may lack it."""
        if self.fitting and self.frame.whole is self.frame and base not in levels:
            raise ValueError(f"{label(node)!r} has no level {base!r}. {suggest(base, levels)}")
        return (base, *(level for level in levels if level != base))


def _log_to_base(x: Any, base: Any) -> Any:
    return np.log(x) / np.log(base)


def _unknown_call(name: str, node: ast.Call) -> str:
    """Why a call cannot be worked out, and what to write."""
    bare, problem = _bare(name), f"In {label(node)!r}:"
    if bare in ("min", "max") and len(node.args) > 1:
        return f"{problem} for the {bare}imum in each row, write p{bare}(a, b)."
    if name == "scale":
        return f"{problem} scale(x) takes no options. Write center(x), or I(x / sd(x))."
    if bare in SUMMARIES or name in ("I", "Q", "center", "standardize"):
        return f"{problem} {name}() takes one argument, and no options."
    if bare in ELEMENTWISE:
        return f"{problem} {name}() takes its arguments by position, without their names."
    if name in TERM_NAMES:
        return f"{problem} {name}() stands alone, and cannot be part of an expression."
    known = [*TERM_NAMES, *FACTOR_FUNCTIONS, *_FROM_R, "I", "center", "scale", *SUMMARIES]
    remedy = hints.for_function(name, [*known, *ELEMENTWISE])
    return f"Unknown function {name!r} in the formula. {remedy}"


def _most_arguments(function: Callable[..., Any]) -> int:
    """How many a listed function reads. NumPy would write its result into one more."""
    if isinstance(function, np.ufunc):
        return function.nin
    return {_log_to_base: 2, np.round: 2, np.clip: 3, np.where: 3}[function]


def _as_numbers(value: Any, node: ast.expr) -> Any:
    if isinstance(value, Column):
        require_numeric(value, label(node))
        return value.values
    if isinstance(value, str | list):
        raise ValueError(f"The formula has {value!r} where a number is needed.")
    return value


def _long_integers(function: Callable[..., Any], values: list[Any]) -> list[Any] | None:
    """The arguments as Python's integers, if floats would lose them and the result is exact."""
    columns = [value for value in values if isinstance(value, Column)]
    if function not in _EXACT or not columns or any(one.integers is None for one in columns):
        return None
    if function in (np.mod, np.floor_divide) and isinstance(values[-1], Column):
        return None  # its missing values are held as 0
    integers = []
    for value in values:
        if isinstance(value, Column):
            integers.append(np.asarray(value.integers, object))
        elif isinstance(value, int):
            integers.append(np.array(value, object))
        else:
            return None
    return integers


TERM_NAMES = (
    *("s", "te", "ti", "re", "fs", "ar1", "bs", "ns", "poly", "offset", "strata", "cbind", "Surv"),
    *("lo", "kernel", "running_mean", "running_line", "supsmu", "split_linear"),
)
