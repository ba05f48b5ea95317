"""The structure of a formula. formulaic does the algebra of ``+``, ``*``, ``:`` and the rest."""

import ast
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from jaxgam.errors import MAX_TERMS, check_size, suggest, warn
from jaxgam.formula import hints
from jaxgam.formula.expressions import called, label, name_of, names_in, quoted_name, tree
from jaxgam.formula.names import escape_formula, escape_name, spelling, unescape, without_quoted

_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_TAKES_GROUPS = ("re", "fs", "ar1", "s", "te", "ti", "strata", "C", "factor")
_FUNCTION = re.compile(r"[\w.]*(?=\s*$)")  # the name, if any, that comes before a bracket


class Parsed(NamedTuple):
    """Every expression here is escaped source text."""

    response: str | None
    intercept: bool
    terms: tuple[tuple[str, ...], ...]  # each is a product of factors
    offsets: tuple[str, ...]
    strata: tuple[str, ...]


def parse(formula: str, columns: list[str], responses: Sequence[str] = ()) -> Parsed:
    """A formula's parts.

    A lone ``.`` stands for the ``columns`` that neither its response nor ``responses`` name.
    """
    if not isinstance(formula, str):
        raise TypeError(f"A formula is text such as 'y ~ s(x)', not {type(formula).__name__}.")
    source, spellings = escape_formula(formula, set(columns))
    left, right = sides(with_combinations(_without_spaces_in_calls(source)))
    if "`" in without_quoted(source):
        raise ValueError(f"Cannot read the formula {formula!r}: a backtick is not closed.")
    if left is None:
        raise ValueError(f"Cannot read the formula {formula!r}: it needs a '~', as in 'y ~ s(x)'.")
    _refuse_bars(right)
    if not has_dot(right):
        return _parse(left, right, ())

    factors = _factors(right)
    for factor in factors:
        if (name := quoted_name(factor)) is not None:
            spellings[name] = ast.unparse(factor)
    taken = {*responses, *(names_in(tree(left.strip())) if left.strip() else ())}
    others = [spellings.get(name) or spelling(name) for name in columns if name not in taken]
    parsed = _parse(left, right, tuple(others))
    if taken <= set(columns):  # otherwise the response's absence is the thing to report
        _warn_of_unknown_removals(factors, parsed, columns)
    return parsed


def parse_all(formulas: Sequence[str], columns: list[str]) -> list[Parsed]:
    """The formulas of one model. The first one's response is in no formula's ``.``."""
    first = parse(formulas[0], columns)
    responses = names_in(tree(first.response)) if first.response else []
    return [first, *(parse(formula, columns, responses) for formula in formulas[1:])]


def sides(formula: str) -> tuple[str | None, str]:
    """The text before and after a formula's ``~``; None and all the text if it has none."""
    depth = 0
    for place, character in enumerate(without_quoted(formula)):
        depth += (character in "([{") - (character in ")]}")
        if character == "~" and depth <= 0:
            return formula[:place], formula[place + 1 :]
    return None, formula


def has_dot(right: str) -> bool:
    """Whether a formula's right side has a lone ``.``, which stands for the other columns."""
    return bool(_DOT.search(without_quoted(right)))


def _brackets(source: str) -> Iterator[tuple[int, str, list[tuple[int, str]]]]:
    """Each character outside quotes, with its place and the brackets that are open there.

    A bracket is its place, and the function that it calls: empty if it only groups.
    """
    bare = without_quoted(source)
    opened: list[tuple[int, str]] = []
    for place, character in enumerate(bare):
        if character in ")]}":
            del opened[-1:]
        elif character in "([{":
            name = _FUNCTION.search(bare[max(place - 80, 0) : place])
            opened.append((place, name[0] if name and character == "(" else character))
        yield place, character, opened


def top_level_calls(source: str) -> list[tuple[int, int]]:
    """Where each call starts and ends in escaped text, leaving out those within other calls."""
    spans, start = [], None
    for place, _, opened in _brackets(source):
        outermost = next((bracket for bracket in opened if bracket[1]), None)
        if outermost and start is None:
            start = source.rindex(outermost[1], 0, outermost[0] + 1)
        elif not outermost and start is not None:
            spans.append((start, place + 1))
            start = None
    return spans


def _without_spaces_in_calls(source: str) -> str:
    """R allows ``s (x)``, which formulaic takes for two terms."""
    for space in reversed(list(re.finditer(r"(?<=\w) +(?=\()", without_quoted(source)))):
        if source[space.start() : space.end()].isspace():  # and not a blanked string
            source = source[: space.start()] + source[space.end() :]
    return source


def with_combinations(source: str) -> str:
    """Python cannot read ``re(a:b)``, so a colon directly within such a call becomes ``@``."""
    letters = list(source)
    for place, character, opened in _brackets(source):
        calls = [function for _, function in opened if function]
        if character == ":" and calls and calls[-1] in _TAKES_GROUPS:
            letters[place] = "@"
    return "".join(letters)


def _refuse_bars(right: str) -> None:
    """Refuse lme4's ``(x | group)``, and nlme's ``~ x | group`` within a call."""
    for place, character, opened in _brackets(right):
        if character != "|":
            continue
        calls = [function for _, function in opened if function]
        start = opened[-1][0] + 1 if opened else right.rfind("+", 0, place) + 1
        left = re.split("[,=]", right[start:place])[-1]
        is_in_re = calls == ["re"] and (right[place:].startswith("||") or "~" in left)
        if not calls or calls[-1] in hints.TAKE_BARS or is_in_re:
            rest = re.match(r"(?:[^(),]|\([^()]*\))*", right[place:])
            group = (rest[0] if rest else "").rpartition("|")[2]
            remedy = hints.for_bar(calls[-1] if calls else "", left, group.split("+")[0])
            raise ValueError(f"In a formula here, | does not name a grouping. {remedy}")


def _refuse_unbracketed_conditions(node: ast.expr) -> None:
    """In Python, ``x > 0 & z`` is ``x > (0 & z)``. In R it is ``(x > 0) & z``."""
    for part in ast.walk(node):
        if not isinstance(part, ast.Compare):
            continue
        first, last = part.left, part.comparators[-1]
        bare = [first] * (first.col_offset == part.col_offset) + part.comparators[:-1]
        bare += [last] * (last.end_col_offset == part.end_col_offset)
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in bare):
            raise ValueError(
                f"In {label(node)!r}, & and | would be worked out before the comparison. Put each "
                "comparison in brackets, as in I((x > 0) & (z > 0))."
            )


def _factors(right: str) -> list[ast.expr]:
    """The names and calls that a right side adds or removes. `_parse` reports any damage."""
    factors = []
    with suppress(FormulaicError, ValueError):
        for token in tokenize(right):
            if token.kind and token.kind.value in ("name", "python") and token.token != ".":
                factors.append(tree(token.token))
    return factors


def _warn_of_unknown_removals(factors: list[ast.expr], parsed: Parsed, columns: list[str]) -> None:
    """A misspelt ``- name`` would leave in the model the column that it was to remove."""
    kept = {name_of(tree(source)) for term in parsed.terms for source in term}
    for name in map(name_of, factors):
        if name is not None and name not in kept and name not in columns:
            warn(
                f"The formula removes {name!r}, but the data have no such column, so nothing "
                f"was removed. {suggest(name, columns)}"
            )


@lru_cache(maxsize=256)
def _parse(left: str, right: str, others: tuple[str, ...]) -> Parsed:
    problem = f"Cannot read the formula {unescape(f'{left}~{right}'.replace('@', ':'))!r}"
    response = ast.unparse(tree(left.strip())) if left.strip() else None
    for node in [*_factors(right), *([tree(left.strip())] if response else [])]:
        _refuse_unbracketed_conditions(node)
    _check_expansion(right, len(others))
    try:
        context = {"__formulaic_variables_available__": list(others)}
        parsed = DefaultFormulaParser(feature_flags=set()).get_terms(right, context=context)
        products = sorted(parsed.root, key=lambda term: term.degree)
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
    ) as error:
        reason = unescape(re.sub(r"\x1b\[[0-9;]*m", "", str(error))).split("\n")[0]
        hint = hints.for_syntax(right)
        if hint and isinstance(error, SyntaxError):  # whose own words are about Python
            raise ValueError(f"{problem}. {hint}") from None
        reason = reason.removesuffix(" (<unknown>, line 1)").rstrip(".")
        raise ValueError(f"{problem}: {reason}. {hint}".strip()) from None
    except (RecursionError, StopIteration):
        raise ValueError(f"{problem}.") from None
    check_size(len(products), MAX_TERMS, "Terms in the formula", "Leave some out.")

    intercept, terms = False, []
    special: dict[str, list[str]] = {"offset": [], "strata": []}
    for product in products:
        factors = [factor.expr for factor in product.factors]
        if factors == ["1"]:
            intercept = True
            continue
        nodes = [tree(_identifier(factor)) for factor in product.factors]
        if any(isinstance(node, ast.Constant) for node in nodes):
            raise ValueError(f"{problem}: a constant is not a term. Write arithmetic in I(...).")
        node, name = nodes[0], next((called(n) for n in nodes if called(n) in special), None)
        if name is None:
            terms.append(tuple(map(ast.unparse, nodes)))
        elif len(nodes) == 1 and isinstance(node, ast.Call) and node.args and not node.keywords:
            special[name] += map(ast.unparse, node.args)
        else:
            raise ValueError(f"{problem}: {name}(...) stands alone, with a column inside it.")
    offsets = [
        one for one in _factors(right) if isinstance(one, ast.Call) and called(one) == "offset"
    ]
    if any(ast.unparse(part) not in special["offset"] for one in offsets for part in one.args):
        raise ValueError(f"{problem}: an offset cannot be subtracted. Write + offset(-x).")
    return Parsed(response, intercept, tuple(terms), *map(tuple, special.values()))


def _identifier(factor: object) -> str:
    """A factor's source; a column named like a Python keyword is escaped."""
    source: str = factor.expr  # type: ignore[attr-defined]
    if factor.eval_method.value == "lookup":  # type: ignore[attr-defined]
        try:
            if ast.unparse(node := tree(source)) == source and not isinstance(node, ast.Constant):
                return source
        except ValueError:
            pass
        return escape_name(source)
    return source


def _check_expansion(right: str, columns: int) -> None:
    """Refuse a formula that formulaic would take minutes to multiply out."""
    while (bare := re.sub(r"(?<=[\w.])\((?:[^()]|\([^()]*\))*\)", "", right)) != right:
        right = bare
    variables = max(len(re.findall(r"[^\W\d][\w.]*", right)), columns, 1)
    crossed = max(len(re.findall(r"(?<!\*)\*(?!\*)", part)) for part in right.split("+"))
    powers = [min(int(n[:3]), 99) for n in re.findall(r"(?:\^|\*\*)\s*(\d+)", right)]
    work = max([2.0 ** min(crossed, 99), *(float(variables) ** power for power in powers)])
    check_size(
        work, 100 * MAX_TERMS, "Products to expand in the formula", "List the ones you want."
    )
