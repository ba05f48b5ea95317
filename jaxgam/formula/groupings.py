"""The groupings of ``re``, ``fs``, ``ar1(by=)`` and ``strata``.

In lme4 and nlme, ``/``, ``*``, ``+`` and ``|`` relate groupings to each other. With integer ids
each is also valid arithmetic, which would make groups that nobody meant.
"""

import ast
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxgam.bases.parametric import Parametric
from jaxgam.bases.random import ByLevel, RandomCurves, RandomLevels
from jaxgam.errors import warn
from jaxgam.formula import hints
from jaxgam.formula.expressions import FACTOR_FUNCTIONS, called, label, tree
from jaxgam.formula.facts import Facts
from jaxgam.formula.terms import RANDOM, ROWS, Call, Term
from jaxgam.formula.variables import Table

_RELATIONS = (ast.Div, ast.Mult, ast.Add, ast.MatMult)  # the last is how ``a:b`` is held
_MANY_VALUES = 12  # fractions with more distinct values than this are measurements, not labels


def nested(source: str, facts: Facts) -> list[str]:
    """The groupings that one stands for, from the outermost: ``a/b`` is ``a`` and ``a:b``.

    Arithmetic that has a constant, a function or a subtraction in it is left as arithmetic.
    """
    factors, operators = _flattened(tree(source))
    if not all(_is_factor_like(factor, facts) for factor in factors):
        return [source]
    sources = list(map(ast.unparse, factors))
    if any(isinstance(operator, ast.Mult | ast.Add) for operator in operators):
        names = list(map(label, factors))
        raise ValueError(
            f"the grouping {label(tree(source))} would be arithmetic on its codes. For a group "
            f"at each combination, write {':'.join(names)}. For an effect of each, write a term "
            f"for each, as in re({names[0]}) + re({names[1]}). For the arithmetic, write "
            f"I({label(tree(source))})."
        )
    ends = [j + 1 for j, operator in enumerate(operators) if isinstance(operator, ast.Div)]
    return [" @ ".join(sources[:end]) for end in (*ends, len(sources))]


def _flattened(node: ast.expr) -> tuple[list[ast.expr], list[ast.operator]]:
    """The operands of a chain such as ``a/b:c``, and the operators between them."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, _RELATIONS)):
        return [node], []
    (left, before), (right, after) = _flattened(node.left), _flattened(node.right)
    return left + right, [*before, node.op, *after]


def _is_factor_like(node: ast.expr, facts: Facts) -> bool:
    return called(node) in FACTOR_FUNCTIONS or facts.is_column(ast.unparse(node))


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


def check_roles(call: Call, facts: Facts) -> None:
    """Catch an id in the place of a number, or a measurement in the place of an id.

    The facts hold how all the other terms use their variables.
    """
    if call.by and call.function != "ar1":
        _check_by(call.label, call.by, facts)
    if call.function in RANDOM:
        *numbers, group = (source for source, role in call.needs if role != "by")
        if facts.is_column(group) and not facts.is_factor(group):
            _check_numeric_grouping(call.label, numbers, group, facts)


def _check_by(term: str, source: str, facts: Facts) -> None:
    """A numeric ``by`` multiplies the term, which is not what is meant of a factor's codes."""
    factors, operators = _flattened(tree(source))
    sources, name = list(map(ast.unparse, factors)), label(tree(source))
    if not all(facts.is_column(part) and _is_labels(part, facts) for part in sources):
        return
    if not all(isinstance(operator, ast.MatMult) for operator in operators):
        raise ValueError(
            f"In {term}: by={name} would be arithmetic on the codes of factors. For a term at each "
            f"combination of their levels, write by={':'.join(map(label, factors))}."
        )
    if not operators and not facts.is_factor(source):
        facts.frame.warn_once(
            ("by", name),
            f"In {term}, by={name} multiplies the term by the value of {name}, which the rest of "
            f"the formula takes for labels. For a term in each level, write by=C({name}). If it "
            f"is meant as a number, write by=I({name}).",
        )


def _is_labels(source: str, facts: Facts) -> bool:
    """Whether a column is a factor, or whole numbers that serve as one. 0 and 1 can be both."""
    if facts.column(source).categorical:
        return not facts.is_misread(source)
    return facts.is_used_only_as_labels(source) and not (
        facts.is_fractional(source) or facts.is_binary(source)
    )


def _check_numeric_grouping(term: str, numbers: list[str], group: str, facts: Facts) -> None:
    is_fractional = facts.is_fractional(group)
    if not (is_fractional or (numbers and facts.is_used_as_number(group))):
        return
    values, name = facts.values(group), label(tree(group))
    count = len(np.unique(values))
    is_measured = is_fractional and count > _MANY_VALUES

    def may_be_the_id(x: str) -> bool:
        if facts.is_used_as_number(x) or facts.is_factor(x) or facts.is_fractional(x):
            return False
        is_likelier = facts.is_used_only_to_group(x) or 2 * facts.changes(x) < facts.changes(group)
        return is_measured or (facts.is_used_as_number(group) and (is_fractional or is_likelier))

    if swapped := next(filter(may_be_the_id, filter(facts.is_column, numbers)), None):
        remedy = f"The grouping comes last, as in fs({name}, {label(tree(swapped))})."
    elif is_measured and count > len(values) / 2:
        remedy = f"For a random slope on it, write re(group, by={name})."
    else:
        return
    facts.frame.warn_once(
        ("grouping", term),
        f"{term} has a group for each of the {count:,} values of {name}, which seems to be a "
        f"measurement. {remedy} If {name} is the grouping, write C({name}).",
    )


def without_repeated_groupings(terms: list[Term], table: Table, notes: list[str]) -> list[Term]:
    """The terms, with each random one held at zero if it repeats an earlier one.

    The data fix only the sum of two such variances, so each would report an arbitrary share. Of one
    beside the same factor's fixed effects, they say nothing.
    """
    kept: list[Term] = []
    for term in terms:
        earlier = next((other for other in kept if _repeats(term, other, table)), None)
        if earlier is None:
            kept.append(term)
        elif not earlier.parametric and type(term.basis) is not type(earlier.basis):
            _warn_of_shared_variance(term, earlier)
            kept.append(term)
        else:
            warn(
                f"Dropped as aliased: {term.label} repeats {earlier.label}, as both put the rows "
                "in the same groups. Take one of them out."
            )
            notes.append(f"Dropped {term.label}: aliased with {earlier.label}, which it repeats.")
            if term.label != earlier.label:
                kept.append(replace(term, lam=(np.inf,) * len(term.lam)))
    return kept


def _warn_of_shared_variance(term: Term, other: Term) -> None:
    """Of ``re(g)`` beside ``fs(x, g)``, in either order."""
    levels, curves = (term, other) if isinstance(term.basis, RandomLevels) else (other, term)
    warn(
        f"{curves.label} has its own effect for each level, so the data cannot tell how much of "
        f"their variance belongs to {levels.label}. Predictions are not affected. Leave out "
        f"{levels.label}."
    )


def _repeats(term: Term, other: Term, table: Table) -> bool:
    """Whether a random term's effect, whose variance is to be estimated, is also another's."""
    if term.predictor != other.predictor or not _is_open(term):
        return False
    if not (_is_open(other) or (_is_factor(other) and isinstance(term.basis, RandomLevels))):
        return False
    are_curves = isinstance(term.basis, RandomCurves) and isinstance(other.basis, RandomCurves)
    if are_curves and not _same_curves(term, other):
        return False
    if term.level != other.level:  # which spares comparing each pair of a factor's levels
        return False
    same_groups = _same_groups(table[term.inputs[-1]], table[other.inputs[-1]])
    return same_groups and _proportional(_multiplier(term, table), _multiplier(other, table))


def _is_open(term: Term) -> bool:
    """Whether a term is random, with its variances left to the data."""
    return isinstance(term.basis, ByLevel) and bool(np.isnan(term.lam).all())


def _is_factor(term: Term) -> bool:
    """Whether a term is the fixed effects of one factor."""
    codings = term.basis.codings if isinstance(term.basis, Parametric) else ()
    return len(codings) == 1 and isinstance(codings[0], tuple)


def _same_curves(term: Term, other: Term) -> bool:
    return term.inputs[:-1] == other.inputs[:-1] and term.basis.size == other.basis.size


def _multiplier(term: Term, table: Table) -> np.ndarray:
    by = term.scale(table)
    return np.ones(len(table[ROWS])) if by is None else by


def _proportional(first: np.ndarray, second: np.ndarray) -> bool:
    squares = (first @ first) * (second @ second)
    return bool(squares > 0 and (first @ second) ** 2 > (1 - 1e-12) * squares)


def _same_groups(codes: np.ndarray, other_codes: np.ndarray) -> bool:
    """Whether one grouping is the other with its levels renamed."""
    if codes.max() != other_codes.max():
        return False
    renaming = np.zeros(int(codes.max()) + 1)
    renaming[codes.astype(np.intp)] = other_codes
    return np.array_equal(renaming[codes.astype(np.intp)], other_codes)
