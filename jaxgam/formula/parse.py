"""The structure of a formula. formulaic does the algebra of ``+``, ``*``, ``:`` and the rest."""

import ast
import re
from functools import lru_cache
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from jaxgam.errors import MAX_TERMS, check_size
from jaxgam.formula.expressions import called, escape, tree, unescape


class Parsed(NamedTuple):
    """Every expression here is escaped source text."""

    response: str | None
    intercept: bool
    terms: tuple[tuple[str, ...], ...]  # each is a product of factors
    offsets: tuple[str, ...]
    strata: tuple[str, ...]


def parse(formula: str, columns: list[str]) -> Parsed:
    """A formula's parts. ``columns`` are what a lone ``.`` stands for."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula is text such as 'y ~ s(x)', not {type(formula).__name__}.")
    source = escape(formula)
    dotted = re.search(r"(?<![\w.])\.(?![\w.])", source)
    return _parse(source, tuple(columns) if dotted else ())


@lru_cache(maxsize=256)
def _parse(source: str, columns: tuple[str, ...]) -> Parsed:
    problem = f"Cannot read the formula {unescape(source)!r}"
    if source.count("~") < 1 or "`" in source:
        cause = "a backtick is not closed" if "`" in source else "it needs a '~', as in 'y ~ s(x)'"
        raise ValueError(f"{problem}: {cause}.")
    left, right = source.split("~", 1)
    response = ast.unparse(tree(left.strip())) if left.strip() else None
    used = {ast.unparse(node) for node in ast.walk(tree(response))} if response else set()
    names = [name if name.isidentifier() else escape(f"`{name}`") for name in columns]
    others = [name for name in names if name not in used]
    _check_expansion(right, len(others))
    try:
        context = {"__formulaic_variables_available__": others}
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
        raise ValueError(f"{problem}: {reason}") from None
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
        return escape(f"`{source}`")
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
