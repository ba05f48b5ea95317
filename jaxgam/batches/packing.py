"""Laying cohorts out as packs. Groups are padded to a few sizes, so that they share programs."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxgam.bases.base import blocks
from jaxgam.bases.random import ByLevel
from jaxgam.batches import staged, stand_ins
from jaxgam.batches.cohorts import Cohort
from jaxgam.batches.kin import Kin
from jaxgam.batches.packs import Pack
from jaxgam.estimation import questions, screen
from jaxgam.estimation.layout import Layout, lay_out, padded_inputs
from jaxgam.estimation.members import batch_layout, padded_fields
from jaxgam.estimation.plans import Options, plan
from jaxgam.fitting.batch import Job
from jaxgam.fitting.design import Curve, Filling
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Table
from jaxgam.runtime import sizes

COLUMN_STEP = 8  # a group's matrix, and each curve in it, is padded to a multiple of this


def packs(cohorts: Sequence[Cohort], options: Options) -> Iterator[Pack]:
    """A cohort of kin may be split between several."""
    yield from (on_one_design(one) for one in cohorts if one.responses is not None)
    if kin := [one for one in cohorts if one.kin]:
        yield from _of_all_kin(kin)
    single = [one for one in cohorts if one.responses is None and not one.kin]
    for rows, groups in _alike(single, options):
        yield from _stacks(groups, rows)


def fitted_packs(groups: Sequence[Cohort], options: Options) -> Iterator[Pack]:
    """Packs of groups, with their estimates."""
    in_stages = {one: None for one in groups if staged.is_staged(one.study, options)}
    for pack in packs([one for one in groups if one not in in_stages], options):
        yield pack.fitted(options)
    for rows, alike in _alike(list(in_stages), options):
        for some in _batches(alike, rows):
            yield from _stacks(staged.fitted_in_stages(some, rows, options), rows)


def _alike(groups: Sequence[Cohort], options: Options) -> Iterator[tuple[int, list[Cohort]]]:
    """The groups that can share a program, with the rows that they are padded to."""
    alike: dict[tuple[int, Hashable], list[Cohort]] = {}
    padded = sizes.shared_rows([len(one.study.rows.y) for one in groups])
    for cohort, rows in zip(groups, padded, strict=True):
        alike.setdefault((rows, likeness(cohort.study, options)), []).append(cohort)
    return ((rows, some) for (rows, _), some in alike.items())


def _batches(groups: list[Cohort], rows: int) -> Iterator[list[Cohort]]:
    """As many groups at a time as there is room to lay out."""
    size = max(_columns(one.study) for one in groups)
    most = max(sizes.STACKED_CELLS // (rows * sizes.padded_columns(size)), 1)
    return (groups[some] for some in blocks(len(groups), most))


def _columns(study: Study) -> int:
    """About as many as a study's matrix has."""
    return sum(term.basis.size for j, term in enumerate(study.model.terms) if j != study.large)


def shared_job(study: Study, layout: Layout) -> Job:
    """The study at the layout's sizes, before any member's differences."""
    return Job(layout.design, study.family, padded_inputs(study, layout, layout.model.lam), 0)


def on_one_design(cohort: Cohort) -> Pack:
    """Members on the rows of the cohort's study, with their own responses if it has those."""
    study, ranks = cohort.study, stand_ins.ranks_for([cohort])
    model, large = stand_ins.blank_model(study, ranks), study.large
    if ranks:  # each member writes its own columns, so they must be a plain matrix
        rows = sizes.padded_rows(len(study.rows.y))
        layout = lay_out(model, study.rows.table, "direct", study.family, rows=rows, large=large)
    else:
        layout = batch_layout(study, model, "direct", len(cohort), large=large)
    layout = layout.unbinned()

    def fields(indices: np.ndarray) -> dict[str, Any]:
        return padded_fields(study, layout, cohort.differences(indices))

    return Pack([cohort], [layout], shared_job(study, layout), fields)


def _group_layout(study: Study, model: Model, rows: int, room: Model) -> Layout:
    shape: dict[str, Any] = {"rows": rows, "dense": True, "room": room, "column_step": COLUMN_STEP}
    return lay_out(model, study.rows.table, "direct", study.family, large=study.large, **shape)


def likeness(study: Study, options: Options) -> Hashable:
    """What groups must share for one program to fit them and to report on them."""
    leaves, family = jax.tree.flatten(study.family)
    terms = tuple(
        (term.predictor, term.centred, len(term.lam), questions.kind(study, study.model, j))
        for j, term in enumerate(study.model.terms)
    )
    probes = bool(screen.probed(study.model))
    stages = tuple(stage[1:] for stage in plan(study, options))
    smoothers = staged.smoother_shapes(study) if staged.is_staged(study, options) else None
    return family, *map(np.shape, leaves), terms, probes, stages, smoothers, _large_class(study)


def _large_class(study: Study) -> Hashable:
    """Levels are padded, up to twice their number. Knots cannot be."""
    if study.large is None:
        return None
    basis = study.model.terms[study.large].basis
    if isinstance(basis, ByLevel):
        return basis.width, sizes.power_of_two(basis.levels)
    return basis.size


def _stacks(groups: list[Cohort], rows: int) -> Iterator[Pack]:
    """Groups that were read one by one, each with a design of its own."""
    ranks = stand_ins.ranks_for(groups)
    models = {one: stand_ins.blank_model(one.study, ranks) for one in groups}
    room = max(models.values(), key=lambda model: model.size)
    for some in _batches(groups, rows):
        by_shape: dict[Hashable, dict[Cohort, Layout]] = {}
        for cohort in some:
            layout = _group_layout(cohort.study, models[cohort], rows, room)
            shape = jax.tree.structure(layout.design), layout.design.members.shape
            by_shape.setdefault(shape, {})[cohort] = layout
        yield from map(_stack, by_shape.values())


def _stack(layouts: dict[Cohort, Layout]) -> Pack:
    jobs = [shared_job(cohort.study, layout) for cohort, layout in layouts.items()]

    def fields(indices: np.ndarray) -> dict[str, Any]:
        return staged.stacked_fields([jobs[i] for i in indices])

    return Pack(list(layouts), list(layouts.values()), jobs[0], fields)


def _of_all_kin(cohorts: list[Cohort]) -> Iterator[Pack]:
    """They are all padded to the widest model and the widest curve."""
    counts = cohorts[0].kin.partition.counts  # type: ignore[union-attr]
    groups, padded = np.concatenate([one.positions for one in cohorts]), np.zeros_like(counts)
    padded[groups] = sizes.shared_rows(counts[groups].tolist())
    models = [one.study.model for one in cohorts]
    room = max(models, key=lambda model: model.size)
    width = max(
        (term.basis.size for model in models for term in model.terms if term.centred), default=0
    )
    for cohort in cohorts:
        rows = padded[cohort.positions]
        for size in np.unique(rows).tolist():
            pack = _of_kin(cohort.take(rows == size), size, room, width)
            yield replace(pack, work=int(padded.sum()), width=width)


def _of_kin(cohort: Cohort, size: int, room: Model, width: int) -> Pack:
    """One design, which each member fills with its own rows and curves."""
    kin, study = cohort.kin, cohort.study
    assert kin is not None
    whole, like = kin.partition.whole, study.without(np.arange(len(study.rows.y)) > 0)
    layout = _group_layout(like, like.model, size, room)

    def fields(indices: np.ndarray) -> dict[str, Any]:
        rows, real = kin.partition.padded_rows(cohort.positions[indices], size)
        table, y, weights = whole.rows.take(rows)
        own = {"y": y, "weights": weights * real, "observations": 1.0 * real.sum(axis=1)}
        if study.family.needs_precision:
            own["precision"] = own["weights"]
        own["offset"] = study.offset(table).swapaxes(0, 1)
        return own | {"filling": _filling(kin.take(indices), layout, table, width)}

    return Pack([cohort], [layout], shared_job(like, layout), fields)


def _filling(kin: Kin, layout: Layout, table: Table, width: int) -> Filling:
    """The table has a row of values for each member. No curve is wider than ``width``."""
    model, design = layout.model, layout.design
    count = len(table[ROWS])
    penalty, lam_unit = (
        np.zeros((count, *design.penalty.shape)),
        np.tile(design.lam_unit, (count, 1)),
    )
    firsts = np.cumsum([0, *(stack.smoother.size for stack in design.stacks)])
    curves = []
    for j, each in kin.splines.items():
        term, span, slot = model.terms[j], model.spans[j], model.slots[j]
        places = np.flatnonzero((layout.source >= span.start) & (layout.source < span.stop))
        kept = layout.source[places] - span.start
        penalty[:, slot, places], lam_unit[:, slot] = each.penalty[..., kept], each.lam_unit

        cell, position = each.locate(table[term.inputs[0]], np.arange(count)[:, None])
        cubics = _padded_cubics(each.table[..., kept[0] :], sizes.round_up(width, COLUMN_STEP))
        start = np.full(count, places[0] - firsts[term.predictor], np.int32)
        parts: Any = cell.astype(np.int32), position, cubics, start, term.predictor
        curves.append(Curve(*parts))
    parametric = tuple(_parametric(model, k, table) for k in range(model.n_predictors))
    return Filling(parametric, tuple(curves), penalty, lam_unit)  # type: ignore[arg-type]


def _padded_cubics(tables: np.ndarray, width: int) -> np.ndarray:
    """To the shape of a spline with so many knots."""
    count, cells, order, columns = tables.shape
    padded = np.zeros((count, width + 1, order, width))
    padded[:, :cells, :, :columns] = tables
    return padded


def _parametric(model: Model, predictor: int, table: Table) -> np.ndarray:
    """One predictor's parametric columns, whitened: (members, rows, columns)."""
    flat = {key: values.ravel() for key, values in table.items()}
    terms = [term for term in model.terms if term.parametric and term.predictor == predictor]
    columns = np.hstack([term.basis.columns(term.covariates(flat)) for term in terms])
    return (columns @ model.aliasing[predictor].whitening).reshape(*table[ROWS].shape, -1)
