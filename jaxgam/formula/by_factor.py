"""Curves by a factor: which are differences from a common curve, and what holds their means."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxgam.bases.random import ByLevel, RandomLevels
from jaxgam.errors import warn
from jaxgam.formula.model import Model
from jaxgam.formula.terms import Term
from jaxgam.formula.variables import Table, Variable


def as_differences(
    smooths: list[Term], variables: Mapping[str, Variable], notes: list[str]
) -> list[Term]:
    """The smooths, with an ordered factor's first curve zero wherever there is a common curve."""
    common = {frozenset(term.inputs) for term in smooths if term.by is None}

    def is_reference(term: Term) -> bool:
        first = term.level == 0 and term.centred and variables[term.by or ""].ordered
        return first and frozenset(term.inputs) in common

    for term in filter(is_reference, smooths):
        notes.append(f"{term.label} is zero: the other levels' curves are differences from it.")
    return [term.zero() if is_reference(term) else term for term in smooths]


def with_means(
    factor: Term, parametric: list[Term], smooths: list[Term], table: Table, notes: list[str]
) -> tuple[list[Term], bool]:
    """The smooths once each level has a mean, and whether to add the factor's main effect for it.

    ``factor`` has a column for each level. A fixed mean for each would take the place of any
    term that is constant within levels, such as a treatment. Random means do not.
    """
    (by,) = factor.inputs
    codes = table[by].astype(np.intp)
    curves = [term for term in smooths if term.by == by and term.centred]
    spare = _unspanned(factor, parametric, table)
    if not spare:
        return smooths, False

    # One of the columns is the intercept's, which displaces nothing.
    displaced = [term for term in parametric + smooths if _constant_within(term, codes, table)]
    if not displaced and spare >= factor.basis.size - 1:
        notes.append(f"{factor.label} was added: each level's curve is centred, and needs a mean.")
        return smooths, True
    names = ", ".join(term.label for term in displaced) or "other terms"
    if not all(term.basis.direct for term in curves) or not parametric:
        warn(
            f"{factor.label} was added to hold the mean of each level's curve, and takes the "
            f"place of {names}. Beside re({factor.label}), use s(x, by=) with a number for k, "
            "and keep the intercept."
        )
        return smooths, True

    smooths = [term.without_mean(table) if term in curves else term for term in smooths]
    if not any(_is_random_mean(term, codes, table) for term in smooths):
        label, levels = f"re({factor.label})", RandomLevels(factor.basis.size)
        smooths.append(Term(label, factor.predictor, (by,), levels, lam=(np.nan,)))
        notes.append(
            f"{label} was added: each level's curve needs a mean, and fixed ones would "
            f"take the place of {names}."
        )
    return smooths, False


def beside_strata(terms: list[Term], strata: np.ndarray, table: Table) -> list[Term]:
    """The terms, less what is constant within strata, which a partial likelihood cannot see."""
    kept, lost = [], []
    for term in terms:
        if _constant_within(term, strata, table) and term.basis.n_lines:
            lost.append(term.label)
        elif term.level is not None and term.centred and is_within(term.by or "", strata, table):
            kept.append(term.without_mean(table) if term.basis.direct else term)
        else:
            kept.append(term)
    if lost:
        warn(f"Dropped as aliased with the strata: {', '.join(lost)}. Each is constant in them.")
    return kept


def is_within(key: str, strata: np.ndarray, table: Table) -> bool:
    """Whether a variable is constant within each stratum."""
    return _takes_one_value(table[key], strata)


def _takes_one_value(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the values are constant within each level."""
    of_level = np.empty(codes.max() + 1)
    of_level[codes] = values
    return np.array_equal(of_level[codes], values)


def _constant_within(term: Term, codes: np.ndarray, table: Table) -> bool:
    """Whether a term varies only between the levels."""
    varies = any(np.ptp(table[key]) for key in term.inputs)
    return varies and all(_takes_one_value(table[key], codes) for key in term.keys)


def _is_random_mean(term: Term, codes: np.ndarray, table: Table) -> bool:
    """Whether a term is a random intercept for these levels, or for finer ones."""
    if not isinstance(term.basis, ByLevel) or term.by is not None:
        return False
    return _takes_one_value(codes, table[term.inputs[-1]].astype(np.intp))


def _unspanned(factor: Term, parametric: list[Term], table: Table) -> int:
    """How many of the factor's columns the parametric terms leave to be estimated."""
    terms = [replace(term, predictor=0) for term in (*parametric, factor)]
    model = Model.of(terms, table)
    return int(model.free[model.spans[-1]].sum())
