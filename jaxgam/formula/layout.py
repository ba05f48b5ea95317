"""Laying a model out as a `Design`, padded to sizes that many models share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxgam.bases.base import Covariates, scaled
from jaxgam.bases.parametric import RandomLevels
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.families.base import Family
from jaxgam.fitting.design import Design, Stack
from jaxgam.fitting.local_scoring import Inputs, Start, make_inputs
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table
from jaxgam.smoothers.penalized import Dense
from jaxgam.smoothers.piecewise import Piecewise

DENSE_ROWS, DENSE_CELLS = 8192, 5_000_000  # within either, the direct solver holds X whole
BINNED_ROWS = 50_000
CHUNK = 8192
DIRECT_SIZE = 500  # with more coefficients than this, backfitting is the faster solver


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that nearby numbers of rows compile once."""
    if rows <= 2048:
        return max(512, 1 << (rows - 1).bit_length())
    step = (1 << (rows - 1).bit_length()) // (8 if rows <= 4 * CHUNK else 16)
    return round_up(rows, step if rows <= 4 * CHUNK else max(step, CHUNK))


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def pad_rows(values: np.ndarray, rows: int, zero: bool = False) -> np.ndarray:
    """More rows: copies of the first, which are valid for any likelihood, or zeros."""
    padded = np.empty((rows, *values.shape[1:]), values.dtype)
    padded[: len(values)], padded[len(values) :] = values, 0 if zero else values[0]
    return padded


def padded_arguments(term: Term, table: Table, rows: int) -> tuple[Covariates, np.ndarray | None]:
    """A term's covariates and its scale, padded."""
    padded = {key: pad_rows(table[key], rows) for key in term.keys or (ROWS,)}
    return term.covariates(padded), term.scale(padded)


def _stack(*leaves: np.ndarray) -> np.ndarray:
    """The arrays padded with zeros to one shape, and aligned so that JAX need not copy them."""
    first = np.asarray(leaves[0])
    shape = (len(leaves), *np.max([np.shape(leaf) for leaf in leaves], axis=0).astype(int))
    size = math.prod(shape) * first.itemsize
    memory = np.zeros(size + 64, np.uint8)
    stacked = memory[-memory.ctypes.data % 64 :][:size].view(first.dtype).reshape(shape)
    for j, leaf in enumerate(leaves):
        stacked[j, ...][tuple(map(slice, np.shape(leaf)))] = leaf
    return stacked


def fastest_solver(model: Model) -> str:
    direct = all(term.basis.direct for term in model.terms)
    return "direct" if direct and model.size <= DIRECT_SIZE else "backfit"


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, and the map between its coefficients and the model's."""

    model: Model
    design: Design
    source: np.ndarray  # the model's position of each of the design's coefficients, or −1

    def to_model(self, coef: np.ndarray) -> np.ndarray:
        """The model's coefficients; coef may have columns."""
        held = self.source >= 0
        result = np.zeros((self.model.size, *coef.shape[1:]))
        result[self.source[held]] = coef[held]
        for lines in self.model.lines:
            where = lines.kept[: len(lines.whitening)]
            result[where] = lines.whitening @ result[where]
        return self.model.canonical(result)

    def to_design(self, coef: np.ndarray) -> np.ndarray:
        return _to_design(self.model, self.source, coef)

    def lam(self, lam: np.ndarray) -> np.ndarray:
        """The model's smoothing parameters, padded along the last axis."""
        padding = np.ones((*lam.shape[:-1], len(self.design.lam) - lam.shape[-1]))
        return np.concatenate([lam, padding], axis=-1)


def padded_inputs(
    study: Study, layout: Layout, lam: np.ndarray, start: Start | None = None
) -> Inputs:
    """A study's rows, padded to the design's with rows of weight 0."""
    rows, (table, y, weights) = layout.design.rows, study.rows
    offset = pad_rows(study.offset(table).T, rows).T
    padded = pad_rows(y, rows), pad_rows(weights, rows, zero=True), offset
    return make_inputs(layout.design, study.family, *padded, layout.lam(lam), start, np)


def _to_design(model: Model, source: np.ndarray, coef: np.ndarray) -> np.ndarray:
    coef = np.concatenate([coef, np.zeros_like(coef[:1])])
    for lines in model.lines:
        where = lines.kept[: len(lines.whitening)]
        coef[where] = np.linalg.solve(lines.whitening, coef[where])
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
) -> Layout:
    """The design for a solver, with the table padded to ``rows``.

    The direct solver gets one matrix for each predictor when that is small, so its program
    does not depend on the terms. Otherwise splines stay as cells and positions.
    """
    pad = rows is not None
    rows = rows or len(table[ROWS])
    rowwise = family is None or family.rowwise
    small = rows <= DENSE_ROWS or rows * model.size <= DENSE_CELLS
    dense = solver == "direct" and (dense or small or not rowwise)
    chunk = CHUNK if chunked and rows % CHUNK == 0 and jax.default_backend() == "cpu" else 0

    def is_merged(j: int) -> bool:
        basis = model.terms[j].basis
        if solver == "direct":
            return dense or not isinstance(basis, PiecewiseBasis | RandomLevels)
        return basis.direct and basis.n_lines == basis.size

    stacks, sources = [], []
    for k in range(len(model.lines)):
        mine = [j for j, term in enumerate(model.terms) if term.predictor == k]
        merged = [j for j in mine if is_merged(j)]
        parts = _stacked(model, table, rows, [j for j in mine if j not in merged], solver, chunk)
        first = parts[0][0] if parts else None
        only_intercept = len(merged) == 1 and not model.terms[merged[0]].inputs
        if (
            solver == "direct"
            and only_intercept
            and first
            and first.smoother.n_lines
            and not first.varying
        ):
            # The first spline's constant can be the intercept, which halves the program.
            parts[0][1][0] = model.spans[merged[0]].start
        else:
            parts.insert(
                0, _merged(model, table, rows, k, merged, pad and (dense or len(merged) > 1))
            )
        stacks += [stack for stack, _ in parts]
        sources += [source for _, source in parts]
    source = np.concatenate(sources)
    place = np.full(model.size + 1, len(source))
    place[source] = np.arange(len(source))
    for term, span in model:  # a constant that has no column of its own is the intercept's
        if term.centred and term.by is None and place[span.start] == len(source):
            place[span.start] = place[model.lines[term.predictor].kept[0]]

    free = np.append(model.free, False)[source]
    if family is not None and not family.has_intercept and (rowwise or solver == "direct"):
        free[0] = False
    constant = np.zeros((model.size, len(model.lines)))
    for k, lines in enumerate(model.lines):
        constant[lines.kept, k] = lines.constant

    count = len(model.lam)
    slots = round_up(max(count, 1), 4 if count > 1 else 1) if pad else count
    targeted = [term.basis.size for term in model.terms if not np.isnan(term.df)]
    direct = solver == "direct"
    penalty = np.zeros((slots, len(source) + 1 if direct else 1))
    members = np.full((slots, round_up(max(targeted, default=0), 4) * direct), len(source))
    for (term, span), slot in zip(model, model.slots, strict=True):
        if direct and term.lam:
            penalty[slot, place[span]] = term.basis.penalty
            if not np.isnan(term.df):
                members[slot, : term.basis.size] = place[span]

    def per_slot(values: Any, fill: float) -> np.ndarray:
        return np.concatenate([values, np.full(slots - count, fill)])

    arrays: dict[str, Any] = {
        "free": free,
        "constant": _to_design(model, source, constant).T * free,
        "penalty": penalty[:, :-1],
        "members": members.astype(np.int32),
        "lam": per_slot(model.lam, 1),
        "df": per_slot(model.targets, np.nan),
        "lam_unit": per_slot(np.concatenate([term.basis.lam_unit for term in model.terms]), 1),
    }
    binned = direct and not dense and rows >= BINNED_ROWS
    # With nothing to backfit against, a smoother's own output is the fit, its line included.
    last = model.terms[-1]
    lone = len(model.terms) == 2 and not (model.terms[0].inputs or last.basis.penalized or last.by)
    design = Design(
        tuple(stacks),
        **arrays,
        rows=rows,
        solver=solver,
        has_df=bool(targeted),
        binned=binned,
        lone=lone and (family is None or family.has_intercept),
    )
    return Layout(model, design, source)


def _merged(
    model: Model, table: Table, rows: int, predictor: int, chosen: list[int], pad: bool
) -> tuple[Stack, np.ndarray]:
    """The columns of several terms as one matrix, the parametric ones first and whitened."""
    lines = model.lines[predictor]
    chosen = sorted(chosen, key=lambda j: not model.terms[j].parametric)
    positions = [np.arange(model.size)[model.spans[j]] for j in chosen]
    # An aliased column is still part of its own smoother, whose trace a df target sets.
    keep = [
        model.free[where] | (model.terms[j].df > 0)
        for j, where in zip(chosen, positions, strict=True)
    ]
    source = np.concatenate([where[kept] for where, kept in zip(positions, keep, strict=True)])
    size = round_up(len(source), 16 if len(source) > 16 else 4) if pad else len(source)
    check_size(rows * size, MAX_CELLS, "Rows × dense columns", "Use fewer rows, or a smaller k.")
    columns, start = np.zeros((1, rows, max(size, 1))), 0
    for j, kept in zip(chosen, keep, strict=True):
        x, scale = padded_arguments(model.terms[j], table, rows)
        values = scaled(model.terms[j].basis.columns(x), scale)
        columns[0, :, start : start + kept.sum()] = values[:, kept]
        start += kept.sum()
    parametric = columns[0, :, : len(lines.whitening)]
    parametric[:] = parametric @ lines.whitening
    size = columns.shape[2]
    smoother = Dense(columns, np.zeros((1, 0, size)), size)  # type: ignore[arg-type]
    stack = Stack(smoother, np.zeros((1, 0), np.int32), predictor)  # type: ignore[arg-type]
    return stack, np.append(source, np.full(size - len(source), -1))


def _stacked(
    model: Model, table: Table, rows: int, chosen: list[int], solver: str, chunk: int
) -> list[tuple[Stack, np.ndarray]]:
    """The smoothers of several terms, with like ones in one stack."""

    def smoother(j: int) -> Any:
        term = model.terms[j]
        arguments = padded_arguments(term, table, rows)
        if solver == "direct" and isinstance(term.basis, RandomLevels):
            return term.basis.tabled(*arguments)
        one = term.basis.smoother(*arguments)
        return replace(one, chunk=chunk) if isinstance(one, Piecewise) else one

    groups: dict[Any, list[tuple[int, Any]]] = {}
    for j in chosen:
        one = smoother(j)
        leaves, structure = jax.tree.flatten(one)
        # Splines of nearly the same size are padded with zeros to one shape.
        shapes: Any = [np.shape(leaf) for leaf in leaves]
        if isinstance(one, Piecewise):
            shapes = len(one.penalty), one.table.shape[1], ((one.size - 1) // 64).bit_length()
        signature = structure, str(shapes), model.terms[j].by is None
        groups.setdefault(signature, []).append((j, one))

    result = []
    for members in groups.values():
        chosen, smoothers = zip(*members, strict=True)  # type: ignore[assignment]
        stacked, first = jax.tree.map(_stack, *smoothers), model.terms[chosen[0]]
        source = np.full((len(chosen), stacked.size), -1)
        for row, j in zip(source, chosen, strict=True):
            row[: model.terms[j].basis.size] = np.arange(model.spans[j].start, model.spans[j].stop)
        slots: Any = np.array(
            [range(model.slots[j].start, model.slots[j].stop) for j in chosen], np.int32
        )
        tunable = solver == "direct" or any(np.isnan(model.terms[j].lam).any() for j in chosen)
        varying = first.by is not None
        result.append((Stack(stacked, slots, first.predictor, varying, tunable), source.ravel()))
    return result
