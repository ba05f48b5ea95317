"""The groupings of ``re``, ``fs``, ``ar1(by=)`` and ``strata``.

In lme4 and nlme, ``/``, ``*``, ``+`` and ``|`` relate groupings to each other. With integer ids
each is also valid arithmetic, which would make groups that nobody meant.
"""

import ast
from contextlib import suppress

from jaxgam.formula import hints
from jaxgam.formula.expressions import FACTOR_FUNCTIONS, SUMMARIES, called, label, names_in, tree
from jaxgam.formula.facts import Facts

_RELATIONS = (ast.Div, ast.Mult, ast.Add, ast.MatMult)  # the last is how ``a:b`` is held


def nested(source: str, facts: Facts) -> list[str]:
    """The groupings that one stands for, from the outermost: ``a/b`` is ``a`` and ``a:b``.

    Arithmetic with a constant in it, as in ``100 * a + b`` or ``age / 10``, is left as it is.
    """
    factors, operators = flattened(tree(source))
    is_crossed = any(isinstance(operator, ast.Mult | ast.Add) for operator in operators)
    is_grouping = _is_factor_like if is_crossed else _varies_by_row
    if not all(is_grouping(factor, facts) for factor in factors):
        return [source]
    sources = [f"({ast.unparse(factor)})" for factor in factors]
    if is_crossed:
        names = list(map(label, factors))
        raise ValueError(
            f"the grouping {label(tree(source))} would be arithmetic on its codes. For a group "
            f"at each combination, write {':'.join(names)}. For an effect of each, write a term "
            f"for each, as in re({names[0]}) + re({names[1]}). For the arithmetic, write "
            f"I({label(tree(source))})."
        )
    ends = [j + 1 for j, operator in enumerate(operators) if isinstance(operator, ast.Div)]
    return [ast.unparse(tree(" @ ".join(sources[:end]))) for end in (*ends, len(sources))]


def flattened(node: ast.expr) -> tuple[list[ast.expr], list[ast.operator]]:
    """The operands of a chain such as ``a/b:c``, and the operators between them."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, _RELATIONS)):
        return [node], []
    (left, before), (right, after) = flattened(node.left), flattened(node.right)
    return left + right, [*before, node.op, *after]


def _is_factor_like(node: ast.expr, facts: Facts) -> bool:
    return called(node) in FACTOR_FUNCTIONS or facts.is_column(ast.unparse(node))


def _varies_by_row(node: ast.expr, facts: Facts) -> bool:
    return called(node) not in SUMMARIES and any(name in facts.frame for name in names_in(node))


def refuse_bar(function: str, node: ast.expr, facts: Facts) -> None:
    """Refuse ``x | group`` or ``a & b`` as a term's variable, unless they join two conditions."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd)):
        return
    left, right = ast.unparse(node.left), ast.unparse(node.right)
    with suppress(ValueError):  # a side may be no column, as in 1 | group
        if facts.is_binary(left) and facts.is_binary(right):
            return
    if isinstance(node.op, ast.BitAnd):
        raise ValueError("& joins two conditions. For combinations of levels, write a:b.")
    raise ValueError(f"| does not name a grouping. {hints.for_bar(function, left, right)}")
