"""Putting the terms of a formula together as an identifiable model."""

from collections.abc import Mapping

import numpy as np

from jaxgam.errors import warn
from jaxgam.families.base import Family
from jaxgam.formula import by_factor
from jaxgam.formula.model import Model
from jaxgam.formula.parse import Parsed
from jaxgam.formula.terms import RANDOM, ROWS, Call, Term, key, parametric_term, smooth_terms
from jaxgam.formula.variables import Table, Variable
from jaxgam.runtime.threads import in_threads


def predictor_terms(
    parsed: Parsed,
    calls: list[list[Call]],
    variables: Mapping[str, Variable],
    table: Table,
    predictor: int,
    family: Family,
    notes: list[str],
    strata: np.ndarray | None,
) -> list[Term]:
    smooth = [term[0] for term in calls if any(call.builder for call in term)]
    products = [term for term in calls if not any(call.builder for call in term)]
    for term in calls:
        if len(term) > 1 and term not in products:
            raise ValueError(
                f"A smooth cannot be multiplied, as in {':'.join(call.label for call in term)}. "
                "Write s(x, by=z)."
            )
    intercept = parsed.intercept or not family.has_intercept
    free_smooth = any(call.by is None and call.function not in RANDOM for call in smooth)
    by_keys = [key(call.by, "by") for call in smooth if call.by and _has_levels(call, variables)]
    by_factors = [variables[one] for one in by_keys]
    has_means = by_factors or any(_all_factors(term, variables) for term in products)
    if not intercept and free_smooth and not has_means:
        intercept = True
        notes.append("The intercept was kept: smooths are centred, and it holds their mean.")
    varying = any(call.by and call.function not in RANDOM for call in smooth)
    if not (intercept or products or varying):
        raise ValueError(
            "A predictor needs an intercept or a parametric term. Remove '0 +' or '- 1'."
        )

    def build(call: Call) -> list[Term]:
        return list(smooth_terms(call, variables, table, predictor))

    def code(products: list[list[Call]]) -> list[Term]:
        return _parametric_terms(products, intercept, variables, table, predictor)

    smooths = [term for each in in_threads(build, smooth, len(table[ROWS])) for term in each]
    smooths = by_factor.as_differences(smooths, variables, notes)
    for factor in dict.fromkeys(by_factors):
        main_effect = [Call(None, ((factor.source, "by"),), (), {}, None, factor.label)]
        if [factor.label] in ([call.label for call in term] for term in products):
            continue
        if strata is not None and by_factor.is_within(key(factor.source, "by"), strata, table):
            continue  # the strata hold the means
        alone = parametric_term(main_effect, [True], variables, table, predictor)
        smooths, wanted = by_factor.with_means(alone, code(products), smooths, table, notes)
        products = [main_effect] * wanted + products
    terms = code(products) + smooths
    return terms if strata is None else by_factor.beside_strata(terms, strata, table)


def _has_levels(call: Call, variables: Mapping[str, Variable]) -> bool:
    """Whether a smooth is a centred curve for each level of a factor."""
    if call.by is None or call.function in RANDOM:
        return False
    return variables[key(call.by, "by")].categorical


def _all_factors(term: list[Call], variables: Mapping[str, Variable]) -> bool:
    return all(one.function is None and variables[key(*one.needs[0])].categorical for one in term)


def _parametric_terms(
    products: list[list[Call]],
    intercept: bool,
    variables: Mapping[str, Variable],
    table: Table,
    predictor: int,
) -> list[Term]:
    """R's rule: a factor drops its first level if the rest of its term is in the model."""
    present = {frozenset(call.label for call in term) for term in products}
    terms, spanned = [parametric_term([], [], variables, table, predictor)] * intercept, intercept
    for term in products:
        rests = [frozenset(other.label for other in term if other is not call) for call in term]
        full = [rest not in present if rest else not spanned for rest in rests]
        spanned |= _all_factors(term, variables)
        terms.append(parametric_term(term, full, variables, table, predictor))
    return terms


def identified(terms: list[Term], table: Table, notes: list[str]) -> Model:
    """The model, with any smooth that repeats another made zero, and notes of what went."""
    labels = [term.label for term in terms]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"The formula has {twice} twice, with different options. Keep one.")
    model, lost = Model.of(terms, table), []
    for j, (term, span) in enumerate(model):
        dropped = ~model.free[span]
        if term.parametric:
            names = [name for name, gone in zip(term.columns, dropped, strict=True) if gone]
            notes += [f"Dropped {', '.join(names)}: aliased with earlier columns."] * bool(names)
            lost += [f"{term.label} is constant, or repeats earlier terms"] * bool(dropped.all())
        elif twin := next(
            (one for one in terms[:j] if dropped[1:].any() and _same(term, one, table)), None
        ):
            terms[j] = term.zero()
            lost.append(f"{term.label} repeats {twin.label}")
            notes.append(f"Dropped {term.label}: aliased with {twin.label}, which it repeats.")
        elif (dropped & ~model.estimated(j))[1:].any():
            notes.append(f"Dropped the linear part of {term.label}: aliased with earlier columns.")
            lost += [f"{term.label} repeats earlier terms"] * bool(dropped.all())
        elif dropped[1:].any():
            name = term.label.rpartition("[")[0]
            notes.append(f"The slopes of {name} are departures from the slope that they share.")
    if lost:
        warn(f"Dropped as aliased: {'; '.join(lost)}. Take each out, or the term that it repeats.")
    return model if tuple(terms) == model.terms else Model.of(terms, table)


def _same(term: Term, other: Term, table: Table) -> bool:
    """Whether two smooths are of one variable, up to its units."""
    kinds = [
        (type(one.basis), one.predictor, one.by, one.level, len(one.inputs), one.basis.n_lines)
        for one in (term, other)
    ]
    if kinds[0] != kinds[1] or len(term.inputs) != 1:
        return False
    return abs(np.corrcoef(table[term.inputs[0]], table[other.inputs[0]])[0, 1]) > 1 - 1e-12
