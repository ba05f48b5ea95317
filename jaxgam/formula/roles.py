"""Which of a term's variables are groupings and which are numbers, when ids are integers.

mgcv's ``bs="re"`` and ``bs="fs"`` leave that to be inferred. Other terms say it, and are checked.
"""

import ast

import numpy as np

from jaxgam.formula.bad_cells import check_text_as_factor
from jaxgam.formula.expressions import label, shown, tree, written
from jaxgam.formula.facts import Facts
from jaxgam.formula.groupings import flattened
from jaxgam.formula.terms import RANDOM, Call

_MANY_VALUES = 12  # fractions with more distinct values than this are measurements, not labels


def factors_of_random_effect(variables: list[str], facts: Facts) -> list[str]:
    """Those of the variables of ``bs="re"`` that would be factors in R; none if that is unclear."""
    if len(variables) == 1:
        return variables
    typed = list(filter(facts.is_factor, variables))
    for source in typed if len(typed) > 1 else ():  # one may be a slope's variable, misread
        if not facts.is_used_only_to_group(source) and facts.frame.whole is facts.frame:
            check_text_as_factor(facts.column(source), shown(source))
    groups = [name for name in variables if name in typed or facts.is_used_only_to_group(name)]
    if typed or groups == variables:
        return groups
    possible = _possible_groupings(variables, facts)
    is_clear = len(possible) == 1 and not facts.is_binary(possible[0])  # 0 and 1 may be numbers
    return possible if is_clear or possible == groups else []


def factor_of_curves(variables: list[str], facts: Facts) -> str:
    """The variable of ``bs="fs"`` that would be the factor in R."""
    *others, last = variables
    if _relates_codes(last, facts) and not any(map(facts.is_factor, others)):
        return last
    if typed := list(filter(facts.is_factor, variables)):
        if sound := [source for source in typed if not facts.is_misread(source)]:
            return sound[-1]
        # Text with bad cells was meant as numbers, if another variable can be the grouping.
        is_number = facts.is_fractional(last) or facts.is_used_as_number(last)
        return typed[-1] if is_number else last

    possible = _possible_groupings(variables, facts) or [last]
    if groupings := list(filter(facts.is_used_only_to_group, possible)):
        return groupings[-1]
    group = possible[-1]
    remedy = "To say which it is, write fs(x, group), or C(group) in its place."
    rivals = possible[:-1] + [last] * (last != group and not facts.is_fractional(last))
    if any(facts.varies_slower(rival, group) for rival in rivals):
        raise ValueError(f"no variable is a factor, and either could be the grouping. {remedy}")
    if not all(facts.varies_slower(group, other) for other in possible[:-1]):
        names = ", ".join(map(written, variables))
        facts.frame.warn_once(
            ("factor of", names),
            f's({names}, bs="fs") has no factor, and several variables of whole numbers. '
            f"{written(group)} is taken as the grouping. {remedy}",
        )
    return group


def _relates_codes(source: str, facts: Facts) -> bool:
    """Whether an expression such as ``a/b`` is of columns that could all be groupings."""
    columns = list(map(ast.unparse, flattened(tree(source))[0]))
    return len(columns) > 1 and all(
        facts.is_column(name) and not facts.is_fractional(name) for name in columns
    )


def _possible_groupings(variables: list[str], facts: Facts) -> list[str]:
    """Of some numeric variables, those that may be codes: whole, and nowhere used as numbers."""
    whole = [source for source in variables if not facts.is_fractional(source)]
    return [source for source in whole if not facts.is_used_as_number(source)] or whole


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
    factors, operators = flattened(tree(source))
    sources, name = list(map(ast.unparse, factors)), written(source)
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
    values, name = facts.values(group), written(group)
    count = len(np.unique(values))
    is_measured = is_fractional and count > _MANY_VALUES

    def may_be_the_id(x: str) -> bool:
        if facts.is_used_as_number(x) or facts.is_factor(x) or facts.is_fractional(x):
            return False
        is_likelier = facts.is_used_only_to_group(x) or facts.varies_slower(x, group)
        return is_measured or (facts.is_used_as_number(group) and (is_fractional or is_likelier))

    if swapped := next(filter(may_be_the_id, filter(facts.is_column, numbers)), None):
        remedy = f"The grouping comes last, as in fs({name}, {written(swapped)})."
    elif is_measured and count > len(values) / 2:
        remedy = f"For a random slope on it, write re(group, by={name})."
    else:
        return
    facts.frame.warn_once(
        ("grouping", term),
        f"{term} has a group for each of the {count:,} values of {name}, which seems to be a "
        f"measurement. {remedy} If {name} is the grouping, write C({name}).",
    )
