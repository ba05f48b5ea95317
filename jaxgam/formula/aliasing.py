"""Which of a predictor's unpenalized columns the data can tell apart."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaxgam.bases.base import blocks, scaled
from jaxgam.errors import MAX_CELLS, MAX_COLUMNS, check_size
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table, take

SAMPLE = 256  # rows, which mostly show at once that no column is aliased


@dataclass(frozen=True, eq=False)
class Aliasing:
    """One predictor's unpenalized columns, sorted into those kept and those aliased.

    Positions are in the model's coefficients.
    """

    kept: np.ndarray  # the parametric ones come first
    aliased: np.ndarray
    alias: np.ndarray  # each aliased column, in terms of the kept ones
    constant: np.ndarray  # the constant, as nearly as the kept ones can make it
    whitening: np.ndarray  # makes the kept parametric columns orthonormal


class _Lines(NamedTuple):
    """A term's unpenalized columns."""

    term: Term
    start: int  # of its coefficients
    first: int  # 1 if its own constant is left out, as that is the predictor's

    @property
    def positions(self) -> np.ndarray:
        return self.start + np.arange(self.first, self.term.basis.n_lines)

    def at(self, table: Table) -> np.ndarray:
        lines = self.term.basis.lines(self.term.covariates(table))
        return scaled(lines[:, self.first :], self.term.scale(table))


class _Factored(NamedTuple):
    """The columns, and then a constant."""

    triangle: np.ndarray  # of their QR factors, once they are centred
    centre: np.ndarray
    rows: int  # that it is of

    @property
    def kept(self) -> np.ndarray:
        return _independent(self.triangle[:, :-1], self.centre[:-1] * np.sqrt(self.rows))


def identify(terms: Iterable[tuple[Term, slice]], table: Table) -> Aliasing:
    """Keep each of these terms' unpenalized columns unless those before it span it, as R does."""
    parts = [
        _Lines(term, span.start, int(term.basis.has_constant and term.by is None))
        for term, span in sorted(terms, key=lambda pair: not pair[0].parametric)
    ]
    positions = np.concatenate([part.positions for part in parts])
    parametric = sum(len(part.positions) for part in parts if part.term.parametric)
    _check_sizes(parts, len(positions), parametric, len(table[ROWS]))

    intercept = not parts[0].term.inputs
    factored, kept = _factor(parts, table, len(positions), intercept)
    whitening, others = _in_terms_of_kept(factored, kept, intercept)
    alias, constant = others[:, :-1], others[:, -1]
    constants = [part.start for part in parts if part.first]
    size = int(kept[:parametric].sum())
    return Aliasing(
        positions[kept],
        np.concatenate([positions[~kept], constants]).astype(int),
        np.column_stack([alias, *[constant] * len(constants)]),
        constant,
        whitening[:size, :size] * np.sqrt(factored.rows),
    )


def _check_sizes(parts: list[_Lines], count: int, parametric: int, rows: int) -> None:
    remedy = "Use re(...) for large factors."
    check_size(parametric, MAX_COLUMNS, "Parametric columns", remedy)
    check_size(rows * parametric, MAX_CELLS, "Rows × parametric columns", remedy)
    needed = count - sum(one.level is not None and one.basis.has_constant for one, _, _ in parts)
    if rows < needed:
        raise ValueError(
            f"The model has {needed} unpenalized coefficients but only {rows} rows (n_samples = "
            f"{rows}). Use fewer terms, or more rows."
        )


def _factor(
    parts: list[_Lines], table: Table, count: int, intercept: bool
) -> tuple[_Factored, np.ndarray]:
    """The factor, and the columns that it keeps. It is of a sample of the rows, if that will do."""
    rows = len(table[ROWS])

    def columns(chosen: slice) -> np.ndarray:
        some = take(table, chosen)
        return np.column_stack([*(part.at(some) for part in parts), np.ones(len(some[ROWS]))])

    # Centring first keeps a column such as a timestamp from looking like the intercept.
    sample = columns(slice(None, None, max(rows // max(SAMPLE, 20 * count), 1)))
    centre = sample.mean(axis=0) * intercept
    centre[[0, -1]] = 0
    triangle: Any = np.linalg.qr(sample - centre, "r")
    factored = _Factored(triangle, centre, len(sample))
    kept = factored.kept
    if len(sample) == rows or (intercept and kept.all()):
        return factored, kept

    triangle = triangle[:0]  # the sample may have missed rare values
    for some in blocks(rows):
        triangle = np.linalg.qr(np.vstack([triangle, columns(some) - centre]), "r")
    factored = _Factored(triangle, centre, rows)
    return factored, factored.kept


def _in_terms_of_kept(
    factored: _Factored, kept: np.ndarray, intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns; and the columns that were not kept, followed by the constant."""
    triangle, centre, _ = factored
    rotation, root = np.linalg.qr(triangle[:, :-1][:, kept])
    signs = np.sign(np.diagonal(root))
    rotation, root = rotation * signs, root * signs[:, None]
    whitening = linalg.solve_triangular(root, np.eye(len(root)), check_finite=False)
    others = np.append(~kept, True)
    alias = whitening @ rotation.T @ triangle[:, others]
    if intercept:  # back from the centred columns to the columns themselves
        alias[0] += centre[others] - centre[:-1][kept] @ alias
        whitening[0] -= centre[:-1][kept] @ whitening
        alias[:, -1] = np.eye(len(alias))[0]
    return whitening, alias


def _independent(triangle: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """Which columns are not spanned by those before them."""
    limits = 1e-7 * np.linalg.norm(triangle, axis=0) + 1e-14 * np.abs(removed)
    if len(triangle) >= len(limits) and np.all(np.abs(np.diagonal(triangle)) > limits):
        return np.ones(len(limits), bool)
    kept, basis, rank = np.zeros(len(limits), bool), np.zeros((len(limits), len(triangle))), 0
    for j, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - basis[:rank] @ column @ basis[:rank]
        if (length := np.linalg.norm(column)) > limits[j]:
            kept[j], basis[rank], rank = True, column / length, rank + 1
    return kept
