"""Whether one model lies within another, and the hypothesis that makes the larger the smaller."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgam.bases.base import blocks, scaled
from jaxgam.bases.random import ByLevel
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table, take

SPANNED = 1e-6  # the share of a column's length that others may leave, and still span it


class Restriction(NamedTuple):
    """What must be zero for a larger model to be a smaller one."""

    lines: np.ndarray  # rows of combinations of the larger one's coefficients
    curves: list[int]  # the positions of its terms whose penalized part the smaller one lacks


def has_curves(term: Term) -> bool:
    return term.basis.size > term.basis.n_lines


def counterpart(term: Term, study: Study) -> int | None:
    """The position of the same smooth in another study; its knots and lam may differ."""
    for j, other in enumerate(study.model.terms):
        if (other.label, other.predictor) == (term.label, term.predictor):
            return j
    return None


def lies_within(small: Study, large: Study) -> bool:
    """Whether each term of one model is spanned by another's, or nearly so by a smooth.

    ``log(x)`` lies within ``s(x)`` in that sense, and ``s(x) + s(z)`` within ``te(x, z)``.
    """
    if small.model.n_predictors != large.model.n_predictors:
        return False
    for term in small.model.terms:
        is_near = not _is_lacking(term, small, large) or _is_covered(term, small, large)
        if not (is_near or _has_a_level_for_each_value(term, small, large)):
            return False
    shifts = small.offset(small.rows.table) - large.offset(large.rows.table)
    return all(
        not shift.any() or _spans(large, shift[:, None], k) for k, shift in enumerate(shifts)
    )


def lacking(small: Study, large: Study) -> list[Term]:
    """The terms of one study that another neither has nor spans."""
    return [term for term in small.model.terms if _is_lacking(term, small, large)]


def encompassing(small: Study, large: Study, small_lam: np.ndarray) -> Study:
    """The larger study with any term of the smaller that it lacks, at the smaller fit's lam."""
    if not (added := lacking(small.with_lam(small_lam), large)):
        return large
    variables = small.encoding.variables | large.encoding.variables
    joined = replace(
        large,
        rows=large.rows._replace(table=small.rows.table | large.rows.table),
        encoding=replace(large.encoding, variables=variables),
    )
    return joined.with_terms([*large.model.terms, *added])


def restriction(small: Study, large: Study) -> Restriction:
    """``large`` must have every term of ``small``, or span it."""
    model, rows = large.model, []
    for predictor, aliasing in enumerate(model.aliasing):
        terms = [term for term in small.model.terms if term.predictor == predictor]
        allowed = np.hstack([_unpenalized(term, small.rows.table) for term in terms])
        if not terms[0].inputs:  # uncentred, a column of timestamps would pass for the intercept
            allowed[:, 1:] -= allowed[:, 1:].mean(axis=0)
        triangle = _triangle(large, allowed, predictor)
        of_large, of_small = np.split(triangle[: len(aliasing.kept)], [len(aliasing.kept)], axis=1)
        lengths = np.linalg.norm(of_small, axis=0)
        beyond = linalg.null_space((of_small / np.where(lengths > 0, lengths, 1)).T, SPANNED)
        on_kept = beyond.T @ of_large
        on_model = np.zeros((len(on_kept), model.size))
        on_model[:, aliasing.kept] = on_kept
        on_model[:, aliasing.aliased] = on_kept @ aliasing.alias
        rows.append(on_model)
    added = [
        j
        for j, term in enumerate(model.terms)
        if has_curves(term) and counterpart(term, small) is None
    ]
    return Restriction(np.vstack(rows), added)


def _is_lacking(term: Term, small: Study, large: Study) -> bool:
    twin = counterpart(term, large)
    is_shared = twin is not None and term.columns == large.model.terms[twin].columns
    if is_shared and _has_same_values(term, small, large):
        return False
    columns = _unpenalized(term, small.rows.table)
    return has_curves(term) or not _spans(large, columns, term.predictor)


def _is_covered(term: Term, small: Study, large: Study) -> bool:
    """Whether a smooth of the larger model is of all the columns that a term is."""
    columns = _data_columns(term, small)
    return bool(term.inputs) and any(
        other.predictor == term.predictor
        and has_curves(other)
        and isinstance(term.basis, ByLevel) == isinstance(other.basis, ByLevel)
        and columns <= _data_columns(other, large)
        and _has_same_values(term, small, large)
        for other in large.model.terms
    )


def _has_a_level_for_each_value(term: Term, small: Study, large: Study) -> bool:
    """Whether the larger model's factors span the whole term, as in a test of lack of fit."""
    if isinstance(term.basis, ByLevel):
        return False
    any_curve = np.random.default_rng(0).standard_normal((term.basis.size, 1))
    return _spans(large, term.evaluate(small.rows.table, any_curve), term.predictor)


def _has_same_values(term: Term, small: Study, large: Study) -> bool:
    """Two tables may hold other values under one name."""
    shared = [key for key in term.keys if key in large.rows.table]
    return all(np.array_equal(small.rows.table[key], large.rows.table[key]) for key in shared)


def _data_columns(term: Term, study: Study) -> set[str]:
    return {name for key in term.keys for name in study.encoding.columns_of(key)}


def _unpenalized(term: Term, table: Table) -> np.ndarray:
    return scaled(term.basis.lines(term.covariates(table)), term.scale(table))


def _triangle(study: Study, columns: np.ndarray, predictor: int) -> np.ndarray:
    """The QR factor of a predictor's unpenalized columns that are kept, followed by these."""
    model, table = study.model, study.rows.table
    pairs = [(term, span) for term, span in model if term.predictor == predictor]
    starts = [span.start + np.arange(term.basis.n_lines) for term, span in pairs]
    kept = np.searchsorted(np.concatenate(starts), model.aliasing[predictor].kept)
    triangle = np.zeros((0, len(kept) + columns.shape[1]))
    for rows in blocks(len(table[ROWS])):
        lines = np.hstack([_unpenalized(term, take(table, rows)) for term, _ in pairs])
        block = np.hstack([lines[:, kept], columns[rows]])
        triangle = np.linalg.qr(np.vstack([triangle, block]), "r")  # type: ignore[assignment]
    return triangle


def _spans(study: Study, columns: np.ndarray, predictor: int) -> bool:
    """Whether a predictor's unpenalized columns span these."""
    count = len(study.model.aliasing[predictor].kept)
    left = np.linalg.norm(_triangle(study, columns, predictor)[count:, count:], axis=0)
    spreads = np.linalg.norm(columns - columns.mean(axis=0), axis=0)
    return bool(np.all(left <= SPANNED * spreads + SPANNED**2 * np.linalg.norm(columns, axis=0)))
