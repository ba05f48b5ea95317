"""A study: a model, with the checked and encoded rows that it is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.arguments import ColumnLike, RowsLike, TableLike
from jaxgam.bases import splines
from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.random import ByLevel
from jaxgam.errors import MAX_KNOTS, check_size
from jaxgam.families.base import Family
from jaxgam.families.serial import Series
from jaxgam.formula.frames import Frame
from jaxgam.formula.model import Model
from jaxgam.formula.series import keeps_to_levels, series_of
from jaxgam.formula.smooths import LARGE_TERM, dense_spline
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Encoding, Table, Variable, take

ARRAY_OFFSET = "offset:"  # the key of an offset that was given as an array
BORDER_CELLS = 150_000_000  # an eliminated term's coefficients, times all the others


class Rows(NamedTuple):
    """Encoded rows."""

    table: Table
    y: np.ndarray
    weights: np.ndarray

    def take(self, rows: RowsLike) -> "Rows":
        return Rows(take(self.table, rows), self.y[rows], self.weights[rows])

    def copy(self) -> "Rows":
        table = {name: values.copy() for name, values in self.table.items()}
        return Rows(table, self.y.copy(), self.weights.copy())


@dataclass(frozen=True, eq=False)
class Study:
    """Rows of weight 0 are set aside in ``idle``, so nothing in the model depends on them."""

    formulas: tuple[str, ...]
    response: str
    family: Family
    encoding: Encoding
    model: Model
    offsets: tuple[tuple[str, ...], ...]  # for each predictor, the keys to add
    strata: tuple[str, ...]  # the keys of the variables that make the strata
    rows: Rows
    idle: Rows
    complete: np.ndarray  # which rows of the data have no missing value
    live: np.ndarray  # which of the complete rows have positive weight
    notes: tuple[str, ...]
    labels: dict[str, Any]  # columns that could name clusters, strata or folds later
    doubts: tuple[str, ...] = ()  # what the fit's residuals say against its knots or its errors

    @cached_property
    def large(self) -> int | None:
        """The position of the term to eliminate by its own structure, if there is one."""
        terms = self.model.terms
        sizes = {j: term.basis.size for j, term in enumerate(terms) if self._can_eliminate(term)}
        if not sizes:
            return None
        index = max(sizes, key=sizes.__getitem__)
        return index if sizes[index] * self.model.dense_size(index) <= BORDER_CELLS else None

    def _can_eliminate(self, term: Term) -> bool:
        if not isinstance(term.basis, ByLevel | BandedBasis) or term.basis.size <= LARGE_TERM:
            return False
        keeps_structure = self.family.rowwise
        if self.family.serial and isinstance(term.basis, ByLevel):
            table = self.rows.table
            keeps_structure = keeps_to_levels(self.family, table, table[term.inputs[-1]])
        return keeps_structure and 0 not in term.lam and np.isnan(term.df)

    def series(self, rows: int) -> Series | None:
        """The order of the fitted rows, padded to so many, if the errors are serial."""
        return series_of(self.family, self.rows.table, rows)

    def stem(self, term: Term) -> str:
        """A term's label, without any level of ``by``."""
        if term.by is None or term.level is None:
            return term.label
        level = self.encoding.variables[term.by].levels[term.level]
        return "".join(term.label.rsplit(f"[{level}]", 1))

    def offset(self, table: Table) -> np.ndarray:
        """The offsets, of shape (K, n)."""
        return np.stack([sum((table[one] for one in keys), table[ROWS]) for keys in self.offsets])

    def encode(
        self, data: TableLike, offset: ColumnLike | None = None, *, offsets: bool = True
    ) -> tuple[Table, np.ndarray]:
        """New rows as a table with no NaN in it, and which rows had a missing value."""
        frame = Frame(data)
        keys = dict.fromkeys(one for term in self.model.terms for one in term.keys)
        keys |= dict.fromkeys(one for part in self.offsets for one in part if offsets)
        given = [one for one in keys if one.startswith(ARRAY_OFFSET)]
        if offset is not None and not given:
            raise ValueError("This model was fitted without offset=, so it cannot be given one.")
        if offset is None and ARRAY_OFFSET in keys:
            raise ValueError(
                "This model was fitted with an array as offset=, so new rows need their own: "
                "pass offset=, which may be 0. Or name the offset's column when fitting."
            )
        table = self.encoding.encode(
            frame, [one for one in keys if offset is None or one not in given]
        )
        if offset is not None:
            offset = (
                np.full(len(frame), offset)
                if np.ndim(offset) == 0 and not isinstance(offset, str)
                else offset
            )
            table[given[0]] = Variable("offset", "number").encode(frame.argument(offset, "offset"))
        return fill_missing({**table, ROWS: np.zeros(len(frame))})

    def without(self, rows: np.ndarray) -> "Study":
        """The study with some of its fitted rows made idle."""
        if not rows.any():
            return self
        live, whole = self.live.copy(), jax.tree.map(self.in_place, self.rows, self.idle)
        live[live] = ~rows
        return replace(self, rows=whole.take(live), idle=whole.take(~live), live=live)

    def with_terms(self, terms: Sequence[Term]) -> "Study":
        if tuple(terms) == self.model.terms:
            return self
        return replace(self, model=Model.of(tuple(terms), self.rows.table))

    def with_lam(self, lam: np.ndarray, chosen: Sequence[int] | None = None) -> "Study":
        """The study with the smoothing parameters fixed: those of some terms, or of all."""
        terms = (
            replace(term, lam=tuple(map(float, lam[slot])), df=np.nan, growable=False)
            if chosen is None or j in chosen
            else term
            for j, (term, slot) in enumerate(zip(self.model.terms, self.model.slots, strict=True))
        )
        return replace(self, model=replace(self.model, terms=tuple(terms)))

    def without_rows(self) -> "Study":
        """The model alone, which can still encode new rows."""
        none, nothing = self.rows.take(np.arange(0)), np.zeros(0, bool)
        return replace(self, rows=none, idle=none, complete=nothing, live=nothing, labels={})

    def with_response(self, y: np.ndarray) -> "Study":
        return replace(self, rows=self.rows._replace(y=y))

    def with_stand_ins(self, size: int, large: int | None = None) -> Model:
        """The model with a penalized basis for each term that has none, of about this size.

        The ``large`` term needs none, and does not count.
        """
        terms = list(self.model.terms)
        odd = [j for j, term in enumerate(terms) if not term.basis.direct and j != large]
        room = size - self.model.dense_size(large)
        for j in odd:
            x, knots = terms[j].covariates(self.rows.table), min(max(room // len(odd), 20), 150)
            term, basis = terms[j], terms[j].basis.stand_in(x, knots)
            terms[j] = replace(term, basis=basis)
            if not term.basis.penalized:
                terms[j] = replace(terms[j], lam=(np.nan,) * len(basis.lam_unit), df=np.nan)
        return self.with_terms(terms).model

    def in_place(self, fitted: np.ndarray, idle: Any) -> np.ndarray:
        """Values for the fitted rows and for the idle ones, back in the data's order."""
        if self.live.all():
            return fitted
        values = np.empty((len(self.live), *fitted.shape[1:]))
        values[self.live], values[~self.live] = fitted, idle
        return values


def fill_missing(table: Table) -> tuple[Table, np.ndarray]:
    """A table with harmless values in place of NaN, and which rows had any."""
    filled, missing = dict(table), np.zeros(len(table[ROWS]), bool)
    for name, values in table.items():
        if (gaps := np.isnan(values)).any():
            filled[name] = np.where(gaps, np.nan_to_num(values[np.argmin(gaps)]), values)
            missing |= gaps
    return filled, missing


def with_dense_splines(study: Study, large: int | None, exact: bool = False) -> Study:
    """The study in which only that term is left on B-splines, with any that is too large.

    Splines with a knot at each value are made dense too, if ``exact``.
    """
    terms = list(study.model.terms)
    for j, term in enumerate(terms):
        basis = term.basis
        if exact and isinstance(basis, splines.ExactSplineBasis):
            basis = BandedBasis(basis.knots)
        if j != large and (dense := dense_spline(basis)) is not basis:
            terms[j] = replace(term, basis=dense)
    return study.with_terms(terms)


def with_bases(study: Study, large: int | None = None) -> Study:
    """The study with a basis for every term, as the direct solver needs; but the ``large``."""
    terms = list(study.model.terms)
    for j, term in enumerate(terms):
        if isinstance(term.basis, splines.ExactSplineBasis):
            what = f"Knots of {term.label} for solver='direct'"
            check_size(len(term.basis.knots), MAX_KNOTS, what, "Use 'auto' or 'backfit'.")
            terms[j] = replace(term, basis=splines.natural_spline(term.basis.knots))
        elif not term.basis.direct and j != large:
            raise ValueError(
                f"{term.label} has no basis for solver='direct'. Use 'auto' or 'backfit'."
            )
    return study.with_terms(terms)
