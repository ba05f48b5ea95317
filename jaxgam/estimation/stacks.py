"""The terms' smoothers as the loop takes them: in one matrix, or stacked with like ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.base import Basis, Covariates, scaled
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.random import ByLevel, RandomLevels
from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.fitting.design import Stack
from jaxgam.formula.model import Model
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table, take
from jaxgam.runtime import sizes
from jaxgam.smoothers.penalized import Dense
from jaxgam.smoothers.piecewise import Piecewise
from jaxgam.smoothers.protocol import Smoother

ALIGNMENT = 64  # bytes; JAX copies an array that does not start at a multiple of this
SIZE_CLASS = 64  # splines share a stack if their sizes, in these units, are within a factor of 2
TIES_SAMPLE = 2000  # rows; a variable with no tie among the first so many has few


class Placed(NamedTuple):
    stack: Stack
    source: np.ndarray  # the model's position of each of its coefficients, or −1 for padding


def padded_arguments(term: Term, table: Table, rows: int) -> tuple[Covariates, np.ndarray | None]:
    """A term's covariates and its scale, padded."""
    padded = {key: sizes.pad_rows(table[key][:rows], rows) for key in term.keys or (ROWS,)}
    return term.covariates(padded), term.scale(padded)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that JAX need not copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _selected(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Some columns; without a copy if at most the first is left out."""
    return values[:, len(kept) - kept.sum() :] if kept[1:].all() else values[:, kept]


def stack_padded(*leaves: Any) -> np.ndarray:
    """The arrays padded with zeros to one shape."""
    shapes = {np.shape(leaf) for leaf in leaves}
    shape = (len(leaves), *map(max, zip(*shapes, strict=True)))
    stacked = _aligned_zeros(shape, np.asarray(leaves[0]).dtype)
    for j, leaf in enumerate(leaves):
        stacked[j, ...][tuple(map(slice, np.shape(leaf)))] = leaf
    return stacked


def _matrix_columns(model: Model, chosen: list[int]) -> dict[int, np.ndarray]:
    """Which of each term's columns go in a matrix; the parametric terms are first."""
    chosen = sorted(chosen, key=lambda j: not model.terms[j].parametric)
    # An aliased column is still part of its own smoother, whose trace a df target sets.
    return {j: model.free[model.spans[j]] | (model.terms[j].df > 0) for j in chosen}


def matrix_source(model: Model, chosen: list[int]) -> np.ndarray:
    """The model's position of each column that `merged` holds."""
    kept = _matrix_columns(model, chosen)
    positions = [model.spans[j].start + np.flatnonzero(kept[j]) for j in kept]
    return np.concatenate([np.zeros(0, int), *positions])


def merged(
    model: Model, table: Table, rows: int, predictor: int, chosen: list[int], size: int
) -> Placed:
    """Some terms' columns as one matrix of this width, with the parametric ones whitened."""
    check_size(rows * size, MAX_CELLS, "Rows × dense columns", "Use fewer rows, or a smaller k.")
    columns, start = _aligned_zeros((1, rows, size), np.dtype(float)), 0
    for j, kept in _matrix_columns(model, chosen).items():
        x, scale = padded_arguments(model.terms[j], table, rows)
        values = scaled(model.terms[j].basis.columns(x), scale)
        columns[0, :, start : start + kept.sum()] = _selected(values, kept)
        start += kept.sum()
    whitening = model.aliasing[predictor].whitening
    parametric = columns[0, :, : len(whitening)]
    parametric[:] = parametric @ whitening

    source = matrix_source(model, chosen)
    smoother = Dense(columns, np.zeros((1, 0, size)), size)  # type: ignore[arg-type]
    stack = Stack(smoother, np.zeros((1, 0), np.int32), predictor)  # type: ignore[arg-type]
    return Placed(stack, np.append(source, np.full(size - len(source), -1)))


def distinct_rows(terms: Sequence[Term], table: Table, most: int) -> np.ndarray | None:
    """Each row's number among those that these terms tell apart; None if above ``most``."""
    columns = [table[key] for key in dict.fromkeys(key for term in terms for key in term.keys)]
    if not (columns and most) or any(pd.Index(one[:TIES_SAMPLE]).is_unique for one in columns):
        return None
    cell = np.zeros(len(table[ROWS]), np.intp)
    for column in columns:
        codes, values = pd.factorize(column)
        cell, seen = pd.factorize(cell * len(values) + codes)
        if len(seen) > most:
            return None
    return cell


def tabled(
    model: Model,
    table: Table,
    rows: int,
    predictor: int,
    chosen: list[int],
    size: int,
    cell: np.ndarray,
) -> Placed:
    """The matrix of `merged`, held as its `distinct_rows` and the number of each row's."""
    examples = np.zeros(sizes.padded_cells(int(cell.max()) + 1), np.intp)
    examples[cell] = np.arange(len(cell))
    stack, source = merged(model, take(table, examples), len(examples), predictor, chosen, size)
    cells: Any = stack_padded(sizes.pad_rows(cell.astype(np.int32), rows))
    values, penalty = stack.smoother.columns[:, :, None], stack.smoother.penalty
    smoother = Piecewise(cells, None, None, values, penalty, size)
    return Placed(replace(stack, smoother=smoother), source)


def stacked(
    model: Model, room: Model, table: Table, rows: int, chosen: list[int], solver: str, chunk: int
) -> list[Placed]:
    """Some terms' own smoothers, no smaller than in ``room``, with like ones in one stack."""

    groups: dict[Any, dict[int, Smoother]] = {}
    for j in chosen:
        smoother = _widened(
            _smoother(model.terms[j], table, rows, solver, chunk), room.terms[j].basis
        )
        groups.setdefault(_likeness(model.terms[j], smoother), {})[j] = smoother
    return [_one_stack(model, group, solver) for group in groups.values()]


def eliminated(
    model: Model, table: Table, rows: int, index: int, chunk: int, room: Basis | None
) -> Placed:
    """The penalized part of the large term. Empty levels pad it to the size that ``room`` gets."""
    term, span, slot = model.terms[index], model.spans[index], model.slots[index]
    assert isinstance(term.basis, ByLevel | BandedBasis)
    smoother: Any = replace(term.basis.sparse(*padded_arguments(term, table, rows)), chunk=chunk)
    if isinstance(room, ByLevel):
        smoother = replace(smoother, levels=sizes.padded_levels(max(smoother.levels, room.levels)))
    slots: Any = np.arange(slot.start, slot.stop, dtype=np.int32)[None]
    stack = Stack(jax.tree.map(stack_padded, smoother), slots, term.predictor)
    source = np.arange(span.start + term.basis.n_lines, span.stop)
    return Placed(stack, np.append(source, np.full(smoother.size - len(source), -1)))


def _widened(smoother: Smoother, room: Basis) -> Smoother:
    """A spline's smoother, padded with zeros if another basis for it is larger."""
    if not (isinstance(smoother, Piecewise) and isinstance(room, PiecewiseBasis)):
        return smoother
    table, penalty = (
        stack_padded(smoother.table, room.table),
        stack_padded(smoother.penalty, room.penalty),
    )
    return replace(smoother, table=table[0], penalty=penalty[0])


def _smoother(term: Term, table: Table, rows: int, solver: str, chunk: int) -> Smoother:
    arguments = padded_arguments(term, table, rows)
    if solver == "direct" and isinstance(term.basis, RandomLevels):
        return term.basis.tabled(*arguments)
    smoother = term.basis.smoother(*arguments)
    return replace(smoother, chunk=chunk) if isinstance(smoother, Piecewise) else smoother


def _likeness(term: Term, smoother: Smoother) -> tuple[Any, ...]:
    """What smoothers must share to be stacked. Splines are padded with zeros to one shape."""
    leaves, structure = jax.tree.flatten(smoother)
    if isinstance(smoother, Piecewise):
        size_class = ((smoother.size - 1) // SIZE_CLASS).bit_length()
        return (
            structure,
            len(smoother.penalty),
            smoother.table.shape[1],
            size_class,
            term.by is None,
        )
    return structure, *map(np.shape, leaves), term.by is None


def _one_stack(model: Model, smoothers: dict[int, Smoother], solver: str) -> Placed:
    terms = [model.terms[j] for j in smoothers]
    together = jax.tree.map(stack_padded, *smoothers.values())
    source = np.full((len(terms), together.size), -1)
    for row, j in zip(source, smoothers, strict=True):
        row[: model.terms[j].basis.size] = np.arange(model.spans[j].start, model.spans[j].stop)
    slots = np.array(
        [range(model.slots[j].start, model.slots[j].stop) for j in smoothers], np.int32
    )
    tunable = solver == "direct" or any(np.isnan(term.lam).any() for term in terms)
    varying = terms[0].by is not None
    stack = Stack(together, slots, terms[0].predictor, varying, tunable)  # type: ignore[arg-type]
    return Placed(stack, source.ravel())
