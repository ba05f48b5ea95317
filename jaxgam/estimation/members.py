"""Running a batch of fits of one model through the stages of a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxgam.errors import MAX_CELLS, check_size, warn
from jaxgam.estimation.first_fit import with_start
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, lay_out, padded_inputs
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.stages import Options, Stage, cast, plan
from jaxgam.estimation.starts import carried_lam
from jaxgam.fitting.batch import Members, fit_batch
from jaxgam.fitting.inputs import Start
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.runtime import sizes
from jaxgam.runtime.threads import one_blas_thread

# From members' indices to the fields of `Inputs` in which they differ, with the members first.
Differences = Callable[[np.ndarray], dict[str, np.ndarray]]
ROW_AXES = {"y": 1, "weights": 1, "precision": 1, "offset": 2}


class Base(NamedTuple):
    """A fit of the same model that every member is near."""

    solution: Solution
    inverse_root: Callable[[], np.ndarray]  # a factor of its inverse Hessian, which costs time

    @property
    def separated(self) -> bool:
        return self.solution.status == Status.SEPARATED


class _Done(NamedTuple):
    model: Model
    members: Members


def fit_members(
    study: Study, options: Options, differences: Differences, count: int, base: Base | None = None
) -> Members:
    """Fit a batch, from the estimates of ``base`` if given; coef is the model's own."""
    check_size(count * study.model.size, MAX_CELLS, "Members × coefficients", "Split the batch.")
    if base:  # it may be a member of another batch, whose start was not kept
        study = with_start(study)
    first, *later = plan(study, options)
    done = _run_stage(study, first, options, differences, count, base, None)
    for stage in later:
        done = _run_stage(study, stage, options, differences, count, base, done)
    coef, theta, _ = anchored(study, done.members.coef.T, done.members.theta.T)
    return done.members._replace(coef=coef.T, theta=theta.T)


def _run_stage(
    study: Study,
    stage: Stage,
    options: Options,
    differences: Differences,
    count: int,
    base: Base | None,
    before: _Done | None,
) -> _Done:
    layout, start, inverse = _batch_layout(study, stage), None, None
    if base and stage.model is study.model and before is None:
        solution = base.solution
        start = Start(layout.to_design(solution.coef), solution.theta, layout.lam(solution.lam))
        if _shares_hessian(study, stage, layout, differences, base):
            root, free = layout.to_design(base.inverse_root()), layout.design.free
            inverse = root @ root.T * np.outer(free, free)
    common = padded_inputs(study, layout, stage.model.lam, start)
    common = common._replace(separated=np.asarray(bool(base and base.separated)))

    def own_inputs(indices: np.ndarray) -> dict[str, Any]:
        fields = _padded(study, layout, differences(indices))
        if before:
            fields |= _continuing(study, layout, before, indices)
        return cast(fields, options.dtype)

    settings = replace(stage.settings, loose=stage.settings.method is not None)
    *shared, inverse = cast((layout.design, study.family, common, inverse), options.dtype)
    design, family, common = shared
    with one_blas_thread():
        members = fit_batch(
            design, family, common, own_inputs, count, options.max_iter, settings, inverse
        )
        members = cast(members, "float64")
        coef = layout.to_model(members.coef.T).T
    status = members.status
    if before:  # an earlier failure stands
        status = np.where(solved(before.members.status), status, before.members.status)
    lam = members.lam[:, : len(stage.model.lam)]
    return _Done(stage.model, members._replace(coef=coef, lam=lam, status=status))


def _batch_layout(study: Study, stage: Stage) -> Layout:
    rows = len(study.rows.y)
    dense = rows * stage.model.size <= sizes.BATCH_DENSE_CELLS
    layout = lay_out(
        stage.model,
        study.rows.table,
        stage.solver,
        study.family,
        rows=sizes.padded_rows(rows),
        dense=dense,
    ).unbinned()
    design = layout.design
    if stage.solver == "direct" and dense and sizes.fits_paired(rows, design.free.size):
        stacks = (replace(stack, smoother=stack.smoother.paired()) for stack in design.stacks)
        design = replace(design, stacks=tuple(stacks))
    return replace(layout, design=design)


def _shares_hessian(
    study: Study, stage: Stage, layout: Layout, differences: Differences, base: Base
) -> bool:
    """Whether the base's Hessian is near every member's: nothing moves but the coefficients."""
    family = study.family
    lam_moves = stage.settings.method or layout.design.has_df
    loss_moves = family.params or family.refreshes or base.separated
    if stage.solver != "direct" or lam_moves or loss_moves:
        return False
    return "lam" not in differences(np.zeros(1, int))


def _padded(study: Study, layout: Layout, fields: dict[str, np.ndarray]) -> dict[str, Any]:
    """Members' own fields at the design's sizes."""
    padded = dict(fields)
    if not study.family.needs_precision:
        padded.pop("precision", None)
    if "lam" in padded:
        padded["lam"] = layout.lam(padded["lam"])
    for name in ROW_AXES.keys() & padded.keys():
        widths = [(0, 0)] * padded[name].ndim
        widths[ROW_AXES[name]] = (0, layout.design.rows - len(study.rows.y))
        padded[name] = np.pad(padded[name], widths)
    return padded


def _continuing(study: Study, layout: Layout, before: _Done, indices: np.ndarray) -> dict[str, Any]:
    """The fields that start members from where the stage before left them."""
    members, same_model = before.members, before.model is layout.model
    lam = layout.lam(carried_lam(before.model, members.lam[indices], layout.model))
    coef = members.coef[indices].T if same_model else np.zeros((layout.model.size, len(indices)))
    return {
        "lam": lam,
        "start": Start(layout.to_design(coef).T, members.theta[indices], lam),
        "separated": members.status[indices] == Status.SEPARATED,
        "warm": np.full(len(indices), same_model or bool(study.family.params)),
    }


def usable(status: np.ndarray) -> np.ndarray:
    """Which members have an estimate: a cycle is as far as a nonlinear smoother gets."""
    return solved(status) | (status == Status.CYCLING)


def report_failures(status: np.ndarray, base: Base | None = None) -> None:
    """Warn of members that failed, or that needed the weak prior although ``base`` did not."""
    known = base is not None and base.separated
    if (separated := np.flatnonzero(status == Status.SEPARATED)).size and not known:
        warn(
            f"{len(separated)} of {len(status)} fits are separated, and are kept. The first is "
            f"number {separated[0]}. {Status.SEPARATED.message}"
        )
    if cycling := np.sum(status == Status.CYCLING):
        warn(f"{cycling} of {len(status)} fits cycle, and are kept. {Status.CYCLING.message}")
    if len(failed := np.flatnonzero(~usable(status))):
        warn(
            f"{len(failed)} of {len(status)} fits did not converge, and the others are unaffected. "
            f"The first is number {failed[0]}. {Status(status[failed[0]]).message}"
        )
