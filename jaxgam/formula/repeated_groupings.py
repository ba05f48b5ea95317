"""Random terms that put the rows in the same groups as another term."""

from dataclasses import replace

import numpy as np

from jaxgam.bases.parametric import Parametric
from jaxgam.bases.random import ByLevel, RandomCurves, RandomLevels
from jaxgam.errors import warn
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table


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
