"""Laying a model out as a `Design`, padded to sizes that many models share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.random import ByLevel, RandomLevels
from jaxgam.estimation.large import without_large
from jaxgam.estimation.stacks import (
    Placed,
    distinct_rows,
    eliminated,
    matrix_source,
    merged,
    stacked,
    tabled,
)
from jaxgam.families.base import Family
from jaxgam.fitting.design import Design, Outline
from jaxgam.fitting.inputs import Inputs, Start, make_inputs
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table
from jaxgam.runtime import sizes

DIRECT_SIZE = 500  # with more coefficients than this, backfitting is the faster solver


def fastest_solver(model: Model, large: int | None = None) -> str:
    direct = all(term.basis.direct or j == large for j, term in enumerate(model.terms))
    return "direct" if direct and model.dense_size(large) <= DIRECT_SIZE else "backfit"


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, and the map between its coefficients and the model's."""

    model: Model
    design: Design
    source: np.ndarray  # the model's position of each of the design's coefficients, or −1
    large: int | None = None  # the position of the term that is eliminated
    eliminated: int = 0  # its coefficients, which are the design's last

    def to_model(self, coef: np.ndarray) -> np.ndarray:
        """The model's coefficients; coef may have columns."""
        held = self.source >= 0
        result = np.zeros((self.model.size, *coef.shape[1:]))
        result[self.source[held]] = coef[held]
        for part in self.model.aliasing:
            where = part.kept[: len(part.whitening)]
            result[where] = part.whitening @ result[where]
        return self.model.canonical(result)

    def to_design(self, coef: np.ndarray) -> np.ndarray:
        return _to_design(self.model, self.source, coef)

    @property
    def small_size(self) -> int:
        """The design's coefficients, short of those that are eliminated."""
        return len(self.source) - self.eliminated

    def unbinned(self) -> "Layout":
        """The layout with exact cross products."""
        return replace(self, design=replace(self.design, binned=False))

    def lam(self, lam: np.ndarray) -> np.ndarray:
        """The model's smoothing parameters, padded along the last axis."""
        padding = np.ones((*lam.shape[:-1], len(self.design.lam) - lam.shape[-1]))
        return np.concatenate([lam, padding], axis=-1)


def padded_inputs(
    study: Study, layout: Layout, lam: np.ndarray, start: Start | None = None
) -> Inputs:
    """A study's rows, padded to the design's with rows of weight 0."""
    rows, (table, y, weights) = layout.design.rows, study.rows
    offset = sizes.pad_rows(study.offset(table).T, rows).T
    padded = sizes.pad_rows(y, rows), sizes.pad_rows(weights, rows, zero=True), offset
    inputs = make_inputs(layout.design, study.family, *padded, layout.lam(lam), start, np)
    return inputs._replace(series=study.series(rows))


def _to_design(model: Model, source: np.ndarray, coef: np.ndarray) -> np.ndarray:
    coef = np.concatenate([coef, np.zeros_like(coef[:1])])
    for part in model.aliasing:
        where = part.kept[: len(part.whitening)]
        coef[where] = np.linalg.solve(part.whitening, coef[where])
    return coef[source]


def lay_out(
    model: Model,
    table: Table,
    solver: str,
    family: Family | None = None,
    *,
    rows: int | None = None,
    dense: bool = False,
    chunked: bool = True,
    room: Model | None = None,
    ties: bool = False,
    column_step: int | None = None,
    large: int | None = None,
) -> Layout:
    """The design for a solver, with the table padded to ``rows``.

    The direct solver gets one matrix for each predictor when that is small, so its program
    does not depend on the terms. Otherwise splines stay as cells and positions.
    ``room`` is the model on other knots. The design is padded to its shapes, to share its program.
    With ``ties``, a matrix whose rows mostly repeat is held as its distinct rows.
    A matrix is padded to a multiple of ``column_step``, for work that repays a program of its own.
    The direct solver eliminates the term at the position ``large``.
    """
    pad, direct = rows is not None, solver == "direct"
    rows = rows or len(table[ROWS])
    rowwise = family is None or family.rowwise
    has_intercept = family is None or family.has_intercept
    small, room, large = model, room or model, large if direct else None
    if large is not None:
        large_room = room.terms[large].basis if pad else None
        (small, lost), room = without_large(model, large), without_large(room, large)[0]
    size = max(small.size, room.size)
    dense = direct and (dense or sizes.fits_dense(rows, size) or not rowwise)
    chunk = sizes.row_chunk(rows) if chunked else 0
    step = column_step if pad else 1

    cell = None
    if ties and direct and rowwise and model.n_predictors == 1:
        cell = distinct_rows(small.terms, table, sizes.most_distinct_rows(rows, size))
    if cell is None:
        parts = [
            part
            for k in range(model.n_predictors)
            for part in _predictor_parts(small, room, table, rows, k, solver, dense, step, chunk)
        ]
    else:
        every, dense = list(range(len(small.terms))), True
        parts = [tabled(small, table, rows, 0, every, _width(small, room, every, step), cell)]
    if large is not None:
        for part in parts:
            part.source[part.source >= lost.start] += lost.stop - lost.start
        parts.append(eliminated(model, table, rows, large, chunk, large_room))
    source = np.concatenate([part.source for part in parts])
    free = np.append(model.free, False)[source]
    if not has_intercept and (rowwise or direct):
        free[0] = False

    arrays: dict[str, Any] = {
        "free": free,
        "constant": _constants(model, source) * free,
        **_smoothness(model, source, direct, pad),
    }
    design = Design(
        tuple(part.stack for part in parts),
        **arrays,
        rows=rows,
        solver=solver,
        has_df=any(not np.isnan(term.df) for term in model.terms),
        binned=direct and not dense and large is None and rows >= sizes.BINNED_ROWS,
        lone=_is_lone(model) and has_intercept,
        outline=outline_of(model) if family is None else None,
    )
    return Layout(model, design, source, large, 0 if large is None else len(parts[-1].source))


def outline_of(model: Model) -> Outline:
    """What a family must know of a model's terms."""
    predictors = [term.predictor for term in model.terms if term.inputs]
    n_terms = int(np.bincount(predictors, minlength=1).max())
    by_level = [term.basis for term in model.terms if isinstance(term.basis, ByLevel)]
    return Outline(n_terms, sum(basis.size for basis in by_level))


def bare_layout(model: Model, family: Family) -> Layout:
    """A direct design with no rows, whose coefficients are the model's, the parametric whitened."""
    source, free = np.arange(model.size), model.free.copy()
    free[0] &= family.has_intercept
    arrays: dict[str, Any] = _smoothness(model, source, direct=True, pad=True)
    arrays |= {"constant": _constants(model, source) * free, "penalty": arrays["penalty"] * free}
    return Layout(model, Design((), free, **arrays, rows=0, solver="direct"), source)  # type: ignore[arg-type]


def _joins_matrix(term: Term, solver: str, dense: bool) -> bool:
    """Whether a term is columns of its predictor's one matrix, and not a smoother of its own."""
    if solver == "direct":
        return dense or not isinstance(term.basis, PiecewiseBasis | RandomLevels)
    return term.basis.direct and term.basis.n_lines == term.basis.size


def _predictor_parts(
    model: Model,
    room: Model,
    table: Table,
    rows: int,
    predictor: int,
    solver: str,
    dense: bool,
    step: int | None,
    chunk: int,
) -> list[Placed]:
    """One predictor's matrix, and then its stacks of smoothers."""
    own = [j for j, term in enumerate(model.terms) if term.predictor == predictor]
    in_matrix = [j for j in own if _joins_matrix(model.terms[j], solver, dense)]
    parts = stacked(model, room, table, rows, [j for j in own if j not in in_matrix], solver, chunk)
    only_intercept = len(in_matrix) == 1 and not model.terms[in_matrix[0]].inputs
    has_constant = bool(parts) and parts[0].stack.smoother.n_lines and not parts[0].stack.varying
    if solver == "direct" and only_intercept and has_constant:
        # The first spline's constant can be the intercept, which halves the program.
        parts[0].source[0] = model.spans[in_matrix[0]].start
        return parts
    terms = [model.terms[j] for j in in_matrix]
    width = _width(model, room, in_matrix, step if dense or len(in_matrix) > 1 else 1)
    if solver == "direct" and not dense and all(term.parametric for term in terms):
        cell = distinct_rows(terms, table, sizes.TABLED_ROWS)
        if cell is not None:  # as with factors alone
            return [tabled(model, table, rows, predictor, in_matrix, width, cell), *parts]
    return [merged(model, table, rows, predictor, in_matrix, width), *parts]


def _width(model: Model, room: Model, chosen: list[int], step: int | None) -> int:
    """That of the matrix for some terms."""
    width = max(len(matrix_source(one, chosen)) for one in (model, room))
    return max(sizes.round_up(width, step) if step else sizes.padded_columns(width), 1)


def _constants(model: Model, source: np.ndarray) -> np.ndarray:
    """For each predictor, the design's coefficients that make it 1."""
    constant = np.zeros((model.size, model.n_predictors))
    for predictor, part in enumerate(model.aliasing):
        constant[part.kept, predictor] = part.constant
    return _to_design(model, source, constant).T


def _places(model: Model, source: np.ndarray) -> np.ndarray:
    """The design's position of each of the model's coefficients; past its end if it has none."""
    place = np.full(model.size + 1, len(source))
    place[source] = np.arange(len(source))
    for term, span in model:  # a constant that has no column of its own is the intercept's
        if term.centred and term.by is None and place[span.start] == len(source):
            place[span.start] = place[model.aliasing[term.predictor].kept[0]]
    return place


def _smoothness(model: Model, source: np.ndarray, direct: bool, pad: bool) -> dict[str, np.ndarray]:
    """The design's fields that have an entry for each smoothing parameter."""
    count, place = len(model.lam), _places(model, source)
    slots = sizes.padded_lams(count) if pad else count
    widest = max((term.basis.size for term in model.terms if not np.isnan(term.df)), default=0)
    # Only the direct solver needs these two. The penalty's last column takes what has no place.
    penalty = np.zeros((slots, len(source) + 1 if direct else 1))
    members = np.full((slots, sizes.round_up(widest, 4) if direct else 0), len(source), np.int32)
    for (term, span), slot in zip(model, model.slots, strict=True):
        if direct and term.lam:
            penalty[slot, place[span]] = term.basis.penalty
            if not np.isnan(term.df):
                members[slot, : term.basis.size] = place[span]

    def per_slot(values: np.ndarray, fill: float) -> np.ndarray:
        return np.concatenate([values, np.full(slots - count, fill)])

    return {
        "penalty": penalty[:, :-1],
        "members": members,
        "lam": per_slot(model.lam, 1),
        "df": per_slot(model.targets, np.nan),
        "lam_unit": per_slot(np.concatenate([term.basis.lam_unit for term in model.terms]), 1),
    }


def _is_lone(model: Model) -> bool:
    """With nothing to backfit against, a smoother's own output is the fit, its line included."""
    first, last = model.terms[0], model.terms[-1]
    return len(model.terms) == 2 and not (first.inputs or last.basis.penalized or last.by)
