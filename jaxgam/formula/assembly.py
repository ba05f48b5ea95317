"""Putting the terms of a formula together as an identifiable model."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgam.bases import splines
from jaxgam.families.base import Family
from jaxgam.formula.model import Model
from jaxgam.formula.parse import Parsed
from jaxgam.formula.terms import ROWS, Call, Term, key, parametric_term, smooth_terms
from jaxgam.formula.variables import Table, Variable

THREADED_ROWS = 50_000  # from here on, terms are prepared in threads


def predictor_terms(
    parsed: Parsed,
    calls: list[list[Call]],
    variables: Mapping[str, Variable],
    table: Table,
    predictor: int,
    family: Family,
    notes: list[str],
) -> list[Term]:
    smooth = [term[0] for term in calls if any(call.builder for call in term)]
    products = [term for term in calls if not any(call.builder for call in term)]
    for term in calls:
        if len(term) > 1 and term not in products:
            raise ValueError(
                f"A smooth cannot be multiplied, as in {':'.join(call.label for call in term)}. "
                "Write s(x, by=z)."
            )
    present = {frozenset(call.label for call in term) for term in products}
    for call in smooth:
        by = variables[key(call.by, "by")] if call.by and call.function != "re" else None
        if by and by.categorical and frozenset([by.label]) not in present:
            products.insert(0, [Call(None, ((by.source, "by"),), (), {}, None, by.label)])
            present.add(frozenset([by.label]))
            notes.append(f"{by.label} was added: each level's curve is centred, and needs a mean.")

    def is_factor(call: Call) -> bool:
        return call.function is None and variables[key(*call.needs[0])].categorical

    spanned = intercept = parsed.intercept or not family.has_intercept
    free_smooth = any(call.by is None and call.function != "re" for call in smooth)
    if not intercept and free_smooth and not any(all(map(is_factor, term)) for term in products):
        spanned = intercept = True
        notes.append("The intercept was kept: smooths are centred, and it holds their mean.")
    if not (intercept or products):
        raise ValueError(
            "A predictor needs an intercept or a parametric term. Remove '0 +' or '- 1'."
        )
    terms = [parametric_term([], [], variables, table, predictor)] * intercept
    for term in products:
        # R's rule: a factor drops its first level if the rest of the term is in the model.
        rests = [frozenset(other.label for other in term if other is not call) for call in term]
        full = [rest not in present if rest else not spanned for rest in rests]
        spanned |= all(map(is_factor, term))
        terms.append(parametric_term(term, full, variables, table, predictor))

    def build(call: Call) -> list[Term]:
        return list(smooth_terms(call, variables, table, predictor))

    built = _in_threads(build, smooth, len(table[ROWS]))
    return terms + [term for each in built for term in each]


def shrunk(terms: Sequence[Term]) -> list[Term]:
    """The terms with a penalty on the lines of every smooth that has no df target."""
    return [
        replace(term, basis=term.basis.shrunk()) if term.lam and np.isnan(term.df) else term
        for term in terms
    ]


def _in_threads(function: Any, items: Sequence[Any], rows: int) -> list[Any]:
    """``function`` of each item; NumPy releases the GIL, so threads help with many rows."""
    if rows < THREADED_ROWS or len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        return list(pool.map(function, items))


def identified(terms: list[Term], table: Table, notes: list[str]) -> Model:
    """The model, with any smooth that repeats another made zero, and notes of what went."""
    labels = [term.label for term in terms]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"The formula has {twice} twice, with different options. Keep one.")
    model = Model.of(terms, table)
    for j, (term, span) in enumerate(model):
        dropped = ~model.free[span]
        if term.parametric:
            names = [name for name, gone in zip(term.columns, dropped, strict=True) if gone]
            notes += [f"Dropped {', '.join(names)}: aliased with earlier columns."] * bool(names)
        elif twin := next(
            (one for one in terms[:j] if dropped[1:].any() and _same(term, one, table)), None
        ):
            zero = splines.natural_spline(np.zeros(1))
            terms[j] = replace(term, basis=zero, lam=(), df=np.nan, growable=False)
            notes.append(f"Dropped {term.label}: aliased with {twin.label}, which it repeats.")
        elif dropped[1:].any():
            notes.append(f"Dropped the linear part of {term.label}: aliased with earlier columns.")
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
